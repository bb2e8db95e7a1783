"""How well sweeps agree with each other and with images: the test of poses, mounts and clocks."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Self

import numpy as np
from jaxtyping import Bool, Float, UInt8
from scipy import ndimage
from scipy.spatial import KDTree

from simuli_jax.geometry.clouds import TimedCloud, at_most
from simuli_jax.geometry.poses import Motion, Pose
from simuli_jax.geometry.trajectories import Trajectory
from simuli_jax.sensors.cameras import Camera
from simuli_jax.survey.path.surfaces import Surfaces

MotionAt = Callable[[float], Motion]

DARK = 0.05  # added to grey levels, whose logarithms make exposure an offset
_PROBES, _MIN_PROBES, _REACH, _ON_SURFACE = 1000, 30, 1.0, 0.1
# In radians: the sizes of the detail that is compared.
_FINE, _COARSE = 0.003, 0.012
NEAR, _POINTS, _MIN_POINTS, _MIN_CONTRAST = 25.0, 20_000, 200, 0.004
_BASELINE, _MIN_BASELINE, _LONGEST_WAIT = 1.0, 0.25, 1.0


@dataclasses.dataclass(frozen=True)
class Placing:
    """Where a sensor is taken to be."""

    path: Trajectory
    mount: Pose
    delay: float = 0.0

    def __call__(self, time: float) -> Motion:
        return self.path.motion(np.float64(time + self.delay)).carrying(self.mount)

    def but(self, **changes: Any) -> Self:
        return dataclasses.replace(self, **changes)


def between_sweeps(sweeps: Sequence[Surfaces], motion_at: MotionAt) -> float:
    """The share of each sweep's flat places that lie on those of the sweep two before it.

    Those that face each axis count alike, or the ground would outvote the rest.
    """
    placed = []
    for sweep in sweeps:
        motion = motion_at(sweep.time)
        normals = motion.world_from_local.rotate(sweep.normals)
        placed.append((motion.to_world(sweep.points, sweep.delays), normals))
    gap, shares = min(2, len(sweeps) - 1), []
    for sweep, (points, normals), (theirs, facing) in zip(
        sweeps[gap:], placed[gap:], placed, strict=False
    ):
        tree, axes = KDTree(theirs, balanced_tree=False), np.abs(sweep.normals).argmax(-1)
        for axis in range(3):
            probes = at_most(_PROBES, np.flatnonzero(axes == axis))
            if len(probes) >= _MIN_PROBES and len(theirs):
                distances, nearest = tree.query(points[probes], distance_upper_bound=_REACH)
                nearest = nearest.clip(0, len(theirs) - 1)
                misses = ((points[probes] - theirs[nearest]) * facing[nearest]).sum(-1)
                alike = np.abs((normals[probes] * facing[nearest]).sum(-1)) > 0.8
                shares.append(
                    np.mean((distances < _REACH) & alike & (np.abs(misses) < _ON_SURFACE))
                )
    return float(np.mean(shares)) if shares else np.nan


def log_grey(
    colours: UInt8[np.ndarray, "height width 3"], valid: Bool[np.ndarray, "height width"]
) -> Float[np.ndarray, "height width"]:
    """NaN where it is not valid."""
    return np.where(valid, np.log(DARK + colours.mean(-1, dtype="f4") / 255), np.nan)


class Triplet(NamedTuple):
    """A sweep, and an image from before it and one from after."""

    cloud: TimedCloud
    times: Sequence[float]
    details: Sequence[Float[np.ndarray, "height width"]]


def images_around(
    time: float, times: Float[np.ndarray, " images"], motion_at: MotionAt
) -> tuple[int, int] | None:
    """Two that are far enough apart to show a wrong depth. None where the vehicle stands."""
    speed = float(np.linalg.norm(motion_at(time).velocity))
    wait = min(_BASELINE / max(speed, 1e-3), _LONGEST_WAIT)
    before, after = (int(np.abs(times - time - way * wait).argmin()) for way in (-1, 1))
    if before == after and len(times) > 1:
        before, after = (before - 1, after) if before else (before, after + 1)
    is_near = np.abs(times[[before, after]] - time).max() < 2 * _LONGEST_WAIT
    is_apart = speed * (times[after] - times[before]) > _MIN_BASELINE
    return (before, after) if is_near and is_apart else None


def detail(
    camera: Camera, grey: Float[np.ndarray, "height width"]
) -> Float[np.ndarray, "height width"]:
    fine = max(0.7, _FINE / camera.pixel_angles.mean())
    blurred = [ndimage.gaussian_filter(grey, s, truncate=2) for s in (fine, fine * _COARSE / _FINE)]
    return blurred[0] - blurred[1]


def triplet(
    cloud: TimedCloud, camera: Camera, times: Sequence[float], greys: Sequence[np.ndarray]
) -> Triplet:
    """`greys` are from `log_grey`."""
    near = np.flatnonzero(np.linalg.norm(cloud.points, axis=-1) < NEAR)
    rows = np.random.default_rng(0).permutation(near)[:_POINTS]
    details = [detail(camera, grey) for grey in greys]
    return Triplet(TimedCloud(cloud.time, cloud.points[rows], cloud.delays[rows]), times, details)


def with_images(
    triplets: Sequence[Triplet], camera: Camera, cloud_at: MotionAt, camera_at: MotionAt
) -> tuple[float, int]:
    """The correlation of the detail that two images show at a return, and how many both show.

    It is NaN where there are too few, or the images have no detail.
    """
    pairs = [np.zeros((2, 0))]
    for cloud, times, details in triplets:
        world, values = cloud.in_world(cloud_at(cloud.time)), []
        for time, image in zip(times, details, strict=True):
            pixels = camera.project_moving(camera_at(time), world)
            places = np.nan_to_num(pixels, nan=-9).clip(-9, 1e6).T[::-1]
            values.append(ndimage.map_coordinates(image, places, order=1, cval=np.nan))
        pairs.append(np.array(values)[:, np.isfinite(values).all(0)])
    both = np.concatenate(pairs, axis=1)
    if both.shape[1] < _MIN_POINTS or both.std() < _MIN_CONTRAST:
        return np.nan, both.shape[1]
    # So that a few strong edges do not decide it.
    return float(np.corrcoef(np.tanh(both / (2 * both.std())))[0, 1]), both.shape[1]
