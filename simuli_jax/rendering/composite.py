"""The one differentiable renderer: Gaussians and rays in; features, range and opacity out."""

import os
import re
from typing import Any

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero, custom_vjp_primal_tree_values
from jaxtyping import Array, Float

from simuli_jax.errors import SimuliError
from simuli_jax.geometry.rotations import turn
from simuli_jax.rendering import backend
from simuli_jax.rendering.types import Sums, View
from simuli_jax.scene.gaussians import FINE, CutOffs, Gaussians
from simuli_jax.sensors.rays import Rays, Scan, Tiling, cycled

# The pairs of a Gaussian and a tile that a GPU keeps for the backward pass. More are only slower.
KEPT_PAIRS_A_ROW, KEPT_PAIRS_A_RAY = 48, 32


def composite(
    gaussians: Gaussians,
    view: View,
    scan: Scan,
    *,
    tags: Float[Array, " rows"] | None = None,
    feature_floor: float = -jnp.inf,
    pick_bodies: bool = False,
    aim_slack: Float[Array, ""] | float = 0.0,
    cut_offs: CutOffs = FINE,
    order_from: Float[Array, "3"] | None = None,
) -> Sums:
    """Equals `reference.composite`. Gradients reach the Gaussians, tags, view and rays.

    `tags` is a fourth channel. The gradient of zero tags says how much of a per-ray quantity, such
    as the error, each Gaussian is answerable for. With `pick_bodies` that channel gives the tag
    at the median range instead, which by default is the body. `aim_slack` is how far, in radians,
    the rays may point from those that were tiled. Gaussians are drawn nearest first, as seen from
    the sensor or from the point `order_from` in its frame.
    """
    options = (tags, feature_floor, pick_bodies, aim_slack, cut_offs, order_from)
    sums = _composite(*_inputs(gaussians, view, scan, *options))
    return sums.replace(tags=jax.lax.stop_gradient(sums.tags)) if pick_bodies else sums


def kernel_frame(
    gaussians: Gaussians, view: View, scan: Scan, feature_floor: float, cut_offs: CutOffs
) -> tuple[Any, ...]:
    """What `composite` gives its kernel with `pick_bodies`, for another kernel that does more."""
    return _frame(*_inputs(gaussians, view, scan, None, feature_floor, True, 0.0, cut_offs, None))


def _inputs(
    gaussians: Gaussians,
    view: View,
    scan: Scan,
    tags: Array | None,
    feature_floor: float,
    pick_bodies: bool,
    aim_slack: Array | float,
    cut_offs: CutOffs,
    order_from: Array | None,
) -> tuple[Any, ...]:
    if tags is None:
        tags = (gaussians.bodies * pick_bodies).astype(jnp.float32)
    order_from = jnp.zeros(3, jnp.float32) if order_from is None else order_from
    if scan.is_cycled:
        order_from = cycled(order_from)
        view = jax.tree.map(lambda array: cycled(array, min(1, array.ndim - 1)), view)
        rays = scan.rays
        scan = scan.replace(rays=Rays(cycled(rays.origins), cycled(rays.directions), rays.times))
    bodies = view.rows()
    g = gaussians
    arrays = (g.means, g.rotations, g.log_scales, g.opacity_logits, g.harmonics, tags, bodies)
    settings = (feature_floor, pick_bodies, aim_slack, cut_offs.alpha, cut_offs.transmittance)
    constants = jax.lax.stop_gradient(
        jnp.stack([scan.blur, *map(jnp.float32, (*settings, *order_from))])
    )
    return arrays, g.bodies, scan.rays, view.spin, constants, scan.tiling


def _frame(
    arrays: tuple[Array, ...],
    body_of: Array,
    rays: Rays,
    spin: Array,
    constants: Array,
    tiling: Tiling,
) -> tuple[Any, ...]:
    """In the order of `read_frame` in xla_ffi/handlers.h."""
    return arrays, body_of, rays, jnp.concatenate([spin, constants]), tiling


def _result_shapes(rays: Rays) -> list[tuple[int, ...]]:
    return [(rays.times.size, 3), *[(rays.times.size,)] * 4]


def _ticket_size(rows: int, rays: int, tiling: Tiling) -> int:
    """In words, as `Ticket` in xla_ffi/core/frame.h. On a GPU it holds each tile's list."""
    if not backend.is_cuda():
        return 2
    columns, ends = tiling.first_packet.shape
    tiles = columns * (ends - 1)
    usual = KEPT_PAIRS_A_ROW * rows + KEPT_PAIRS_A_RAY * rays
    return 2 * tiles + int(min(rows * tiles, _kept_share() * usual, 1 << 30))


def _kept_share() -> float:
    text = os.environ.get("SIMULI_KEPT_PAIRS", "").strip() or "1"
    if not re.fullmatch(r"\d*\.?\d+", text):
        raise SimuliError(f"SIMULI_KEPT_PAIRS is {text!r}, and must be a number like 2 or 0.5")
    return float(text)


@backend.custom_vjp
def _composite(*inputs: Any) -> Sums:
    return Sums(*backend.call("composite", _result_shapes(inputs[2]), _frame(*inputs)))


def _forward(*primals: Any) -> tuple[Sums, Any]:
    inputs = custom_vjp_primal_tree_values(primals)
    _, body_of, rays, _, _, tiling = inputs
    room = jax.ShapeDtypeStruct((_ticket_size(len(body_of), rays.times.size, tiling),), jnp.int32)
    *arrays, ticket = backend.call("composite", [*_result_shapes(rays), room], _frame(*inputs))
    # The rays' gradients cost extra, so note whether anything needs them. None is static.
    rays_vary = any(leaf.perturbed for leaf in jax.tree.leaves(primals[2:4]))
    return Sums(*arrays), (inputs, Sums(*arrays), ticket, () if rays_vary else None)


def _backward(saved: Any, cotangents: Sums) -> tuple[Any, ...]:
    inputs, sums, ticket, rays_vary = saved
    arrays, _, rays, spin, _, _ = inputs
    cotangents = jax.tree.map(
        lambda c: jnp.zeros(c.shape, c.dtype) if isinstance(c, SymbolicZero) else c, cotangents
    )
    wanted = jax.tree.leaves(arrays if rays_vary is None else (arrays, rays))
    gradients = backend.call(
        "composite_backward", [w.shape for w in wanted], _frame(*inputs), sums, cotangents, ticket
    )
    d_rays = d_spin = None
    if rays_vary is not None:
        d_rays, d_spin = jax.vjp(turned, rays, spin)[1](Rays(*gradients[len(arrays) :]))
    return tuple(gradients[: len(arrays)]), None, d_rays, d_spin, None, None


_composite.defvjp(_forward, _backward, symbolic_zeros=True)


def turned(rays: Rays, spin: Float[Array, "3"]) -> Rays:
    """The rays in the sensor's frame at time zero, less the sensor's own travel."""
    rotation = spin * rays.times[..., None]
    return Rays(turn(rays.origins, rotation), turn(rays.directions, rotation), rays.times)
