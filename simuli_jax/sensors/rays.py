"""A sensor frame as the renderer takes it: rays, and their tiling."""

import jax
import jax.numpy as jnp
from flax import struct
from jaxtyping import Bool, Float, Int

from simuli_jax.geometry.arrays import AnyArray, namespace


class Rays(struct.PyTreeNode):
    """Each ray in the sensor's frame as it is at that ray's time."""

    origins: Float[AnyArray, "*rays 3"]
    directions: Float[AnyArray, "*rays 3"]  # unit
    times: Float[AnyArray, "*rays"]  # after the frame's own time

    @property
    def distinct(self) -> Bool[AnyArray, "beams columns"]:
        """False where a ray only repeats the one before it, to fill a list out to its shape."""
        return namespace(self.directions).diff(self.directions, axis=1, prepend=2.0).any(-1)

    def flat(self) -> Rays:
        return Rays(
            self.origins.reshape(-1, 3), self.directions.reshape(-1, 3), self.times.reshape(-1)
        )


class Tiling(struct.PyTreeNode):
    """Rays grouped for culling. `Tiling` in xla_ffi/core/frame.h describes each array."""

    chart: Float[AnyArray, "15"]
    slots: Int[AnyArray, "packets 16"]
    first_packet: Int[AnyArray, "columns rows+1"]
    row_of_cell: Int[AnyArray, "cell_rows *ends"]
    column_of_cell: Int[AnyArray, "cell_columns *ends"]
    occupancy: Int[AnyArray, "cell_rows+1 cell_columns+1"]
    boxes: Float[AnyArray, "4 _"]
    frusta: Float[AnyArray, "17 _"]

    def moved(self, step: Float[AnyArray, "2"]) -> Tiling:
        """For its rays, each so much further along a flat chart's u and v at the same time."""
        (du, dv), chart = step, jnp.asarray(self.chart)
        delay = chart[6] * du + chart[7] * dv
        x, y, z = (self.frusta[axis:15:3] for axis in range(3))
        z = z - x * du - y * dv
        per_length = jax.lax.rsqrt(x * x + y * y + z * z + 1e-12)
        normals = jnp.stack([x, y, z], axis=1) * per_length[:, None]
        return self.replace(
            chart=chart.at[1:6].add(jnp.stack([du, du, dv, dv, -delay])),
            boxes=self.boxes + jnp.pad(step, (0, 2))[:, None],
            frusta=jnp.concatenate([normals.reshape(15, -1), self.frusta[15:]]),
        )


class Scan(struct.PyTreeNode):
    """All that the renderer knows of a sensor."""

    rays: Rays  # flat
    tiling: Tiling
    blur: Float[AnyArray, ""]  # radians; times its distance, this widens each Gaussian
    shape: tuple[int, ...] = struct.field(pytree_node=False)  # of a frame
    lit: Bool[AnyArray, "height width"] | None = None  # for a lens that leaves some pixels black
    is_cycled: bool = struct.field(pytree_node=False, default=False)  # the tiling's axes are
    planes: Float[AnyArray, "columns rows 10"] | None = None  # if its tiles are squares of pixels


def cycled(vectors: Float[AnyArray, "..."], axis: int = -1) -> Float[AnyArray, "..."]:
    """(z, x, y): a turn that takes a camera's optical axis to the spherical chart's equator."""
    return namespace(vectors).roll(vectors, 1, axis)
