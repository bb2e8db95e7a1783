"""Polishes a rough path, by registering all its sweeps to each other at once.

Each sweep is matched, point to plane, with sweeps 1, 2, 4 and 8 before it. The unknowns are the
poses at the start and the end of every sweep, so the vehicle's sway within a sweep is found too.
That needs a time for each point, which no registration library takes.
"""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy import sparse
from scipy.interpolate import CubicSpline
from scipy.sparse.linalg import spsolve
from scipy.spatial import KDTree

from simuli_jax.geometry import rotations
from simuli_jax.geometry.arrays import dot
from simuli_jax.geometry.clouds import TimedCloud, at_most, group_means, voxel_keys
from simuli_jax.geometry.poses import Motion, Pose
from simuli_jax.geometry.trajectories import Trajectory
from simuli_jax.io.prefetch import ahead
from simuli_jax.io.spool import Spool

_VOXEL, _NEIGHBOURS, _MATCHED = 0.3, 12, 1500
# Each round's gaps between sweeps, and the miss in metres beyond which a match counts less.
Rounds = Sequence[tuple[tuple[int, ...], float]]
ROUGH: Rounds = (((1,), 0.5), ((1, 2), 0.2), ((1, 2, 4), 0.1), ((1, 2, 4, 8), 0.06))
FINE: Rounds = (((1, 2, 4, 8), 0.04), ((1, 2, 4, 8), 0.03))
# In metres. It is far above a LiDAR's noise, as neighbouring matches err together.
_MATCH_DEVIATION = 0.1
# In rad/s² and m/s²: of a vehicle; and the same, less the turns that its log gives.
_SWAY, _GIVEN_SWAY = np.repeat([0.5, 1.0], 3), np.repeat([0.05, 1.0], 3)
# In radians and metres. It holds the world's frame, and any axis that the scene does not fix.
_HOLD = np.repeat([0.02, 0.5], 3)
_CARRIED_SECONDS = 0.3
_FACING, _MIN_FACING, _FACING_REACH, _FACING_HEIGHT = 0.5, 8, 40.0, 0.7

Excluded = Callable[[float, Float[np.ndarray, "n 3"]], Bool[np.ndarray, " n"]]


class Surfaces(NamedTuple):
    """A sweep's flat places. The fields are a `TimedCloud`'s, with normals."""

    time: float
    points: Float[np.ndarray, "n 3"]
    delays: Float[np.ndarray, " n"]
    normals: Float[np.ndarray, "n 3"]


class _Placed(NamedTuple):
    """Surfaces in the world."""

    points: Float[np.ndarray, "n 3"]
    arms: Float[np.ndarray, "n 3"]  # from the vehicle
    delays: Float[np.ndarray, " n"]
    normals: Float[np.ndarray, "n 3"]
    tree: KDTree
    probes: Int[np.ndarray, " probes"]


def surfaces_of(cloud: TimedCloud) -> Surfaces:
    # The two ends of a sweep meet in space but not in time, so they share no voxel.
    keys = 2 * voxel_keys(cloud.points, _VOXEL) + (cloud.delays > 0)
    means = group_means(np.c_[cloud.points, cloud.delays], keys)
    points, flat, normals = means[:, :3], np.zeros(len(means), bool), means[:, :3]
    if len(means) >= _NEIGHBOURS:
        around = points[KDTree(points, balanced_tree=False).query(points, _NEIGHBOURS)[1]]
        around -= around.mean(1, keepdims=True)
        spreads, axes = np.linalg.eigh(around.swapaxes(1, 2) @ around)
        flat = (spreads[:, 0] < 0.05 * spreads[:, 1]) & (spreads[:, 1] > 0.02 * spreads[:, 2])
        normals = axes[..., 0]
    return Surfaces(cloud.time, *(a[flat].astype("f4") for a in (points, means[:, 3], normals)))


def unfixed(surfaces: Surfaces) -> bool:
    """Whether there is a level direction that next to no surface faces, as in a tunnel."""
    angles = np.linspace(0, np.pi, 36, endpoint=False)
    # Two lines of returns also look like a plane: far off, or where a ring meets a wall's foot.
    near = np.linalg.norm(surfaces.points, axis=-1) < _FACING_REACH
    heights = surfaces.points[:, 2] - (
        np.percentile(surfaces.points[near, 2], 5) if near.any() else 0
    )
    normals = surfaces.normals[near & (heights > _FACING_HEIGHT)]
    facing = np.abs(normals[:, :2] @ [np.cos(angles), np.sin(angles)]) > _FACING
    return bool(facing.sum(0).min() < _MIN_FACING)


