"""A drive round a block, whose path has drifted by the time that it is back."""

import functools

import numpy as np
import pytest

from simuli_jax.geometry.arrays import lengths
from simuli_jax.geometry.poses import Pose
from simuli_jax.geometry.trajectories import Trajectory
from simuli_jax.logs.synthetic import street
from simuli_jax.survey.path import loops, polishing
from simuli_jax.survey.path.sweeps import sweeps_of
from tests.survey.path import drives

RADIUS, TIMES = 22.0, 0.5 * np.arange(38)  # once round takes 16 s
GREY = street.plain((0.5, 0.5, 0.5))


def circle(yaw_drift=0.0, rise=0.0):
    t = np.arange(-0.5, 19.5, 0.05)
    yaw = (2 * np.pi / 16 + yaw_drift) * t
    steps = 0.05 * 2 * np.pi * RADIUS / 16 * np.c_[np.cos(yaw), np.sin(yaw), 0 * t + rise]
    return Trajectory(t, Pose.upright(np.cumsum(steps, 0) - steps / 2 + [-4.3, -RADIUS, 0], yaw))


@functools.cache
def sweeps():
    rng, shapes = np.random.default_rng(1), [street.Box((0, 0, 4), (20, 20, 8), GREY)]
    for angle in np.linspace(0, 2 * np.pi, 24, endpoint=False):
        x, y = rng.uniform(31, 38) * np.array([np.cos(angle), np.sin(angle)])
        shapes.append(street.Box((x, y, 3), (*rng.uniform(3, 6, 2), 6), GREY))
    return sweeps_of((drives.cloud_at(circle(), time, shapes) for time in TIMES), 0.1)


def gap(path):
    """How far the start and the same place a lap later lie apart."""
    return lengths(np.diff(path.at(np.array([1.0, 17.0])).position, axis=0))[0]


def test_a_loop_is_closed_and_the_drift_is_spread_along_it():
    drifted = circle(0.005, 0.004)
    assert gap(drifted) > 1.5
    path = loops.closed(drifted, TIMES, loops.find_loops(drifted, sweeps().surfaces))
    assert gap(path) < 0.1
    assert lengths(path.at(TIMES).position - circle().at(TIMES).position).max() < 0.6


def test_polishing_keeps_a_loop_closed_and_says_so():
    draft = polishing.drafted(circle(0.005, 0.004), sweeps(), None, None)
    assert any("comes back" in finding.text for finding in draft.findings)
    assert gap(polishing.finished(draft, sweeps_of([], 0.1), None)[0]) < 0.02


@pytest.mark.parametrize(("yaw_drift", "rise"), [(0, 3 / 138), (0.025, 0)])
def test_another_floor_or_a_place_further_off_than_drift_is_no_loop(yaw_drift, rise):
    assert not loops.find_loops(circle(yaw_drift, rise), sweeps().surfaces)
