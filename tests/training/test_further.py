"""A finished run is small, and can be trained further."""

import dataclasses

import numpy as np
import pytest

import simuli_jax as sj
from simuli_jax.building import log_of
from simuli_jax.runs.run import open_run
from tests.helpers import TINY
from tests.training.test_training import figures


def test_more_steps_gaussians_and_pixels_each_go_on_from_the_finished_scene(
    street_folder, tmp_path
):
    config, folder = dataclasses.replace(TINY, max_pixels=600), tmp_path / "run"

    def psnr():
        return figures(open_run(folder).scene(), log_of(open_run(folder)), "train")["psnr"]

    first, before = sj.fit(street_folder, folder, config), psnr()
    assert [path.name for path in (folder / "checkpoints").iterdir()] == ["60"]
    sj.fit(street_folder, folder, config := dataclasses.replace(config, steps=160))
    assert open_run(folder).step() == 160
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
