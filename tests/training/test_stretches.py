"""A long drive: its plan, and one run and one simulator from several stretches."""

import dataclasses
import itertools

import jax
import numpy as np
import pytest

import simuli_jax as sj
from experiments.write_street import write
from simuli_jax.logs import synthetic
from simuli_jax.logs.log import ReadOptions
from simuli_jax.runs import checkpoints
from simuli_jax.runs.run import open_run
from simuli_jax.training.config import Config
from simuli_jax.training.plan import planned
from tests import helpers
from tests.training.test_devices import two_processes

CONFIG = dataclasses.replace(helpers.TINY, steps=120, max_gaussians=8000, stretch_seconds=1.5)


def plan(frames, speed=6.0, **settings):
    log = synthetic.read(ReadOptions(), frames, speed, helpers.RIG)
    return planned(log, Config(**settings)).stretches


def test_budgets_follow_the_drive_and_a_stretch_stays_bounded():
    (short,), (usual,), long, fast = plan(20), plan(150), plan(1500), plan(150, 30.0)
    assert short.steps < usual.steps / 2 and short.gaussians < 0.7 * usual.gaussians
    assert (len(long), len(fast)) == (10, 3)
    # With its overlaps a stretch has 32% more images, and 16% more street than the usual 0.95.
    most = (1.33 * 1.17 * 0.95) ** 0.5 / 0.95
    assert all(
        1 <= s.steps / usual.steps < most and s.gaussians < 1.17 * usual.gaussians for s in long
    )
    assert all(b.first < a.last for a, b in itertools.pairwise(long))
    assert (long[0].first, long[-1].last) == pytest.approx((0, 149.9))


def test_given_budgets_are_totals():
    stretches = plan(600, steps=1001, max_gaussians=50_000)
    assert np.sum([(s.steps, s.gaussians) for s in stretches], 0).tolist() == [1001, 50_000]
    assert len(plan(600, stretch_seconds=0)) == 1


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    """Two stretches, each trained by a process of its own."""
    folder = tmp_path_factory.mktemp("long")
    write(folder / "log", synthetic.read(ReadOptions(), 31, rig=helpers.RIG))
    flags = [*helpers.flags_of(CONFIG), f"--data={folder / 'log'}", f"--output={folder / 'run'}"]
    outputs = [helpers.finish(process) for process in two_processes("train", *flags)]
    assert "in 2 stretches. On" in outputs[0]
    assert [["stretch 1 of 2" in o, "stretch 2 of 2" in o] for o in outputs] == [[1, 0], [0, 1]]
    return open_run(folder / "run")


def image(simulator, time, place=None):
    motion = simulator.path.motion(time if place is None else place)
    return np.asarray(simulator.render(motion, time, ["front"]).cameras["front"].colours)


def alone(run, index):
    scene = checkpoints.read_scene(run.checkpoints_of(index), run.stretches[index].steps)
    return sj.Simulator.of(scene, run.drive)


def test_away_from_the_overlap_a_frame_is_that_of_its_stretch(run):
    whole = sj.load(run.folder)
    for index, time in enumerate((0.5, 2.5)):
        assert np.abs(image(whole, time) - image(alone(run, index), time)).mean() < 1e-3
        assert np.abs(image(whole, time) - image(alone(run, 1 - index), time)).mean() > 5e-3
        found, own = (
            s.render(s.path.motion(time), time, ["lidar"]) for s in (whole, alone(run, index))
        )
        ranges = [np.asarray(frames.lidars["lidar"].ranges) for frames in (found, own)]
        assert np.median(np.abs(ranges[0] - ranges[1])) < 5e-3
        np.testing.assert_allclose(
            found.boxes.world_from_box.position[0], own.boxes.world_from_box.position[0], atol=2e-3
        )


def test_the_overlap_fades_and_the_place_chooses_before_the_time(run):
    whole, parts = sj.load(run.folder), [alone(run, index) for index in (0, 1)]
    shares = []
    for time in np.arange(1.5, 1.81, 0.05):
        first, second = (image(part, time) for part in parts)
        shares.append(
            ((image(whole, time) - first) * (second - first)).sum() / ((second - first) ** 2).sum()
        )
    assert shares[0] < 0.1 and shares[-1] > 0.9 and np.diff(shares).max() < 0.6
    assert whole.scene.joins.blend_at(whole.path.at(0.1).position, 2.9) == 0


def test_in_an_overlap_a_camera_takes_the_stretch_that_drove_towards_what_it_sees(run):
    whole, (first, second) = sj.load(run.folder), run.stretches
    time = (second.first + first.last) / 2
    ahead, left, back = (
        whole.scene.joins.blend_at(whole.path.at(time).position, time, np.array(axis))
        for axis in ([1.0, 0, 0], [0, 1.0, 0], [-1.0, 0, 0])
    )
    assert ahead == 0 < left < 1 == back


def test_edits_gradients_and_commands_work_on_it(run, command, tmp_path):
    simulator = sj.edits.move(
        sj.edits.copy(sj.load(run.folder), "red_car", "new"), "new", [2, -3, 0]
    )
    simulator = sj.edits.remove(simulator, "red_car")
    for time in (0.5, 2.5):
        ids = simulator.render(simulator.path.motion(time), time).cameras["front"].actor_ids
        assert 1 not in ids.ravel() and len(simulator.actors) in ids.ravel()

    def brightness(x):
        pose = sj.Pose.upright(x * np.array([1.0, 0, 0]))
        return simulator.render(pose, 1.5, ["front"]).cameras["front"].colours.mean()

    assert 0 < abs(jax.jit(jax.grad(brightness))(9.0)) < np.inf
    assert "at step 120 of 120" in command("evaluate", f"--run={run.folder}")
    assert "Wrote" in command(
        "export", f"--run={run.folder}", "--time=2.5", f"--output={tmp_path / 'a.ply'}"
    )
