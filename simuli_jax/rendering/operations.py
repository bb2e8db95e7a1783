"""The smaller kernels, which stand in for gathers and scatters that XLA is slow at on a CPU.

Each has a twin of the same name in `reference`.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import custom_vjp_primal_tree_values
from jaxtyping import Array, Bool, Float, Int
from scipy.ndimage import minimum_filter

from simuli_jax.rendering import backend, reference
from simuli_jax.rendering.types import View
from simuli_jax.scene.gaussians import Gaussians
from simuli_jax.sensors.rays import Rays

SSIM_WINDOW = 11


def add_sky(
    foreground: Float[Array, "rays 3"],
    texture: Float[Array, "size size 3"],
    directions: Float[Array, "rays 3"],
    times: Float[Array, " rays"],
    motion: Float[Array, "12"],
    clear: Float[Array, " rays"],
    open_sky: float = 0.0,
) -> Float[Array, "rays 3"]:
    """`motion` is world_from_sensor's rotation matrix, then the sensor's spin.

    The texture gets gradients only from rays that are clearer than `open_sky`.
    """
    sky = (texture, directions, times, motion, clear)
    return _add_sky(foreground, sky, np.array([open_sky], np.float32))


@backend.custom_vjp
def _add_sky(foreground: Array, sky: tuple[Array, ...], open_sky: Array) -> Array:
    return backend.call("add_sky", [foreground.shape], sky, foreground, aliases={5: 0})[0]


def _sky_forward(*primals: Any) -> tuple[Array, Any]:
    foreground, sky, open_sky = custom_vjp_primal_tree_values(primals)
    rays_vary = any(primal.perturbed for primal in primals[1][1:4])
    # Not in place, as compositing's backward pass needs the foreground.
    (colours,) = backend.call("add_sky", [foreground.shape], sky, foreground)
    return colours, (sky, open_sky, () if rays_vary else None)


def _sky_backward(saved: Any, cotangents: Array) -> tuple[Any, ...]:
    sky, open_sky, rays_vary = saved
    shapes, d_rays = [sky[4].shape, sky[0].shape], (None, None, None)
    d_clear, d_texture = backend.call("add_sky_backward", shapes, sky, open_sky, cotangents)
    if rays_vary is not None:
        # Training never asks for these, so JAX's own derivative is fast enough.
        d_rays = jax.vjp(reference.add_sky, cotangents, *sky)[1](cotangents)[2:5]
    return cotangents, (d_texture, *d_rays, d_clear), None


_add_sky.defvjp(_sky_forward, _sky_backward, symbolic_zeros=True)


def add_smoothing(
    gradient: Float[Array, "size size 3"],
    texture: Float[Array, "size size 3"],
    weight: Float[Array, "1"],
) -> Float[Array, "size size 3"]:
    """The gradient with that of the penalty on roughness added, in place under jit."""
    arguments = (texture, gradient, weight)
    return backend.call("add_smoothing", [texture.shape], arguments, aliases={1: 0})[0]


@backend.custom_vjp
def bend(
    lattices: Float[Array, "bodies 3 2 5 3"],
    means: Float[Array, "rows 3"],
    bodies: Int[Array, " rows"],
    scales: Float[Array, "bodies 3"],
) -> Float[Array, "rows 3"]:
    """`scales` is one over each lattice's extent, and zero for the background and what is rigid."""
    return backend.call("bend", [means.shape], means, bodies, scales, lattices)[0]


def _bend_backward(inputs: tuple[Array, ...], cotangents: Array) -> tuple[Array | None, ...]:
    lattices, *rows = inputs
    # The cotangents pass through unchanged. That orders this call before the updates in place of
    # them and of the means, which XLA would otherwise copy.
    shapes = [cotangents.shape, lattices.shape]
    d_means, d_lattices = backend.call("bend_backward", shapes, rows, cotangents, aliases={3: 0})
    return d_lattices, d_means, None, None


