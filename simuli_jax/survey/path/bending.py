"""Bends a path by least squares. The unknowns are a turn and a shift at each knot.

Each kind of evidence gives `Terms`, and they add up.
"""

from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy import sparse
from scipy.sparse.linalg import spsolve

from simuli_jax.geometry import rotations
from simuli_jax.geometry.arrays import dot
from simuli_jax.geometry.poses import Motion, Pose
from simuli_jax.geometry.trajectories import Trajectory
from simuli_jax.survey.path.rings import Tilts

# In rad/s² and m/s², over so many seconds: of a vehicle; and the same, less its measured turns.
_SWAY, _MEASURED_SWAY, _SWAY_SECONDS = np.repeat([0.5, 1.0], 3), np.repeat([0.05, 1.0], 3), 0.1
# In radians and metres: what rings tell, and what does not move.
_TILT, _RISE = np.radians(0.01), 0.005
_PINNED = np.repeat([1e-6, 1e-5], 3)
_BLOCKS_AT_ONCE = 512

Knots = Float[np.ndarray, " knots"]


class Terms(NamedTuple):
    """Gauss-Newton's normal equations."""

    normal: sparse.csr_array
    gradient: Float[np.ndarray, " unknowns"]


class Block(NamedTuple):
    """The same, for a few of the unknowns."""

    columns: Int[np.ndarray, " n"]
    normal: Float[np.ndarray, "n n"]
    gradient: Float[np.ndarray, " n"]


# When the path is asked, and how a miss shrinks with a turn and a shift of the vehicle then.
Slopes = tuple[Float[np.ndarray, " n"], Float[np.ndarray, "n 6"]]


def block_of(
    knots: Knots,
    parts: Sequence[Slopes],
    misses: Float[np.ndarray, " n"],
    weights: Float[np.ndarray, " n"] | float,
) -> Block:
    """Each part is one of the poses that the misses depend on. Its times lie close together."""
    columns, slopes = [], []
    for times, by_pose in parts:
        places = np.interp(times, knots, np.arange(len(knots)))
        near = np.arange(int(places.min()), int(np.ceil(places.max())) + 1)
        shares = np.maximum(0, 1 - np.abs(places[:, None] - near))
        slopes.append((shares[..., None] * by_pose[:, None]).reshape(len(times), -1))
        columns.append((6 * near[:, None] + np.arange(6)).ravel())
    all_slopes = np.concatenate(slopes, -1)
    weighted = all_slopes.T * weights
    return Block(np.concatenate(columns), weighted @ all_slopes, weighted @ misses)


def summed(knots: Knots, blocks: Iterable[Block]) -> Terms:
    size, blocks = 6 * len(knots), iter(blocks)
    normal, gradient = sparse.csr_array((size, size)), np.zeros(size)
    while some := [block for _, block in zip(range(_BLOCKS_AT_ONCE), blocks, strict=False)]:
        rows = np.concatenate([b.columns.repeat(len(b.columns)) for b in some])
        columns = np.concatenate([np.tile(b.columns, len(b.columns)) for b in some])
        values = np.concatenate([b.normal.ravel() for b in some])
        normal = normal + sparse.csr_array((values, (rows, columns)), (size, size))
        for block in some:
            np.add.at(gradient, block.columns, block.gradient)
    return Terms(normal, gradient)


def held(knots: Knots, deviations: Float[np.ndarray, "6"]) -> Terms:
    """Keeps each knot about that near to where it is."""
    normal = sparse.diags_array(np.tile(deviations**-2.0, len(knots)), format="csr")
    return Terms(normal, np.zeros(6 * len(knots)))


def pinned(knots: Knots, times: Float[np.ndarray, " n"]) -> Terms:
    """Keeps the poses at these times as they are."""
    parts = ([(np.full(6, time), np.eye(6))] for time in times)
    return summed(knots, (block_of(knots, part, np.zeros(6), _PINNED**-2) for part in parts))


def sway_terms(knots: Knots, path: Trajectory, turns: Trajectory | None) -> Terms:
    """For little acceleration, but for the `turns` that were measured. A steady bias drops out.

    The knots must be evenly spaced.
    """
    step = knots[1] - knots[0]

    def rates_of(of: Trajectory) -> Float[np.ndarray, "knots-1 6"]:
        poses = of.at(knots)
        rates = Motion.since(poses[:-1], poses[1:], step)
        return np.c_[rates.angular_velocity, rates.velocity]

    rates, middles = rates_of(path), knots[1:] - step / 2
    if turns:  # about the vehicle's own axes, as their world need not be the path's
        own = turns.at(middles).inverse().rotate(rates_of(turns)[:, :3])
        rates[:, :3] -= path.at(middles).rotate(own)
    # So that the path is as stiff, however close its knots are.
    weights = (step / _SWAY_SECONDS) ** 0.5 / (_MEASURED_SWAY if turns else _SWAY)
    bend = sparse.diags_array([1.0, -2, 1], offsets=[0, 1, 2], shape=(len(knots) - 2, len(knots)))
    slopes = sparse.kron(bend, np.diag(weights / step**2), "csr")
    misses = -np.diff(rates, axis=0) * weights / step
    return Terms(slopes.T @ slopes, slopes.T @ misses.ravel())


def tilt_terms(knots: Knots, path: Trajectory, tilts: Iterable[Tilts]) -> Terms:
    def blocks(one: Tilts) -> Iterator[Block]:
        stamps = np.full(len(one.times), one.stamp)
        vehicle_then, vehicle = path.at(stamps), path.at(one.times)
        then, now = vehicle_then @ one.mount, vehicle @ one.mount
        moved, axes = then.inverse() @ now, then.rotate(one.axes)
        misses = one.angles - dot(rotations.as_rotation_vector(moved.wxyz), one.axes)
        slopes = np.c_[axes, 0 * axes]
        yield block_of(knots, [(one.times, slopes), (stamps, -slopes)], misses, _TILT**-2)
        up = then.rotate(np.array([0, 0, 1.0]))
        late, early = (
            np.c_[np.cross(now.position - pose.position, up), up]
            for pose in (vehicle, vehicle_then)
        )
        misses = one.rises - moved.position[:, 2]
        yield block_of(knots, [(one.times, late), (stamps, -early)], misses, _RISE**-2)

    return summed(knots, (block for one in tilts for block in blocks(one)))


def bent(path: Trajectory, knots: Knots, terms: Sequence[Terms]) -> Trajectory:
    """One step of Gauss-Newton."""
    normal, gradient = (sum(parts[1:], parts[0]) for parts in zip(*terms, strict=True))
    offsets = spsolve(normal.tocsc(), gradient).reshape(-1, 6)
    return _corrected(path, knots, offsets)


def _corrected(path: Trajectory, knots: Knots, offsets: Float[np.ndarray, "knots 6"]) -> Trajectory:
    """Turned about the vehicle's own origin and shifted, both along the world's axes."""
    times = np.union1d(path.times, knots)
    times = times[np.diff(times, prepend=-np.inf) > 1e-4]
    offsets = np.stack([np.interp(times, knots, column) for column in offsets.T], -1)
    poses, turns = path.at(times), rotations.from_rotation_vector(offsets[:, :3])
    return Trajectory(
        times, Pose(rotations.multiply(turns, poses.wxyz), poses.position + offsets[:, 3:])
    )
