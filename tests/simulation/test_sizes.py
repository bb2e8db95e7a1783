"""Other sizes and other names for a recorded sensor."""

import dataclasses

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import simuli_jax as sj
from simuli_jax.evaluation import comparison
from simuli_jax.logs import synthetic
from simuli_jax.logs.log import Frame
from simuli_jax.simulation import coverage, meetings
from simuli_jax.simulation.labels import labels_of
from simuli_jax.simulation.simulator import reduced
from tests import helpers
from tests.simulation.test_simulator import TIME

PINHOLE = sj.lenses.Pinhole(50, 55, 30, 20, (-0.1, 0.02, 0.001, 0))
LENSES = [
    PINHOLE,
    sj.lenses.Fisheye(40, 40, 31, 18),
    sj.lenses.FTheta(31, 18, (0, 40, 1), stretch=(1, 0.01, 0.02, 1.1)),
    sj.lenses.DoubleSphere(40, 40, 31, 18, -0.2, 0.6),
    sj.lenses.RayTable.of(PINHOLE.unproject, 64, 36),
]


@pytest.fixture(scope="module")
def sim(street_run):
    return sj.load(street_run)


def image(sim, name="front"):
    return jax.device_get(sim.render(sim.path.motion(TIME), TIME, [name]).cameras[name])


def shrunk(array, factor):
    rows, columns = np.array(array.shape[:2]) // factor
    return (
        array[: rows * factor, : columns * factor]
        .reshape(rows, factor, columns, factor, -1)
        .mean((1, 3))
    )


def psnr(a, b):
    return -10 * np.log10(np.mean((a - b) ** 2))


@given(st.sampled_from(LENSES), st.sampled_from([0.25, 0.3, 0.5, 1, 1.7, 2]), st.integers(1, 3))
def test_a_resized_camera_has_the_same_view_and_shutter(lens, scale, downscale):
    camera = sj.Camera(lens, 64, 36, readout=0.03)
    resized, places = (
        dataclasses.replace(camera, downscale=downscale).resized(scale),
        np.array([[0.2, 0.7], [0.9, 0.4]]),
    )
    assert resized.shape == (round(36 * scale), round(64 * scale))
    ours, theirs = (c.rays_at(places * c.shape[::-1] - 0.5) for c in (resized, camera))
    np.testing.assert_allclose(ours.directions, theirs.directions, atol=1e-6)
    np.testing.assert_allclose(ours.times, theirs.times, atol=1e-9)
    np.testing.assert_allclose(
        resized.project(ours.directions), places * resized.shape[::-1] - 0.5, atol=1e-3
    )


@pytest.mark.parametrize("scale", [0.25, 0.3, 2])
def test_the_matrix_is_that_of_the_frames(scale):
    camera, point = (
        sj.Camera(sj.lenses.Pinhole(50, 55, 30, 20), 64, 36).resized(scale),
        np.array([0.2, -0.1, 1]),
    )
    np.testing.assert_allclose((camera.matrix @ point)[:2], camera.project(point))


@pytest.mark.parametrize("scale", [0, -1, np.nan, np.inf, 1e-9, 1e9])
def test_an_impossible_scale_is_refused(sim, scale):
    with pytest.raises(sj.SimuliError):
        sim.resized(scale)


def test_a_coarser_and_a_finer_image_are_the_trained_one(sim):
    trained, scale = image(sim), 1 / sim.rig.sensors["front"].downscale
    coarse, fine = image(sim.resized(scale / 4)), image(sim.resized(scale * 2))
    assert psnr(coarse.colours, shrunk(trained.colours, 4)) > 33
    assert psnr(shrunk(fine.colours, 2), trained.colours) > 33
    road = coarse.motion.to_world(
        coarse.rays.directions * coarse.ranges[..., None], coarse.rays.times
    )[-4:, 15:25]
    assert np.abs(np.median(road[..., 2])) < 0.03
    assert {*coarse.actor_ids.ravel()} == {*trained.actor_ids.ravel()}


def test_a_sensor_that_is_like_a_recorded_one_gives_its_frames(sim):
    likes = {"eye": "front", "spinner": "lidar"}
    sensors, mounts = (
        {new: table[old] for new, old in likes.items()}
        for table in (sim.rig.sensors, sim.rig.mounts)
    )
    motion = sim.path.motion(TIME)
    found = sim.with_rig(sj.Rig(sensors, mounts, likes=likes)).render(motion, TIME)
    wanted = sim.render(motion, TIME, ["front", "lidar"])
    helpers.assert_trees_equal(found, wanted)
    ideal = image(sim.with_rig(sj.Rig(sensors, mounts)), "eye")
    assert np.abs(ideal.colours - wanted.cameras["front"].colours).max() > 0.005


@pytest.mark.parametrize(
    ("like", "cause"),
    [("roof", "LiDARs are lidar"), ("front", "LiDARs are"), ("lidar", "16 beams")],
)
def test_a_rig_file_cannot_liken_a_sensor_to_one_that_it_is_not_like(sim, tmp_path, like, cause):
    lidar = f"{{model: vlp16, like: {like}, mount: {{position: [0, 0, 2]}}}}"
    (path := tmp_path / "rig.yaml").write_text(f"version: 1\nlidars:\n  new: {lidar}\n")
    with pytest.raises(sj.SimuliError, match=f"new: .*{cause}"):
        sim.with_rig(sj.load_rig(path))


def test_no_camera_is_tiled_before_it_is_used(sim, monkeypatch):
    monkeypatch.setattr(sj.Camera, "rays", property(lambda _: pytest.fail("it found every ray")))
    large = sj.Simulator.of(sim.scene, sim.drive, sim.actors).resized(4)
    assert reduced(large.on_device(jax.devices()[0]), 10_000).rig.sensors["front"].shape == (
        72,
        128,
    )


def test_searching_by_blocks_changes_no_label_and_sparse_coverage_is_near(sim, monkeypatch):
    reading = image(sim)
    frame = Frame("front", "", TIME, reading.motion, True)
    labels, scores = labels_of(sim, frame, reading), sj.Coverage(sim)
    dense = scores.of_frame(reading, sim.boxes(TIME))
    monkeypatch.setattr(meetings, "_FEW_RAYS", 0)
    monkeypatch.setattr(coverage, "_PIXELS", 2000)
    assert labels.objects
    assert repr(labels_of(sim, frame, reading).objects) == repr(labels.objects)
    assert np.abs(scores.of_frame(reading, sim.boxes(TIME)) - dense).mean() < 0.02


def test_a_recording_is_compared_at_the_simulated_size(sim):
    log, small = synthetic.read(helpers.SMALL.read_options), reduced(sim, 1000)
    recorded, simulated, _ = comparison.compare(small, log, frame := log.drive.frames[9])
    whole = log.read_image(frame).colours
    np.testing.assert_allclose(recorded.colours, shrunk(whole, 4), atol=1)
    assert psnr(recorded.colours / 255, simulated.colours / 255) > 28
