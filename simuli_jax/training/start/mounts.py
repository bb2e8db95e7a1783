"""Finds the cameras' mounts at which a LiDAR return looks the same in every image that shows it.

Training cannot do this alone: Gaussians shift to suit a wrong mount much sooner than its gradient
corrects it. Here the geometry is fixed and the colours are eliminated, so Gauss-Newton gets there.

An offset is a mount's six numbers, and then two of the lens: the share by which its focal length is
longer than stated, and what is missing from its first radial term.
"""

import collections
import dataclasses
import functools
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy import ndimage, sparse

from simuli_jax.geometry.arrays import normalised
from simuli_jax.geometry.occlusion import are_shown, nearest_ranges
from simuli_jax.io.prefetch import ahead
from simuli_jax.logs.log import Frame
from simuli_jax.scene.bodies import Bodies
from simuli_jax.scene.gaussians import BACKGROUND
from simuli_jax.survey.agreement import DARK
from simuli_jax.training.start import lidar_points, stereo
from simuli_jax.training.start.point_clouds import Cloud, joined
from simuli_jax.training.training_frames import TrainingFrames

# So many sweeps give so many points each, which are sought in images so much earlier and later.
_SWEEPS, _POINTS, _WAITS = 6, 8000, (-0.8, -0.4, 0, 0.4, 0.8)
_FAR = 40.0
# In radians: the finest pixel used, the cells in which occlusion is judged, and the flattest view.
_PIXEL, _CELL, _GRAZE = 0.002, 0.02, 0.1
# Each round's blur, in radians, and its steps. Perspective biases a blurred image's translation,
# so those rounds only turn the cameras.
_ROUNDS = ((0.008, 2), (0.004, 2), (0.0, 5))
# What a calibration may well be off by, and how many independent samples a camera's are worth.
_PRIOR, _SAMPLES = np.r_[np.repeat([np.radians(0.5), 0.05], 3), 0.02, 0.03], 1000
_MOUNT = 6  # of an offset's numbers
_SLIP = 0.2  # pixels, by which an edge may miss at the right mount


class _View(NamedTuple):
    """The points that one image shows."""

    camera: int
    log_grey: Float[np.ndarray, "height width"]  # NaN where masked
    pixel_angle: float
    points: Int[np.ndarray, " n"]
    pixels: Float[np.ndarray, "n 2"]
    pixel_by_surface: Float[np.ndarray, "n 2 3"]  # for a step along the surface, in the world
    surface_by_offset: Float[np.ndarray, "n 3 offset"]  # the step that an offset amounts to
    pixel_by_offset: Float[np.ndarray, "n 2 offset"]


class _Samples(NamedTuple):
    values: Float[np.ndarray, " n"]
    edges: Float[np.ndarray, " n"]  # their change over a pixel
    slopes: Float[np.ndarray, "n 3"]  # along the surface
    surface_by_offset: Float[np.ndarray, "n 3 offset"]
    points: Int[np.ndarray, " n"]
    images: Int[np.ndarray, " n"]


def mount_offsets(data: TrainingFrames, bodies: Bodies) -> Float[np.ndarray, "cameras 6"]:
    """As `Calibration.mounts` holds them. Zero without a spinning LiDAR, which gives normals."""
    return _solved(data, bodies, _MOUNT)[0]


def lens_offsets(
    data: TrainingFrames, bodies: Bodies
) -> tuple[Float[np.ndarray, "cameras 2"], Float[np.ndarray, "cameras 2 2"]]:
    """With their covariances, which allow for the mounts being unknown too."""
    offsets, covariances = _solved(data, bodies, len(_PRIOR))
    return offsets[:, _MOUNT:], covariances[:, _MOUNT:, _MOUNT:]


def _solved(
    data: TrainingFrames, bodies: Bodies, size: int
) -> tuple[Float[np.ndarray, "cameras size"], Float[np.ndarray, "cameras size size"]]:
    offsets = np.zeros((len(data.drive.cameras), size))
    covariances = np.tile(np.diag(_PRIOR[:size] ** 2), (len(offsets), 1, 1))
    views = _views(data, bodies) if data.images and data.sweeps else []
    cameras = np.array([view.camera for view in views])
    for blur, steps in _ROUNDS if views else ():
        planes = [*ahead(functools.partial(_planes, blur=blur), views)]
        prior = _PRIOR * np.repeat([1, 0.01 if blur else 1, 1], [3, 3, 2])
        for _ in range(steps):
            work = [(view, i, planes[i], offsets[view.camera]) for i, view in enumerate(views)]
            parts = ahead(lambda arguments: _sample(*arguments), work)
            samples = _Samples(*map(np.concatenate, zip(*parts, strict=True)))
            step, covariances = _step(samples, cameras, offsets, prior[:size])
            offsets += step
    return offsets, covariances


