"""Each kernel's twin in plain JAX. These define the right answer, for checks and tests."""

from typing import Any

import jax
import jax.numpy as jnp
from jax.scipy.ndimage import map_coordinates
from jaxtyping import Array, Bool, Float, Int

from simuli_jax.geometry import harmonics, rotations
from simuli_jax.geometry.arrays import normalised
from simuli_jax.rendering import types
from simuli_jax.rendering.types import Finish, Sums, View
from simuli_jax.scene.gaussians import FINE, CutOffs, Gaussians
from simuli_jax.sensors.rays import Rays, Scan


def composite(
    gaussians: Gaussians,
    view: View,
    scan: Scan,
    *,
    tags: Float[Array, " rows"] | None = None,
    feature_floor: float = -jnp.inf,
    pick_bodies: bool = False,
    cut_offs: CutOffs = FINE,
    order_from: Float[Array, "3"] | float = 0.0,
    met: Bool[Array, "rays rows"] | bool = True,
    leeway: float = 0.0,
) -> Sums:
    """Meets every ray with every Gaussian, nearest centre first.

    `met` leaves out pairs. `leeway` moves every cut-off by that share, which shows the rays that
    sit on one.
    """
    g, rays = gaussians, scan.rays
    drawn = (g.bodies >= 0) & (g.bodies < len(view.positions))
    drawn &= jnp.isfinite(view.positions[g.bodies]).all(-1)
    sensor_from_body = view.rotations[g.bodies]
    arms = jnp.einsum("nij,nj->ni", sensor_from_body, g.means)
    centres = arms + jnp.where(drawn[:, None], view.positions[g.bodies], 1.0)
    velocities = view.velocities[g.bodies] + jnp.cross(view.angular_velocities[g.bodies], arms)
    distances = jnp.linalg.norm(centres, axis=-1)

    axes = sensor_from_body @ rotations.as_matrix(normalised(g.rotations))
    scales = jnp.exp(jnp.clip(g.log_scales, -types.MAX_LOG_SCALE, types.MAX_LOG_SCALE))
    scales = jnp.sqrt(scales**2 + (scan.blur * distances[:, None]) ** 2)
    whiten = jnp.swapaxes(axes, 1, 2) / scales[..., None]

    sight = jnp.einsum("nji,nj->ni", sensor_from_body, centres) / distances[:, None]
    basis = harmonics.basis(sight)[:, : g.harmonics.shape[1]]
    features = jnp.maximum(0.5 + jnp.einsum("nk,nkc->nc", basis, g.harmonics), feature_floor)

    # Axes from here on: ray, Gaussian.
    turn = view.spin * rays.times[:, None]
    origins, directions = rotations.turn(rays.origins, turn), rotations.turn(rays.directions, turn)
    offsets = origins[:, None] - centres - rays.times[:, None, None] * velocities
    a = jnp.einsum("nij,rnj->rni", whiten, offsets)
    b = jnp.einsum("nij,rj->rni", whiten, directions)
    ranges = -jnp.sum(a * b, -1) / jnp.sum(b * b, -1)
    distances_squared = jnp.sum(jnp.cross(a, b) ** 2, -1) / jnp.sum(b * b, -1)
    alphas = jax.nn.sigmoid(g.opacity_logits) * jnp.exp(-distances_squared / 2)

    stricter = 1 + leeway
    counts = met & drawn & (alphas >= cut_offs.alpha * stricter) & (ranges > types.NEAR * stricter)
    counts &= distances_squared <= types.MAX_DISTANCE_SQUARED / stricter
    alphas = jnp.where(counts, jnp.minimum(alphas, types.MAX_ALPHA * (1 + leeway / 100)), 0)

    order = jnp.argsort(jnp.linalg.norm(centres - order_from, axis=-1), stable=True)
    alphas, ranges = alphas[:, order], ranges[:, order]
    after = jnp.exp(jnp.cumsum(jnp.log1p(-alphas), axis=1))
    before = jnp.concatenate([jnp.ones((len(after), 1)), after], axis=1)[:, :-1]
    weights = jnp.where(before > cut_offs.transmittance * stricter, alphas * before, 0)
    is_median = (before > stricter / 2) & (after <= stricter / 2)
    tags = jnp.asarray(1.0 * g.bodies * pick_bodies) if tags is None else tags
    return Sums(
        features=weights @ features[order],
        tags=(is_median if pick_bodies else weights) @ tags[order],
        ranges=jnp.sum(weights * ranges, axis=1),
        opacities=jnp.sum(weights, axis=1),
        median_ranges=jnp.sum(is_median * ranges, axis=1),
    )


