"""The clouds that mapping works on, and voxel grids over them."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from simuli_jax.geometry.poses import Motion


class TimedCloud(NamedTuple):
    """One sweep's returns, in the vehicle's frame as it was at each return's own time."""

    time: float  # of the middle of the sweep
    points: Float[np.ndarray, "n 3"]
    delays: Float[np.ndarray, " n"]  # after that time

    def in_world(self, vehicle: Motion) -> Float[np.ndarray, "n 3"]:
        return vehicle.to_world(self.points, self.delays)


def voxel_keys(points: Float[np.ndarray, "n axes"], size: float) -> Int[np.ndarray, " n"]:
    """One number for each voxel. Voxels a million apart along an axis share theirs."""
    cells = np.floor(points / size).astype(np.int64) & 0xFFFFF
    return sum(cells[:, axis] << 20 * axis for axis in range(points.shape[1]))


def one_per_voxel(points: Float[np.ndarray, "n axes"], size: float) -> Int[np.ndarray, " kept"]:
    """The first in each."""
    return least_of_each(np.arange(len(points)), voxel_keys(points, size))


def least_of_each(values: np.ndarray, keys: Int[np.ndarray, " n"]) -> np.ndarray:
    """For each key, in the keys' order. `np.unique` would sort stably, at four times the cost."""
    order = np.argsort(keys)
    starts = np.flatnonzero(np.diff(keys[order], prepend=keys[order[:1]] - 1))
    return np.minimum.reduceat(values[order], starts)


def group_means(
    values: Float[np.ndarray, "n columns"], keys: Int[np.ndarray, " n"]
) -> Float[np.ndarray, "groups columns"]:
    group = np.unique(keys, return_inverse=True)[1]
    sums = np.stack([np.bincount(group, column) for column in values.T], -1)
    return sums / np.bincount(group)[:, None]


def at_most(count: int, rows: np.ndarray) -> np.ndarray:
    """Evenly spaced among them."""
    return rows if len(rows) <= count else rows[np.arange(count) * len(rows) // count]