bend.defvjp(lambda *inputs: (bend(*inputs), inputs), _bend_backward)


def boxed_ids(
    rays: Rays,
    tags: Float[Array, " rays"],
    ranges: Float[Array, " rays"],
    view: View,
    sizes: Float[Array, "bodies 3"],
) -> Float[Array, " rays"]:
    arguments = jax.lax.stop_gradient((rays, tags, ranges, view.spin, view.rows(), sizes))
    return backend.call("boxed_ids", [tags.shape], arguments)[0]


@backend.custom_vjp
def slice_grid(
    cells: Float[Array, "rows columns levels 4 3"], colours: Float[Array, "height width 3"]
) -> Float[Array, "height width 3"]:
    return backend.call("slice_grid", [colours.shape], cells, colours)[0]


def _slice_backward(inputs: tuple[Array, Array], cotangents: Array) -> tuple[Array, ...]:
    shapes = [array.shape for array in inputs]
    return tuple(backend.call("slice_grid_backward", shapes, inputs, cotangents))


slice_grid.defvjp(lambda *inputs: (slice_grid(*inputs), inputs), _slice_backward)


def whole_windows(
    valid: Bool[np.ndarray, "height width"],
) -> Bool[np.ndarray, "height-10 width-10"]:
    half = SSIM_WINDOW // 2
    return minimum_filter(valid, SSIM_WINDOW)[half:-half, half:-half]


def mean_ssim(
    image: Float[Array, "height width 3"],
    target: Float[Array, "height width 3"],
    windows: Bool[Array, "height-10 width-10"],
) -> Float[Array, ""]:
    """The mean of `reference.ssim_map` over the chosen windows. `target` gets no gradient."""
    weights = jnp.pad(windows / jnp.maximum(3 * windows.sum(), 1), (0, SSIM_WINDOW - 1))
    weights = jnp.broadcast_to(weights[..., None].astype(jnp.float32), image.shape)
    return _weighted_ssim(image, jax.lax.stop_gradient(target), weights)


def _ssim_and_gradient(image: Array, target: Array, weights: Array) -> tuple[Array, Array]:
    scores, gradient = backend.call("ssim", [image.shape] * 2, image, target, weights)
    return scores.sum(), gradient


@backend.custom_vjp
def _weighted_ssim(image: Array, target: Array, weights: Array) -> Array:
    return _ssim_and_gradient(image, target, weights)[0]


_weighted_ssim.defvjp(_ssim_and_gradient, lambda gradient, scale: (scale * gradient, None, None))


def adam_rows(
    gradients: Float[Array, "rows *width"],
    values: Float[Array, "rows *width"],
    first: Float[Array, "rows *width"],
    second: Float[Array, "rows *width"],
    views: Float[Array, " rows"],
    row_rates: Float[Array, " rows"],
    column_rates: Float[Array, " width"],
) -> tuple[Array, ...]:
    """New values and moments, in place under jit. Rows with no views are not even read."""
    arguments = (gradients, values, first, second, views, row_rates, column_rates)
    shapes = [values.shape] * 3
    return tuple(backend.call("adam_rows", shapes, arguments, aliases={1: 0, 2: 1, 3: 2}))


def add_penalties(
    gradients: Gaussians,
    gaussians: Gaussians,
    anchors: Float[Array, "rows 3"],
    normals: Float[Array, "rows 3"],
    seen: Bool[Array, " rows"],
    weights: Float[Array, "5"],
) -> Gaussians:
    """The gradients with those of the penalties added, in place under jit."""
    names = ("means", "rotations", "log_scales", "opacity_logits")
    arrays = [getattr(record, name) for record in (gradients, gaussians) for name in names]
    arguments = (seen.astype(jnp.float32), arrays, anchors, normals, weights)
    shapes = [array.shape for array in arrays[:4]]
    sums = backend.call("add_penalties", shapes, arguments, aliases={i + 1: i for i in range(4)})
    return gradients.replace(**dict(zip(names, sums, strict=True)))
