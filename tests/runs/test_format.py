"""Each format*/ is a run as a release stored it. It must always open, and is never made anew."""

import dataclasses
import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from scipy.spatial import KDTree

import simuli_jax as sj
from simuli_jax.building import train_on
from simuli_jax.logs import synthetic
from simuli_jax.runs import checkpoints
from simuli_jax.runs.run import open_run
from simuli_jax.training import densification
from simuli_jax.training.config import Config

STORED = Path(__file__).with_name("format1")


@pytest.mark.parametrize("stored", [STORED, STORED.with_name("format2")], ids=["1", "2"])
def test_a_stored_run_renders_as_it_did(tmp_path, stored):
    simulator = sj.load(shutil.copytree(stored, tmp_path / "moved"))
    frames, wanted = (
        simulator.render(simulator.path.motion(0.1), 0.1),
        np.load(stored / "expected.npz"),
    )
    found = {"colours": frames.cameras["front"].colours, "ranges": frames.lidars["lidar"].ranges}
    for name, values in found.items():
        assert np.percentile(np.abs(values - wanted[name]), 99) < 1e-3
    assert [actor.name for actor in simulator.actors if not actor.parked] == ["red_car"]


def test_a_stored_runs_training_state_and_rays_open():
    run = open_run(STORED)
    like = densification.outline(run.scene(), Config(**run.settings)).replace(scene=None)
    state = checkpoints.read_training(run.checkpoints_of(0), run.step(), like)
    assert state.step == run.curves()[-1]["step"] == run.steps
    assert state.rows.camera.second_moments.means.any()
    assert run.rays(run.drive.select(["lidar"])[1]).times.shape == run.drive.lidars["lidar"].shape


@pytest.mark.parametrize("planned", [10, 14], ids=["finished", "stopped"])
def test_a_run_of_format_1_trains_on(tmp_path, planned):
    index = json.loads((STORED / "run.json").read_text())
    index["settings"]["steps"] = planned
    (shutil.copytree(STORED, tmp_path / "run") / "run.json").write_text(json.dumps(index))
    old = open_run(tmp_path / "run")
    config, before, said = dataclasses.replace(Config(**old.settings), steps=14), old.scene(), []
    rig = sj.Rig({**old.drive.cameras, **old.drive.lidars}, synthetic.MOUNTS)
    log = synthetic.read(config.read_options, frames=3, rig=rig)
    run = train_on(log, "synthetic", old.folder, config, say=said.append)
    assert said[0].startswith("Resuming" if planned == 14 else "Training further")
    assert run.step() == 14
    # Rows are put in a new order.
    now, then = (s.lidar_gaussians.means[s.lidar_gaussians.live] for s in (run.scene(), before))
    moved = KDTree(then).query(now)[0]
    assert 0 < np.median(moved[moved > 0]) < 0.05
