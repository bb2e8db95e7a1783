"""MCMC relocation (Kheradmand et al., 2024), drawn by error as in the paper, not by opacity."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from simuli_jax.geometry import rotations
from simuli_jax.geometry.arrays import normalised
from simuli_jax.scene.bodies import Bodies
from simuli_jax.scene.gaussians import DEAD, Gaussians
from simuli_jax.training.state import RowState

MIN_OPACITY = 0.005
GROWTH = 0.05
MAX_MOVED = 0.1  # of the capacity, at one time
MAX_SHARERS = 16
# How far outside its box an actor's Gaussian may stray along each axis, in metres; and how far
# one may that lies on the road, up to this height, as its shadow.
BOX_MARGIN, SHADOW_MARGIN, SHADOW_HEIGHT = (1.0, 0.5, 0.5), 1.5, 0.2
# MCMC stacks n fainter copies in one place. Ours also shrink by n to the power of minus half this,
# and scatter to cover the same ground, which sharpens sooner and leaves less to draw.
SPLIT = 0.7
# The random walk of nearly transparent Gaussians, in deviations between two relocations.
NOISE = 0.5
_DRAWS = 4096
_SAMPLED_EVERY = 37  # rows, to find a quantile


def shared_among(
    opacities: Float[Array, " n"], sharers: Float[Array, " n"]
) -> tuple[Float[Array, " n"], Float[Array, " n"]]:
    """The opacity, and the factor on the scales, at which so many copies look like the one."""
    each = -jnp.expm1(jnp.log1p(-jnp.minimum(opacities, 0.999)) / sharers)
    k = jnp.arange(1, 2 * MAX_SHARERS, dtype=jnp.float32)
    # The paper's double sum is the binomial series of 1 - (1 - each)^sharers, term k over √k.
    terms = -jnp.cumprod((k - 1 - sharers[:, None]) / k * each[:, None], axis=-1)
    integral = jnp.sum(terms / jnp.sqrt(k), axis=-1)
    return each, opacities / integral


def draws_for(seed: int, step: int) -> Float[np.ndarray, "draws 3"]:
    """Normal ones, which rows take in turn. JAX's generator would take seconds to compile."""
    return np.random.default_rng([seed, step]).standard_normal((_DRAWS, 3), np.float32)


def _scatter(gaussians: Gaussians, normals: Float[Array, "draws 3"]) -> Float[Array, "rows 3"]:
    """A draw from each Gaussian, less its mean."""
    steps = jnp.exp(gaussians.log_scales) * jnp.resize(normals, gaussians.means.shape)
    return rotations.rotate(normalised(gaussians.rotations), steps)


def worthless(
    gaussians: Gaussians, rows: RowState, share: Float[Array, ""]
) -> Bool[Array, " rows"]:
    """About that share of the live rows, which the frames would miss least."""
    sample = jnp.where(gaussians.live, rows.worth, jnp.inf)[::_SAMPLED_EVERY]
    place = share * jnp.isfinite(sample).sum()
    return (rows.worth < jnp.sort(sample)[place.astype(jnp.int32)]) & (share > 0)


def relocate(
    gaussians: Gaussians,
    rows: RowState,
    bodies: Bodies,
    step: Int[Array, ""],
    patience: int,
    normals: Float[Array, "draws 3"],
    is_sound: Bool[Array, " rows"] | bool = True,
    reserved: float = 0.0,
) -> tuple[Gaussians, RowState, Bool[Array, " rows"]]:
    """Rows that are transparent, astray, unsound or unseen for `patience` steps die.

    Dead rows become copies of those with the most error, until the set has grown by `GROWTH` or
    only the `reserved` share is left. Also says which rows moved.
    """
    g, capacity = gaussians, gaussians.capacity
    opacities = jax.nn.sigmoid(g.opacity_logits)
    half = bodies.sizes[g.bodies] / 2
    margins = jnp.where(
        g.means[:, 2:] < SHADOW_HEIGHT - half[:, 2:], SHADOW_MARGIN, np.array(BOX_MARGIN)
    )
    boxed = (jnp.abs(g.means) <= half + margins).all(-1) & is_sound
    kept = g.live & (opacities > MIN_OPACITY) & boxed & (step - rows.last_seen <= patience)

    # Evenly spaced draws along the cumulative error, so that none is picked by luck alone.
    slots = max(1, int(MAX_MOVED * capacity))
    room = capacity - int(reserved * capacity)
    goal = jnp.minimum(room, jnp.ceil((1 + GROWTH) * g.live.sum()).astype(jnp.int32))
    count = jnp.minimum(slots, goal - kept.sum())
    cumulative = jnp.cumsum(jnp.where(kept, rows.errors, 0))
    draws = (jnp.arange(slots) + jax.scipy.special.ndtr(normals[-1, 0])) / jnp.maximum(count, 1)
    sources = jnp.minimum(jnp.searchsorted(cumulative, draws * cumulative[-1]), capacity - 1)
    used = (jnp.arange(slots) < count) & kept[sources] & (rows.errors[sources] > 0)
    # Draws are in order, so this drops those past a source's limit.
    rank = jnp.arange(slots) - jnp.searchsorted(sources, sources)
    used &= rank < MAX_SHARERS - 1
    sharers = jnp.ones(capacity, jnp.float32).at[sources].add(used.astype(jnp.float32))[sources]
    targets = jnp.where(used, jnp.flatnonzero(~kept, size=slots), capacity)
    originals = jnp.where(used & (rank == 0), sources, capacity)

    copies = jax.tree.map(lambda array: array[sources], g)
    area = sharers**-SPLIT
    shifts = jnp.sqrt(1 - area)[:, None] * _scatter(copies, normals)
    each, factor = shared_among(opacities[sources], sharers * area)
    each = jnp.maximum(each, 1.01 * MIN_OPACITY)
    copies = copies.replace(
        opacity_logits=jnp.log(each / (1 - each)),
        log_scales=copies.log_scales + jnp.log(factor * jnp.sqrt(area))[:, None],
    )
    stayed, left = (copies.replace(means=copies.means + side * shifts) for side in (-1, 1))
    faint = jax.nn.sigmoid(100 * (MIN_OPACITY - opacities))
    g = g.replace(
        means=g.means + NOISE * faint[:, None] * _scatter(g, normals),
        bodies=jnp.where(kept, g.bodies, DEAD),
    )

    changed = jnp.concatenate([originals, targets])

    def put(array: Array, values: Array | int) -> Array:
        return array.at[changed].set(values, mode="drop")

    rows = RowState(
        first_moments=jax.tree.map(lambda array: put(array, 0), rows.first_moments),
        second_moments=jax.tree.map(lambda array: put(array, 0), rows.second_moments),
        ranges=rows.ranges.at[targets].set(rows.ranges[sources], mode="drop"),
        errors=jnp.zeros_like(rows.errors),
        last_seen=put(rows.last_seen, step),
        worth=rows.worth.at[targets].set(rows.worth[sources], mode="drop"),
    )
    moved = (gaussians.live & ~kept).at[targets].set(True, mode="drop")
    return (
        jax.tree.map(lambda old, *new: put(old, jnp.concatenate(new)), g, stayed, left),
        rows,
        moved,
    )
