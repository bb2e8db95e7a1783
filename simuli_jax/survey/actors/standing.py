"""What stands still: its points gathered over the sweeps, and for how long its place is taken."""

from collections.abc import Iterable, Sequence

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from simuli_jax.geometry.clouds import one_per_voxel, voxel_keys
from simuli_jax.survey.actors.moving_points import Obstacles
from simuli_jax.survey.actors.shape_matching import Place, Points

_VOXEL, _CELL = 0.1, 0.15
# Within a car's body, clear of its windows and of the gap beneath it. As shares of its size.
_CORE = np.array([(x, y, 0.45) for x in np.linspace(-0.33, 0.33, 7) for y in (-0.2, 0, 0.2)])
EMPTY = 0.6  # a sweep that sees through this share of that core shows that no car is there
_MIN_POINTS = 3


def gathered(parts: Iterable[Points]) -> Points:
    """One in each voxel, so that a long wait counts for no more than a short one."""
    kept = [np.zeros((0, 3))]
    for part in parts:
        kept.append(part)
        if sum(map(len, kept[1:])) > max(2 * len(kept[0]), 100_000):
            kept = [(whole := np.concatenate(kept))[one_per_voxel(whole, _VOXEL)]]
    return (whole := np.concatenate(kept))[one_per_voxel(whole, _VOXEL)]


def clusters(points: Points, link: float) -> list[Int[np.ndarray, " n"]]:
    """The rows of each, as seen from above."""
    cell = max(_CELL, link / 3)
    _, first, cells = np.unique(voxel_keys(points[:, :2], cell), True, True)
    a, b = KDTree(points[first, :2]).query_pairs(link, output_type="ndarray").T
    graph = sparse.coo_array((np.ones(len(a), bool), (a, b)), (len(first),) * 2)
    groups = connected_components(graph, directed=False)[1][cells]
    order = np.argsort(groups, kind="stable")
    return np.split(order, np.flatnonzero(np.diff(groups[order])) + 1)


def are_beside(
    xy: Float[np.ndarray, "n 2"], others: Float[np.ndarray, "others 2"]
) -> Bool[np.ndarray, " n"]:
    """Whether each is in a cell that has one of the others, or that touches such a cell."""
    around = _VOXEL * (np.array([*np.ndindex(3, 3)]) - 1)
    others = others[one_per_voxel(others, _VOXEL)]
    cells = voxel_keys((others[:, None] + around).reshape(-1, 2), _VOXEL)
    return np.isin(voxel_keys(xy, _VOXEL), cells)


def core(place: Place, size: Float[np.ndarray, "3"]) -> Points:
    return place.to_world(_CORE * size)


def emptiness(sweep: Obstacles, cores: Sequence[Points]) -> Float[np.ndarray, " cores"]:
    """The share of each that the sweep sees through."""
    return sweep.sees_through(np.reshape(cores, (-1, 3))).reshape(-1, len(_CORE)).mean(-1)


def inside(
    place: Place, size: Float[np.ndarray, "3"], points: Points, margin: float
) -> Bool[np.ndarray, " n"]:
    """Its footprint."""
    reach, within = np.hypot(*size[:2]) / 2 + 2 * margin, np.zeros(len(points), bool)
    near = np.flatnonzero(np.abs(points[:, 0] - place.xy[0]) < reach)
    within[near] = (np.abs(place.to_body(points[near])[:, :2]) < size[:2] / 2 + margin).all(-1)
    return within


def is_met(
    sweep: Obstacles, free: Bool[np.ndarray, " n"], place: Place, size: Float[np.ndarray, "3"]
) -> bool:
    """Whether the sweep has returns in that box that no other road user has."""
    met = inside(place, size, sweep.points, 0.1) & free & (sweep.points[:, 2] < size[2] + 0.1)
    return bool(met.sum() >= _MIN_POINTS)
