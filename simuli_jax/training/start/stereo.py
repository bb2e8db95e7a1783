"""Multi-view stereo along a camera's own path, for what lies beyond the LiDAR's beams."""

import dataclasses
import functools
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from scipy import ndimage

from simuli_jax.geometry.arrays import lengths, single_precision
from simuli_jax.geometry.poses import Pose
from simuli_jax.io.prefetch import ahead
from simuli_jax.logs.log import Frame, Image
from simuli_jax.sensors.cameras import Camera
from simuli_jax.training.start import plane_sweep
from simuli_jax.training.start.plane_sweep import CELL, LEVELS
from simuli_jax.training.training_frames import TrainingFrames

# In metres along the path: between the images that get depth, and to those that each is matched in.
_SPACING, _BASELINES, _MIN_BASELINE = 1.2, (-3.0, -1.0, 1.0, 3.0), 0.25
_MAX_PIXELS, _NEAREST = 140_000, 3.5
# Levels crowd towards the horizon, where a step in inverse range is the most metres.
_LEVEL_POWER = 1.5
_TEXELS_PER_PIXEL, _WIDEST = 1.5, np.cos(np.radians(100))
_CHARTS_KEPT = 16
_MAX_COST, _MARGIN, _SAME_LEVEL = 0.6, 0.06, 1.5


class DepthMap(NamedTuple):
    camera: Camera  # with a pixel for each cell of the map
    levels: Float[np.ndarray, "rows columns"]
    sure: Bool[np.ndarray, "rows columns"]
    ambiguous: Bool[np.ndarray, "rows columns"]  # many ranges fit, as for a line along the road

    @property
    def ranges(self) -> Float[np.ndarray, "rows columns"]:
        return 1 / np.maximum(_inverse_ranges(self.levels), 1e-6)


