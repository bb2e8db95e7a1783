"""Solids as functions that are negative inside, and the surfels on their skins."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from simuli_jax.geometry import rotations
from simuli_jax.geometry.arrays import lengths, normalised
from simuli_jax.geometry.colours import linear
from simuli_jax.simulation.assets.asset import OPAQUE, THICKNESS, Surfels

type Triple = Sequence[float] | np.ndarray
type Points = Float[np.ndarray, "n 3"]
type Values = Float[np.ndarray, " n"]
type Solid = Callable[[Points], Values]  # about the distance to its skin

_WIDTH = 0.68  # a surfel's deviation, in spacings. Less would leave gaps
_HALVINGS = 3
_OCTANTS = np.indices((2, 2, 2)).reshape(3, -1).T - 0.5


class Material(NamedTuple):
    srgb: tuple[int, int, int]
    gloss: float
    intensity: float


# Stands for the colour that the user gives.
PAINT, CLOTH = Material((255, 0, 255), 1.0, 0.25), Material((255, 0, 255), 0.0, 0.3)
RUBBER, METAL = Material((34, 34, 36), 0.1, 0.04), Material((185, 187, 192), 0.8, 0.4)


def common(rounding: float, *values: Values) -> Values:
    """What several solids share, with its edges rounded by so many metres."""

    def of_two(a: Values, b: Values) -> Values:
        return np.maximum(a, b) + np.maximum(rounding - np.abs(a - b), 0) ** 2 / (4 * rounding)

    return functools.reduce(of_two, values)


def union(rounding: float, *values: Values) -> Values:
    return -common(rounding, *(-value for value in values))


def box(p: Points, middle: Triple, size: Triple, rounding: float) -> Values:
    outside = np.abs(p - middle) - np.array(size) / 2 + rounding
    return lengths(outside.clip(0)) + outside.max(-1).clip(max=0) - rounding


def ellipsoid(p: Points, middle: Triple, radii: Triple) -> Values:
    return (lengths((p - middle) / radii) - 1) * min(radii)


def rod(p: Points, start: Triple, end: Triple, *radii: float) -> Values:
    """With round ends. It may taper from one radius to a second."""
    along = np.subtract(end, start)
    share = ((p - start) @ along / (along @ along)).clip(0, 1)
    return lengths(p - start - share[:, None] * along) - radii[0] - share * (radii[-1] - radii[0])


def skin(solid: Solid, low: Triple, high: Triple, spacing: float) -> tuple[Points, Points]:
    """Evenly spaced points on it, between these corners; and their normals."""
    side = spacing * 2**_HALVINGS
    axes = (np.arange(a, b + side, side) for a, b in zip(low, high, strict=True))
    points = np.stack(np.meshgrid(*axes), -1).reshape(-1, 3) + 0.13 * spacing
    for _ in range(_HALVINGS):
        points, side = points[np.abs(solid(points)) < 1.1 * side], side / 2
        points = (points[:, None] + side * _OCTANTS).reshape(-1, 3)
    points = points[np.abs(solid(points)) < 0.8 * spacing]
    values = solid(points)
    slopes = np.stack([solid(points + 1e-4 * axis) - values for axis in np.eye(3)], -1) / 1e-4
    distances, normals = values / lengths(slopes).clip(1e-3), normalised(slopes)
    kept = np.abs(distances) < spacing / 2
    return (points - distances[:, None] * normals)[kept], normals[kept]


def surfels(
    points: Points,
    normals: Points,
    spacing: float,
    coats: Sequence[tuple[Material, Any]],
    limb: int = 0,
) -> Surfels:
    """Each coat has a mask, or True for all. It covers those before it."""
    table, count = np.zeros((len(points), 5)), len(points)
    for material, where in coats:
        table[np.broadcast_to(where, count)] = *material.srgb, material.gloss, material.intensity
    return Surfels(
        points,
        rotations.from_z_to(np.where(normals[:, 2:] < 0, -normals, normals)),
        np.tile(np.log([_WIDTH * spacing, _WIDTH * spacing, THICKNESS]), (count, 1)),
        np.full(count, OPAQUE),
        normals,
        linear(table[:, :3] / 255),
        table[:, 3],
        table[:, 4],
        np.full(count, limb),
    )


def between(values: Values, low: float, high: float) -> Bool[np.ndarray, " n"]:
    return (values > low) & (values < high)
