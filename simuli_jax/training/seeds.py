"""Where the first Gaussians go: on LiDAR returns, and in the parts of images that those miss."""

import collections
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from scipy import ndimage

from simuli_jax.geometry.arrays import normalised
from simuli_jax.geometry.poses import Pose
from simuli_jax.logs.log import Frame, Image, Sweep
from simuli_jax.parallel import ahead
from simuli_jax.scene.bodies import Bodies
from simuli_jax.sensors.cameras import Camera
from simuli_jax.training.clouds import Cloud, on_bodies
from simuli_jax.training.data import TrainingData

# Seeds in an image's gaps are this far apart, and no nearer to a return. In radians.
GAP_SPACING = 0.012
FILL_SPACING, _FILL_RANGE = 0.25, 40.0  # metres
# A gap's range is tried at these multiples of that of the nearest return; the last is the sky.
_GUESSES = np.array([1, 0.5, 0.7, 0.85, 1.2, 1.4, 2, 3, 6, 1e4])
# By how much, in mean grey level, a guess must beat the first, and any must beat the sky.
_STEREO_MARGIN = 0.004
_STEREO_SECONDS = 0.4
HIDDEN = 1.3  # times the range of the nearest return around its pixel
_SKY, _UNSURE = len(_GUESSES) - 1, -1

Poses = dict[Frame, Pose]  # world_from_camera, of each training image


class Glimpse(NamedTuple):
    """What one image adds."""

    frame: Frame
    cloud: Cloud
    sky: Bool[np.ndarray, "height width"]


def lidar_cloud(data: TrainingData, bodies: Bodies, frame: Frame) -> Cloud:
    sweep = data.sweep(frame)
    hit = sweep.returned
    ranges, count = sweep.ranges[hit], hit.sum()
    cloud = Cloud(
        points=sweep.points(frame.motion),
        bodies=np.zeros(count, int),
        features=_lidar_features(sweep.intensities[hit]),
        ranges=ranges,
        footprints=ranges * data.drive.lidars[frame.sensor].spacing,
        normals=frame.motion.world_from_local.rotate(_normals(sweep)[hit]),
    )
    return on_bodies(cloud, bodies, frame.time, sweep.rays.times[hit], with_road=False)


def lidar_clouds(data: TrainingData, bodies: Bodies) -> Iterator[Cloud]:
    return ahead(lambda frame: lidar_cloud(data, bodies, frame), data.sweeps)


