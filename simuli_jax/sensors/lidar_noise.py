"""What sets a real LiDAR's ranges apart from exact ones."""

import dataclasses
import math

import jax
import numpy as np
from jaxtyping import Array, Float

from simuli_jax.errors import SimuliError
from simuli_jax.sensors.seeds import require_seed


@dataclasses.dataclass(frozen=True)
class LidarNoise:
    min_range: float = 0.0
    max_range: float = math.inf
    range_noise: float = 0.0  # the standard deviation, in metres
    drop_rate: float = 0.0  # the share of returns that are lost at random
    seed: int = 0

    def __post_init__(self) -> None:
        if not 0 <= self.min_range < self.max_range:
            raise SimuliError("min_range must be 0 or more, and below max_range")
        if not 0 <= self.range_noise < math.inf:
            raise SimuliError("range_noise is in metres, and must be 0 or more")
        if not 0 <= self.drop_rate <= 1:
            raise SimuliError("drop_rate is a share, and must be from 0 to 1")
        require_seed(self.seed)

    def measured(
        self, ranges: Float[Array, "beams columns"], key: Array
    ) -> Float[Array, "beams columns"]:
        """Zero is no return."""
        numbers = self.min_range, self.max_range, self.range_noise, self.drop_rate
        return _measured(ranges, np.array(numbers, np.float32), key)


@jax.jit
def _measured(ranges: Array, numbers: Array, key: Array) -> Array:
    (nearest, farthest, deviation, drop_rate), keys = numbers, jax.random.split(key)
    noisy = ranges + deviation * jax.random.normal(keys[0], ranges.shape)
    kept = (ranges > 0) & (noisy >= nearest) & (noisy <= farthest)
    return noisy * (kept & (jax.random.uniform(keys[1], ranges.shape) >= drop_rate))
