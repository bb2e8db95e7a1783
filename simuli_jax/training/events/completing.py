"""When relocation ends, the road is paved and vehicles are mirrored. Later steps blend them in."""

import functools
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int
from scipy.spatial import KDTree

from simuli_jax.finishing import paving
from simuli_jax.finishing.mirroring import mirrored
from simuli_jax.finishing.road import road_of
from simuli_jax.geometry.clouds import at_most
from simuli_jax.ground.road_surface import RoadSurface
from simuli_jax.logs.log import Frame
from simuli_jax.rendering.frames import render_image
from simuli_jax.scene.gaussians import Gaussians
from simuli_jax.scene.pair import IS_CAMERA, Pair
from simuli_jax.scene.scene import Scene
from simuli_jax.training.batches import TrainingData
from simuli_jax.training.state import RowState, TrainState

# The shares of the camera's and the LiDAR's rows that relocation leaves free for this.
RESERVED = Pair(0.04, 0.02)
# Metres from the path: two lanes, and the road that is seen from there.
_REACH = Pair(camera=14.0, lidar=10.0)
_CELLS = (0.4, 0.8)  # the second is for when there is no room for the first
_WITNESSES = 36  # images
# What lies this many metres, and this share of its range, before a surface would hide it.
_IN_FRONT, _IN_FRONT_SHARE = 0.5, 0.15
_RANGE = 5.0  # sets the size of a new row's steps


def completed(state: TrainState, data: TrainingData) -> TrainState:
    scene = jax.device_get(state.scene)
    surface, depths = road_of(scene, data.drive), _depth_images(state.scene, data)

    def filled(gaussians: Gaussians, row_state: RowState, reach: float, is_camera: bool) -> Any:
        rows = jax.device_get(gaussians)
        free = np.flatnonzero(~rows.live)
        if not (rows.live.any() and len(free)):
            return gaussians, row_state
        sides = mirrored(rows, data.tracks, data.parked)
        sides = sides[~_would_hide(sides, scene, data, depths)][np.s_[: len(free) // 2]]
        for cell in _CELLS:
            road = _road(rows, surface, data.drive.waypoints, reach, cell, is_camera)
            if sides.capacity + road.capacity <= len(free):
                break
        new = sides.followed_by(road[~_would_hide(road, scene, data, depths)])
        return _placed(gaussians, row_state, free, new[np.s_[: len(free)]].padded(len(free)))

    return state.with_sets(state.scene.gaussians.map(filled, state.rows, _REACH, IS_CAMERA))


def _road(
    rows: Gaussians, surface: RoadSurface, path: np.ndarray, reach: float, cell: float, camera: bool
) -> Gaussians:
    """Nearest to the path first."""
    tree, side = KDTree(path[:, :2]), cell * paving.CELLS
    around = reach * (np.array([*np.ndindex(3, 3)]) - 1)
    squares = np.unique(np.round((path[:, None, :2] + around) / side).reshape(-1, 2), axis=0)

    def is_near(xy: Float[np.ndarray, "n 2"]) -> Bool[np.ndarray, " n"]:
        return tree.query(xy)[0] < reach

    middles = np.c_[side * squares, path[tree.query(side * squares)[1], 2]]
    parts = [paving.paving(rows, surface, m, cell, is_near, camera) for m in middles]
    road = Gaussians.concatenated(parts)
    return road[np.argsort(tree.query(road.means[:, :2])[0], kind="stable")]


def _depth_images(scene: Scene, data: TrainingData) -> dict[Frame, np.ndarray]:
    frames = [data.images[i] for i in at_most(_WITNESSES, np.arange(len(data.images)))]
    examples = {frame: data.example(frame) for frame in frames}
    return {f: np.asarray(_ranges(scene, e.request)) * e.valid for f, e in examples.items()}


_ranges = jax.jit(lambda scene, request: render_image(scene, request).ranges)


def _would_hide(
    rows: Gaussians, scene: Scene, data: TrainingData, depths: dict[Frame, np.ndarray]
) -> Bool[np.ndarray, " rows"]:
    """Those that a camera saw past, as it does past the edge of a bridge."""
    votes = np.zeros(rows.capacity, int)
    for frame, ranges in depths.items():
        poses = scene.bodies.world_from_bodies(np.array([frame.time]))[rows.bodies, 0]
        points, eye = poses.apply(rows.means), frame.motion.world_from_local
        pixels, inside = data.drive.cameras[frame.sensor].project_from(eye, points)
        inside &= scene.bodies.present(frame.time)[rows.bodies]
        own = np.linalg.norm(points[inside] - eye.position, axis=-1)
        seen = ranges[tuple(pixels[inside].round().astype(int).T[::-1])]
        votes[inside] += seen > (1 + _IN_FRONT_SHARE) * own + _IN_FRONT
    return votes > 1


@functools.partial(jax.jit, donate_argnums=(0, 1))
def _placed(
    gaussians: Gaussians, rows: RowState, slots: Int[Array, " new"], new: Gaussians
) -> tuple[Gaussians, RowState]:
    first, second = jax.tree.map(
        lambda array: array.at[slots].set(0), (rows.first_moments, rows.second_moments)
    )
    ranges = rows.ranges.at[slots].set(_RANGE)
    return (
        jax.tree.map(lambda array, values: array.at[slots].set(values), gaussians, new),
        rows.replace(first_moments=first, second_moments=second, ranges=ranges),
    )
