"""Points on bodies, from which the first Gaussians are made."""

from collections.abc import Iterable

import jax
import numpy as np
from flax import struct
from jaxtyping import Float, Int

from simuli_jax.geometry.clouds import least_of_each
from simuli_jax.ground.heights import is_over_floor
from simuli_jax.scene.bodies import Bodies
from simuli_jax.scene.gaussians import BACKGROUND

# Boxes are drawn tight, and mirrors and feet stick out of them.
BOX_PADDING = np.array([0.25, 0.25, 0.1])
_MERGE_POINTS = 4_000_000
_HASH = (0x1E3779B97F4A7C15, 0x42B2AE3D27D4EB4F, 0x165667B19E3779F9, 0x27D4EB2F165667C5, 0x5851F42D)


class Cloud(struct.PyTreeNode):
    points: Float[np.ndarray, "n 3"]  # in the frame of their body
    bodies: Int[np.ndarray, " n"]
    features: Float[np.ndarray, "n 3"]
    ranges: Float[np.ndarray, " n"]  # from the sensor that saw them
    footprints: Float[np.ndarray, " n"]  # the width of that sensor's sample there
    normals: Float[np.ndarray, "n 3"]  # zero if unknown

    @classmethod
    def empty(cls) -> Cloud:
        vectors, numbers = np.zeros((0, 3)), np.zeros(0)
        return cls(vectors, np.zeros(0, int), vectors, numbers, numbers, vectors)

    def __len__(self) -> int:
        return len(self.points)

    def __getitem__(self, index: np.ndarray | slice) -> Cloud:
        rows = np.arange(len(self))[index]
        return jax.tree.map(lambda array: array.take(rows, axis=0), self)  # faster than indexing

    def apart(self) -> Float[np.ndarray, "n 3"]:
        return apart(self.points, self.bodies)


def apart(points: Float[np.ndarray, "n 3"], bodies: Int[np.ndarray, " n"]) -> np.ndarray:
    """Lifts each body far above the last, so that one search structure keeps them separate."""
    return points + np.array([0, 0, 1e4]) * bodies[:, None]


def on_bodies(
    cloud: Cloud, bodies: Bodies, time: float, delays: Float[np.ndarray, " n"], with_road: bool
) -> Cloud:
    """Moves the world points that lie in an actor's box, at their own times, onto that actor."""
    points, owners = cloud.points.copy(), np.full(len(cloud), BACKGROUND)
    normals, motions = cloud.normals.copy(), bodies.motions(np.float32(time))
    order = np.argsort(cloud.points[:, 0])
    sorted_x = cloud.points[order, 0]
    for body in np.flatnonzero(bodies.present(time))[1:]:
        motion, half = jax.tree.map(lambda a, b=body: a[b], motions), bodies.sizes[body] / 2
        reach = np.linalg.norm(half + BOX_PADDING) + 0.1 * np.linalg.norm(motion.velocity)
        x = motion.world_from_local.position[0]
        near = order[slice(*np.searchsorted(sorted_x, [x - reach, x + reach]))]
        near = near[np.abs(cloud.points[near, 1] - motion.world_from_local.position[1]) < reach]
        if not len(near):
            continue
        local = motion.to_local(cloud.points[near], delays[near])
        inside = (np.abs(local) < half + BOX_PADDING).all(-1) & (owners[near] == BACKGROUND)
        inside &= with_road | is_over_floor(local[:, 2], 2 * half[2])
        taken = near[inside]
        points[taken], owners[taken] = local[inside], body
        normals[taken] = motion.world_from_local.inverse().rotate(normals[taken])
    return cloud.replace(points=points, bodies=owners, normals=normals)


def voxelised(clouds: Iterable[Cloud], size: float) -> Cloud:
    """In each voxel, the point that was sampled most finely. Memory follows the voxels."""
    parts: list[Cloud] = []
    for cloud in clouds:
        parts.append(cloud)
        if sum(map(len, parts[1:])) > _MERGE_POINTS:
            parts = [_finest(parts, size)]
    return _finest(parts, size)


def joined(parts: list[Cloud]) -> Cloud:
    return jax.tree.map(lambda *arrays: np.concatenate(arrays), *parts)


def _finest(parts: list[Cloud], size: float) -> Cloud:
    cloud = joined(parts)
    sizes = np.full(len(cloud), size)
    return cloud[_finest_rows(cloud.points, cloud.bodies, cloud.footprints, sizes)]


def _finest_rows(
    points: Float[np.ndarray, "n 3"],
    bodies: Int[np.ndarray, " n"],
    footprints: Float[np.ndarray, " n"],
    sizes: Float[np.ndarray, " n"],
) -> Int[np.ndarray, " kept"]:
    columns = (*np.floor(points.T / sizes), bodies, sizes * 1e6)
    # Two voxels share a 64-bit hash too rarely to matter, and then only a point is lost.
    keys = sum(c.astype(np.int64) * factor for c, factor in zip(columns, _HASH, strict=True))
    # A positive float's bits sort as it does, so its row can ride along below them.
    ranks = footprints.astype(np.float32).view(np.int32).astype(np.int64) << 32
    return least_of_each(ranks | np.arange(len(ranks)), np.asarray(keys)) & 0xFFFFFFFF


def thinned(cloud: Cloud, limit: int) -> Cloud:
    """Merges points in voxels that grow with their footprints, until at most `limit` remain."""
    rows, widening = np.arange(len(cloud)), 0.7
    while len(rows) > limit:
        points, bodies, footprints = (
            array.take(rows, axis=0) for array in (cloud.points, cloud.bodies, cloud.footprints)
        )
        if widening > 1e4:  # more bodies than rows
            return cloud[rows[np.argsort(footprints)[:limit]]]
        sizes = np.exp2(np.round(2 * np.log2(widening * footprints)) / 2)
        rows, widening = rows[_finest_rows(points, bodies, footprints, sizes)], widening * 1.15
    return cloud[rows]
