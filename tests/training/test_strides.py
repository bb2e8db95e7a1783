import dataclasses
import json

import jax
import numpy as np
import pytest

import simuli_jax as sj
from simuli_jax.building import build
from simuli_jax.logs import synthetic
from simuli_jax.logs.log import ReadOptions
from simuli_jax.rendering.frames import render_image
from simuli_jax.sensors import lenses
from simuli_jax.sensors.cameras import Camera
from simuli_jax.sensors.rigs import Rig
from simuli_jax.training import strides
from simuli_jax.training.batches import TrainingData
from simuli_jax.training.plan import planned
from simuli_jax.training.start import states
from tests.helpers import LIDAR, TINY, tiny_log

THIRDS = dataclasses.replace(TINY, step_pixels=260)  # of 64×36, every third pixel


@pytest.mark.parametrize(
    ("size", "step_pixels", "stride"),
    [
        ((1920, 1080), 130_000, 4),
        ((2448, 2048), 130_000, 7),
        ((1920, 1080), 0, 1),
        ((64, 36), 1, 3),
    ],
)
def test_the_stride_is_the_least_that_fits(size, step_pixels, stride):
    assert strides.stride_of(Camera(lenses.Pinhole(1, 1, 0, 0), *size), step_pixels) == stride


@pytest.mark.parametrize("room", [1 << 30, 5000])
def test_nine_epochs_show_every_pixel_once_however_little_is_kept(monkeypatch, room):
    monkeypatch.setattr(strides, "PHASE_CACHE_BYTES", room)
    data = TrainingData(tiny_log(), THIRDS)
    frame, whole = data.images[1], np.full((36, 63, 3), -1)
    for epoch in range(9):
        example = data.in_epoch(frame, epoch)
        x, y = np.round(3 * example.shift.squares + 1).astype(int)
        whole[y::3, x::3] = example.colours
    np.testing.assert_array_equal(whole, tiny_log().read_image(frame).colours[:, :63])


def test_the_phases_that_are_kept_fit_their_room(monkeypatch):
    monkeypatch.setattr(strides, "PHASE_CACHE_BYTES", 5000)
    reads = []
    log = dataclasses.replace(
        tiny_log(), read_image=lambda frame: reads.append(frame) or tiny_log().read_image(frame)
    )
    data = TrainingData(log, THIRDS)
    for epoch in range(6):
        data.in_epoch(data.images[0], epoch)
    assert len(reads) == 3  # as two phases of each of three images fit


@pytest.mark.parametrize(
    "lens",
    [lenses.Pinhole(200, 200, 131.5, 80, (-0.2, 0.05, 0, 0)), lenses.Fisheye(90, 90, 131.5, 80)],
)
def test_a_phase_is_rendered_as_those_pixels_of_the_full_image(lens):
    scene = states.initial_state(TrainingData(tiny_log(), TINY), planned(tiny_log(), TINY)).scene
    scene, camera = jax.device_put(scene), Camera(lens, 264, 162)
    log = synthetic.read(
        ReadOptions(), 2, rig=Rig({"front": camera, "lidar": LIDAR}, synthetic.MOUNTS)
    )
    data = TrainingData(log, dataclasses.replace(TINY, step_pixels=88 * 54))
    render = jax.jit(lambda request, slack: render_image(scene, request, aim_slack=slack).colours)
    request = data.example(data.images[0]).request
    whole = render(request.replace(scan=camera.scan()), 0.0)
    for phase in (0, 5, 8):
        scan, slack = data.requests.shifts["front"].to(phase, 3).applied(request.scan)
        misses = np.abs(
            render(request.replace(scan=scan), slack) - whole[phase // 3 :: 3, phase % 3 :: 3]
        )
        assert np.quantile(misses, 0.999) < 2 / 255


def test_a_strided_run_has_the_recorded_size_and_a_run_from_before_strides_keeps_its_own(
    street_folder, tmp_path
):
    strided = sj.fit(street_folder, tmp_path / "new", dataclasses.replace(TINY, step_pixels=600))
    assert strided.rig.sensors["front"].shape == (36, 64)

    sj.fit(street_folder, old := tmp_path / "old", dataclasses.replace(TINY, max_pixels=600))
    index = json.loads((old / "run.json").read_text())
    del index["settings"]["step_pixels"]
    (old / "run.json").write_text(json.dumps(index))
    said, today = [], dataclasses.replace(TINY, steps=70, step_pixels=600)
    run = build(street_folder, old, today, 300, said.append)
    assert (run.step(), run.drive.cameras["front"].shape) == (70, (18, 32))
    assert "The run began with --max_pixels=600, and keeps that" in said