def _views(data: TrainingFrames, bodies: Bodies) -> list[_View]:
    spinning = [f for f in data.sweeps if data.drive.lidars[f.sensor].shape[0] > 1]
    if not spinning:
        return []
    times = [frame.time for frame in spinning]
    sweeps = [*{_nearest(spinning, t): 0 for t in np.linspace(min(times), max(times), _SWEEPS)}]
    clouds = list(ahead(lambda sweep: _landmarks(data, bodies, sweep), sweeps))
    cloud, sought = joined(clouds), collections.defaultdict(list)
    numbers = np.split(np.arange(len(cloud)), np.cumsum([*map(len, clouds)])[:-1])
    for camera in data.drive.cameras:
        images = data.drive.select([camera], "train")
        for sweep, own in zip(sweeps, numbers, strict=True):
            for image in dict.fromkeys(_nearest(images, sweep.time + wait) for wait in _WAITS):
                sought[image].append(own)
    nearest = {image: _nearest(spinning, image.time) for image in sought}
    blockers = {s: data.sweep(s).points(s.motion)[::3].copy() for s in {*nearest.values()}}

    def view(image: Frame) -> _View:
        return _view(data, image, cloud, np.concatenate(sought[image]), blockers[nearest[image]])

    return list(ahead(view, sought))


def _nearest(frames: list[Frame], time: float) -> Frame:
    return min(frames, key=lambda frame: abs(frame.time - time))


