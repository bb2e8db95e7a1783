"""All that training learns, of one stretch or of several that are joined."""

import operator
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from flax import struct
from jaxtyping import Float, Int

from simuli_jax.geometry.arrays import AnyArray
from simuli_jax.scene.bending import Bending, with_last
from simuli_jax.scene.bodies import Bodies
from simuli_jax.scene.calibration import Calibration, Exposure, Response
from simuli_jax.scene.gaussians import DEAD, FINE, CutOffs, Gaussians
from simuli_jax.scene.joins import EVERY, Joins, sources_of
from simuli_jax.scene.pair import Pair

# In a scene of several stretches, these fields' arrays have a first axis for the stretches.
BY_STRETCH = ("sky", "calibration", "exposure", "responses")
UNCUT = Pair(FINE, FINE)


class Scene(struct.PyTreeNode):
    """A renderer takes one stretch, which `at` or `stretch` gives.

    A field that is added needs a default, which runs that were stored without it then take.
    """

    # The features are red, green and blue; and intensity, and the logits of a return and a drop.
    gaussians: Pair[Gaussians]
    bodies: Bodies
    sky: Float[AnyArray, "*stretches size size 3"]
    calibration: Calibration
    exposure: Exposure
    responses: tuple[Response, ...] = ()  # one for each LiDAR
    bending: Bending | None = None
    cut_offs: Pair[CutOffs] = UNCUT
    joins: Joins | None = None  # with several stretches

    # The names that released programs read.
    camera_gaussians = property(lambda self: self.gaussians.camera)
    lidar_gaussians = property(lambda self: self.gaussians.lidar)
    camera_cut_offs = property(lambda self: self.cut_offs.camera)
    lidar_cut_offs = property(lambda self: self.cut_offs.lidar)

    def at(self, position: Float[AnyArray, "3"], time: Float[AnyArray, ""] | float) -> Scene:
        """The stretch that has the larger share in what a vehicle there sees."""
        if not self.joins:
            return self
        return self.stretch(jnp.round(self.joins.blend_at(position, time)).astype(jnp.int32))

    def stretch(self, index: Int[AnyArray, ""] | int) -> Scene:
        """The other stretches' rows are dead in it, and dead rows cost next to nothing."""
        if not self.joins:
            return self
        sources = jnp.asarray(self.joins.sources)[index]

        def shown(rows: Gaussians, homes: AnyArray) -> Gaussians:
            is_shown = (sources[rows.bodies] == homes) | (homes == EVERY)
            return rows.replace(bodies=jnp.where(is_shown, rows.bodies, DEAD))

        stacked: dict[str, Any] = {name: getattr(self, name) for name in BY_STRETCH}
        return self.replace(
            gaussians=self.gaussians.map(shown, self.joins.homes),
            bending=self.bending and self.bending.taken_from(sources),
            joins=None,
            **jax.tree.map(lambda array: jnp.asarray(array)[index], stacked),
        )

    def rows_of(self, body: int) -> Pair[Gaussians]:
        """An actor's Gaussians, from the stretch that has the most of them."""
        return jax.device_get(self._fullest(body).gaussians).map(lambda rows: rows.of_body(body))

    def bending_of(self, body: int) -> Bending | None:
        return self.bending and jax.device_get(self._fullest(body).bending).of_body(body)

    def _fullest(self, body: int) -> Scene:
        if not self.joins:
            return self
        gaussians, homes = jax.device_get((self.gaussians, self.joins.homes))
        own = np.concatenate(homes.map(lambda all_, rows: all_[rows.bodies == body], gaussians))
        return self.stretch(int(np.bincount(own.clip(0), minlength=1).argmax()))

    def with_rows(self, more: Pair[Gaussians]) -> Scene:
        """With these added to its sets. Every stretch shows them."""
        own = jax.device_get(self)

        def longer(homes: np.ndarray, rows: Gaussians) -> np.ndarray:
            return np.pad(homes, (0, rows.capacity), constant_values=EVERY)

        joins = own.joins and own.joins.replace(homes=own.joins.homes.map(longer, more))
        return own.replace(gaussians=own.gaussians.map(Gaussians.followed_by, more), joins=joins)

    def with_actors(
        self, bodies: Bodies, rows: Sequence[Pair[Gaussians]], bendings: Sequence[Bending | None]
    ) -> Scene:
        """`bodies` has one more than the scene for each of these, and its rows ride on that."""
        first = len(self.bodies.sizes)

        def riding(*parts: Gaussians) -> Gaussians:
            degree = max(part.degree for part in parts)
            owners = np.repeat(first + np.arange(len(parts)), [part.capacity for part in parts])
            joined = Gaussians.concatenated([part.with_degree(degree) for part in parts])
            return joined.replace(bodies=owners.astype(joined.bodies.dtype))

        own = self.with_rows(rows[0].map(riding, *rows[1:]))
        known = (
            own.joins.sources.shape[1] if own.joins else 0
        )  # a body with no rows needs no source
        more = (0, 0), (0, len(bodies.sizes) - known)
        joins = own.joins and own.joins.replace(sources=np.pad(own.joins.sources, more))
        shape = joins.sources.shape if joins else (len(bodies.sizes),)
        bending = with_last(own.bending, bendings, shape)
        return own.replace(bodies=bodies, joins=joins, bending=bending)

    def regrouped(self, bodies: Bodies, gaussians: Pair[Gaussians]) -> Scene:
        """With its own rows, some of which now ride on the bodies that `bodies` adds."""
        orders = gaussians.map(Gaussians.by_body)
        gaussians = gaussians.map(operator.getitem, orders)
        if joins := self.joins:
            homes = joins.homes.map(np.take, orders)
            sources = sources_of(gaussians, homes, (len(joins.sources), len(bodies.sizes)))
            joins = joins.replace(homes=homes, sources=sources)
        return self.replace(gaussians=gaussians, bodies=bodies, joins=joins)
