"""Reads how the vehicle pitched and rolled during a sweep from a cloud that was deskewed.

A deskewed cloud is rigid: registering it gives one pose, at its stamp, and nothing of the moments
between. But a beam's elevation is fixed, so whatever bends its ring is the motion that the driver
put in. No beam table is needed: returns of one ring are paired, at ever greater distances.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy.spatial import KDTree

from simuli_jax.geometry.arrays import lengths
from simuli_jax.geometry.clouds import TimedCloud
from simuli_jax.geometry.poses import Pose
from simuli_jax.geometry.trajectories import Trajectory
from simuli_jax.sensors.beam_tables import elevations_of

_NEAR, _RETURNS, _MIN_RETURNS, _STEPS = 6.0, 4000, 500, 12
# Each round's distance between a pair, in sweeps, and the miss beyond which it counts less.
_ROUNDS = [(lag, np.radians(miss)) for lag, miss in ((0.02, 0.04), (0.06, 0.02), (0.2, 0.02))]
_ROUNDS += [(0.35, np.radians(0.01))]
_SWEEP_AS_ANGLE = np.radians(3)  # weighs a partner's time against its elevation
_MIN_PAIRED = 0.3  # clouds that have no rings pair far fewer by chance
_TILT, _SHIFT = np.radians(1), 0.3  # as much as a steady motion may be off by


class Tilts(NamedTuple):
    """How far the LiDAR was turned and raised, against its pose at `stamp`."""

    stamp: float
    mount: Pose
    times: Float[np.ndarray, " n"]
    axes: Float[np.ndarray, "n 3"]  # in its own frame
    angles: Float[np.ndarray, " n"]
    rises: Float[np.ndarray, " n"]  # along its own z


def tilts_of(cloud: TimedCloud, stamp: float, mount: Pose, path: Trajectory) -> Tilts | None:
    """`cloud` is as it was recorded, deskewed to `stamp`. `path` need only have the right speed.

    At each moment, only the tilt towards where the head then points is seen. It is None if the
    cloud shows no rings.
    """
    points = mount.inverse().apply(cloud.points)
    rows = np.random.default_rng(0).permutation(np.flatnonzero(lengths(points) > _NEAR))[:_RETURNS]
    if len(rows) < _MIN_RETURNS or not np.ptp(cloud.delays[rows]):
        return None
    points, since = points[rows], cloud.time - stamp + cloud.delays[rows]
    motion = path.motion(np.float64(cloud.time)).carrying(mount)
    velocity, rates = map(
        motion.world_from_local.inverse().rotate, (motion.velocity, motion.angular_velocity)
    )
    points = Pose.upright(since[:, None] * velocity, since * rates[2]).inverse().apply(points)
    moments = np.linspace(since.min(), since.max(), _STEPS + 1)
    if (bends := _bends(points, since, moments)) is None:
        return None
    azimuths = np.polyval(_head(points, since), moments)
    axes = np.c_[np.sin(azimuths), -np.cos(azimuths), 0 * azimuths]
    return Tilts(stamp, mount, stamp + moments, axes, bends[0], bends[1] + velocity[2] * moments)


def _head(points: Float[np.ndarray, "n 3"], since: Float[np.ndarray, " n"]) -> np.ndarray:
    """The head's rate of turn, and where it points at the stamp."""
    order = np.argsort(since)
    return np.polyfit(since[order], np.unwrap(np.arctan2(*points[order, 1::-1].T)), 1)


def _bends(
    points: Float[np.ndarray, "n 3"],
    since: Float[np.ndarray, " n"],
    moments: Float[np.ndarray, " m"],
) -> Float[np.ndarray, "2 m"] | None:
    """The tilt and the rise at each moment. The first lifts all returns, the second near ones."""
    elevations, ranges = elevations_of(points), lengths(points)
    hats = np.stack([np.interp(since, moments, row) for row in np.eye(len(moments))], -1)
    lifts = np.ones(len(points)), np.cos(elevations) / ranges, -np.sin(elevations) / ranges
    slopes = np.concatenate([hats * lift[:, None] for lift in lifts], -1)
    hold = np.diag(np.repeat([_TILT, _SHIFT, _SHIFT], len(moments)) ** -2.0)
    bend = np.diff(np.eye(len(moments)), 2, axis=0)
    hold += np.kron(np.diag((np.array([_TILT, _SHIFT, _SHIFT]) / 30) ** -2.0), bend.T @ bend)
    found, shares = np.zeros(len(hold)), since / np.ptp(moments)
    for lag, scale in _ROUNDS:
        own, other = _partners(shares, elevations - slopes @ found, lag)
        rises, apart = elevations[other] - elevations[own], slopes[other] - slopes[own]
        for _ in range(3):
            weights = (1 + ((rises - apart @ found) / scale) ** 2) ** -2 / scale**2
            found = np.linalg.solve(apart.T * weights @ apart + hold, apart.T * weights @ rises)
    if np.sum(np.abs(rises - apart @ found) < scale) < _MIN_PAIRED * max(len(own), _MIN_RETURNS):
        return None
    return np.array([row - np.interp(0, moments, row) for row in found.reshape(3, -1)[:2]])


def _partners(
    shares: Float[np.ndarray, " n"], elevations: Float[np.ndarray, " n"], lag: float
) -> tuple[Int[np.ndarray, " pairs"], Int[np.ndarray, " pairs"]]:
    """For each return, the one about `lag` of a sweep later that is nearest in elevation."""
    own = np.flatnonzero(shares + lag < shares.max())
    tree = KDTree(np.c_[shares * _SWEEP_AS_ANGLE, elevations], balanced_tree=False)
    other = tree.query(np.c_[(shares[own] + lag) * _SWEEP_AS_ANGLE, elevations[own]])[1]
    is_later = shares[other] - shares[own] > lag / 2
    return own[is_later], other[is_later]
