"""All that a training step reads and writes. Its shapes never change during a run."""

import operator
from typing import Any

import jax
import numpy as np
from flax import struct
from jaxtyping import Bool, Float, Int

from simuli_jax.geometry.arrays import AnyArray
from simuli_jax.scene.gaussians import Gaussians
from simuli_jax.scene.pair import Pair
from simuli_jax.scene.scene import Scene


class RowState(struct.PyTreeNode):
    """What training keeps beside each row of a set of Gaussians."""

    first_moments: Gaussians  # without `bodies`
    second_moments: Gaussians
    ranges: Float[AnyArray, " rows"]  # from which it was first seen; its steps grow with that
    errors: Float[AnyArray, " rows"]  # its share of the error since the last relocation
    last_seen: Int[AnyArray, " rows"]  # a step
    worth: Float[AnyArray, " rows"]  # how much recent losses would have changed without it

    @classmethod
    def fresh(cls, gaussians: Gaussians, ranges: Float[np.ndarray, " rows"]) -> RowState:
        first, second = (jax.tree.map(np.zeros_like, gaussians.replace(bodies=None)) for _ in "12")
        errors, worth = np.zeros_like(ranges), np.zeros_like(ranges)
        return cls(first, second, ranges, errors, np.zeros(len(ranges), np.int32), worth)


class Anchors(struct.PyTreeNode):
    """For each camera Gaussian."""

    neighbours: Int[AnyArray, "rows neighbours"]  # LiDAR rows, or -1
    nearest: Int[AnyArray, " rows"]  # the nearest of those, or -1
    targets: Float[AnyArray, "rows 3"]  # where that one is, or NaN
    normals: Float[AnyArray, "rows 3"]  # of the flat surface that both lie on, or zero

    @classmethod
    def none(cls, rows: int, neighbours: int) -> Anchors:
        unset = np.full((rows, neighbours), -1, np.int32)
        zeros = np.zeros((rows, 3), np.float32)
        return cls(unset, unset[:, 0].copy(), zeros + np.nan, zeros)

    @property
    def held(self) -> Bool[AnyArray, " rows"]:
        return self.nearest >= 0


class TrainState(struct.PyTreeNode):
    step: Int[AnyArray, ""]
    scene: Scene
    rows: Pair[RowState]
    anchors: Anchors
    optimiser: Any  # optax's state, for all but the Gaussians

    def with_sets(self, sets: Pair[Any]) -> TrainState:
        """Each of the pair starts with a set's Gaussians and its row state."""
        gaussians, rows = (sets.map(operator.itemgetter(place)) for place in (0, 1))
        return self.replace(scene=self.scene.replace(gaussians=gaussians), rows=rows)
