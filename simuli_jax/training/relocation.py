"""MCMC relocation (Kheradmand et al., 2024), drawn by error as in the paper, not by opacity."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray
from scipy.special import comb

from simuli_jax.geometry import rotations
from simuli_jax.geometry.arrays import normalised
from simuli_jax.scene.bodies import Bodies
from simuli_jax.scene.gaussians import DEAD, Gaussians
from simuli_jax.training.state import RowState

MIN_OPACITY = 0.005
GROWTH = 0.05
MAX_MOVED = 0.1  # of the capacity, at one time
MAX_SHARERS = 16
# How far outside its box an actor's Gaussian may stray, in metres. Shadows need some room.
BOX_MARGIN = 1.0
# Copies are scattered by this many of their own deviations; identical ones would move as one.
SPREAD = 0.5
# The random walk of nearly transparent Gaussians, in deviations between two relocations.
NOISE = 0.5


def shared_among(
    opacities: Float[Array, " n"], sharers: Int[Array, " n"]
) -> tuple[Float[Array, " n"], Float[Array, " n"]]:
    """The opacity, and the factor on the scales, at which so many copies look like the one."""
    each = -jnp.expm1(jnp.log1p(-jnp.minimum(opacities, 0.999)) / sharers)
    k = np.arange(1, MAX_SHARERS + 1)
    coefficients = comb(np.arange(MAX_SHARERS + 1)[:, None], k) * (-1.0) ** (k - 1) / np.sqrt(k)
    integral = jnp.sum(jnp.asarray(coefficients, jnp.float32)[sharers] * each[:, None] ** k, -1)
    return each, opacities / integral


def _scatter(gaussians: Gaussians, key: PRNGKeyArray) -> Float[Array, "rows 3"]:
    """A draw from each Gaussian, less its mean."""
    steps = jnp.exp(gaussians.log_scales) * jax.random.normal(key, gaussians.means.shape, "float32")
    return rotations.rotate(normalised(gaussians.rotations), steps)


def relocate(
    gaussians: Gaussians,
    rows: RowState,
    bodies: Bodies,
    step: Int[Array, ""],
    patience: int,
    key: PRNGKeyArray,
) -> tuple[Gaussians, RowState, Bool[Array, " rows"]]:
    """Rows that are transparent, astray or unseen for `patience` steps die. Dead rows become copies
    of those with the most error, until the set has grown by `GROWTH`. Also says which rows moved.
    """
    g, capacity = gaussians, gaussians.capacity
    draw_key, spread_key, noise_key = jax.random.split(key, 3)
    opacities = jax.nn.sigmoid(g.opacity_logits)
    boxed = (jnp.abs(g.means) <= bodies.sizes[g.bodies] / 2 + BOX_MARGIN).all(-1)
    kept = g.live & (opacities > MIN_OPACITY) & boxed & (step - rows.last_seen <= patience)

    # Evenly spaced draws along the cumulative error, so that none is picked by luck alone.
    slots = max(1, int(MAX_MOVED * capacity))
    goal = jnp.minimum(capacity, jnp.ceil((1 + GROWTH) * g.live.sum()).astype(jnp.int32))
    count = jnp.minimum(slots, goal - kept.sum())
    cumulative = jnp.cumsum(jnp.where(kept, rows.errors, 0))
    draws = (jnp.arange(slots) + jax.random.uniform(draw_key)) / jnp.maximum(count, 1)
    sources = jnp.minimum(jnp.searchsorted(cumulative, draws * cumulative[-1]), capacity - 1)
    used = (jnp.arange(slots) < count) & kept[sources] & (rows.errors[sources] > 0)
    # Draws are in order, so this drops those past a source's limit.
    used &= jnp.arange(slots) - jnp.searchsorted(sources, sources) < MAX_SHARERS - 1
    sharers = jnp.ones(capacity, jnp.int32).at[sources].add(used.astype(jnp.int32))[sources]
    targets = jnp.where(used, jnp.flatnonzero(~kept, size=slots), capacity)
    originals = jnp.where(used, sources, capacity)

    copies = jax.tree.map(lambda array: array[sources], g)
    each, factor = shared_among(opacities[sources], sharers)
    each = jnp.maximum(each, 1.01 * MIN_OPACITY)
    copies = copies.replace(
        opacity_logits=jnp.log(each / (1 - each)),
        log_scales=copies.log_scales + jnp.log(factor)[:, None],
    )
    scattered = copies.replace(means=copies.means + SPREAD * _scatter(copies, spread_key))
    faint = jax.nn.sigmoid(100 * (MIN_OPACITY - opacities))
    g = g.replace(
        means=g.means + NOISE * faint[:, None] * _scatter(g, noise_key),
        bodies=jnp.where(kept, g.bodies, DEAD),
    )

    def put(array: Array, at_sources: Array | int, at_targets: Array | int) -> Array:
        return array.at[originals].set(at_sources, mode="drop").at[targets].set(at_targets, mode="drop")

    rows = RowState(
        first_moments=jax.tree.map(lambda array: put(array, 0, 0), rows.first_moments),
        second_moments=jax.tree.map(lambda array: put(array, 0, 0), rows.second_moments),
        ranges=rows.ranges.at[targets].set(rows.ranges[sources], mode="drop"),
        errors=jnp.zeros_like(rows.errors),
        last_seen=put(rows.last_seen, step, step),
    )
    moved = (gaussians.live & ~kept).at[targets].set(True, mode="drop")
    return jax.tree.map(put, g, copies, scattered), rows, moved