def grey(image: Image, side: int = 1) -> Float[np.ndarray, "height width"]:
    """The mean of each square of this side, from 0 to 1. NaN where masked."""
    values = np.where(image.valid, image.colours @ np.full(3, 1 / 765, np.float32), np.nan)
    height, width = (length // side for length in values.shape)
    squares = values[: height * side, : width * side].reshape(height, side, width, side)
    return values if side == 1 else squares.mean((1, 3))


def depth_maps(
    data: TrainingFrames,
    poses: Mapping[Frame, Pose],
    returns_near: Callable[[Frame], Float[np.ndarray, "n 3"]],
) -> dict[Frame, DepthMap]:
    """For images at intervals along the path; for none where the camera stands still."""
    maps: dict[Frame, DepthMap] = {}
    for name, camera in data.drive.cameras.items():
        frames = data.drive.select([name], "train")
        maps |= _of_camera(data, camera, frames, poses, returns_near)
    return maps


def _inverse_ranges(levels: np.ndarray) -> np.ndarray:
    return (levels / (LEVELS - 1)) ** _LEVEL_POWER / _NEAREST


def _levels(ranges: np.ndarray) -> np.ndarray:
    return (LEVELS - 1) * (_NEAREST / np.maximum(ranges, _NEAREST)) ** (1 / _LEVEL_POWER)


def _of_camera(
    data: TrainingFrames,
    full: Camera,
    frames: Sequence[Frame],
    poses: Mapping[Frame, Pose],
    returns_near: Callable[[Frame], Float[np.ndarray, "n 3"]],
) -> dict[Frame, DepthMap]:
    positions = np.array([poses[frame].position for frame in frames])
    travel = np.cumsum(np.linalg.norm(np.diff(positions, axis=0, prepend=positions[:1]), axis=-1))
    if np.linalg.norm(np.ptp(positions, axis=0)) < 2 * _MIN_BASELINE:
        return {}
    side = int(np.ceil(np.sqrt(np.prod(full.shape) / _MAX_PIXELS)))
    camera = dataclasses.replace(full, downscale=side * full.downscale)
    cells = dataclasses.replace(full, downscale=CELL * camera.downscale)
    whole = tuple(slice(CELL * length) for length in cells.shape)
    chart_frame, chart_pixels = _chart(camera)
    rays = camera.rays

    @functools.lru_cache(_CHARTS_KEPT)
    def chart_of(frame: Frame) -> np.ndarray:
        image = grey(data.image(frame), side)
        chart = ndimage.map_coordinates(image, chart_pixels, order=1, cval=np.nan)
        # To powers of two, so that cameras that are much alike share a compiled program.
        more = [(0, (1 << (n - 1).bit_length()) - n) for n in chart.shape]
        return np.pad(chart, more, constant_values=np.nan)

    def matched(index: int) -> DepthMap:
        frame, pose = frames[index], poses[frames[index]]
        others = [frames[i] for i in _neighbours(travel, index)]
        relative = [poses[other].inverse() @ pose for other in others]
        hints = np.full(cells.shape, -1)
        pixels, inside = cells.project_from(pose, returns := returns_near(frame))
        levels = _levels(lengths(returns[inside] - pose.position))
        np.maximum.at(
            hints, tuple(pixels[inside].round().astype(int).T[::-1]), levels.round().astype(int)
        )
        inputs = (
            grey(data.image(frame), side)[whole],
            np.array([np.moveaxis(p.rotate(rays.directions[whole]), -1, 0) for p in relative]),
            np.array([p.position for p in relative]),
            np.array([chart_of(other) for other in others]),
            chart_frame,
            _inverse_ranges(np.arange(LEVELS)),
            hints,
        )
        levels, costs, rivals = np.asarray(plane_sweep.best_levels(*single_precision(inputs)))
        # A point that is too near hides what other views see, so it must beat every farther one.
        fits, is_distinct = costs < _MAX_COST, rivals - costs > _MARGIN
        return DepthMap(cells, levels, fits & is_distinct, fits & ~is_distinct)

    chosen = [*_spaced(travel)]
    maps = dict(zip((frames[i] for i in chosen), ahead(matched, chosen), strict=True))
    return _confirmed(maps, poses)


def _spaced(travel: Float[np.ndarray, " frames"]) -> Iterator[int]:
    last = -np.inf
    for index, distance in enumerate(travel):
        if distance - last >= _SPACING or (
            index == len(travel) - 1 and distance > last + _MIN_BASELINE
        ):
            last = distance
            yield index


def _neighbours(travel: Float[np.ndarray, " frames"], index: int) -> list[int]:
    """As many for every image, so that one compiled program serves. Some repeat in a short log."""
    gaps = travel - travel[index]
    penalties, found = 1e6 * (np.abs(gaps) < _MIN_BASELINE), []
    for baseline in sorted(_BASELINES, key=abs):
        found.append(int((np.abs(gaps - baseline) + penalties).argmin()))
        penalties[found[-1]] += 1e3
    return found


def _chart(camera: Camera) -> tuple[Float[np.ndarray, "3"], Float[np.ndarray, "2 rows columns"]]:
    """Its corner and its texel's side; and each texel's row and column in an image."""
    directions = camera.rays.directions
    uv = plane_sweep.charted(directions[directions[..., 2] > _WIDEST])
    texel = camera.pixel_angles.mean() / 2 / _TEXELS_PER_PIXEL
    low = uv.min(0) - 2 * texel
    columns, rows = (np.ptp(uv, axis=0) / texel).astype(int) + 5
    texels = low + texel * np.moveaxis(np.indices((rows, columns))[::-1], 0, -1)
    pixels = np.nan_to_num(camera.project(plane_sweep.uncharted(texels)), nan=-9)
    pixels[[0, -1]] = pixels[:, [0, -1]] = -9
    return np.r_[low, texel], np.moveaxis(pixels, -1, 0)[::-1].clip(-9, 1e5)


def _confirmed(maps: dict[Frame, DepthMap], poses: Mapping[Frame, Pose]) -> dict[Frame, DepthMap]:
    """A cell is sure only if a nearby image's map puts a surface at the same place."""
    frames, confirmed = [*maps], {}
    for index, (frame, own) in enumerate(maps.items()):
        points = poses[frame].apply(own.camera.rays.directions * own.ranges[..., None])
        agreed = np.zeros(own.sure.shape, bool)
        for other in (f for f in frames[max(0, index - 2) : index + 3] if f is not frame):
            pixels, inside = own.camera.project_from(poses[other], points)
            x, y = pixels[inside].round().astype(int).T
            expected = _levels(lengths(points[inside] - poses[other].position))
            agreed[inside] |= np.abs(maps[other].levels[y, x] - expected) < _SAME_LEVEL
        confirmed[frame] = own._replace(sure=own.sure & agreed)
    return confirmed
