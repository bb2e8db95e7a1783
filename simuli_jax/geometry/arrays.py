"""Geometry runs on NumPy arrays (float64, while reading logs) and on JAX arrays alike."""

from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

# Either kind. Static checkers cannot follow code that keeps the kind it was given.
type AnyArray = Any


def namespace(*arrays: AnyArray) -> ModuleType:
    return jnp if any(isinstance(a, jax.Array) for a in arrays) else np


def dot(a: AnyArray, b: AnyArray) -> AnyArray:
    """NumPy's `sum` is ten times slower over a short last axis than this product is."""
    terms = a * b
    return terms @ np.ones(terms.shape[-1], terms.dtype) if namespace(a, b) is np else terms.sum(-1)


def lengths(vectors: AnyArray) -> AnyArray:
    return namespace(vectors).sqrt(dot(vectors, vectors))


def normalised(vectors: AnyArray) -> AnyArray:
    xp = namespace(vectors)
    return vectors / xp.sqrt(xp.maximum(dot(vectors, vectors)[..., None], 1e-30))


def single_precision(tree: Any) -> Any:
    """A pytree as the NumPy float32 and int32 arrays that the kernels take."""

    def narrow(leaf: AnyArray) -> np.ndarray:
        array = np.asarray(leaf)
        return array.astype({"f": "float32", "i": "int32"}.get(array.dtype.kind, array.dtype))

    return jax.tree.map(narrow, tree)


def morton_code(cells: Any, bits: int) -> Any:
    """The lowest so many bits of each row's three integers, interleaved."""
    spread: Any = sum((cells >> bit & 1) << 3 * bit for bit in range(bits))
    return spread[:, 0] << 2 | spread[:, 1] << 1 | spread[:, 2]
