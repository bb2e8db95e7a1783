"""Geometry runs on NumPy arrays (float64, while reading logs) and on JAX arrays alike."""

from types import ModuleType
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

# Either kind. Static checkers cannot follow code that keeps the kind it was given.
AnyArray: TypeAlias = Any


def namespace(*arrays: AnyArray) -> ModuleType:
    return jnp if any(isinstance(a, jax.Array) for a in arrays) else np


def normalised(vectors: AnyArray) -> AnyArray:
    xp = namespace(vectors)
    return vectors / xp.sqrt(xp.maximum((vectors * vectors).sum(-1, keepdims=True), 1e-30))


def single_precision(tree: Any) -> Any:
    """A pytree as the NumPy float32 and int32 arrays that the kernels take."""

    def narrow(leaf: AnyArray) -> np.ndarray:
        array = np.asarray(leaf)
        return array.astype({"f": "float32", "i": "int32"}.get(array.dtype.kind, array.dtype))

    return jax.tree.map(narrow, tree)
