"""What sets a real camera's image apart from an exact one. It adds to what the recording had."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from simuli_jax.errors import SimuliError
from simuli_jax.geometry.colours import encoded, linear
from simuli_jax.sensors.seeds import require_seed

_TAPS = 9  # along a pixel's path, while the shutter is open
_BOUNDS = {
    "exposure": (-10, 10, "in stops"),
    "shot_noise": (0, 1, "a share of white"),
    "read_noise": (0, 1, "a share of white"),
    "motion_blur": (0, 0.2, "in seconds"),
    "vignetting": (0, 1, "a share"),
}


@dataclasses.dataclass(frozen=True)
class CameraFlaws:
    exposure: float = 0.0  # stops
    # Deviations, in linear light: at white, which is one over the root of a full well; at black.
    shot_noise: float = 0.0
    read_noise: float = 0.0
    motion_blur: float = 0.0  # the seconds for which each line is exposed
    vignetting: float = 0.0  # the share of the light that the corners lose
    seed: int = 0

    def __post_init__(self) -> None:
        for name, (low, high, unit) in _BOUNDS.items():
            if not low <= (value := getattr(self, name)) <= high:
                raise SimuliError(f"{name} is {unit}, from {low} to {high}, and not {value}")
        require_seed(self.seed)

    def __bool__(self) -> bool:
        return any(getattr(self, name) for name in _BOUNDS)

    def measured(
        self,
        colours: Float[Array, "height width 3"],
        speeds: Float[Array, "height width 2"] | None,
        key: Array,
    ) -> Float[Array, "height width 3"]:
        """`speeds` are in pixels a second, and only motion blur needs them."""
        numbers = np.array([getattr(self, name) for name in _BOUNDS], np.float32)
        return _measured(colours, speeds, numbers, key if numbers[1:3].any() else None)


@jax.jit
def _measured(colours: Array, speeds: Array | None, numbers: Array, key: Array | None) -> Array:
    stops, shot, read, seconds, vignetting = numbers
    light, (height, width) = linear(colours), colours.shape[:2]
    y, x = jnp.indices((height, width), jnp.float32)
    if speeds is not None:
        light = _smeared(light, x, y, speeds * seconds)
    outward = ((2 * x + 1 - width) ** 2 + (2 * y + 1 - height) ** 2) / (width**2 + height**2)
    light *= (2**stops * (1 - vignetting * outward))[..., None]
    if key is not None:
        deviations = jnp.sqrt(shot**2 * jax.lax.stop_gradient(light) + read**2)
        light += deviations * jax.random.normal(key, light.shape)
    return encoded(light)


def _smeared(light: Array, x: Array, y: Array, travel: Array) -> Array:
    height, width = x.shape

    def added(total: Array, share: Array) -> tuple[Array, None]:
        rows = jnp.round(y + share * travel[..., 1]).clip(0, height - 1).astype(jnp.int32)
        columns = jnp.round(x + share * travel[..., 0]).clip(0, width - 1).astype(jnp.int32)
        return total + light[rows, columns], None

    shares = (jnp.arange(_TAPS) + 0.5) / _TAPS - 0.5
    return jax.lax.scan(added, jnp.zeros_like(light), shares)[0] / _TAPS
