"""Random numbers that are the same for the same seed, sensor and time."""

import zlib

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from simuli_jax.errors import SimuliError


def require_seed(seed: float) -> None:
    if not (0 <= seed < 2**31 and seed == int(seed)):
        raise SimuliError(f"seed must be a whole number from 0 to {2**31 - 1}")


def key_of(seed: int, name: str, time: Float[Array, ""]) -> Array:
    return _key(np.int32(seed), np.int32(zlib.crc32(name.encode(errors="replace")) >> 1), time)


@jax.jit
def _key(seed: Array, number: Array, time: Array) -> Array:
    moment = jax.lax.bitcast_convert_type(jax.lax.stop_gradient(time), jnp.uint32)
    return jax.random.fold_in(jax.random.fold_in(jax.random.key(seed), number), moment)
