"""Where the first camera Gaussians go: on LiDAR returns, and in the parts of images those miss."""

import collections
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from scipy import ndimage

from simuli_jax.geometry.occlusion import are_shown, nearest_ranges
from simuli_jax.geometry.poses import Pose
from simuli_jax.io.prefetch import ahead
from simuli_jax.logs.log import Frame
from simuli_jax.scene.bodies import Bodies
from simuli_jax.sensors.cameras import Camera
from simuli_jax.training.start import lidar_points, stereo
from simuli_jax.training.start.point_clouds import Cloud, joined, on_bodies
from simuli_jax.training.training_frames import TrainingFrames

# Points in an image's gaps are this far apart, and no nearer to a return. In radians.
GAP_SPACING = 0.012
# Within this angle of a return on a smooth surface, that surface is taken to go on.
_SURE_REACH = 0.025
# A patch with less contrast than this, in grey levels, may be clear sky.
_CONTRAST = 0.004
_SKY_RANGE = 500.0  # what is farther belongs to the sky
_STREET_WIDTH, _KERB = 10.0, 0.3  # metres

Poses = dict[Frame, Pose]  # world_from_camera, of each training image


class ImagePoints(NamedTuple):
    """What one image adds."""

    frame: Frame
    cloud: Cloud
    sky: Bool[np.ndarray, "height width"]


class _Pixels(NamedTuple):
    x: np.ndarray
    y: np.ndarray
    points: Float[np.ndarray, "n 3"]
    normals: Float[np.ndarray, "n 3"]


def of_images(data: TrainingFrames, poses: Poses, bodies: Bodies) -> Iterator[ImagePoints]:
    """Pairs each image with each LiDAR's nearest sweep in time, which sees much the same."""
    groups = collections.defaultdict(list)
    for frame in sorted(data.images, key=lambda frame: frame.time):
        groups[data.nearest_sweeps(frame.time)].append(frame)

    def returns_near(frame: Frame) -> Float[np.ndarray, "n 3"]:
        sweeps = data.nearest_sweeps(frame.time)
        return np.concatenate([np.zeros((0, 3)), *(data.sweep(s).points(s.motion) for s in sweeps)])

    def of_group(sweeps: tuple[Frame, ...]) -> list[ImagePoints]:
        returns = joined([Cloud.empty(), *(lidar_points.returns_of(data, s) for s in sweeps)])
        return [
            _of_image(data, poses[f], bodies, f, returns, maps.get(f), f.sensor in mapped)
            for f in groups[sweeps]
        ]

    maps = stereo.depth_maps(data, poses, returns_near)
    mapped = {frame.sensor for frame in maps}
    for found in ahead(of_group, groups):
        yield from found


def _of_image(
    data: TrainingFrames,
    pose: Pose,
    bodies: Bodies,
    frame: Frame,
    returns: Cloud,
    depth: stereo.DepthMap | None,
    has_stereo: bool,
) -> ImagePoints:
    """`has_stereo` says that this image or others of its camera have a depth map."""
    camera, image = data.drive.cameras[frame.sensor], data.image(frame)
    pixels, inside = camera.project_from(pose, returns.points)
    x, y = np.round(pixels[inside]).astype(int).T
    found = _Pixels(x, y, returns.points[inside], returns.normals[inside])
    ranges = np.linalg.norm(found.points - pose.position, axis=-1)
    range_image = nearest_ranges(camera.shape, np.c_[x, y], ranges)
    shown = are_shown(range_image, np.c_[x, y], ranges, 5)
    found = _Pixels(*(array[shown] for array in found))
    levels = stereo.grey(image)
    textured = np.abs(levels - ndimage.uniform_filter(np.nan_to_num(levels), 3)) > _CONTRAST
    textured = ndimage.uniform_filter(textured.astype(np.float32), 3) > 0.3
    guessed = np.full(camera.shape, not has_stereo)
    if depth:
        side = depth.camera.downscale // camera.downscale
        cells = depth.ambiguous.repeat(side, 0).repeat(side, 1)
        guessed[: cells.shape[0], : cells.shape[1]] = cells
    height = data.drive.mounts[frame.sensor].position[2]
    gaps, sky = _fill_gaps(camera, pose, found, textured, guessed, height)
    parts = [found, gaps]
    if depth:
        parts.append(_from_stereo(camera, pose, depth, np.isfinite(range_image), textured))
    x, y, points, normals = map(np.concatenate, zip(*parts, strict=True))
    ranges = np.linalg.norm(points - pose.position, axis=-1)
    cloud = Cloud(
        points=points,
        bodies=np.zeros(len(x), int),
        features=image.colours[y, x] / 255,
        ranges=ranges,
        footprints=ranges * camera.pixel_angles.mean(),
        normals=normals,
    )[image.valid[y, x]]
    cloud = on_bodies(cloud, bodies, frame.time, np.zeros(len(cloud)), with_road=True)
    return ImagePoints(frame, cloud, sky & image.valid)


