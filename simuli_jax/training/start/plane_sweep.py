"""Depth for one image from its neighbours: a sweep over inverse ranges, then semi-global matching.

Neighbours come resampled on a stereographic chart, so nothing here knows a lens.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

LEVELS = 80
CELL = 2  # pixels; depth is found for each square of this side
# A difference counts up to a limit, so that a blocked view costs a fixed amount. The limit is this
# many grey levels, plus this many times the contrast around the pixel.
_NOISE, _CONTRASTS, _WINDOW = 0.03, 1.5, 5
_UNSEEN = 0.7  # the cost of a point that no neighbour shows
_SMALL_STEP, _LARGE_STEP = 0.08, 0.9
_HINT_WEIGHT, _FARTHER = 0.5, 0.8


def charted(directions: Float[np.ndarray, "*n 3"]) -> Float[np.ndarray, "*n 2"]:
    return directions[..., :2] / (1 + directions[..., 2:])


def uncharted(uv: Float[np.ndarray, "*n 2"]) -> Float[np.ndarray, "*n 3"]:
    squares = (uv**2).sum(-1, keepdims=True)
    return np.concatenate([2 * uv, 1 - squares], -1) / (1 + squares)


@jax.jit
def best_levels(
    grey: Float[Array, "height width"],
    directions: Float[Array, "views 3 height width"],
    origins: Float[Array, "views 3"],
    charts: Float[Array, "views rows columns"],
    chart_frame: Float[Array, "3"],
    inverse_ranges: Float[Array, " levels"],
    hints: Int[Array, "height/2 width/2"],
) -> Float[Array, "3 height/2 width/2"]:
    """Each cell's level, between whole numbers; how badly the views agree there, from 0 to 1; and
    how badly they agree at the best level that is much farther.

    `directions` and `origins` are the image's rays in each neighbour's axes. `chart_frame` is the
    chart's corner and its texel's side. `hints` are the levels that a LiDAR measured, or -1.
    """

    def blurred(values: Array) -> Array:
        window = (_WINDOW, _WINDOW)
        return jax.lax.reduce_window(values, 0.0, jax.lax.add, window, (1, 1), "SAME") / _WINDOW**2

    filled = jnp.nan_to_num(grey)
    limits = _NOISE + _CONTRASTS * blurred(jnp.abs(filled - blurred(filled)))

    def cost_at(inverse_range: Array) -> Array:
        total = count = jnp.zeros_like(grey)
        for rays, origin, chart in zip(directions, origins, charts, strict=True):
            arms = rays + inverse_range * origin[:, None, None]
            cost = _cost(_sampled(chart, chart_frame, arms) - grey, limits)
            total, count = total + jnp.nan_to_num(cost), count + ~jnp.isnan(cost)
        mean = (total + 0.1 * _UNSEEN) / (count + 0.1)
        return mean.reshape(len(mean) // CELL, CELL, -1, CELL).mean((1, 3))

    costs = jnp.moveaxis(jax.lax.map(cost_at, inverse_ranges), 0, -1)
    misses = jnp.minimum(jnp.abs(jnp.arange(LEVELS) - hints[..., None]) / 2, 1)
    hinted = costs + _HINT_WEIGHT * jnp.where(hints[..., None] >= 0, misses, 0)
    summed = _along(hinted) + _along(hinted.swapaxes(0, 1)).swapaxes(0, 1)
    best = summed.argmin(-1)
    three = jnp.clip(best[..., None] + jnp.arange(-1, 2), 0, LEVELS - 1)
    before, at, after = jnp.moveaxis(jnp.take_along_axis(summed, three, -1), -1, 0)
    shift = (before - after) / (2 * (before + after - 2 * at) + 1e-6)
    pooled = jax.lax.reduce_window(costs, 0.0, jax.lax.add, (3, 3, 1), (1, 1, 1), "SAME") / 9
    is_farther = jnp.arange(LEVELS) < _FARTHER * best[..., None] - 1
    cost = jnp.take_along_axis(pooled, best[..., None], -1)[..., 0]
    return jnp.stack([jnp.maximum(best + shift, 0), cost, jnp.where(is_farther, pooled, 1).min(-1)])


def _sampled(
    chart: Float[Array, "rows columns"],
    frame: Float[Array, "3"],
    arms: Float[Array, "3 height width"],
) -> Float[Array, "height width"]:
    x, y, z = arms
    scale = 1 / ((z + jnp.sqrt(x * x + y * y + z * z) + 1e-9) * frame[2])
    # The chart's border is NaN, so what falls outside it is unseen.
    column = jnp.clip(x * scale - frame[0] / frame[2] + 0.5, 0, chart.shape[1] - 1)
    row = jnp.clip(y * scale - frame[1] / frame[2] + 0.5, 0, chart.shape[0] - 1)
    texel = row.astype(jnp.int32) * chart.shape[1] + column.astype(jnp.int32)
    # The barrier keeps XLA from gathering again for each of the three uses.
    return jax.lax.optimization_barrier(chart.ravel().at[texel].get(mode="promise_in_bounds"))


def _cost(
    misses: Float[Array, "height width"], limits: Float[Array, "height width"]
) -> Float[Array, "height width"]:
    """Half for the difference, and half for its slope, which a change of exposure leaves alone."""
    padded = jnp.pad(misses, ((0, 1), (0, 1)))
    slopes = (jnp.abs(padded[1:, :-1] - misses) + jnp.abs(padded[:-1, 1:] - misses)) / 2
    return (jnp.minimum(jnp.abs(misses) / limits, 1) + jnp.minimum(slopes / limits, 1)) / 2


def _along(costs: Float[Array, "steps lines levels"]) -> Float[Array, "steps lines levels"]:
    """The least costs of paths that come down the first axis, plus those that come up it."""

    def step(before: Array, own: Array) -> tuple[Array, Array]:
        before = before - before.min(-1, keepdims=True)
        padded = jnp.pad(before, ((0, 0), (1, 1)), constant_values=jnp.inf)
        beside = jnp.minimum(padded[:, :-2], padded[:, 2:]) + _SMALL_STEP
        paths = own + jnp.minimum(jnp.minimum(before, beside), _LARGE_STEP)
        return paths, paths

    down, up = (jax.lax.scan(step, 0 * costs[0], costs, reverse=way)[1] for way in (False, True))
    return down + up