def lidar_fillers(data: TrainingData, bodies: Bodies) -> Iterator[Cloud]:
    """Points between two beams that land far apart on one flat surface, as on the nearby road."""
    for frame in data.sweeps:
        sweep = data.sweep(frame)
        stride = max(1, sweep.ranges.shape[1] // 360)
        near = sweep.returned & (sweep.ranges < _FILL_RANGE)
        points = (
            sweep.rays.origins
            + sweep.rays.directions * np.where(near, sweep.ranges, np.nan)[..., None]
        )
        points, normals = (
            frame.motion.to_world(points, sweep.rays.times)[:, ::stride],
            _normals(sweep)[:-1, ::stride],
        )
        normals, gaps = frame.motion.world_from_local.rotate(normals), np.diff(points, axis=0)
        lengths = np.linalg.norm(gaps, axis=-1)
        flat = normals.any(-1) & (np.abs((gaps * normals).sum(-1)) < 0.02 * lengths)
        beam, column = np.nonzero(flat & (lengths > FILL_SPACING))
        counts = (lengths[beam, column] / FILL_SPACING).astype(int)
        beam, column = np.repeat(beam, counts), np.repeat(column, counts)
        shares = (
            1 + np.arange(len(beam)) - np.repeat(np.cumsum(counts) - counts, counts)
        ) / np.repeat(counts + 1, counts)
        cloud = Cloud(
            points=points[beam, column] + shares[:, None] * gaps[beam, column],
            bodies=np.zeros(len(beam), int),
            features=_lidar_features(sweep.intensities[beam, column * stride]),
            ranges=sweep.ranges[beam, column * stride],
            footprints=np.full(len(beam), 1.4 * FILL_SPACING),
            normals=normals[beam, column],
        )
        yield on_bodies(
            cloud, bodies, frame.time, sweep.rays.times[beam, column * stride], with_road=False
        )


def _lidar_features(intensities: Float[np.ndarray, " n"]) -> Float[np.ndarray, "n 3"]:
    """They start as likely to return."""
    return np.c_[intensities, np.tile([0.7, 0.3], (len(intensities), 1))]


def _normals(sweep: Sweep) -> Float[np.ndarray, "beams columns 3"]:
    """From each return's neighbours in the range image, where they lie on one smooth surface."""
    points = sweep.rays.directions * np.where(sweep.returned, sweep.ranges, np.nan)[..., None]

    def tangent(axis: int, reach: int) -> Float[np.ndarray, "beams columns 3"]:
        ahead = normalised(np.roll(points, -reach, axis) - points)
        behind = normalised(points - np.roll(points, reach, axis))
        return np.where((ahead * behind).sum(-1, keepdims=True) > 0.8, ahead + behind, np.nan)

    return np.nan_to_num(normalised(np.cross(tangent(0, 1), tangent(1, 3))))


def glimpses(data: TrainingData, poses: Poses, bodies: Bodies) -> Iterator[Glimpse]:
    """Pairs each image with each LiDAR's nearest sweep in time, which sees much the same."""
    streams = [data.drive.select([lidar], "train") for lidar in data.drive.lidars]
    groups = collections.defaultdict(list)
    for frame in sorted(data.images, key=lambda frame: frame.time):
        nearest = (s[np.argmin([abs(f.time - frame.time) for f in s])] for s in streams)
        groups[tuple(nearest)].append(frame)

    def of_group(sweeps: tuple[Frame, ...]) -> list[Glimpse]:
        clouds = [np.zeros((0, 3)), *(data.sweep(f).points(f.motion) for f in sweeps)]
        points = np.concatenate(clouds)
        return [_glimpse(data, poses, bodies, frame, points) for frame in groups[sweeps]]

    for found in ahead(of_group, groups):
        yield from found


def project(
    camera: Camera, world_from_camera: Pose, points: Float[np.ndarray, "*n 3"]
) -> tuple[Float[np.ndarray, "*n 2"], Bool[np.ndarray, "*n"]]:
    pixels = camera.project(world_from_camera.inverse().apply(points))
    x, y = np.moveaxis(pixels, -1, 0)
    return pixels, (x >= 0) & (y >= 0) & (x <= camera.shape[1] - 1) & (y <= camera.shape[0] - 1)


def _glimpse(
    data: TrainingData, poses: Poses, bodies: Bodies, frame: Frame, points: Float[np.ndarray, "n 3"]
) -> Glimpse:
    camera, image = data.drive.cameras[frame.sensor], data.image(frame)
    pose, pixel_angle = poses[frame], camera.pixel_angles.mean()
    pixels, inside = project(camera, pose, points)
    points, (x, y) = points[inside], np.round(pixels[inside]).astype(int).T
    ranges = np.linalg.norm(points - pose.position, axis=-1)
    range_image = np.full(camera.shape, np.inf)
    np.minimum.at(range_image, (y, x), ranges)

    # The LiDAR sees behind things that the camera does not; those points would take their colour.
    shown = ranges < HIDDEN * ndimage.minimum_filter(range_image, 5)[y, x]
    points, x, y = points[shown], x[shown], y[shown]
    gap_x, gap_y, gap_points, sky = _fill_gaps(data, poses, frame, range_image)
    points, x, y = np.r_[points, gap_points], np.r_[x, gap_x], np.r_[y, gap_y]
    ranges = np.linalg.norm(points - pose.position, axis=-1)
    cloud = Cloud(
        points=points,
        bodies=np.zeros(len(x), int),
        features=image.colours[y, x] / 255,
        ranges=ranges,
        footprints=ranges * pixel_angle,
        normals=np.zeros_like(points),
    )[image.valid[y, x]]
    cloud = on_bodies(cloud, bodies, frame.time, np.zeros(len(cloud)), with_road=True)
    return Glimpse(frame, cloud, sky & image.valid)


def _fill_gaps(
    data: TrainingData, poses: Poses, frame: Frame, range_image: Float[np.ndarray, "height width"]
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Columns, rows and world points of seeds where no return lies; and the sky's pixels."""
    camera, pose = data.drive.cameras[frame.sensor], poses[frame]
    stride = max(2, round(GAP_SPACING / camera.pixel_angles.mean()))
    empty = np.isinf(range_image)
    if empty.all():  # a camera that shares no view with the LiDAR starts at a street's width
        range_image = np.where(np.arange(empty.size).reshape(empty.shape), np.inf, 10.0)
        empty = np.isinf(range_image)
    gaps, (near_y, near_x) = ndimage.distance_transform_edt(empty, return_indices=True)
    y, x = np.mgrid[stride // 2 : len(gaps) : stride, stride // 2 : gaps.shape[1] : stride]
    wanted = (gaps[y, x] > stride) & camera.lit[y, x]
    y, x = y[wanted], x[wanted]

    def directions(x: np.ndarray, y: np.ndarray) -> np.ndarray:
        return pose.rotate(camera.rays.directions[y, x])

    own, beside = directions(x, y), directions(near_x[y, x], near_y[y, x])
    ranges = range_image[near_y[y, x], near_x[y, x]]
    # Below the returns the ground goes on level; above them a wall goes on upright.
    below = own[:, 2] < np.minimum(beside[:, 2], -0.05)
    level = beside[:, 2] / np.minimum(own[:, 2], -0.05)
    upright = np.hypot(*beside.T[:2]) / np.maximum(np.hypot(*own.T[:2]), 0.1)
    ranges *= np.where(below, np.clip(level, 0.1, 1), upright)

    up, best = own[:, 2] > 0, np.zeros(len(x), int)
    best[up] = _best_guesses(data, poses, frame, x[up], y[up], ranges[up])
    is_sky, seeded = up & (best == _SKY), ~up | ((best != _SKY) & (best != _UNSURE))
    points = pose.position + own * (ranges * _GUESSES[best])[:, None]
    sky = np.zeros(gaps.shape, bool)
    sky[y[is_sky], x[is_sky]] = True
    return x[seeded], y[seeded], points[seeded], ndimage.maximum_filter(sky, stride)


def grey(image: Image) -> Float[np.ndarray, "height width"]:
    return np.where(image.valid, image.colours @ np.full(3, 1 / 765, np.float32), np.nan)


def _best_guesses(
    data: TrainingData, poses: Poses, frame: Frame, x: np.ndarray, y: np.ndarray, ranges: np.ndarray
) -> np.ndarray:
    """Compares a patch around each pixel with an earlier and a later image, at each guess."""
    camera, pose = data.drive.cameras[frame.sensor], poses[frame]
    others = [f for f in data.images if f.sensor == frame.sensor]
    patch = np.array([(i, j) for i in (-1, 0, 1) for j in (-1, 0, 1)])
    pixels = np.clip(np.stack([x, y], -1)[:, None] + patch, 0, np.array(camera.shape[::-1]) - 1)
    here = grey(data.image(frame))[pixels[..., 1], pixels[..., 0]]
    here -= here.mean(-1, keepdims=True)  # exposure changes
    contrast = np.abs(here).mean(-1)
    textured = contrast > _STEREO_MARGIN

    arms = pose.rotate(camera.rays.directions[pixels[textured, :, 1], pixels[textured, :, 0]])
    points = pose.position + arms * ranges[textured, None, None] * _GUESSES[:, None, None, None]
    costs = np.broadcast_to(contrast[textured], points.shape[:2])
    for wait in (-_STEREO_SECONDS, _STEREO_SECONDS):
        other = others[
            np.argmin([abs(f.time - frame.time - wait) + 1e3 * (f is frame) for f in others])
        ]
        there, inside = project(camera, poses[other], points)
        places, seen = there[inside].T[::-1], np.full(inside.shape, np.nan, np.float32)
        seen[inside] = ndimage.map_coordinates(grey(data.image(other)), places, order=1)
        # The lesser, as either view may be blocked.
        costs = np.fmin(
            costs, np.abs(seen - seen.mean(-1, keepdims=True) - here[textured]).mean(-1)
        )
    matched = costs.min(0) < 0.6 * contrast[textured]
    costs = costs + _STEREO_MARGIN * np.r_[0, np.ones(len(_GUESSES) - 2), -0.5][:, None]
    best = np.full(len(x), _SKY)
    best[textured] = np.where(matched, costs.argmin(0), _UNSURE)
    return best
