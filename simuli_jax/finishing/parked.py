"""Parked things are trained as scenery. Here each gets a body, its Gaussians and its shadow."""

from collections.abc import Sequence

import jax
import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.spatial import KDTree

from simuli_jax.finishing.paving import paving
from simuli_jax.geometry import harmonics, rotations
from simuli_jax.geometry.poses import Pose
from simuli_jax.ground.heights import ROAD
from simuli_jax.ground.road_surface import RoadSurface
from simuli_jax.logs.log import Track
from simuli_jax.scene.gaussians import BACKGROUND, Gaussians
from simuli_jax.scene.pair import IS_CAMERA
from simuli_jax.scene.scene import Scene

_PADDING = 0.3  # how far outside its box a thing's own surface may lie
# A shadow reaches so many of its caster's heights. It is this much darker than the road around.
_SHADOW_HEIGHTS, _DARKER = 0.9, 0.72
_RING = 2.0  # metres of that road
_CELL = 0.2


def with_bodies(scene: Scene, parked: Sequence[Track], surface: RoadSurface) -> Scene:
    """It renders as before. The new bodies come last."""
    if not parked:
        return scene
    scene, first = jax.device_get(scene), len(scene.bodies.sizes)
    poses = Pose.stack([track.path.world_from_local[0] for track in parked])
    sizes = np.array([track.size for track in parked])

    def handed_over(rows: Gaussians, with_shadows: bool) -> Gaussians:
        owners = _owners(rows, poses, sizes, surface, with_shadows)
        rows = jax.tree.map(np.array, rows)
        for index in np.unique(owners[owners >= 0]).tolist():
            own, box_from_world = np.flatnonzero(owners == index), poses[index].inverse()
            moved = rows[own].carried(
                rotations.as_matrix(box_from_world.wxyz), box_from_world.position
            )
            for name, array in vars(moved.replace(bodies=first + index)).items():
                getattr(rows, name)[own] = array
        return rows

    gaussians = scene.gaussians.map(handed_over, IS_CAMERA)
    return scene.regrouped(scene.bodies.with_parked(poses, sizes), gaussians)


def _owners(
    rows: Gaussians,
    poses: Pose,
    sizes: Float[np.ndarray, "parked 3"],
    surface: RoadSurface,
    with_shadows: bool,
) -> Int[np.ndarray, " rows"]:
    """Each row's place among the parked, or -1. Where two claim a row, the nearer has it."""
    still = np.flatnonzero((rows.bodies == BACKGROUND) & np.isfinite(rows.means).all(-1))
    tree = KDTree(rows.means[still, :2], balanced_tree=False, compact_nodes=False)
    owners, best = np.full(rows.capacity, -1), np.full(rows.capacity, np.inf)
    for index, size in enumerate(sizes):
        pose, shade = poses[index], _SHADOW_HEIGHTS * size[2]
        near = still[
            tree.query_ball_point(pose.position[:2], np.hypot(*size[:2]) / 2 + shade + _RING)
        ]
        local = pose.inverse().apply(rows.means[near])
        gaps = (np.abs(local[:, :2]) - size[:2] / 2).max(-1)
        heights = _heights(rows.means[near], local, size, surface)
        is_own = (gaps < min(_PADDING, size[1] / 3)) & (heights > ROAD)
        is_own &= local[:, 2] < size[2] / 2 + _PADDING
        if with_shadows:
            on_road = (heights <= ROAD) & (heights > -0.5)
            is_own |= on_road & (gaps < shade) & _is_shaded(rows[near], on_road & (gaps > shade))
        is_own &= gaps < best[near]
        owners[near[is_own]], best[near[is_own]] = index, gaps[is_own]
    return owners


def _heights(
    points: Float[np.ndarray, "n 3"],
    local: Float[np.ndarray, "n 3"],
    size: Float[np.ndarray, "3"],
    surface: RoadSurface,
) -> Float[np.ndarray, " n"]:
    """Over the road; or over the box's floor, if that is far from the road, as a sign's is."""
    over_floor, over_road = local[:, 2] + size[2] / 2, points[:, 2] - surface.height_at(points)
    return np.where(np.abs(over_road - over_floor) < 0.4, over_road, over_floor)


def _is_shaded(rows: Gaussians, is_around: Bool[np.ndarray, " rows"]) -> Bool[np.ndarray, " rows"]:
    greys = 0.5 + harmonics.CONSTANT_TERM * rows.harmonics[:, 0].mean(-1)
    if not is_around.any():
        return np.zeros(len(greys), bool)
    # By area, as many small Gaussians draw a lane mark and a few large ones the asphalt.
    areas = np.exp(np.sort(rows.log_scales)[:, 1:].sum(-1)) / (1 + np.exp(-rows.opacity_logits))
    usual = np.quantile(greys[is_around], 0.6, weights=areas[is_around], method="inverted_cdf")
    return greys < _DARKER * usual


def vacated(scene: Scene, body: int, surface: RoadSurface) -> Scene:
    """With road in both sets where this parked body and its shadow lie."""
    own = jax.device_get(scene)
    pose, size = own.bodies.world_from_bodies(np.zeros(1))[body, 0], own.bodies.sizes[body]
    reach = size[:2] / 2 + _SHADOW_HEIGHTS * size[2] + 3 * _CELL

    def is_near(xy: Float[np.ndarray, "n 2"]) -> Bool[np.ndarray, " n"]:
        local = pose.inverse().apply(np.c_[xy, np.full(len(xy), pose.position[2])])
        return (np.abs(local[:, :2]) < reach).all(-1)

    cell = max(_CELL, np.hypot(*reach) / 24)

    def road(rows: Gaussians, is_camera: bool) -> Gaussians:
        return paving(rows, surface, pose.position, cell, is_near, is_camera)

    return scene.with_rows(own.gaussians.map(road, IS_CAMERA))
