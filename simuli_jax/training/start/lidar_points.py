"""Where the first LiDAR Gaussians go: on the returns, and between beams on flat ground."""

from collections.abc import Iterator

import jax
import numpy as np
from jaxtyping import Float

from simuli_jax.geometry.arrays import dot, lengths, normalised
from simuli_jax.io.prefetch import ahead
from simuli_jax.logs.log import Frame, Sweep
from simuli_jax.scene.bodies import Bodies
from simuli_jax.training.start.point_clouds import Cloud, on_bodies
from simuli_jax.training.training_frames import TrainingFrames

FILL_SPACING, _FILL_RANGE = 0.25, 40.0  # metres


def returns_of(data: TrainingFrames, frame: Frame) -> Cloud:
    """In the world."""
    sweep = data.sweep(frame)
    hit = sweep.returned
    ranges, count = sweep.ranges[hit], hit.sum()
    return Cloud(
        points=sweep.points(frame.motion),
        bodies=np.zeros(count, int),
        features=_lidar_features(sweep.intensities[hit]),
        ranges=ranges,
        footprints=ranges * data.drive.lidars[frame.sensor].spacing,
        normals=frame.motion.world_from_local.rotate(_normals(sweep)[hit]),
    )


def lidar_cloud(data: TrainingFrames, bodies: Bodies, frame: Frame) -> Cloud:
    sweep = data.sweep(frame)
    delays = sweep.rays.times[sweep.returned]
    return on_bodies(returns_of(data, frame), bodies, frame.time, delays, with_road=False)


def lidar_clouds(data: TrainingFrames, bodies: Bodies) -> Iterator[Cloud]:
    return ahead(lambda frame: lidar_cloud(data, bodies, frame), data.sweeps)


def lidar_fillers(data: TrainingFrames, bodies: Bodies) -> Iterator[Cloud]:
    return ahead(lambda frame: _fillers(data, bodies, frame), data.sweeps)


def _fillers(data: TrainingFrames, bodies: Bodies, frame: Frame) -> Cloud:
    """Points between two beams that land far apart on one flat surface, as on the nearby road."""
    sweep = data.sweep(frame)
    columns = np.s_[:, :: max(1, sweep.ranges.shape[1] // 360)]
    rays, ranges = jax.tree.map(lambda array: array[columns], (sweep.rays, sweep.ranges))
    near = sweep.returned[columns] & (ranges < _FILL_RANGE)
    points = rays.origins + rays.directions * np.where(near, ranges, np.nan)[..., None]
    points = frame.motion.to_world(points, rays.times)
    normals = frame.motion.world_from_local.rotate(_normals(sweep)[columns][:-1])
    gaps = np.diff(points, axis=0)
    widths = lengths(gaps)
    flat = normals.any(-1) & (np.abs(dot(gaps, normals)) < 0.02 * widths)
    beam, column = np.nonzero(flat & (widths > FILL_SPACING))
    counts = (widths[beam, column] / FILL_SPACING).astype(int)
    at = np.repeat(beam, counts), np.repeat(column, counts)
    places = 1 + np.arange(counts.sum()) - np.repeat(np.cumsum(counts) - counts, counts)
    cloud = Cloud(
        points=points[at] + (places / np.repeat(counts + 1, counts))[:, None] * gaps[at],
        bodies=np.zeros(len(places), int),
        features=_lidar_features(sweep.intensities[columns][at]),
        ranges=ranges[at],
        footprints=np.full(len(places), 1.4 * FILL_SPACING),
        normals=normals[at],
    )
    return on_bodies(cloud, bodies, frame.time, rays.times[at], with_road=False)


def _lidar_features(intensities: Float[np.ndarray, " n"]) -> Float[np.ndarray, "n 3"]:
    """They start as likely to return."""
    return np.c_[intensities, np.tile([0.7, 0.3], (len(intensities), 1))]


def _normals(sweep: Sweep) -> Float[np.ndarray, "beams columns 3"]:
    """From each return's neighbours in the range image, where they lie on one smooth surface."""
    points = sweep.rays.directions * np.where(sweep.returned, sweep.ranges, np.nan)[..., None]

    def tangent(axis: int, reach: int) -> Float[np.ndarray, "beams columns 3"]:
        ahead = normalised(np.roll(points, -reach, axis) - points)
        behind = np.roll(ahead, reach, axis)
        return np.where(dot(ahead, behind)[..., None] > 0.8, ahead + behind, np.nan)

    normals = normalised(np.cross(tangent(0, 1), tangent(1, 3)))
    normals = np.where(np.isnan(normals), 0, normals)
    if len(normals) > 2:  # an outer beam lies on its neighbour's surface, if that has a normal
        normals[[0, -1]] = normals[[1, -2]]
    return normals
