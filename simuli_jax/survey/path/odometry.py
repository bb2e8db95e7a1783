"""A first path from sweeps alone, by small_gicp. `registration` then makes it exact.

Sweeps are not deskewed here: neighbours are skewed alike, and it may not be known yet whether the
driver has already done so.
"""

import collections
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
import small_gicp
from jaxtyping import Float
from scipy.spatial import KDTree

from simuli_jax.geometry import rotations
from simuli_jax.geometry.arrays import normalised
from simuli_jax.geometry.clouds import TimedCloud, at_most, one_per_voxel
from simuli_jax.geometry.poses import Motion, Pose
from simuli_jax.geometry.trajectories import Trajectory
from simuli_jax.ground.fitting import fit_ground
from simuli_jax.ground.heights import ROUGH_ROAD
from simuli_jax.io.prefetch import ahead

_MAP_SWEEPS, _NEIGHBOURS = 4, 16
_MAX_SPEED = 45.0
# An axis with this little of the best one's information keeps the speed that it had.
_FREE_AXIS = 0.004


class _Thinned(NamedTuple):
    time: float
    voxel: float
    standing: Float[np.ndarray, "n 3"]  # all but the ground
    points: Float[np.ndarray, "m 3"]
    cloud: Any  # those, with small_gicp's covariances
    up: Float[np.ndarray, "3"]


def estimate_path(clouds: Iterable[TimedCloud], sensor: Float[np.ndarray, "3"]) -> Trajectory:
    """It starts at zero, heading along x, in a world that is level with the mean ground.

    `sensor` is where the LiDAR is on the vehicle.
    """
    recent: collections.deque[np.ndarray] = collections.deque(maxlen=_MAP_SWEEPS)
    times: list[float] = []
    poses, up, last = [Pose.identity()], np.zeros(3), None
    for sweep in ahead(lambda cloud: _thinned(cloud, sensor), clouds):
        if last is not None:
            known = poses[-1].inverse().apply(np.concatenate(recent))
            target = small_gicp.preprocess_points(known, sweep.voxel, _NEIGHBOURS)
            if len(times) == 1:
                guess = _first_step(target, last, sweep)
            else:
                guess = _carried_on(poses[-2:], (sweep.time - times[-1]) / (times[-1] - times[-2]))
            poses.append(poses[-1] @ _aligned(target, sweep, guess))
        times.append(sweep.time)
        recent.append(poses[-1].apply(sweep.points))
        up, last = up + poses[-1].rotate(sweep.up), sweep
    x, y, z = normalised(up)
    levelled = Pose(normalised(np.array([1 + z, y, -x, 0])), np.zeros(3))
    return Trajectory(np.array(times), levelled @ Pose.stack(poses))


def _thinned(cloud: TimedCloud, sensor: Float[np.ndarray, "3"]) -> _Thinned:
    """Rings on the ground travel with the vehicle, and would say that it stands still."""
    voxel = float(np.clip(np.median(np.linalg.norm(cloud.points - sensor, axis=-1)) / 20, 0.1, 0.5))
    points = cloud.points[one_per_voxel(cloud.points, voxel / 2)].astype(float)
    ground = fit_ground(points, sensor)
    standing = points[points[:, 2] - ground.height_at(points[:, :2]) > ROUGH_ROAD]
    points = np.r_[standing, ground.samples(), points[:_NEIGHBOURS]]
    prepared = small_gicp.preprocess_points(points, voxel, _NEIGHBOURS)[0]
    return _Thinned(cloud.time, voxel, standing, prepared.points()[:, :3], prepared, ground.normal)


def _carried_on(poses: list[Pose], share: float) -> Pose:
    step = Motion.since(Pose.identity(), poses[0].inverse() @ poses[1], 1.0)
    return Pose.from_offset(share * np.r_[step.angular_velocity, step.velocity])


def _aligned(target: tuple[Any, Any], sweep: _Thinned, guess: Pose) -> Pose:
    matrix = np.eye(4)
    matrix[:3] = np.c_[rotations.as_matrix(guess.wxyz), guess.position]
    for reach in (4 * sweep.voxel, 1.4 * sweep.voxel):
        result = small_gicp.align(
            target[0], sweep.cloud, target[1], matrix, max_correspondence_distance=reach
        )
        matrix = result.T_target_source
    if not (result.num_inliers and np.isfinite(matrix).all()):
        return guess
    pose = Pose.from_matrix(matrix)
    information, axes = np.linalg.eigh(result.H[3:, 3:])  # along the source's own axes
    free = pose.rotate(axes.T[information < _FREE_AXIS * information[-1]])
    return pose.replace(position=pose.position - free.T @ free @ (pose.position - guess.position))


def _first_step(target: tuple[Any, Any], first: _Thinned, second: _Thinned) -> Pose:
    """With no speed to go by, tries every one: ahead, back and, for a turned sensor, sideways."""
    if not (len(first.standing) and len(second.standing)):
        return Pose.identity()
    tree = KDTree(first.standing)
    probes = at_most(2000, second.standing[one_per_voxel(second.standing, second.voxel)])

    def misfit(pose: Pose) -> float:
        distances = tree.query(pose.apply(probes), distance_upper_bound=first.voxel)[0]
        return float(np.minimum(distances, first.voxel).mean())

    reach = min(_MAX_SPEED * (second.time - first.time), 30.0)
    lengths = np.arange(first.voxel, reach + first.voxel, first.voxel)
    shifts = [n * way for way in (*np.eye(3)[:2], *-np.eye(3)[:2]) for n in lengths]
    guesses = sorted((Pose.upright(shift) for shift in shifts), key=misfit)[:5]
    return min((_aligned(target, second, g) for g in (Pose.identity(), *guesses)), key=misfit)
