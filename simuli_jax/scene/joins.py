"""How the stretches of a long drive's scene take over from each other.

A frame is drawn from the stretch that recorded the vehicle's place. Where two overlap, images fade
from one to the next. A stretch knows little of what lies ahead of its start or behind its end, so a
camera that looks ahead fades late in the overlap, and one that looks back early.
"""

import jax
import jax.numpy as jnp
import numpy as np
from flax import struct
from jaxtyping import Array, Float, Int

from simuli_jax.geometry.arrays import AnyArray, dot
from simuli_jax.scene.gaussians import Gaussians
from simuli_jax.scene.pair import Pair

EVERY = -1  # the home of a row that all stretches show
# Where the drive stood still or passed twice, time decides: a second counts as so many metres, up
# to so many in all.
_METRES_A_SECOND, _MAX_TIME_METRES = 0.5, 3.0
_FADE = 0.3  # of an overlap


class Joins(struct.PyTreeNode):
    homes: Pair[Int[AnyArray, " rows"]]  # the stretch that trained each Gaussian
    # Whose Gaussians of each body a stretch shows: its own, or if it has none, the fullest set.
    sources: Int[AnyArray, "stretches bodies"]
    waypoints: Float[AnyArray, "waypoints 4"]  # position and time, along the recorded path
    headings: Float[AnyArray, "waypoints 3"]  # of travel; shorter at under 1 m/s
    progress: Float[AnyArray, " waypoints"]  # the stretch at each, plus the share of its overlap

    def blend_at(
        self,
        position: Float[AnyArray, "3"],
        time: Float[AnyArray, ""] | float,
        axis: Float[AnyArray, "3"] | None = None,
    ) -> Float[Array, ""]:
        """The stretch, plus the share of the next. `axis` is where a camera looks, in the world."""
        lag = jnp.minimum(_METRES_A_SECOND * jnp.abs(self.waypoints[:, 3] - time), _MAX_TIME_METRES)
        squares = jnp.sum((self.waypoints[:, :3] - position) ** 2, axis=-1) + lag**2
        nearest = squares.argmin()
        ahead = 0.0 if axis is None else dot(jnp.asarray(self.headings)[nearest], axis)
        return blend(jnp.asarray(self.progress)[nearest], jax.lax.stop_gradient(ahead))


def sources_of(
    gaussians: Pair[Gaussians], homes: Pair[np.ndarray], shape: tuple[int, int]
) -> Int[np.ndarray, "stretches bodies"]:
    counts = np.zeros(shape, int)
    for rows, own in zip(gaussians, homes, strict=True):
        np.add.at(counts, (own[rows.live], rows.bodies[rows.live]), 1)
    return np.where(counts > 0, np.arange(shape[0])[:, None], counts.argmax(0)).astype(np.int32)


def blend(
    progress: Float[AnyArray, "*batch"], ahead: Float[AnyArray, ""] | float = 0.0
) -> Float[AnyArray, "*batch"]:
    """`ahead` is the cosine between a camera's axis and the heading."""
    start = (1 - _FADE) * (1 + ahead) / 2
    return progress // 1 + ((progress % 1 - start) / _FADE).clip(0, 1)
