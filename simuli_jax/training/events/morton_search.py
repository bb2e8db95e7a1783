"""Near neighbours by sorting along Morton curves, which a GPU can do without the host.

Points that are near in space are near along at least one of a few shifted curves. So a row's
neighbours are the nearest of those beside it on each curve.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, UInt32

from simuli_jax.geometry.arrays import morton_code
from simuli_jax.scene.gaussians import Gaussians

# With 14 bits an axis, a curve wraps after 650 m. Rows that meet so are too far apart to be chosen.
_CELL, _LOW_BITS, _HIGH_BITS = 0.04, 10, 4
_CURVES, _BESIDE = 5, 12


class Index(NamedTuple):
    """A set's rows in the order of each curve, with the two words of their keys."""

    high: UInt32[Array, "curves rows"]
    low: UInt32[Array, "curves rows"]
    rows: Int[Array, "curves rows"]


def _keys(
    means: Float[Array, "n 3"], bodies: Int[Array, " n"], curve: Int[Array, ""] | int
) -> tuple[UInt32[Array, " n"], UInt32[Array, " n"]]:
    """By body first, with dead rows last."""
    cells = jnp.floor(jnp.clip(jnp.nan_to_num(means) / _CELL, -1e9, 1e9)).astype(jnp.int32)
    cells = (cells + curve * (2 ** (_LOW_BITS + _HIGH_BITS) // _CURVES)).astype(jnp.uint32)
    high = bodies.astype(jnp.uint32) << 3 * _HIGH_BITS | morton_code(cells >> _LOW_BITS, _HIGH_BITS)
    return high, morton_code(cells, _LOW_BITS)


def _sorted(gaussians: Gaussians, curve: Int[Array, ""] | int) -> Index:
    rows = jnp.arange(gaussians.capacity, dtype=jnp.int32)
    return Index(
        *jax.lax.sort((*_keys(gaussians.means, gaussians.bodies, curve), rows), num_keys=2)
    )


@jax.jit
def spatial_order(gaussians: Gaussians) -> Int[Array, " rows"]:
    """Serves as `Gaussians.spatial_order` does."""
    return _sorted(gaussians, 0).rows


@jax.jit
def index_of(gaussians: Gaussians) -> Index:
    return jax.vmap(_sorted, (None, 0))(gaussians, jnp.arange(_CURVES, dtype=jnp.int32))


@functools.partial(jax.jit, static_argnums=(4, 5))
def neighbours(
    index: Index,
    indexed: Gaussians,
    asking: Gaussians,
    rows: Int[Array, " n"],
    count: int,
    reach: float,
) -> Int[Array, "n count"]:
    """For those rows of `asking`, rows of `indexed` on the same body and within reach, or -1."""
    means, bodies = asking.means[rows], asking.bodies[rows]
    size, beside = indexed.capacity, max(_BESIDE, -(-count // 4))

    def beside_on(own: Index, curve: Array) -> Int[Array, "n beside"]:
        high, low = _keys(means, bodies, curve)
        place = jnp.zeros(len(rows), jnp.int32)
        for bit in reversed(range(size.bit_length())):
            at = jnp.minimum(place + (1 << bit), size) - 1
            is_below = (own.high[at] < high) | (own.high[at] == high) & (own.low[at] < low)
            place = jnp.where(is_below, at + 1, place)
        return own.rows[jnp.clip(place[:, None] + jnp.arange(-beside, beside), 0, size - 1)]

    found = jax.vmap(beside_on, out_axes=1)(index, jnp.arange(_CURVES, dtype=jnp.int32))
    found = jnp.sort(found.reshape(len(rows), -1))
    squares = jnp.sum((indexed.means[found] - means[:, None]) ** 2, axis=-1)
    is_new = jnp.diff(found, prepend=-1) > 0
    counts = is_new & (indexed.bodies[found] == bodies[:, None]) & (squares < reach**2)
    nearness, chosen = jax.lax.top_k(jnp.where(counts, -squares, -jnp.inf), count)
    return jnp.where(nearness > -jnp.inf, jnp.take_along_axis(found, chosen, 1), -1)
