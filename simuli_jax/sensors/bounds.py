"""Boxes and frusta around groups of rays: the tables that the kernels cull against."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from simuli_jax.geometry.arrays import normalised

_TABLE_PADDING = 16
_ROUNDING = 2e-6  # of float32, in the chart


class Bounds(NamedTuple):
    """The least and greatest u, v and time of each group; infinite for an empty one."""

    low: Float[np.ndarray, "groups 3"]
    high: Float[np.ndarray, "groups 3"]


def of_packets(
    axes: Sequence[Float[np.ndarray, " rays"]], slots: Int[np.ndarray, "packets 16"]
) -> Bounds:
    # A packet fills from its first slot, whose ray can stand in for the others.
    members = np.ascontiguousarray(np.where(slots < 0, slots[:, :1], slots).T)
    ends = np.array([(own.min(0), own.max(0)) for own in (axis[members] for axis in axes)])
    is_empty = slots[:, :1] < 0
    return Bounds(
        np.where(is_empty, np.inf, ends[:, 0].T), np.where(is_empty, -np.inf, ends[:, 1].T)
    )


def merged(parts: Bounds, starts: Int[np.ndarray, " groups+1"]) -> Bounds:
    """The bounds of each run of parts."""
    filled = np.diff(starts) > 0
    low, high = np.full((len(filled), 3), np.inf), np.full((len(filled), 3), -np.inf)
    low[filled] = np.minimum.reduceat(parts.low[: starts[-1]], starts[:-1][filled])
    high[filled] = np.maximum.reduceat(parts.high[: starts[-1]], starts[:-1][filled])
    return Bounds(low, high)


def _finite(groups: Bounds) -> Bounds:
    """Empty groups become a point whose times are the wrong way round."""
    empty = np.isinf(groups.low)
    pad = np.array([_ROUNDING, _ROUNDING, 0])
    return Bounds(
        np.where(empty, [0, 0, 1], groups.low - pad), np.where(empty, 0, groups.high + pad)
    )


def _table(rows: Float[np.ndarray, "groups fields"]) -> Float[np.ndarray, "fields _"]:
    return np.ascontiguousarray(np.pad(rows, ((0, _TABLE_PADDING), (0, 0))).T)


def box_table(groups: Bounds) -> Float[np.ndarray, "4 _"]:
    low, high = _finite(groups)
    return _table(np.c_[(low + high)[:, :2], (high - low)[:, :2]] / 2)


def frustum_table(levels: Sequence[Bounds], spherical: bool) -> Float[np.ndarray, "17 _"]:
    low, high = _finite(Bounds(*map(np.concatenate, zip(*levels, strict=True))))
    planes = (_spherical_planes if spherical else _perspective_planes)(low, high)
    return _table(np.c_[normalised(planes).reshape(-1, 15), low[:, 2], high[:, 2]])


def _perspective_planes(
    low: Float[np.ndarray, "groups 3"], high: Float[np.ndarray, "groups 3"]
) -> Float[np.ndarray, "groups 5 3"]:
    zero, one = np.zeros(len(low)), np.ones(len(low))
    planes = [
        (one, zero, -high[:, 0]),
        (-one, zero, low[:, 0]),
        (zero, one, -high[:, 1]),
        (zero, -one, low[:, 1]),
        (zero, zero, -one),
    ]
    return np.moveaxis(np.array(planes), -1, 0)


def _spherical_planes(
    low: Float[np.ndarray, "groups 3"], high: Float[np.ndarray, "groups 3"]
) -> Float[np.ndarray, "groups 5 3"]:
    """A group that spans half a turn has no such planes; a zero normal culls nothing."""
    middle, half = (low[:, 0] + high[:, 0]) / 2, (high[:, 0] - low[:, 0]) / 2
    x, y, zero = np.cos(middle), np.sin(middle), np.zeros(len(low))

    def lid(sine: Float[np.ndarray, " groups"], up: int) -> tuple[np.ndarray, ...]:
        # A cone of one elevation curves away from a plane, so the plane meets it at its ends or
        # in its middle, whichever keeps the cone inside.
        rise = np.clip(up * sine, -1, 1)
        run = np.sqrt(1 - rise**2) * np.where(rise > 0, np.cos(half), 1)
        return -rise * x, -rise * y, up * run

    planes = [
        (-np.sin(high[:, 0]), np.cos(high[:, 0]), zero),
        (np.sin(low[:, 0]), -np.cos(low[:, 0]), zero),
        lid(high[:, 1], 1),
        lid(low[:, 1], -1),
        (-x, -y, zero),
    ]
    return np.moveaxis(np.array(planes) * (half < np.pi / 2), -1, 0)