def _from_stereo(
    camera: Camera,
    pose: Pose,
    depth: stereo.DepthMap,
    has_return: Bool[np.ndarray, "height width"],
    textured: Bool[np.ndarray, "height width"],
) -> _Pixels:
    side = depth.camera.downscale // camera.downscale
    rows, columns = np.nonzero(depth.sure & (depth.ranges < _SKY_RANGE) & depth.camera.lit)
    y, x = side * rows + side // 2, side * columns + side // 2
    near_return = ndimage.maximum_filter(has_return, 2 * side + 1)
    arms = pose.rotate(camera.rays.directions[y, x] * depth.ranges[rows, columns, None])
    # Below the horizon, surfaces that go on from the returns are surer, where there are any.
    kept = textured[y, x] & ~near_return[y, x] & ((arms[:, 2] > 0) | ~has_return.any())
    return _Pixels(x[kept], y[kept], pose.position + arms[kept], np.zeros((kept.sum(), 3)))


def _fill_gaps(
    camera: Camera,
    pose: Pose,
    returns: _Pixels,
    textured: Bool[np.ndarray, "height width"],
    guessed: Bool[np.ndarray, "height width"],
    height: float,
) -> tuple[_Pixels, Bool[np.ndarray, "height width"]]:
    """Points on surfaces carried on past the returns; and the sky's pixels.

    Above the horizon that is only a guess, made in the pixels that stereo cannot settle.
    `height` is the camera's on the vehicle, whose origin is mostly at or near the road.
    """
    pixel_angle = camera.pixel_angles.mean()
    stride = max(2, round(GAP_SPACING / pixel_angle))
    y, x = np.mgrid[stride // 2 : camera.shape[0] : stride, stride // 2 : camera.shape[1] : stride]
    y, x = y[camera.lit[y, x]], x[camera.lit[y, x]]
    if len(returns.x):
        numbers = np.full(camera.shape, -1)
        numbers[returns.y, returns.x] = np.arange(len(returns.x))
        hit = ndimage.distance_transform_edt(
            numbers < 0, return_distances=False, return_indices=True
        )
        hit_y, hit_x = hit[:, y, x]
        gaps, nearest = np.hypot(hit_x - x, hit_y - y), numbers[hit_y, hit_x]
        x, y, nearest, gaps = (array[gaps > stride] for array in (x, y, nearest, gaps))
    own = pose.rotate(camera.rays.directions[y, x])
    if len(returns.x):
        arms = returns.points - pose.position
        floor = np.percentile(arms[:, 2][np.argsort(np.abs(arms).max(-1))[: 1 + len(arms) // 2]], 5)
        ranges, normals = _carried_on(own, arms[nearest], returns.normals[nearest], floor)
        sure = normals.any(-1) & (gaps * pixel_angle < _SURE_REACH)
    else:  # a camera that shares no view with a LiDAR
        ranges = _STREET_WIDTH / np.maximum(np.hypot(own[:, 0], own[:, 1]), 0.1)
        to_road = height / np.maximum(-own[:, 2], 1e-3) if height > _KERB else np.inf
        normals = (to_road < ranges)[:, None] * np.array([0.0, 0, 1])
        ranges, sure = np.minimum(ranges, to_road), np.zeros(len(x), bool)

    up = own[:, 2] > 0
    is_sky, sky = up & ~textured[y, x], np.zeros(camera.shape, bool)
    sky[y[is_sky], x[is_sky]] = True
    kept = ~is_sky & (~up | sure | guessed[y, x])
    points = pose.position + own * ranges[:, None]
    return _Pixels(*(a[kept] for a in (x, y, points, normals))), ndimage.maximum_filter(sky, stride)


def _carried_on(
    directions: Float[np.ndarray, "n 3"],
    beside: Float[np.ndarray, "n 3"],
    normals: Float[np.ndarray, "n 3"],
    floor: float,
) -> tuple[Float[np.ndarray, " n"], Float[np.ndarray, "n 3"]]:
    """Where each ray meets the surface of the return beside it, and its normal if that is known.

    A surface with no normal goes on level if it lies on the `floor`, and else upright.
    """
    ranges = np.linalg.norm(beside, axis=-1)
    down = np.minimum(directions[:, 2], -1e-3)
    upright = np.hypot(*beside.T[:2]) / np.maximum(np.hypot(*directions.T[:2]), 0.1)
    lowest = np.where(beside[:, 2] < floor + _KERB, beside[:, 2], floor)
    guesses = np.where(lowest < 0, np.minimum(upright, lowest / down), upright)
    with np.errstate(divide="ignore", invalid="ignore"):
        on_plane = (beside * normals).sum(-1) / (directions * normals).sum(-1)
    known = (on_plane > 0.5 * guesses) & (on_plane < 1.5 * ranges)
    return np.where(known, on_plane, np.maximum(guesses, 0.1 * ranges)), normals * known[:, None]
