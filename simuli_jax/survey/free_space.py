"""Where a sweep's rays went through. What stands there in another sweep has moved."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy import ndimage

_COLUMNS, _ROWS = 720, 360  # over a turn, and over 90° of elevation about the horizon
_MAX_BEAM_GAP = 12  # rows
_MARGIN, _MARGIN_PER_METRE = 0.3, 0.01


class FreeSpace(NamedTuple):
    origin: Float[np.ndarray, "3"]
    reaches: Float[np.ndarray, "rows columns"]  # zero where nothing is known

    @classmethod
    def of(
        cls, points: Float[np.ndarray, "n 3"], origin: Float[np.ndarray, "3"], *, grounded: bool
    ) -> FreeSpace:
        """A direction is free as far as the shortest of the rays around it.

        A ray that did not return says nothing: dark paint and glass swallow rays too. Nothing
        that is `grounded`, as a car is, can stand just over a ray, but a tree's crown can.
        """
        cells, ranges = _cells(points - origin)
        nearest = np.full(_ROWS * _COLUMNS, np.inf, np.float32)
        np.minimum.at(nearest, cells, ranges)
        nearest = ndimage.minimum_filter1d(nearest.reshape(_ROWS, -1), 3, 1, mode="wrap")
        below, above = _next_ray(nearest), _next_ray(nearest[::-1])[::-1]
        lower = np.minimum(nearest, below)
        is_known = np.isfinite(lower) & (grounded | np.isfinite(np.minimum(nearest, above)))
        reaches = np.where(is_known, np.minimum(lower, above), 0)
        reaches[[0, -1]] = 0
        return cls(origin, reaches.astype(np.float16))

    def holds(self, points: Float[np.ndarray, "n 3"]) -> Bool[np.ndarray, " n"]:
        cells, ranges = _cells(points - self.origin)
        return self.reaches.ravel()[cells] > (1 + _MARGIN_PER_METRE) * ranges + _MARGIN


def _cells(arms: Float[np.ndarray, "n 3"]) -> tuple[Int[np.ndarray, " n"], Float[np.ndarray, " n"]]:
    x, y, z = arms.astype(np.float32).T
    flat = np.sqrt(x * x + y * y)
    columns = ((np.arctan2(y, x) / (2 * np.pi) + 0.5) * _COLUMNS).astype(int) % _COLUMNS
    rows = ((np.arctan2(z, flat) / (np.pi / 2) + 0.5) * _ROWS).astype(int).clip(0, _ROWS - 1)
    return rows * _COLUMNS + columns, np.sqrt(flat * flat + z * z)


def _next_ray(nearest: Float[np.ndarray, "rows columns"]) -> Float[np.ndarray, "rows columns"]:
    """For each cell, the range in the last row before it that has one, if that is close."""
    found, ages = np.full_like(nearest, np.inf), np.zeros(_COLUMNS, int)
    for row in range(1, _ROWS):
        is_hit = nearest[row - 1] < np.inf
        ages = np.where(is_hit, 0, ages + 1)
        kept = np.where(ages < _MAX_BEAM_GAP, found[row - 1], np.inf)
        found[row] = np.where(is_hit, nearest[row - 1], kept)
    return found