def add_sky(
    foreground: Float[Array, "rays 3"],
    texture: Float[Array, "size size 3"],
    directions: Float[Array, "rays 3"],
    times: Float[Array, " rays"],
    motion: Float[Array, "12"],
    clear: Float[Array, " rays"],
) -> Float[Array, "rays 3"]:
    """The texture is stereographic about the zenith, out to 1.25 times the horizon's radius."""
    turned = rotations.turn(directions, motion[9:] * times[:, None])
    x, y, z = jnp.matmul(motion[:9].reshape(3, 3), turned.T, precision="highest")
    half = (len(texture) - 1) / 2
    scale = half / jnp.maximum(1.25 * (1 + z), jnp.sqrt(x * x + y * y + 1e-12))
    texels = [y * scale + half, x * scale + half]
    colours = [map_coordinates(texture[..., c], texels, 1, mode="nearest") for c in range(3)]
    return foreground + jnp.where(clear[:, None] > 0, clear[:, None] * jnp.stack(colours, -1), 0)


def add_smoothing(
    gradient: Float[Array, "size size 3"],
    texture: Float[Array, "size size 3"],
    weight: Float[Array, "1"],
) -> Float[Array, "size size 3"]:
    """The penalty is the mean squared difference of neighbours down, plus that across."""

    def roughness(t: Array) -> Float[Array, ""]:
        return jnp.mean(jnp.diff(t, axis=0) ** 2) + jnp.mean(jnp.diff(t, axis=1) ** 2)

    return gradient + weight * jax.grad(roughness)(texture)


def bend(
    lattices: Float[Array, "bodies 3 2 5 3"],
    means: Float[Array, "rows 3"],
    bodies: Int[Array, " rows"],
    scales: Float[Array, "bodies 3"],
) -> Float[Array, "rows 3"]:
    """Each mean, plus its body's offsets blended at its place. The place gets no gradient."""
    bends = (bodies > 0) & (bodies < len(scales)) & (scales[bodies, 0] > 0)
    shares = jnp.clip(jax.lax.stop_gradient(means * scales[bodies]) + 0.5, 0, 1)
    place = [bodies, *(shares * (jnp.array(lattices.shape[1:4]) - 1)).T]
    offsets = [map_coordinates(lattices[..., c], place, 1, mode="nearest") for c in range(3)]
    return means + bends[:, None] * jnp.stack(offsets, axis=-1)


def boxed_ids(
    rays: Rays,
    tags: Float[Array, " rays"],
    ranges: Float[Array, " rays"],
    view: View,
    sizes: Float[Array, "bodies 3"],
) -> Float[Array, " rays"]:
    """Each ray's body, where the ray meets it in its box. Its shadow on the road gets zero."""
    body, times = tags.astype(jnp.int32), rays.times[:, None]
    half, back = sizes[body] / 2, -view.angular_velocities[body] * times
    origins, directions = (
        rotations.turn(v, view.spin * times) for v in (rays.origins, rays.directions)
    )
    starts, directions = (
        jnp.einsum("rji,rj->ri", view.rotations[body], rotations.turn(vectors, back))
        for vectors in (origins - view.positions[body] - view.velocities[body] * times, directions)
    )
    middles, reaches = -starts / directions, half / jnp.abs(directions)
    enters, leaves = jnp.maximum((middles - reaches).max(-1), 0), (middles + reaches).min(-1)
    is_own = (ranges > enters - types.ALONG_RAY) & (ranges < leaves + types.ALONG_RAY)
    heights = (starts + directions * ranges[:, None] + half)[:, 2]
    is_own &= (enters < leaves) & (heights > jnp.minimum(types.ON_ROAD, half[:, 2] / 2))
    return jnp.where(is_own & (body < len(sizes)) & (ranges > 0), tags, 0)


def slice_grid(
    cells: Float[Array, "rows columns levels 4 3"], colours: Float[Array, "height width 3"]
) -> Float[Array, "height width 3"]:
    """Each pixel's colour, with a 1 appended, times the map found at its place and brightness."""
    (rows, columns, levels), (height, width) = cells.shape[:3], colours.shape[:2]
    y, x = jnp.indices((height, width)) + 0.5
    luma = jnp.clip(colours @ jnp.array([0.299, 0.587, 0.114]), 0, 1)
    place = [y * (rows - 1) / height, x * (columns - 1) / width, luma * (levels - 1)]
    sample = jax.vmap(lambda grid: map_coordinates(grid, place, 1, mode="nearest"), 3, 2)
    maps = sample(cells.reshape(rows, columns, levels, 12)).reshape(height, width, 4, 3)
    return jnp.einsum("hwi,hwic->hwc", colours, maps[:, :, :3]) + maps[:, :, 3]


