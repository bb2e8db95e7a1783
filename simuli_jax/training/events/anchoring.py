"""Ties each camera Gaussian to the nearest of the LiDAR Gaussians that it remembers."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int
from scipy.spatial import KDTree

from simuli_jax.geometry import rotations
from simuli_jax.geometry.arrays import normalised
from simuli_jax.scene.gaussians import Gaussians
from simuli_jax.training.events import morton_search
from simuli_jax.training.start.point_clouds import apart
from simuli_jax.training.state import Anchors

# Farther than this from any LiDAR Gaussian is beyond the LiDAR's reach: upper floors, the skyline.
REACH = 1.0
# A disc is this many times thinner than wide, and holds what is within this many metres of it.
_FLATNESS, _MAX_HEIGHT = 4.0, 0.3
QUERY_ROWS, _BATCH = 1 << 15, 1 << 12


def search(
    camera: Gaussians,
    lidar: Gaussians,
    anchors: Anchors,
    stale: Bool[np.ndarray, " rows"],
    on_device: bool = False,
) -> Int[Array, "rows neighbours"]:
    """The neighbours, found anew for the stale rows, each among its own body's Gaussians.

    The search on the host is exact, and the one on the device nearly so.
    """
    neighbours = anchors.neighbours
    find = (_along_curves if on_device else _in_tree)(camera, lidar, neighbours.shape[1])
    rows = np.flatnonzero(stale & np.asarray(_is_placed(camera))).astype(np.int32)
    for start in range(0, len(rows), QUERY_ROWS):
        part = rows[start : start + QUERY_ROWS]
        neighbours = _put(neighbours, _padded(part), find(part))
    return neighbours


def _padded(part: np.ndarray) -> np.ndarray:
    """By repeating, so that every part has one shape."""
    return part[np.arange(QUERY_ROWS) % len(part)]


@jax.jit
def _is_placed(rows: Gaussians) -> Bool[Array, " rows"]:
    return rows.live & jnp.isfinite(rows.means).all(-1)


def _in_tree(camera: Gaussians, lidar: Gaussians, count: int) -> Callable[[np.ndarray], Any]:
    means, bodies, lidar_means, lidar_bodies = jax.device_get(
        (camera.means, camera.bodies, lidar.means, lidar.bodies)
    )
    candidates = np.flatnonzero(np.asarray(_is_placed(lidar)))
    tree = KDTree(apart(lidar_means[candidates], lidar_bodies[candidates]), balanced_tree=False)

    def find(part: np.ndarray) -> np.ndarray:
        places, ranks = apart(means[part], bodies[part]), range(1, count + 1)
        _, found = tree.query(places, ranks, distance_upper_bound=REACH, workers=-1)
        return _padded(np.r_[candidates, -1].astype("i4")[found])

    return find


def _along_curves(camera: Gaussians, lidar: Gaussians, count: int) -> Callable[[np.ndarray], Any]:
    index = morton_search.index_of(lidar)
    return lambda part: morton_search.neighbours(index, lidar, camera, _padded(part), count, REACH)


@functools.partial(jax.jit, donate_argnums=0)
def _put(table: Array, rows: Array, values: Array) -> Array:
    """In place, as the whole table is too large to fetch from a GPU at every relocation."""
    return table.at[rows].set(values)


def nearest(
    camera: Gaussians, lidar: Gaussians, neighbours: Int[Array, "rows neighbours"]
) -> Anchors:
    """LiDAR Gaussians move little and get no gradient from this, so their places are copied."""

    # With the body as a fourth axis, other bodies are out of reach and one look-up serves.
    own, theirs = (jnp.c_[rows.means, 2 * REACH * rows.bodies] for rows in (camera, lidar))

    def choose(row: tuple[Array, Array]) -> Array:
        place, candidates = row
        squares = (theirs[candidates] - place) ** 2
        distances = squares[:, 0] + squares[:, 1] + squares[:, 2] + squares[:, 3]
        distances = jnp.where((candidates >= 0) & (distances < REACH**2), distances, jnp.inf)
        return jnp.where(distances.min() < jnp.inf, candidates[distances.argmin()], -1)

    rows = jnp.where(camera.live, jax.lax.map(choose, (own, neighbours), batch_size=_BATCH), -1)
    targets = jnp.where(rows[:, None] >= 0, lidar.means[rows], jnp.nan)
    normals = _normals(lidar)[rows]
    near = (
        jnp.abs(jnp.sum((camera.means - targets) * normals, axis=-1, keepdims=True)) < _MAX_HEIGHT
    )
    return Anchors(neighbours, rows, targets, near * normals)


def _normals(lidar: Gaussians) -> Float[Array, "rows 3"]:
    """The thin axis of each that is a solid disc, and zero for the rest."""
    low, high = lidar.log_scales.min(1), lidar.log_scales.max(1)
    is_disc = (lidar.log_scales.sum(1) - 2 * low - high > jnp.log(_FLATNESS)) & (
        lidar.opacity_logits > -1
    )
    thin = is_disc[:, None] * (lidar.log_scales == low[:, None])
    return rotations.rotate(normalised(lidar.rotations), thin)
