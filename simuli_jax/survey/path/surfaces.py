"""A sweep's flat places, and their matches with another's."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.spatial import KDTree

from simuli_jax.geometry import rotations
from simuli_jax.geometry.arrays import dot, lengths
from simuli_jax.geometry.clouds import TimedCloud, at_most, group_means, voxel_keys
from simuli_jax.geometry.trajectories import Trajectory

_VOXEL, _NEIGHBOURS, _MATCHED = 0.3, 12, 1500
# In metres. It is far above a LiDAR's noise, as neighbouring matches err together.
_MATCH_DEVIATION = 0.1
_FACING, _MIN_FACING, _FACING_REACH = 0.5, 8, 40.0
_PATCH, _PATCH_POINTS = 3 * _VOXEL, 8  # a line through a patch has 7
_MOMENTS = 9

Excluded = Callable[[float, Float[np.ndarray, "n 3"]], Bool[np.ndarray, " n"]]


class Surfaces(NamedTuple):
    """A sweep's flat places. The fields are a `TimedCloud`'s, with normals."""

    time: float
    points: Float[np.ndarray, "n 3"]
    delays: Float[np.ndarray, " n"]
    normals: Float[np.ndarray, "n 3"]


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
    """Whether there is a direction that next to no surface faces, as in a tunnel."""
    near = lengths(surfaces.points) < _FACING_REACH
    points, normals, is_along = surfaces.points[near], surfaces.normals[near], near[near]
    for limit in (_FACING, _FACING / 2, _FACING / 5):
        way = np.linalg.eigh(normals[is_along].T @ normals[is_along])[1][:, 0]
        is_along = np.abs(normals @ way) < limit
    # Two lines of returns that meet in a corner also look like a plane, but fill no patch of it.
    facing = points[np.abs(normals @ way) > _FACING]
    around = KDTree(facing).query_ball_point(facing, _PATCH, return_length=True)
    return bool(np.sum(around > _PATCH_POINTS) < _MIN_FACING)


class Placed(NamedTuple):
    """Surfaces in the world."""

    points: Float[np.ndarray, "n 3"]
    arms: Float[np.ndarray, "n 3"]  # from the vehicle
    times: Float[np.ndarray, " n"]
    normals: Float[np.ndarray, "n 3"]
    tree: KDTree
    probes: Int[np.ndarray, " probes"]


class Matches(NamedTuple):
    own: Int[np.ndarray, " n"]
    theirs: Int[np.ndarray, " n"]
    normals: Float[np.ndarray, "n 3"]
    misses: Float[np.ndarray, " n"]  # along those
    weights: Float[np.ndarray, " n"]


def placed(sweep: Surfaces, path: Trajectory, excluded: Excluded | None = None) -> Placed:
    """Each point by the pose at its own time."""
    delays = sweep.delays.astype(float)
    moments = np.linspace(delays.min(initial=0), delays.max(initial=0), _MOMENTS)
    pose, poses = path.at(np.float64(sweep.time)), path.at(sweep.time + moments)
    turns = rotations.as_rotation_vector((poses @ pose.inverse()).wxyz)
    moves = np.stack([np.interp(delays, moments, c) for c in np.c_[turns, poses.position].T], -1)
    arms = rotations.turn(pose.rotate(sweep.points), moves[:, :3])
    points = arms + moves[:, 3:]
    kept = ~excluded(sweep.time, points) if excluded else np.ones(len(points), bool)
    points, normals = points[kept], pose.rotate(sweep.normals[kept])
    # As many probes face each axis, as far as they go: the few across the road fix the speed.
    axis = np.abs(sweep.normals[kept]).argmax(-1)
    probes = np.concatenate([at_most(_MATCHED // 3, np.flatnonzero(axis == k)) for k in range(3)])
    tree = KDTree(points, balanced_tree=False, compact_nodes=False)
    return Placed(points, arms[kept], sweep.time + delays[kept], normals, tree, probes)


def matches(source: Placed, target: Placed, scale: float) -> Matches:
    """A match that misses by more than `scale` counts less."""
    reach = 1.5 * _VOXEL + 2 * scale
    distances, nearest = target.tree.query(source.points[source.probes], 1, 0, 2, reach)
    own, theirs = source.probes[np.isfinite(distances)], nearest[np.isfinite(distances)]
    cosines = dot(source.normals[own], target.normals[theirs])
    normals = (target.normals[theirs] + np.sign(cosines)[:, None] * source.normals[own]) / 2
    misses = dot(target.points[theirs] - source.points[own], normals)
    weights = (np.abs(cosines) > 0.9) / (1 + (misses / scale) ** 2) ** 2 / _MATCH_DEVIATION**2
    return Matches(own, theirs, normals, misses, weights)
