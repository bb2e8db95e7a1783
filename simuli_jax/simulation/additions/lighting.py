"""How the recorded day lights an inserted actor, and the shadow that an actor casts."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.ndimage import map_coordinates
from jaxtyping import Array, Bool, Float, Int

from simuli_jax.geometry.arrays import dot, normalised
from simuli_jax.geometry.colours import encoded, linear
from simuli_jax.simulation.assets.asset import Surfels
from simuli_jax.simulation.recorded.daylight import Daylight, across

_ROAD_ALBEDO = 0.14  # worn asphalt's, by which the road's brightness tells the light's
_LIGHT = (0.3, 1.5)  # its bounds, as cameras expose for the whole street, and not for the road
_LOWEST_SUN = 0.45  # a sine. A camera's tone curve holds back what a lower sun does to a wall
_SIDE, _MARGIN = 64, 1.35  # of a shadow's map: its cells, and its extent over the box's diagonal
_BLURS = (0.7, 2.6)  # cells, for the sun and for the sky
_UNDER = 0.3  # how bright the road is where an actor hides all of the sky, in sRGB's terms
_ROUGH = 0.3  # metres over an actor's floor, up to which the scene is taken as that floor


def sunlight_at(daylight: Daylight, points: Float[Array, "n 3"]) -> Float[Array, " n"]:
    """The share of the sun that reaches the road under each."""
    places = ((points[:, :2] - daylight.corner) / daylight.cell).T
    look_up = jax.vmap(lambda plane: map_coordinates(plane, [*places], 1, mode="nearest"), 2, 1)
    return daylight.share_of_sun(look_up(daylight.road))


def lit(
    rows: Surfels,
    normals: Float[Array, "rows 3"],
    to_eye: Float[Array, "rows 3"],
    heights: Float[Array, " rows"],
    sunlight: Float[Array, " rows"],
    daylight: Daylight,
) -> Float[Array, "rows 3"]:
    """Their colours. Directions are along the world's axes, and heights are over the road."""
    sunlit, shaded, sky = map(linear, (daylight.sunlit, daylight.shaded, daylight.sky))
    gain = (sunlit.mean() / _ROAD_ALBEDO).clip(*_LIGHT) / sunlit.mean()
    # Half of the road's tint is taken as the light's, and half as its own.
    from_sky, from_sun = (gain * (own + own.mean()) / 2 for own in (shaded, sunlit - shaded))
    from_sun *= sunlight[:, None] / jnp.maximum(daylight.sun[2], _LOWEST_SUN)
    road = shaded + (sunlit - shaded) * sunlight[:, None]

    to_eye = normalised(to_eye)
    facing = dot(normals, to_eye)[:, None]
    normals, facing = normals * jnp.sign(facing), jnp.abs(facing)
    upward, openness = (1 + normals[:, 2:]) / 2, (0.55 + heights[:, None]).clip(0, 1)
    light = (upward * from_sky + (1 - upward) * 1.5 * road) * openness
    light += from_sun * dot(normals, daylight.sun)[:, None].clip(0)

    # Lacquer mirrors the road below the horizon, then a dark band of trees and walls, then the sky.
    mirrored = 2 * facing * normals - to_eye
    rise = mirrored[:, 2:]
    around = road * (1 - 0.6 * (10 * rise + 1).clip(0, 1))
    around += (sky - around) * (5 * rise - 0.6).clip(0, 1)
    glint = 0.6 * from_sun * dot(mirrored, daylight.sun)[:, None].clip(0) ** 64
    fresnel = rows.glosses[:, None] * (0.06 + 0.6 * (1 - facing) ** 5)
    total = (1 - fresnel) * rows.albedos * light + fresnel * around + rows.glosses[:, None] * glint
    return encoded(total * (1 + total**4) ** -0.25)  # highlights roll off, as a camera's do


class Casters(NamedTuple):
    """In the world. Only slots 1 to `last` are looked at."""

    outlines: Float[Array, "slots points 3"]
    middles: Float[Array, "slots 3"]
    ups: Float[Array, "slots 3"]
    sizes: Float[Array, "slots 3"]
    bodies: Int[Array, " slots"]
    present: Bool[Array, " slots"]
    last: Int[Array, ""]


def shadows(
    points: Float[Array, "n 3"],
    bodies: Int[Array, " n"],
    eye: Float[Array, "3"],
    casters: Casters,
    sun: Float[Array, "3"],
) -> tuple[Float[Array, " n"], Float[Array, " n"]]:
    """The shares of the sun and of the sky that are left to each point. No actor shades itself."""
    casters, points, eye, sun = jax.lax.stop_gradient((casters, points, eye, sun))
    x, y, z = (points - eye).T

    def shaded(slot: Array, light: tuple[Array, Array]) -> tuple[Array, Array]:
        outline, middle, up, size, owner, is_present = (rows[slot] for rows in casters[:-1])
        outline, reach = outline - middle, jnp.linalg.norm(size) / 2
        # A camera set's road has rough ranges, which would tear a shadow. So it falls on the floor.
        depth, drops = (eye - middle) @ up + size[2] / 2, -(x * up[0] + y * up[1] + z * up[2])
        is_floor = (drops > depth - _ROUGH) & (drops > 1e-3) & (depth > 0)
        share = jnp.where(is_floor, depth / jnp.maximum(drops, 1e-3), 1)

        def along(axis: Array) -> Array:
            return share * (x * axis[0] + y * axis[1] + z * axis[2]) + (eye - middle) @ axis

        def hidden(direction: Array, blur: float) -> Array:
            axes = across(direction) * _SIDE / (2 * _MARGIN * reach)
            cells = jnp.round(outline @ axes.T + _SIDE / 2).astype(jnp.int32).T
            covered = jnp.zeros((_SIDE, _SIDE)).at[cells[0], cells[1]].set(1, mode="drop")
            places = [along(axis) + _SIDE / 2 for axis in axes]
            found = map_coordinates(_blurring(blur) @ covered @ _blurring(blur), places, 1)
            return jnp.minimum(1.1 * found, 1) * (bodies != owner) * is_present

        is_behind = along(sun) < (outline @ sun).max()
        return (
            light[0] * (1 - hidden(sun, _BLURS[0]) * is_behind),
            light[1] * (1 - hidden(up, _BLURS[1]) * is_floor),
        )

    return jax.lax.fori_loop(1, casters.last + 1, shaded, (jnp.ones_like(x), jnp.ones_like(x)))


def _blurring(deviation: float) -> Float[np.ndarray, "side side"]:
    weights = np.exp(-(((np.arange(_SIDE)[:, None] - np.arange(_SIDE)) / deviation) ** 2) / 2)
    return (weights * (weights > 1e-3) / weights[_SIDE // 2].sum()).astype(np.float32)


def darkened(
    colours: Float[Array, "*n 3"],
    sun: Float[Array, "*n"],
    sky: Float[Array, "*n"],
    daylight: Daylight,
) -> Float[Array, "*n 3"]:
    """As deep as the scene's own shadows. What lies in one of those has no sun to lose."""
    lost = (1 - sun) * daylight.share_of_sun(colours)
    kept = 1 - lost[..., None] * (1 - daylight.shaded / daylight.sunlit)
    return colours * kept * (_UNDER + (1 - _UNDER) * sky)[..., None]