def photo(
    gaussians: Gaussians, view: View, scan: Scan, cut_offs: CutOffs, finish: Finish
) -> tuple[Float[Array, "rays 3"], Float[Array, " rays"], Float[Array, " rays"]]:
    """A camera's colours, ranges and actor ids."""
    sums = composite(gaussians, view, scan, feature_floor=0, pick_bodies=True, cut_offs=cut_offs)
    rays, clear = scan.rays, 1 - sums.opacities
    clear *= clear > cut_offs.transmittance
    texture, motion = map(jnp.asarray, finish[:2])
    colours = add_sky(sums.features, texture, rays.directions, rays.times, motion, clear)
    if finish.cells is not None:
        colours = slice_grid(jnp.asarray(finish.cells), colours.reshape(*scan.shape, 3))
    ids = boxed_ids(rays, sums.tags, sums.median_ranges, view, jnp.asarray(finish.sizes))
    return colours.reshape(-1, 3).clip(0, 1), sums.median_ranges, ids


def ssim_map(
    image: Float[Array, "height width 3"], target: Float[Array, "height width 3"]
) -> Float[Array, "height-10 width-10 3"]:
    """Wang et al. (2004), over every whole 11 × 11 window."""
    taps = jax.nn.softmax(-(jnp.arange(-5.0, 6.0) ** 2) / (2 * 1.5**2))

    def mean(values: Array) -> Array:
        down: Any = sum(tap * values[k : len(values) - 10 + k] for k, tap in enumerate(taps))
        across: Any = sum(tap * down[:, k : values.shape[1] - 10 + k] for k, tap in enumerate(taps))
        return across

    x, y = mean(image), mean(target)
    spread = mean(image**2 + target**2) - x**2 - y**2
    covariance = mean(image * target) - x * y
    light = (2 * x * y + 0.01**2) / (x**2 + y**2 + 0.01**2)
    return light * (2 * covariance + 0.03**2) / (spread + 0.03**2)


def adam_rows(
    gradients: Float[Array, "rows *width"],
    values: Float[Array, "rows *width"],
    first: Float[Array, "rows *width"],
    second: Float[Array, "rows *width"],
    views: Float[Array, " rows"],
    row_rates: Float[Array, " rows"],
    column_rates: Float[Array, " width"],
) -> tuple[Array, Array, Array]:
    """Adam with decays of 0.9 and 0.99, for which the two bias corrections nearly cancel.

    A row that several frames saw moves as that many steps would, by the rule of Zhao et al. (2024):
    the decays to the power of their number, and the rate times its root.
    """
    views, row_rates = (a.reshape(-1, *[1] * (values.ndim - 1)) for a in (views, row_rates))
    first += (1 - 0.9**views) * (gradients - first)
    second += (1 - 0.99**views) * (gradients**2 - second)
    rates = jnp.sqrt(views) * row_rates * column_rates.reshape(values.shape[1:])
    return values - rates * first / (jnp.sqrt(second) + 1e-15), first, second


def add_penalties(
    gradients: Gaussians,
    gaussians: Gaussians,
    anchors: Float[Array, "rows 3"],
    normals: Float[Array, "rows 3"],
    seen: Bool[Array, " rows"],
    weights: Float[Array, "5"],
) -> Gaussians:
    """The weights are of scale, opacity, entropy, anchor and surface. NaN stands for no anchor."""

    def length(vectors: Array) -> Array:
        return jnp.sqrt(jnp.sum(vectors**2, axis=-1) + 1e-8)

    def penalty(g: Gaussians) -> Float[Array, ""]:
        opacities = jax.nn.sigmoid(g.opacity_logits)
        entropies = jax.nn.softplus(g.opacity_logits) - g.opacity_logits * opacities
        away, held = g.means - jnp.nan_to_num(anchors), jnp.isfinite(anchors).all(-1)
        along = rotations.rotate(rotations.conjugate(normalised(g.rotations)), normals)
        heights = jnp.sum(away * normals, axis=-1, keepdims=True)
        off_surface = length(heights) + length(jnp.exp(g.log_scales) * along)
        sizes = jnp.exp(g.log_scales).mean(-1)
        terms = jnp.stack(
            [sizes, opacities, entropies, held * length(away), held * off_surface], -1
        )
        return jnp.sum(seen[:, None] * terms * weights)

    return jax.tree.map(jnp.add, gradients, jax.grad(penalty)(gaussians.replace(bodies=None)))