def _landmarks(data: TrainingFrames, bodies: Bodies, sweep: Frame) -> Cloud:
    cloud = lidar_points.lidar_cloud(data, bodies, sweep)
    cloud = cloud[np.random.default_rng(0).permutation(np.flatnonzero(cloud.bodies == BACKGROUND))]
    near = cloud[cloud.normals.any(-1) & (cloud.ranges < _FAR)][:_POINTS]
    # Far points tell a turn from a shift. All views see them from one side, so any normal serves.
    far = cloud[cloud.ranges >= _FAR][: _POINTS // 2]
    facing = normalised(far.points - sweep.motion.world_from_local.position)
    return joined([near, dataclasses.replace(far, normals=facing)])


def _view(
    data: TrainingFrames,
    frame: Frame,
    cloud: Cloud,
    sought: Int[np.ndarray, " n"],
    blockers: Float[np.ndarray, "others 3"],
) -> _View:
    camera, pose = data.drive.cameras[frame.sensor], frame.motion.world_from_local
    pixel_angle = camera.pixel_angles.mean()
    cell = max(1, _CELL / pixel_angle)
    shape = tuple(np.ceil(np.array(camera.shape) / cell).astype(int))
    pixels, inside = camera.project_from(pose, blockers)
    ranges = np.linalg.norm(blockers[inside] - pose.position, axis=-1)
    nearest = nearest_ranges(shape, (pixels[inside] // cell).astype(int), ranges)

    pixels, inside = camera.project_from(pose, cloud.points[sought])
    sought, pixels = sought[inside], pixels[inside]
    arms = cloud.points[sought] - pose.position
    ranges, heights = np.linalg.norm(arms, axis=-1), (arms * cloud.normals[sought]).sum(-1)
    shown = are_shown(nearest, (pixels // cell).astype(int), ranges)
    shown &= np.abs(heights) > _GRAZE * ranges
    sought, pixels, arms, heights = (array[shown] for array in (sought, pixels, arms, heights))
    for _ in range(2):  # the shutter's time depends on the pixel, and the pixel on that time
        local = frame.motion.to_local(cloud.points[sought], camera.times_at(pixels))
        pixels = camera.project(local)

    side = max(1, min(int(_PIXEL / pixel_angle), min(camera.shape) // 8))

    axes, normals, nudge = pose.rotate(np.eye(3)), cloud.normals[sought][:, None], 1e-3
    moved = camera.project(local[:, None] + nudge * axes.T) - pixels[:, None]
    by_point = np.nan_to_num(np.swapaxes(moved, 1, 2)) / (nudge * side)
    # An offset moves a point as the camera sees it; its ray then meets the surface elsewhere.
    outwards = (pixels - camera.project(np.array([0, 0, 1.0]))) / side
    bends = (outwards**2).sum(-1)[:, None, None] * (pixel_angle * side) ** 2
    radial = _moving(by_point, np.nan_to_num(outwards))[:, None]
    moves = [np.cross(arms[:, None], axes), 0 * normals - axes, radial, radial * bends]
    shifts = np.concatenate(moves, axis=1)
    slides = shifts - arms[:, None] * ((shifts * normals).sum(-1) / heights[:, None])[..., None]
    return _View(
        camera=list(data.drive.cameras).index(frame.sensor),
        log_grey=np.log(DARK + stereo.grey(data.image(frame), side)),
        pixel_angle=pixel_angle * side,
        points=sought,
        pixels=(pixels + 0.5) / side - 0.5,
        pixel_by_surface=by_point - normals * (by_point * normals).sum(-1, keepdims=True),
        surface_by_offset=np.swapaxes(slides, 1, 2).astype(np.float32),
        pixel_by_offset=by_point @ np.swapaxes(shifts, 1, 2),
    )


def _moving(
    by_point: Float[np.ndarray, "n 2 3"], pixels: Float[np.ndarray, "n 2"]
) -> Float[np.ndarray, "n 3"]:
    """The least moves of the points that move their images so."""
    back = np.swapaxes(by_point, 1, 2)
    return (back @ np.linalg.solve(by_point @ back + 1e-9 * np.eye(2), pixels[..., None]))[..., 0]


def _planes(view: _View, blur: float) -> Float[np.ndarray, "3 height width"]:
    """The blurred image, and its slopes along x and y."""
    image = ndimage.gaussian_filter(view.log_grey, blur / view.pixel_angle, truncate=2.5)
    return np.stack([image, *np.gradient(image)[::-1]])


def _sample(
    view: _View,
    number: int,
    planes: Float[np.ndarray, "3 height width"],
    offset: Float[np.ndarray, " offset"],
) -> _Samples:
    places = (view.pixels + view.pixel_by_offset[..., : len(offset)] @ offset).T[::-1]
    values, x, y = (ndimage.map_coordinates(p, places, order=1, cval=np.nan) for p in planes)
    slopes = x[:, None] * view.pixel_by_surface[:, 0] + y[:, None] * view.pixel_by_surface[:, 1]
    images, kept = np.full(len(x), number), np.isfinite(values + x + y)
    slides = view.surface_by_offset[..., : len(offset)]
    arrays = (values, np.hypot(x, y), slopes, slides, view.points, images)
    return _Samples(*(array[kept] for array in arrays))


def _means(
    values: Float[np.ndarray, " n"], groups: Int[np.ndarray, " n"], weights: Float[np.ndarray, " n"]
) -> Float[np.ndarray, " n"]:
    """For each value, that of its group."""
    return (np.bincount(groups, weights * values) / (np.bincount(groups, weights) + 1e-30))[groups]


def _step(
    samples: _Samples,
    cameras: Int[np.ndarray, " images"],
    offsets: Float[np.ndarray, "cameras offset"],
    prior: Float[np.ndarray, " offset"],
) -> tuple[Float[np.ndarray, "cameras offset"], Float[np.ndarray, "cameras offset offset"]]:
    """A sample is its point's brightness plus its image's exposure, and both are unknown.

    Also gives the offsets' covariances.
    """
    shared, size = np.bincount(samples.points)[samples.points] > 1, len(prior)
    if not shared.any():
        return np.zeros_like(offsets), np.tile(np.diag(prior**2), (len(offsets), 1, 1))
    misses, edges, slopes, surface_by_offset, points, images = (
        array.compress(shared, axis=0) for array in samples
    )

    # Cauchy's weights, as some samples are hidden or shiny.
    rows, weights = np.arange(len(misses)), np.ones(len(misses))
    slip = _SLIP * _means(edges, points, weights)
    for _ in range(3):
        misses = misses - _means(misses, points, weights)
        misses -= _means(misses, images, weights)
        spread = 1e-3 + 1.5 * np.median(np.abs(misses))
        weights = 1 / (spread**2 + slip**2 + (misses / 2.4) ** 2)
    weights *= min(1, _SAMPLES * len(offsets) / len(rows))

    # All views of a point share one slope. With their own, noise would seem to tell apart offsets
    # that only slide the paint along a wall.
    slopes = np.stack([_means(slope, points, weights) for slope in slopes.T], axis=-1)
    entries = np.c_[np.einsum("ni,nij->nj", slopes, surface_by_offset), np.ones(len(rows))]
    columns = np.c_[size * cameras[images, None] + np.arange(size), offsets.size + images]
    shape = (len(rows), offsets.size + len(cameras))
    jacobian = sparse.csr_array(
        (entries.ravel(), columns.ravel(), (size + 1) * np.r_[rows, len(rows)]), shape
    )
    weighted = sparse.diags_array(weights) @ jacobian
    by_point = sparse.csr_array((np.ones(len(rows)), (points, rows))) @ weighted
    per_weight = sparse.diags_array(1 / np.maximum(np.bincount(points, weights), 1e-12))
    normal = (jacobian.T @ weighted - by_point.T @ (per_weight @ by_point)).toarray()

    stiffness = np.r_[np.tile(prior**-2, len(offsets)), np.ones(len(cameras))]
    gradient = weighted.T @ (misses - _means(misses, points, weights))
    gradient[: offsets.size] += stiffness[: offsets.size] * offsets.ravel()
    inverse = np.linalg.inv(normal + np.diag(stiffness))
    own = np.arange(offsets.size).reshape(offsets.shape)
    return -(inverse @ gradient)[own], inverse[own[:, :, None], own[:, None]]
