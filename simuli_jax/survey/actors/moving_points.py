"""Each sweep's points above the ground: which have moved, which stay, and their clusters."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from simuli_jax.geometry.clouds import TimedCloud, one_per_voxel, voxel_keys
from simuli_jax.geometry.trajectories import Trajectory
from simuli_jax.ground.fitting import REACH, Ground, fit_ground
from simuli_jax.ground.heights import ROUGH_ROAD
from simuli_jax.io.prefetch import ahead
from simuli_jax.io.spool import Spool
from simuli_jax.survey.free_space import FreeSpace

# Heights over the ground. Clusters stop short of the crowns of trees that traffic passes under.
LOWEST, CLUSTERED, HIGHEST = ROUGH_ROAD, 2.6, 4.4
_VOXEL, _STAY_VOXEL = 0.12, 0.3
_AROUND = (np.array([*np.ndindex(2, 2, 2)]) - 0.5) * 0.8 * _STAY_VOXEL
# The sweeps so many seconds before and after are asked about each point.
_WAITS = (0.2, 0.4, 0.8, 1.2, 2.0, 3.0)
_STAY_SECONDS = 1.0
_CELL, _LINK, _LINK_PER_METRE = 0.2, 0.4, 0.012


class Obstacles(NamedTuple):
    """What stands on the ground in one sweep."""

    time: float
    free: FreeSpace
    ground: Ground
    points: Float[np.ndarray, "n 3"]  # x and y in the world, and the height over the ground
    delays: Float[np.ndarray, " n"]
    moved: Bool[np.ndarray, " n"]  # other sweeps saw through its place, and few met anything there
    stays: Bool[np.ndarray, " n"]  # as many, much earlier or later, met something there
    clusters: Int[np.ndarray, " n"]  # of those that do not stay; else -1

    @property
    def sensor(self) -> Float[np.ndarray, "3"]:
        return self.free.origin

    def sees_through(self, points: Float[np.ndarray, "n 3"]) -> Bool[np.ndarray, " n"]:
        """Their heights are over the ground, as its own points' are."""
        levels = self.ground.height_at(points[:, :2])
        return self.free.holds(np.c_[points[:, :2], points[:, 2] + levels])


class _Seen(NamedTuple):
    time: float
    ground: Ground
    points: Float[np.ndarray, "n 3"]  # in the world
    heights: Float[np.ndarray, " n"]
    delays: Float[np.ndarray, " n"]
    voxels: Int[np.ndarray, " voxels"]  # those at or next to a point, sorted
    free: FreeSpace


def find_obstacles(
    clouds: Iterable[TimedCloud], path: Trajectory, sensor: Float[np.ndarray, "3"]
) -> Spool[Obstacles]:
    """`sensor` is where the LiDAR is on the vehicle."""
    sweeps = Spool(ahead(lambda cloud: _seen(cloud, path, sensor), clouds), 64)
    times = np.array([sweep.time for sweep in sweeps])

    def judged(index: int) -> Obstacles:
        own, waits = sweeps[index], np.r_[_WAITS, np.negative(_WAITS)]
        others = {*np.abs(times - own.time - waits[:, None]).argmin(1).tolist()} - {index}
        keys = voxel_keys(own.points, _STAY_VOXEL)
        votes, met = np.zeros((2, len(keys)), int)
        for other in (sweeps[i] for i in others):
            votes += other.free.holds(own.points)
            if abs(other.time - own.time) >= _STAY_SECONDS and len(other.voxels):
                met += other.voxels.take(np.searchsorted(other.voxels, keys), mode="clip") == keys
        # Leaves and railings let some rays through, but are also met again and again.
        moved = (votes >= (2 if len(others) > 3 else 1)) & (votes > 2 * met)
        stays = (met > 0) & (met >= votes)
        points, origin = np.c_[own.points[:, :2], own.heights], own.free.origin
        clusters, loose = np.full(len(keys), -1, np.int32), ~stays & (own.heights < CLUSTERED)
        clusters[loose] = _clusters(points[loose, :2] - origin[:2])
        return Obstacles(own.time, own.free, own.ground, points, own.delays, moved, stays, clusters)

    return Spool(ahead(judged, range(len(sweeps))), 160)


def _seen(cloud: TimedCloud, path: Trajectory, sensor: Float[np.ndarray, "3"]) -> _Seen:
    motion = path.motion(np.float64(cloud.time))
    points, origin = cloud.in_world(motion), motion.world_from_local.apply(sensor)
    free, rows = FreeSpace.of(points, origin, grounded=True), one_per_voxel(points, _VOXEL)
    ground = fit_ground(points[rows], origin)
    heights = points[rows, 2] - ground.height_at(points[rows, :2])
    kept = (heights > LOWEST) & (heights < HIGHEST)
    kept &= np.linalg.norm(points[rows] - origin, axis=-1) < REACH
    points, delays = points[rows[kept]], cloud.delays[rows[kept]]
    sparser = points[one_per_voxel(points, _STAY_VOXEL * 2 / 3)]
    voxels = np.unique(voxel_keys((sparser[:, None] + _AROUND).reshape(-1, 3), _STAY_VOXEL))
    return _Seen(cloud.time, ground, points, heights[kept], delays, voxels, free)


def _clusters(xy: Float[np.ndarray, "n 2"]) -> Int[np.ndarray, " n"]:
    """As seen from above, so that wide gaps between beams split nothing."""
    _, first, cell = np.unique(voxel_keys(xy, _CELL), return_index=True, return_inverse=True)
    xy = xy[first]
    links = _LINK + _LINK_PER_METRE * np.linalg.norm(xy, axis=-1)
    a, b = KDTree(xy).query_pairs(_LINK + _LINK_PER_METRE * REACH, output_type="ndarray").T
    near = np.linalg.norm(xy[a] - xy[b], axis=-1) < links[a]
    graph = sparse.coo_array((np.ones(near.sum(), bool), (a[near], b[near])), (len(xy),) * 2)
    return connected_components(graph, directed=False)[1][cell]
