"""Finds the own vehicle in a LiDAR's sweeps: it stays put while the rest goes by."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Bool, Float
from scipy import ndimage
from scipy.spatial import KDTree

from simuli_jax.geometry.arrays import lengths
from simuli_jax.geometry.clouds import at_most, one_per_voxel
from simuli_jax.geometry.poses import Pose
from simuli_jax.ground.fitting import fit_ground
from simuli_jax.ground.heights import ROUGH_ROAD
from simuli_jax.logs.log import Sweep
from simuli_jax.sensors.platform import body_of

MIN_FRAMES, MIN_TRAVEL = 6, 3.0
_MIN_COLUMNS = 3
# A return rides along if this share of the sweeps have one within so many metres of it.
_ALWAYS, _SAME_PLACE, _LEAST_PLACES = 0.8, 0.06, 3
_STANDING, _PROBES = 0.25, 1000  # the vehicle stands if this share of its surroundings does too
# A ray this far below the level meets the ground so near that it would come back, and move.
DOWN = np.sin(np.radians(8))


def own_range(clouds: Sequence[Float[np.ndarray, "_ 3"]], mount: Pose) -> float:
    """How far from the sensor the vehicle's own returns reach, if it moves. Else zero.

    `clouds` are in the vehicle's frame, and spread over the drive. The ground and a wall along the
    road stay put too, so only what is over the one and is not the other counts.
    """
    if len(clouds) < MIN_FRAMES:
        return 0.0
    points, sensor = clouds[len(clouds) // 2], mount.position
    points = points[one_per_voxel(points, 2 * _SAME_PLACE)]
    ground = fit_ground(points, sensor)
    height = sensor[2] - ground.height_at(sensor[None, :2])[0]
    points = points[points[:, 2] > ground.height_at(points[:, :2]) + ROUGH_ROAD]
    length, width = body_of(height)
    along, aside = np.abs(points[:, 0] - sensor[0]), points[:, 1]
    # Mirrors and racks stand out from the body. A wall that near goes on past the vehicle's ends.
    strips = np.round(aside / (2 * _SAME_PLACE))
    goes_on = np.isin(strips, strips[(along > length) & (along < 2 * length)])
    is_near = (along < length) & (np.abs(aside) < np.where(goes_on, 0.6, 1) * width)
    if not is_near.any():
        return 0.0
    near, others = points[is_near], at_most(_PROBES, points[~is_near])
    trees = (KDTree(cloud, balanced_tree=False, compact_nodes=False) for cloud in clouds)
    gaps = [tree.query(np.r_[near, others], distance_upper_bound=_SAME_PLACE)[0] for tree in trees]
    rides, stays = np.split(np.isfinite(gaps).mean(0) >= _ALWAYS, [len(near)])
    if rides.sum() < _LEAST_PLACES or not len(others) or stays.mean() > _STANDING:
        return 0.0
    return round(float(lengths(near[rides] - sensor).max() + 3 * _SAME_PLACE), 1)


def blocked_rays(
    sweeps: Sequence[Sweep], mount: Pose, places: Float[np.ndarray, "n 3"]
) -> Bool[np.ndarray, "beams columns"] | bool:
    """Those that never return although they should. `places` are where the sensor has been."""
    if len(sweeps) < MIN_FRAMES or np.linalg.norm(np.ptp(places, axis=0)) < MIN_TRAVEL:
        return False
    silent = ~np.any([sweep.returned for sweep in sweeps], axis=0)
    down = mount.rotate(sweeps[0].rays.directions)[..., 2] < -DOWN
    blocked = silent & (down | silent.all(0) & down.any(0))
    return ndimage.grey_opening(blocked, (1, _MIN_COLUMNS), mode="wrap")