def polished(
    path: Trajectory,
    sweeps: Spool[Surfaces],
    period: float,
    rounds: Rounds,
    given: Trajectory | None = None,
    excluded: Excluded | None = None,
) -> Trajectory:
    """`given` is the log's own path. Its turns between sweeps are kept, as a gyroscope is good at
    those; its positions are not, as a satellite fix jumps by centimetres.

    `excluded` says which world points at a time lie on something that moves.
    """
    times = np.array([sweep.time for sweep in sweeps])
    knots, ends = _knots(times, period)
    if len(times) < 2:
        return path
    path = path if given else Trajectory(knots, path.at(knots))
    for gaps, scale in rounds:
        normal, gradient = _sway_terms(knots, path, given)
        matches = _match_terms(path, sweeps, knots, ends, gaps, scale, excluded)
        offsets = spsolve((normal + matches[0]).tocsc(), gradient + matches[1]).reshape(-1, 6)
        path = _smooth_between(_corrected(path, knots, offsets), knots)
    return path


def with_sweeps(path: Trajectory, sweeps: Spool[Surfaces], others: Spool[Surfaces]) -> Trajectory:
    """The path, bent to place `others` among the sweeps that it was made from, which stay put."""
    times = np.array([sweep.time for sweep in sweeps])

    @functools.lru_cache(16)
    def placed(index: int) -> _Placed:
        return _placed(sweeps[index], path.motion(times[index]))

    def offset_of(other: Surfaces) -> Float[np.ndarray, "7"]:
        nearest, offset = np.argsort(np.abs(times - other.time))[:4], np.zeros(6)
        motion = path.motion(np.float64(other.time))
        for scale in (0.15, 0.06, 0.03):
            pose = _moved(motion.world_from_local, offset)
            source = _placed(other, motion.replace(world_from_local=pose))
            normal, gradient = np.diag(_HOLD**-2.0), np.zeros(6)
            for index in nearest:
                own, _, normals, misses, weights = _matches(source, placed(index), scale)
                slopes = np.c_[np.cross(source.arms[own], normals), normals]
                normal += slopes.T * weights @ slopes
                gradient += slopes.T * weights @ misses
            offset += np.linalg.solve(normal, gradient)
        return np.r_[other.time, offset]

    rows = np.array([*ahead(offset_of, others), *np.c_[times, np.zeros((len(times), 6))]])
    rows = rows[np.argsort(rows[:, 0])]
    return _corrected(path, rows[:, 0], rows[:, 1:])


def _knots(
    times: Float[np.ndarray, " sweeps"], period: float
) -> tuple[Float[np.ndarray, " knots"], Int[np.ndarray, "sweeps 2"]]:
    """When each sweep starts and ends. One that follows another at once shares its knot."""
    both = np.maximum.accumulate((times[:, None] + [-period / 2, period / 2]).ravel())
    is_new = np.diff(both, prepend=-np.inf) > period / 3
    is_new[1::2] = True
    index = np.cumsum(is_new) - 1
    return np.bincount(index, both) / np.bincount(index), index.reshape(-1, 2)


