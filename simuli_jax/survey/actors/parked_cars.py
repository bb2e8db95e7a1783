"""Finds parked cars by their shape, in what stands still in a drive's sweeps."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float, Int
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from simuli_jax.geometry.clouds import at_most, one_per_voxel, voxel_keys
from simuli_jax.geometry.poses import Pose
from simuli_jax.geometry.trajectories import Trajectory
from simuli_jax.io.spool import Spool
from simuli_jax.survey.actors.boxes import SIZES, RoadUser
from simuli_jax.survey.actors.moving_points import Obstacles
from simuli_jax.survey.actors.shape_matching import turned

_REACH, _VOXEL, _CELL, _LINK = 40.0, 0.1, 0.15, 0.33
# What has points between these heights is a wall, a post or a trunk, and is cut out.
_TALL = (2.2, 2.6)
# The least and the most of a car's length, width and height that may have been seen.
_LEAST, _MOST = np.array([2.8, 1.0, 1.15]), np.array([5.9, 2.35, 2.2])
_LEAST_POINTS = 120
_YAWS = np.radians(np.arange(0, 90, 1.5))


def find_parked_cars(sweeps: Spool[Obstacles], movers: Sequence[RoadUser]) -> list[RoadUser]:
    """Each has one pose, at the time when the sensor passed nearest to it."""
    if not len(points := _standing(sweeps)):
        return []
    sensors, found = np.array([sweep.sensor for sweep in sweeps]), []
    travelled = np.vstack([np.zeros((0, 3)), *(u.path.world_from_local.position for u in movers)])
    clusters = _clusters(points)
    order = np.argsort(clusters, kind="stable")
    for own in np.split(points[order], np.flatnonzero(np.diff(clusters[order])) + 1):
        if len(own) < _LEAST_POINTS or np.ptp(own[:, :2], axis=0).max() > np.hypot(*_MOST[:2]):
            continue
        yaw = _heading(own)
        local, eyes = turned(own, -yaw), turned(sensors, -yaw)
        low, high = np.percentile(local, [0.3, 99.7], axis=0) * [[1, 1, 0], [1, 1, 1]]
        if not _is_car(local - low, high - low):
            continue
        # It grows on the side that the sensor never was.
        size = np.maximum(high - low + [0, 0, 0.05], SIZES["Car"])
        hidden = (eyes.min(0) < low).astype(int) - (eyes.max(0) > high)
        xy = turned((low + high + hidden * (size - (high - low))) / 2, yaw)[:2]
        sweep = sweeps[int(np.linalg.norm(sensors[:, :2] - xy, axis=-1).argmin())]
        pose = Pose.upright(np.r_[xy, sweep.ground.height_at(xy[None]) + size[2] / 2], yaw)
        # One that waited there and then drove off is a mover.
        if not (np.abs(pose.inverse().apply(travelled)) < size / 2).all(-1).any():
            path = Trajectory(np.array([sweep.time]), Pose.stack([pose]))
            found.append(RoadUser("Car", size, path, 0.0))
    return sorted(found, key=lambda user: user.path.times[0])


def _standing(sweeps: Spool[Obstacles]) -> Float[np.ndarray, "n 3"]:
    parts = [np.zeros((0, 3))]
    for sweep in sweeps:
        is_near = np.linalg.norm(sweep.points[:, :2] - sweep.sensor[:2], axis=-1) < _REACH
        parts.append(sweep.points[sweep.stays & is_near & (sweep.points[:, 2] < _TALL[1])])
        if sum(map(len, parts[1:])) > len(parts[0]):
            parts = [(whole := np.concatenate(parts))[one_per_voxel(whole, _VOXEL)]]
    points = (whole := np.concatenate(parts))[one_per_voxel(whole, _VOXEL)]
    tall = points[points[:, 2] > _TALL[0], :2]
    return points[np.isinf(KDTree(tall).query(points[:, :2], distance_upper_bound=_CELL)[0])]


def _clusters(points: Float[np.ndarray, "n 3"]) -> Int[np.ndarray, " n"]:
    """As seen from above. A cell with a stray point or two joins nothing to anything."""
    keys = voxel_keys(points[:, :2], _CELL)
    _, first, cell, counts = np.unique(keys, True, True, True)
    a, b = KDTree(points[first, :2]).query_pairs(_LINK, output_type="ndarray").T
    firm = counts[a] + counts[b] > 3
    graph = sparse.coo_array((np.ones(firm.sum(), bool), (a[firm], b[firm])), (len(first),) * 2)
    return connected_components(graph, directed=False)[1][cell]


def _heading(points: Float[np.ndarray, "n 3"]) -> float:
    """That of the rectangle whose edges most points lie near, along its longer side."""
    points = points[at_most(500, np.arange(len(points)))]

    def closeness(yaw: float) -> float:
        xy = turned(points, -yaw)[:, :2]
        low, high = np.percentile(xy, [2, 98], axis=0)
        return np.sum(1 / np.maximum(np.abs(np.c_[xy - low, high - xy]).min(-1), 0.04))

    yaw = max(_YAWS, key=closeness)
    length, width, _ = np.ptp(turned(points, -yaw), axis=0)
    return float(yaw + np.pi / 2 * (width > length))


def _is_car(points: Float[np.ndarray, "n 3"], size: Float[np.ndarray, "3"]) -> bool:
    """A hedge of the same size is as high at its ends as in its middle, and has returns inside."""
    if not ((size > _LEAST) & (size < _MOST)).all():
        return False
    x, y, z = (points / size).T
    tops = [np.percentile(np.r_[0, z[part]], 95) for part in (x < 0.12, x > 0.88)]
    is_inside = (np.abs(x - 0.5) < 0.3) & (np.abs(y - 0.5) < 0.2) & (z < 0.5)
    return bool(min(tops) < 0.82 and is_inside.mean() < 0.04)
