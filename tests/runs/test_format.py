"""Each format*/ is a run as it was stored, and must always open. See samples.py."""

import dataclasses
import json
import shutil

import numpy as np
import pytest
from scipy.spatial import KDTree

import simuli_jax as sj
from simuli_jax.building import train_on
from simuli_jax.logs import synthetic
from simuli_jax.runs import checkpoints
from simuli_jax.runs.run import open_run
from simuli_jax.scene.scene import UNCUT
from simuli_jax.training.config import Config
from simuli_jax.training.plan import Plan
from simuli_jax.training.start import states
from tests.runs import samples

STORED = samples.HERE / "format1"


@pytest.mark.parametrize("version", [1, 2, 3])
def test_a_stored_run_renders_and_is_edited_as_it_was(tmp_path, version):
    stored = samples.HERE / f"format{version}"
    found = samples.observed(sj.load(shutil.copytree(stored, tmp_path / "moved")))
    wanted = dict(np.load(stored / "expected.npz"))
    assert found.pop("actors").tolist() == wanted.pop("actors").tolist()
    assert found.keys() == wanted.keys()
    for name, values in found.items():
        errors = np.abs(values - wanted[name])
        assert np.percentile(errors, 100 if "boxes" in name else 99) < 1e-3, name
        if name.endswith("ids"):
            assert {*values.flat} == {*wanted[name].flat}


def test_a_finished_run_is_only_read_and_absent_fields_have_defaults(tmp_path, monkeypatch):
    run = open_run(shutil.copytree(samples.HERE / "format3", tmp_path / "run"))
    shutil.rmtree(run.checkpoints_of(0) / "10" / "scene")
    monkeypatch.setattr("simuli_jax.runs.run.with_bodies", None)
    assert (run.scene().gaussians.camera.bodies == 2).any()
    arrays = dict(np.load(path := run.folder / "scene" / "20.npz"))
    np.savez(path, **{name: a for name, a in arrays.items() if not name.startswith("cut_offs")})
    assert run.scene().cut_offs == UNCUT


def test_a_stored_runs_training_state_and_rays_open():
    run = open_run(STORED)
    like = states.outline(run.scene(), Plan(Config(**run.settings), run.stretches, 1)).replace(
        scene=None
    )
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


def test_a_stored_bonnet_is_drawn_as_it_was(tmp_path):
    run = shutil.copytree(samples.HERE / "format3", tmp_path / "run")
    (run / "own_vehicle").mkdir()
    shutil.copy(samples.HERE / "bonnet3.npz", run / "own_vehicle" / "camera0.npz")
    sim = sj.load(run)
    pixels = sim.render(sim.path.motion(0.1), 0.1, ["front"]).cameras["front"].pixels
    assert (pixels[-3:] == [150, 60, 30]).all() and (pixels[-4, :5] == [150, 60, 30]).all()
    assert (pixels[-4, 5:] != [150, 60, 30]).any(-1).all()