def _placed(sweep: Surfaces, motion: Motion, excluded: Excluded | None = None) -> _Placed:
    pose, points = motion.world_from_local, motion.to_world(sweep.points, sweep.delays)
    kept = ~excluded(sweep.time, points) if excluded else np.ones(len(points), bool)
    points, normals = points[kept], pose.rotate(sweep.normals[kept])
    # As many probes face each axis, as far as they go: the few across the road fix the speed.
    axis = np.abs(sweep.normals[kept]).argmax(-1)
    probes = np.concatenate([at_most(_MATCHED // 3, np.flatnonzero(axis == k)) for k in range(3)])
    tree = KDTree(points, balanced_tree=False)
    return _Placed(points, points - pose.position, sweep.delays[kept], normals, tree, probes)


def _matches(source: _Placed, target: _Placed, scale: float) -> tuple[np.ndarray, ...]:
    """The rows in each, their shared normals, the misses along those, and their weights."""
    reach = 1.5 * _VOXEL + 2 * scale
    distances, nearest = target.tree.query(source.points[source.probes], 1, 0, 2, reach)
    own, theirs = source.probes[np.isfinite(distances)], nearest[np.isfinite(distances)]
    cosines = dot(source.normals[own], target.normals[theirs])
    normals = (target.normals[theirs] + np.sign(cosines)[:, None] * source.normals[own]) / 2
    misses = dot(target.points[theirs] - source.points[own], normals)
    weights = (np.abs(cosines) > 0.9) / (1 + (misses / scale) ** 2) ** 2 / _MATCH_DEVIATION**2
    return own, theirs, normals, misses, weights


def _match_terms(
    path: Trajectory,
    sweeps: Spool[Surfaces],
    knots: Float[np.ndarray, " knots"],
    ends: Int[np.ndarray, "sweeps 2"],
    gaps: tuple[int, ...],
    scale: float,
    excluded: Excluded | None,
) -> tuple[sparse.coo_array, Float[np.ndarray, " unknowns"]]:
    """Gauss-Newton's normal equations for a turn and a shift at each knot."""

    @functools.lru_cache(max(gaps) + 20)
    def placed(index: int) -> _Placed:
        return _placed(sweeps[index], path.motion(np.float64(sweeps[index].time)), excluded)

    def slopes_of(
        index: int, rows: np.ndarray, normals: np.ndarray, shifts: np.ndarray
    ) -> np.ndarray:
        start, end = knots[ends[index]] - sweeps[index].time
        late = ((placed(index).delays[rows] - start) / (end - start))[:, None]
        slopes = np.c_[np.cross(placed(index).arms[rows] + shifts, normals), normals]
        return np.c_[(1 - late) * slopes, late * slopes]

    def block(source: int, target: int) -> tuple[np.ndarray, ...]:
        own, theirs, normals, misses, weights = _matches(placed(source), placed(target), scale)
        # Both turn about one point, or a turn of the whole world would seem to change the miss.
        half = (placed(target).points[theirs] - placed(source).points[own]) / 2
        slopes = np.c_[
            slopes_of(source, own, normals, half), -slopes_of(target, theirs, normals, -half)
        ]
        columns = (6 * ends[[source, target]].reshape(-1, 1) + np.arange(6)).ravel()
        return columns, slopes.T * weights @ slopes, slopes.T * weights @ misses

    # Sweeps that follow each other at once are paired as far apart in time as every other one.
    stride = 2 if ends[1, 0] == ends[0, 1] and len(gaps) > 1 else 1
    gaps = tuple({1, *(stride * gap for gap in gaps)})
    pairs = [(i, i - gap) for i in range(len(sweeps)) for gap in gaps if gap <= i]
    columns, blocks, parts = map(np.array, zip(*(block(*pair) for pair in pairs), strict=True))
    places = (columns.repeat(24, 1).ravel(), np.tile(columns, 24).ravel())
    size = 6 * len(knots)
    gradient = np.bincount(columns.ravel(), parts.ravel(), size)
    return sparse.coo_array((blocks.ravel(), places), (size, size)), gradient


def _sway_terms(
    knots: Float[np.ndarray, " knots"], path: Trajectory, given: Trajectory | None
) -> tuple[sparse.csr_array, Float[np.ndarray, " unknowns"]]:
    """The same, for little acceleration, but for the turns that the given path makes."""
    steps = np.diff(knots)
    spans = (steps[1:] + steps[:-1]) / 2

    def accelerations(of: Trajectory) -> Float[np.ndarray, "knots-2 6"]:
        poses = of.at(knots)
        rates = Motion.since(poses[:-1], poses[1:], steps[:, None])
        return np.diff(np.c_[rates.angular_velocity, rates.velocity], axis=0) / spans[:, None]

    before, after = 1 / (steps[:-1] * spans), 1 / (steps[1:] * spans)
    bend = sparse.diags_array(
        [before, -before - after, after], offsets=[0, 1, 2], shape=(len(spans), len(knots))
    )
    deviations = _GIVEN_SWAY if given else _SWAY
    slopes = sparse.kron(bend, np.diag(1 / deviations), "csr")
    expected = accelerations(given) * np.repeat([1, 0], 3) if given else 0
    misses = (expected - accelerations(path)) / deviations
    hold = sparse.diags_array(np.tile(_HOLD**-2.0, len(knots)))
    return slopes.T @ slopes + hold, slopes.T @ misses.ravel()


def _moved(pose: Pose, offsets: Float[np.ndarray, "*n 6"]) -> Pose:
    """Turned about its own origin and shifted, both along the world's axes."""
    turn = rotations.from_rotation_vector(offsets[..., :3])
    return Pose(rotations.multiply(turn, pose.wxyz), pose.position + offsets[..., 3:])


def _corrected(
    path: Trajectory, knots: Float[np.ndarray, " knots"], offsets: Float[np.ndarray, "knots 6"]
) -> Trajectory:
    times = np.union1d(path.times, knots)
    times = times[np.diff(times, prepend=-np.inf) > 1e-4]
    offsets = np.stack([np.interp(times, knots, column) for column in offsets.T], -1)
    return Trajectory(times, _moved(path.at(times), offsets))


def _smooth_between(path: Trajectory, knots: Float[np.ndarray, " knots"]) -> Trajectory:
    """With its positions on a spline through those at the knots, and straight for a little more."""
    spline, poses = CubicSpline(knots, path.at(knots).position), path.world_from_local
    inner = np.clip(path.times, knots[0], knots[-1])
    beyond = (path.times - inner)[:, None]
    ends = Trajectory(knots, path.at(knots)).at(path.times).position
    position = np.where(np.abs(beyond) > _CARRIED_SECONDS, poses.position, ends)
    return Trajectory(path.times, poses.replace(position=np.where(beyond, position, spline(inner))))
