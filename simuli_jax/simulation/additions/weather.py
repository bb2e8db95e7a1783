"""Fog and rain. Both come down to how fast the air takes light from a ray, for either sensor."""

import dataclasses
import functools
import math

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from simuli_jax.errors import SimuliError
from simuli_jax.geometry.colours import encoded, linear
from simuli_jax.sensors.seeds import require_seed
from simuli_jax.simulation.additions.arrays import Arrays, rays_of
from simuli_jax.simulation.recorded.daylight import Daylight
from simuli_jax.simulation.sensing import Job

_CONTRAST = 0.05  # that of a black target at the meteorological visibility
_SKY_METRES, _HORIZON = 3000.0, 0.03  # of weather, before the sky; the rise from which there is sky
# Marshall and Palmer's drops: so many a cubic metre and millimetre, falling off with their
# diameter by 4.1 R^-0.21 a millimetre. Each takes twice its cross-section from a ray.
_DROPS, _FALL_OFF, _FALL_OFF_POWER = 8000.0, 4.1, -0.21
# A LiDAR just sees a target of this intensity at its greatest range.
_RATED_INTENSITY, USUAL_RANGE = 0.1, 100.0
_AIR_INTENSITY, _BLIND_METRES = 1e-4, 1.0  # of an echo from the air; the nearest that is heard
# Near drops are streaks. By layer: its metres away; their width and length as shares of the
# image's width; and their opacity.
_STREAKS = ((1.5, 1 / 600, 1 / 18, 0.16), (4.0, 1 / 1200, 1 / 45, 0.2))


@dataclasses.dataclass(frozen=True)
class Weather:
    visibility: float = math.inf  # metres, in fog
    rain: float = 0.0  # millimetres an hour
    seed: int = 0

    def __post_init__(self) -> None:
        if not self.visibility >= 1:
            raise SimuliError(f"visibility is in metres, from 1 up, and not {self.visibility}")
        if not 0 <= self.rain <= 500:
            raise SimuliError(f"rain is in millimetres an hour, from 0 to 500, and not {self.rain}")
        require_seed(self.seed)

    def __bool__(self) -> bool:
        return self.extinction > 0

    @property
    def extinction(self) -> float:
        """The share of a ray's light that a metre of air takes."""
        fog = -math.log(_CONTRAST) / self.visibility
        return fog + (math.pi * _DROPS * 1e-6 / self._fall_off**3 if self.rain else 0)

    @property
    def large_drops(self) -> float:
        """Of over a millimetre, in a cubic metre."""
        return _DROPS / self._fall_off * math.exp(-self._fall_off) if self.rain else 0.0

    @property
    def _fall_off(self) -> float:
        return _FALL_OFF * self.rain**_FALL_OFF_POWER


def airlight(daylight: Daylight) -> Float[Array, "3"]:
    """The fog's own light, linear: as bright as the sky, and nearly grey."""
    sky = linear(jnp.asarray(daylight.sky))
    return (0.15 * sky / (sky.mean() + 1e-6) + 0.85) * jnp.minimum(sky.mean(), 0.7)


@functools.partial(jax.jit, static_argnames="rains")
def veiled(
    arrays: Arrays,
    job: Job,
    extinction: Array,
    drops: Array,
    clearance: Array,
    daylight: Daylight,
    key: Array,
    rains: bool,
) -> Arrays:
    """A camera's frame, by Koschmieder's law. Its ranges and ids stay those of clear air.

    `clearance` is the height of the vehicle's frame over the road.
    """
    colours, ranges, ids = arrays
    # Through a hole in the road a camera shows the sky's texture, which has learned the road.
    falls = -job.mount.rotate(rays_of(job, ranges.shape).directions)[..., 2]
    to_road = jnp.maximum(job.mount.position[2] + clearance, 0.1) / jnp.maximum(falls, 1e-6)
    metres = jnp.where(ranges > 0, ranges, jnp.minimum(to_road, _SKY_METRES))
    clear = jnp.exp(-extinction * metres)
    is_sky = daylight.likeness_to_sky(colours) * (-falls / _HORIZON).clip(0, 1) * (ids == 0)
    clear += is_sky * (jnp.exp(-extinction * _SKY_METRES) - clear)
    for layer, (away, width, length, opacity) in enumerate(_STREAKS if rains else ()):
        streaks = _streaks(
            ranges.shape, width, length, drops * away, jax.random.fold_in(key, layer)
        )
        clear *= 1 - opacity * streaks * (metres > away)
    air = airlight(daylight)
    return encoded(air + (linear(colours) - air) * clear[..., None]), ranges, ids


def _streaks(
    shape: tuple[int, ...], width: float, length: float, drops: Array, key: Array
) -> Float[Array, "height width"]:
    """From 0 to 1. The image is cut into slanting columns, and those into places for one each."""
    wide, long = max(1.0, width * shape[1]), max(2.0, length * shape[1])
    y, x = jnp.indices(shape, jnp.float32)
    across = (x + 0.08 * y) / wide
    columns = int((shape[1] + 0.08 * shape[0]) / wide) + 1
    chances = jax.random.uniform(key, (int(shape[0] / long) + 3, columns))
    along = y / long + chances[-1, across.astype(int)]
    is_there = chances[along.astype(int), across.astype(int)] < 4e-5 * drops
    return is_there * 4 * (along % 1) * (1 - along % 1) * min(1.0, width * shape[1]) ** 0.5


@jax.jit
def scattered(
    arrays: Arrays, job: Job, extinction: Array, reach: Array, key: Array
) -> tuple[Arrays, Bool[Array, "beams columns"]]:
    """A LiDAR's frame, and which of its returns are from the air. `reach` is its rated range.

    An echo weakens on both ways, and is lost below what the LiDAR can hear. Each ray also meets a
    drop or a thick patch of fog after a random free path, and the stronger echo is kept.
    """
    ranges, intensities, ids = arrays
    free, speckle, fading = jax.random.exponential(key, (3, *ranges.shape))

    def loudness(intensity: Array, metres: Array) -> Array:
        return intensity / _RATED_INTENSITY * (reach / jnp.maximum(metres, _BLIND_METRES)) ** 2

    clear = jnp.exp(-2 * extinction * ranges)
    # What returned in clear air was loud enough then, whatever its intensity says.
    echo = (
        (1 + loudness(jnp.maximum(intensities, 0.02), ranges))
        * clear
        * fading ** (0.3 - 0.3 * clear)
    )
    is_heard = (ranges > 0) & (echo >= 1)
    metres = _BLIND_METRES + free / extinction
    faint = _AIR_INTENSITY * speckle * jnp.exp(-2 * extinction * metres)
    in_air = loudness(faint, metres) > jnp.where(is_heard, echo, 1)
    in_air &= ((ranges == 0) | (metres < ranges)) & rays_of(job, ranges.shape).distinct
    kept = is_heard & ~in_air
    return (
        jnp.where(in_air, metres, ranges * kept),
        jnp.where(in_air, faint, intensities * clear * kept),
        ids * kept,
    ), in_air
