import dataclasses

import jax
import numpy as np
import pytest

import simuli_jax as sj
from simuli_jax.building import train_on
from simuli_jax.finishing.joining import Part, joined
from simuli_jax.rendering.frames import bent
from simuli_jax.runs.run import open_run
from simuli_jax.scene.bending import Bending
from tests.finishing.test_completion import as_trained
from tests.helpers import TINY, tiny_log


@pytest.fixture(scope="module", params=["one stretch", "two"])
def sim(street_run, request):
    """Its car is taken for a cyclist, whose lattice rises by a metre a second."""
    run = open_run(street_run)
    bending = Bending.at_rest((scene := as_trained(run)).bodies, ["Cyclist"])
    times = scene.bodies.start + 0.2 * np.arange(bending.offsets.shape[1])
    bending.offsets[..., 2] = times[:, None, None, None]
    scene = scene.replace(bending=bending)
    if request.param == "two":
        scene = joined([Part(scene, 0, 1.2, [0]), Part(scene, 0.8, 1.9, [0])], 1, run.drive.vehicle)
    return sj.Simulator.of(scene, run.drive, run.actors[:1], run.parked)


def rise(sim, body, time):
    scene, rises = sim.scene.at(sim.path.at(time).position, time), []
    for rows in (scene.camera_gaussians, scene.lidar_gaussians):
        rises += [*np.asarray(bent(scene, rows, time).means - rows.means)[rows.bodies == body, 2]]
    assert np.ptp(rises) < 1e-4
    return pytest.approx(rises[0], abs=1e-3)


def test_both_sets_bend_and_only_that_actor(sim):
    assert [rise(sim, body, 0.7) for body in range(3)] == [0, 0.7, 0]
    assert rise(sim, 1, 1.6) == 1.6


def test_retiming_and_copying_take_the_bending_along(sim):
    late = sj.edits.retime(sim, "red_car", delay=0.4, speed=0.5)
    assert rise(late, 1, 1.4) == 0.5
    twin = sj.edits.retime(sj.edits.copy(sim, "red_car", "twin", late), "twin", delay=-0.2)
    assert [rise(twin, body, 1.4) for body in (1, 2, 3)] == [1.4, 0, 0.6]


def test_a_cyclists_bending_is_learned_and_stored_and_cars_have_none(tmp_path, street_run):
    log = tiny_log()
    log = dataclasses.replace(log, tracks=(dataclasses.replace(log.tracks[0], label="Cyclist"),))
    config = dataclasses.replace(TINY, cut_off=0.02)
    scene = train_on(log, "synthetic", tmp_path / "run", config).scene()
    assert 0.001 < np.abs(scene.bending.offsets).max() < 0.5
    assert open_run(street_run).scene().bending is None
    assert scene.camera_cut_offs.alpha == pytest.approx(0.02)
    assert jax.tree.leaves(scene.lidar_cut_offs) == pytest.approx([0.02, 0.08])
