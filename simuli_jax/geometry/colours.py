"""Images and Gaussians hold sRGB. Light adds and fades in linear units."""

from jaxtyping import Float

from simuli_jax.geometry.arrays import AnyArray, namespace


def linear(srgb: Float[AnyArray, "*n"]) -> Float[AnyArray, "*n"]:
    xp = namespace(srgb)
    curved = ((xp.maximum(srgb, 0.04045) + 0.055) / 1.055) ** 2.4
    return xp.where(srgb > 0.04045, curved, srgb / 12.92)


def encoded(light: Float[AnyArray, "*n"]) -> Float[AnyArray, "*n"]:
    """As sRGB, clipped to black and white."""
    xp = namespace(light)
    curved = 1.055 * xp.maximum(light, 0.0031308) ** (1 / 2.4) - 0.055
    return xp.clip(xp.where(light > 0.0031308, curved, 12.92 * light), 0, 1)
