"""How people and cyclists bend: a lattice in each one's box, whose nodes move along splines."""

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from flax import struct
from jaxtyping import Array, Float, Int

from simuli_jax.geometry.arrays import AnyArray, single_precision
from simuli_jax.scene.bodies import OFFSET_KNOT_SECONDS, Bodies, spline
from simuli_jax.scene.classes import class_of

# Nodes along a box's length, width and height. xla_ffi/core/bend.h holds the same.
LATTICE = (3, 2, 5)
RIGID = -1
# The lattice's share of its box. Legs are nearer together than a box is wide.
_EXTENT = np.array([1.0, 0.5, 1.0], np.float32)
_BENDING = ("person", "cyclist", "bicycle", "motorcyclist", "motorcycle")


class Bending(struct.PyTreeNode):
    """In a joined scene, `slots` and `clocks` have a first axis for the stretches."""

    slots: Int[AnyArray, "*stretches bodies"]  # or RIGID, as are any bodies past the end
    clocks: Float[AnyArray, "*stretches bodies 2"]  # the place among the knots at time 0; its rate
    offsets: Float[AnyArray, "slots knots 3 2 5 3"]

    @classmethod
    def at_rest(cls, bodies: Bodies, labels: Sequence[str]) -> Bending | None:
        """For the actors of these classes. None if all of them are rigid."""
        bends = np.array([False, *(class_of(label).name in _BENDING for label in labels)])
        clock = np.array([-bodies.start, 1]) / OFFSET_KNOT_SECONDS
        bending = cls(
            np.where(bends, bends.cumsum() - 1, RIGID),
            np.tile(clock, (len(bends), 1)),
            np.zeros((bends.sum(), bodies.offsets.shape[1], *LATTICE, 3)),
        )
        return single_precision(bending) if bends.any() else None

    def lattices(
        self, time: Float[AnyArray, ""], sizes: Float[AnyArray, "bodies 3"]
    ) -> tuple[Float[Array, "known 3 2 5 3"], Float[Array, "known 3"]]:
        """Each body's offsets at this time; and one over its lattice's extent, or zero."""
        places = self.clocks[:, 0] + self.clocks[:, 1] * time
        knots, weights = spline(self.offsets.shape[1], jnp.asarray(places))
        four = jnp.asarray(self.offsets)[self.slots[:, None], knots]
        extents = sizes[: len(self.slots)] * _EXTENT
        scales = jnp.where(self.slots[:, None] == RIGID, 0, 1 / extents)
        return (four * weights[..., None, None, None, None]).sum(1), scales

    def retimed(self, body: int, time_at_zero: float, rate: float) -> Bending:
        """At a time t, the body bends as it did at `time_at_zero + rate * t`."""
        clocks = np.array(self.clocks)
        own = clocks[..., body : body + 1, :]
        own[..., 0] += own[..., 1] * time_at_zero
        own[..., 1] *= rate
        return self.replace(clocks=clocks)

    def taken_from(self, stretches: Int[AnyArray, " bodies"]) -> Bending:
        """Each body bends as it does in its one of the stretches."""
        bodies = np.arange(self.slots.shape[1])
        own = (jnp.asarray(a)[stretches[bodies], bodies] for a in (self.slots, self.clocks))
        return Bending(*own, self.offsets)  # type: ignore[call-arg]

    def of_body(self, body: int) -> Bending | None:
        """That of one stretch's body, alone."""
        if body >= len(self.slots) or self.slots[body] == RIGID:
            return None
        own = self.offsets[self.slots[body], None]
        return Bending(np.zeros(1, np.int32), self.clocks[body, None], own)

    def energy(self) -> Float[Array, ""]:
        """The sum of squares of the offsets, and of their changes along each axis and in time."""
        changes = [jnp.sum(jnp.diff(self.offsets, axis=axis) ** 2) for axis in range(1, 5)]
        return jnp.sum(self.offsets**2) + sum(changes)


def combined(
    parts: Sequence[tuple[Bending | None, np.ndarray]], shape: tuple[int, ...]
) -> Bending | None:
    """Each part comes with its bodies' places, as flat indices into the new `shape` of slots."""
    kept = [(part, places) for part, places in parts if part]
    if not kept:
        return None
    slots, clocks = np.full(np.prod(shape), RIGID), np.zeros((np.prod(shape), 2))
    knots, offsets = max(part.offsets.shape[1] for part, _ in kept), list[np.ndarray]()
    for part, places in kept:
        slots[places] = np.where(part.slots == RIGID, RIGID, part.slots + sum(map(len, offsets)))
        clocks[places] = part.clocks
        more = [(0, 0), (0, knots - part.offsets.shape[1]), *[(0, 0)] * 4]
        offsets.append(np.pad(part.offsets, more, "edge"))
    whole = Bending(slots.reshape(shape), clocks.reshape(*shape, 2), np.concatenate(offsets))
    return single_precision(whole)


def with_last(
    bending: Bending | None, last: Sequence[Bending | None], shape: tuple[int, ...]
) -> Bending | None:
    """With slots of this shape, in which the last bodies bend as `last`, from `of_body`, do."""
    places = np.arange(np.prod(shape)).reshape(shape)
    known = bending.slots.shape[-1] if bending else 0
    new = [(own, places[..., [k]]) for k, own in enumerate(last, -len(last))]
    return combined([(bending, places[..., :known]), *new], shape)
