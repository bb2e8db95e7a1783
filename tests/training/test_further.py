"""A finished run is small, and can be trained further."""

import dataclasses
import signal

import numpy as np
import pytest

import simuli_jax as sj
from simuli_jax.building import log_of
from simuli_jax.errors import Interrupted
from simuli_jax.runs import checkpoints
from simuli_jax.runs.run import open_run
from simuli_jax.training.saving import Saver
from tests.helpers import TINY
from tests.training.test_training import figures


def stopped_at(step, monkeypatch, *arguments):
    """SIGTERM comes while training waits for the checkpoint of that step."""
    close, start, last = Saver.close, Saver.start, []

    def closing(saver):
        if last[-1:] == [step]:
            signal.raise_signal(signal.SIGTERM)
        close(saver)

    with monkeypatch.context() as patch, pytest.raises(Interrupted, match="stopped and saved"):
        patch.setattr(Saver, "close", closing)
        patch.setattr(Saver, "start", lambda s, *a: (start(s, *a), last.append(a[0])))
        sj.fit(*arguments, checkpoint_seconds=0 if step < 100 else 300)


def test_more_steps_gaussians_and_pixels_each_go_on_from_the_finished_scene(
    street_folder, tmp_path, monkeypatch
):
    config, folder = dataclasses.replace(TINY, max_pixels=600), tmp_path / "run"

    def psnr():
        return figures(open_run(folder).scene(), log_of(open_run(folder)), "train")["psnr"]

    first, before = sj.fit(street_folder, folder, config), psnr()
    assert [path.name for path in (folder / "checkpoints").iterdir()] == ["60"]

    # Until its successor is whole, the finished run stands, and takes its own command or another.
    stopped_at(63, monkeypatch, street_folder, folder, dataclasses.replace(config, steps=170))
    assert checkpoints.saved_steps(folder / "checkpoints") == [60, 64, 65]
    for simulator in (sj.load(folder), sj.fit(street_folder, folder, config)):
        np.testing.assert_array_equal(simulator.scene.sky, first.scene.sky)
    stopped_at(160, monkeypatch, street_folder, folder, dataclasses.replace(config, steps=160))
    assert open_run(folder).step() == 60
    monkeypatch.setattr("simuli_jax.building.train_stretch", None)
    sj.fit(street_folder, folder, config := dataclasses.replace(config, steps=160))
    monkeypatch.undo()
    assert open_run(folder).step() == 160
    assert checkpoints.saved_steps(folder / "checkpoints") == [160]
    assert "--steps=160" in (folder / "train.flags").read_text()
    assert psnr() > before + 0.5

    config = dataclasses.replace(config, max_pixels=0, max_gaussians=8000)
    last = sj.fit(street_folder, folder, config)
    assert open_run(folder).step() == 240
    assert (first.drive.cameras["front"].shape, last.drive.cameras["front"].shape) == (
        (18, 32),
        (36, 64),
    )
    assert last.scene.camera_gaussians.live.sum() > first.scene.camera_gaussians.capacity
    again = sj.fit(street_folder, folder, config)
    np.testing.assert_array_equal(again.scene.sky, last.scene.sky)
    with pytest.raises(sj.SimuliError, match=r"other settings \(--max_pixels=0\)"):
        sj.fit(street_folder, folder, dataclasses.replace(config, max_pixels=600))
