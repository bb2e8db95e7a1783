"""The path between and within sweeps, on a vehicle that pitches."""

import dataclasses

import numpy as np
import pytest

from simuli_jax.geometry import rotations
from simuli_jax.geometry.arrays import dot, normalised
from simuli_jax.geometry.clouds import TimedCloud
from simuli_jax.geometry.poses import Pose
from simuli_jax.geometry.trajectories import Trajectory
from simuli_jax.logs.log import ReadOptions
from simuli_jax.logs.recording import Imu
from simuli_jax.logs.synthetic import street
from simuli_jax.survey.assemble import assemble
from simuli_jax.survey.path import gyroscope, rings, surfaces
from tests.survey.path import drives

PATH, TIMES = drives.swaying(1.4), 0.2 * np.arange(7)
NO_ACTORS = ReadOptions(find_actors="no")
PIXEL = 0.04  # degrees


def gyroscope_of(path, scale=1.0):
    """With a bias of 0.3°/s, and in a world of its own."""
    steps = path.world_from_local[:-1].inverse() @ path.world_from_local[1:]
    angles = rotations.as_rotation_vector(steps.wxyz) + 0.005 * np.diff(path.times)[:, None]
    poses = [Pose.from_offset(np.array([1.0, 2, 0.5, 0, 0, 0]))]
    for angle in scale * angles:
        poses.append(poses[-1] @ Pose.from_offset(np.r_[angle, 0, 0, 0]))
    return Trajectory(path.times, Pose.stack(poses))


@pytest.mark.parametrize("stamp", [-0.05, 0.0, 0.05])
def test_the_rings_of_a_deskewed_cloud_give_its_tilts(stamp):
    cloud = drives.deskewed(drives.cloud_at(PATH, 0.6), PATH, 0.6 + stamp)
    rough = Trajectory(TIMES, Pose.upright(np.outer(TIMES, [8.3, 0, 0])))
    tilts = rings.tilts_of(cloud, 0.6 + stamp, drives.MOUNT, rough)
    turned = PATH.at(np.float64(tilts.stamp)).inverse() @ PATH.at(tilts.times)
    true = dot(rotations.as_rotation_vector(turned.wxyz), tilts.axes)
    assert np.degrees(np.ptp(true)) > 0.1
    assert np.degrees(np.abs(tilts.angles - true).max()) < PIXEL / 2


def test_a_cloud_without_rings_gives_none():
    rng, delays = np.random.default_rng(0), np.linspace(-0.05, 0.05, 9000)
    around = -2 * np.pi * delays / 0.1
    rays = normalised(np.c_[np.cos(around), np.sin(around), rng.uniform(-0.3, 0.1, len(delays))])
    assert rings.tilts_of(TimedCloud(0.6, 20 * rays, delays), 0.6, Pose.identity(), PATH) is None


@pytest.mark.parametrize("is_deskewed", [True, False])
def test_every_other_turn_of_the_head_gives_the_pitch_when_it_faces_ahead(is_deskewed):
    log = assemble(drives.recording_of(PATH, TIMES, is_deskewed), NO_ACTORS)
    assert drives.degrees_off(drives.path_of(log), PATH, TIMES)[:, 1:].max() < PIXEL
    held_out = log.drive.select(["lidar"], "test")[0]
    heights = log.read_sweep(held_out).points(held_out.motion)[:, 2]
    assert np.std(heights[heights < heights.min() + 0.15]) < 0.03


def test_a_gyroscope_gives_the_sway_between_sweeps():
    recording, between = drives.recording_of(PATH, TIMES), np.arange(0, 1.2, 0.02)
    recording = dataclasses.replace(recording, imu=Imu(gyroscope_of(PATH), None))
    log = assemble(recording, NO_ACTORS.but(hold_out_every=0))
    assert any("rates give" in note for note in log.notes)
    assert drives.degrees_off(drives.path_of(log), PATH, between).max() < PIXEL


def test_a_gyroscope_gives_the_sway_between_a_logs_own_poses():
    slow, between = Trajectory(TIMES, PATH.at(TIMES)), np.arange(0, 1.2, 0.02)
    assert drives.degrees_off(slow, PATH, between).max() > 3 * PIXEL
    recording = drives.recording_of(PATH, TIMES[:-1])
    recording = dataclasses.replace(recording, vehicle=slow, imu=Imu(gyroscope_of(PATH), None))
    log = assemble(recording, NO_ACTORS)
    assert drives.degrees_off(drives.path_of(log), PATH, between).max() < PIXEL / 10


@pytest.mark.parametrize(
    ("turns", "cause"),
    [
        (gyroscope_of(PATH, 180 / np.pi), "unit"),
        (gyroscope_of(PATH, -1), "axes"),
        (gyroscope_of(PATH).shifted(0.1, np.zeros(3)), "clock"),
        (gyroscope_of(PATH).shifted(60, np.zeros(3)), "do not cover"),
    ],
)
def test_a_gyroscope_that_the_path_does_not_bear_out_is_warned_of(turns, cause):
    finding = gyroscope.judged(turns, PATH, TIMES)
    assert finding.is_warning
    assert cause in finding.text


@pytest.mark.parametrize("is_blocked", [False, True])
def test_the_corners_of_a_tunnel_do_not_fix_the_path(is_blocked):
    grey = street.plain((0.5, 0.5, 0.5))
    shapes = [street.Box((0, y, 2), (600, 1, 4), grey) for y in (-4, 4)]
    shapes += [street.Box((0, 0, 4), (600, 9, 1), grey)]
    shapes += [street.Box((15, 2, 1.5), (2, 2, 3), grey)] * is_blocked
    assert surfaces.unfixed(surfaces.surfaces_of(drives.cloud_at(PATH, 0.6, shapes))) != is_blocked
