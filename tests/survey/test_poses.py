"""Odometry and the polishing of rough poses, against the synthetic street's true path."""

import dataclasses

import numpy as np
import pytest

from experiments.stripped import sweeps_alone
from simuli_jax.errors import SimuliError
from simuli_jax.geometry import rotations
from simuli_jax.geometry.poses import Pose
from simuli_jax.logs.log import ReadOptions
from simuli_jax.logs.synthetic import street
from simuli_jax.survey.assemble import assemble
from simuli_jax.survey.reading import read_log
from tests import helpers
from tests.survey.test_road_users import GREY, car, street_with
from tests.training.test_training import scrambled

NO_ACTORS = ReadOptions(find_actors="no")


def misses(log, truth):
    """Of each sweep's pose from the first sweep's: the largest, in metres and degrees."""
    poses = [
        Pose.stack([f.motion.world_from_local for f in d.frames]) for d in (log.drive, truth.drive)
    ]
    found, true = (pose[0].inverse() @ pose for pose in poses)
    miss = true.inverse() @ found
    turns = np.linalg.norm(rotations.as_rotation_vector(miss.wxyz), axis=-1)
    return np.linalg.norm(miss.position, axis=-1).max(), np.degrees(turns.max())


@pytest.mark.parametrize(("beams", "speed"), [(64, 0), (64, 25), (16, 8)])
def test_a_log_without_poses_gets_them_despite_a_truck_that_keeps_pace(beams, speed):
    truck = street.Box((7, 3.4, 1.8), (10, 2.5, 3), GREY, (speed, 0, 0))
    truth = street_with([truck, *car(11, 0, speed)], speed, beams, frames=16)
    log = assemble(sweeps_alone(truth, None), ReadOptions())
    metres, degrees = misses(log, truth)
    assert metres < 0.03 + 0.005 * 1.5 * speed
    assert degrees < 0.5
    assert any("estimated from the sweeps" in note for note in log.notes)
    assert not any("does not fix" in note for note in log.notes)


def test_the_world_is_level_when_the_lidar_is_not():
    truth = street_with([], 6, 64, frames=8)
    recording = sweeps_alone(truth, None)
    tilted = Pose.from_offset(np.array([0.1, -0.15, 0, 0, 0, 0]))
    lidars = {"lidar": dataclasses.replace(recording.lidars["lidar"], mount=tilted)}
    log = assemble(dataclasses.replace(recording, lidars=lidars), NO_ACTORS)
    frame = log.drive.frames[4]
    true_frame = truth.drive.frames[4]
    heights = truth.read_sweep(true_frame).points(true_frame.motion)[:, 2]
    found = log.read_sweep(frame).points(frame.motion)[:, 2]
    assert np.ptp(np.sort(found)[: (heights < 1e-3).sum()]) < 0.1


def test_polishing_takes_out_drift_and_a_jump():
    truth = street_with([], 8, 64, frames=20)
    path = truth.drive.vehicle
    offsets = np.outer(path.times, [0, 0.004, 0.01, 0.3, -0.2, 0.1])
    offsets[11:, 4] += 0.1
    rough = path.replace(world_from_local=Pose.from_offset(offsets) @ path.world_from_local)
    recording = sweeps_alone(truth, rough)
    assert misses(assemble(recording, NO_ACTORS), truth)[0] > 0.5
    log = assemble(recording, dataclasses.replace(NO_ACTORS, register_sweeps="yes"))
    metres, degrees = misses(log, truth)
    assert metres < 0.05
    assert degrees < 0.1


def test_held_out_sweeps_are_placed_but_move_no_training_frame():
    truth = street_with([], 8, 16, frames=8)
    logs = [truth, scrambled(truth, lambda frame: frame.held_out)]
    drives = [assemble(sweeps_alone(log, None), NO_ACTORS).drive for log in logs]
    training, testing = (
        [[f.motion for f in d.select(["lidar"], s)] for d in drives] for s in ("train", "test")
    )
    helpers.assert_trees_equal(*training)
    assert not np.array_equal(*(motions[1].world_from_local.position for motions in testing))


def test_a_tunnel_is_warned_of():
    walls = [street.Box((0, y, 2.5), (600, 1, 5), GREY) for y in (-5, 5)]
    truth = helpers.synthetic.read(ReadOptions(sensors=("lidar",)), 6, shapes=walls)
    notes = assemble(sweeps_alone(truth, None), NO_ACTORS).notes
    assert any("does not fix the path" in note for note in notes)


def test_with_neither_poses_nor_lidar_it_says_what_is_needed(street_folder):
    manifest = street_folder / "log.yaml"
    manifest.write_text(manifest.read_text().replace("trajectory:", "#").replace("boxes:", "#"))
    with pytest.raises(SimuliError, match="no poses, and no LiDAR to estimate them from"):
        read_log(street_folder, ReadOptions(sensors=("front",)))
