"""Seeded inputs for the smaller kernels, and the comparison of each with its twin."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from simuli_jax.geometry import rotations
from simuli_jax.geometry.arrays import normalised, single_precision
from simuli_jax.rendering import operations, reference
from simuli_jax.rendering.types import View
from simuli_jax.scene.bending import LATTICE
from simuli_jax.scene.gaussians import Gaussians
from simuli_jax.sensors.rays import Rays

TOLERANCE = 1e-4  # of the largest value in each array

# The kernel, its twin, and the arguments of both.
type Case = tuple[Callable[..., Any], Callable[..., Any], tuple[Any, ...]]


def _sky(rng: np.random.Generator) -> Case:
    directions, times = normalised(rng.normal(size=(1003, 3))), rng.uniform(-0.05, 0.05, 1003)
    motion = np.r_[rotations.as_matrix(normalised(rng.normal(size=4))).ravel(), rng.normal(size=3)]
    sky = (rng.random((9, 9, 3)), directions, times, motion, rng.normal(size=1003))
    arguments = (rng.random((1003, 3)), *sky)
    return operations.add_sky, reference.add_sky, single_precision(arguments)


def _grid(rng: np.random.Generator) -> Case:
    arguments = (rng.normal(size=(3, 4, 5, 4, 3)), rng.uniform(-0.3, 1.3, (37, 61, 3)))
    return operations.slice_grid, reference.slice_grid, single_precision(arguments)


def _bend(rng: np.random.Generator) -> Case:
    bodies = jnp.asarray(rng.integers(-1, 6, 203), jnp.int32)
    scales = jnp.asarray(rng.uniform(0.3, 1, (4, 3)) * np.c_[[0, 1, 0, 1]], jnp.float32)
    arguments = (rng.normal(size=(4, *LATTICE, 3)), rng.normal(size=(203, 3)))
    return (
        lambda lattices, means: operations.bend(lattices, means, bodies, scales),
        lambda lattices, means: reference.bend(lattices, means, bodies, scales),
        single_precision(arguments),
    )


def _ssim(rng: np.random.Generator) -> Case:
    image, noise = rng.random((2, 29, 43, 3), np.float32)
    target, windows = (image + noise) / 2, jnp.asarray(rng.random((19, 33)) < 0.7)
    return (
        lambda image: operations.mean_ssim(image, target, windows),
        lambda image: jnp.mean(reference.ssim_map(image, target), where=windows[..., None]),
        (image,),
    )


def _values_only(name: str, *arguments: Any) -> Case:
    def on(module: Any) -> Callable[..., Any]:
        return lambda *inputs: getattr(module, name)(*jax.lax.stop_gradient(inputs))

    return on(operations), on(reference), single_precision(arguments)


def _ids(rng: np.random.Generator) -> Case:
    turns = rotations.as_matrix(normalised(rng.normal(size=(4, 4))))
    parts: list[Any] = [turns, *rng.normal(size=(3, 4, 3)), rng.normal(size=3)]
    view = View(*parts)
    origins, directions = rng.normal(size=(2, 503, 3))
    rays = Rays(origins, normalised(directions), rng.uniform(-0.1, 0.1, 503))
    tags, ranges = 1.0 * rng.integers(0, 5, 503), rng.uniform(-0.3, 3, 503).clip(0)
    return _values_only("boxed_ids", rays, tags, ranges, view, rng.uniform(1, 5, (4, 3)))


def _smoothing(rng: np.random.Generator) -> Case:
    return _values_only("add_smoothing", *rng.normal(size=(2, 21, 21, 3)), np.array([300.0]))


def _adam(rng: np.random.Generator) -> Case:
    tables = rng.normal(size=(3, 203, 4, 3))
    views = 1.0 * (rng.random(203) < 0.4)
    views[100:] *= rng.integers(1, 9, 103)
    rates = rng.random(203), rng.random(12)
    return _values_only("adam_rows", *tables, rng.random((203, 4, 3)), views, *rates)


def _penalties(rng: np.random.Generator) -> Case:
    shapes: list[tuple[int, ...]] = [(203, 3), (203, 4), (203, 3), (203,), (203, 1, 3)]
    gradients, rows = (Gaussians(*(rng.normal(size=s) for s in shapes), None) for _ in "12")  # type: ignore[call-arg]
    anchors = np.where(rng.random((203, 1)) < 0.3, np.nan, rng.normal(size=(203, 3)))
    normals = normalised(rng.normal(size=(203, 3))) * (rng.random((203, 1)) < 0.7)
    seen = 1.0 * (rng.random(203) < 0.6)
    return _values_only("add_penalties", gradients, rows, anchors, normals, seen, rng.random(5))


OPERATIONS = {
    "sky": _sky,
    "smoothing": _smoothing,
    "grid": _grid,
    "bend": _bend,
    "ids": _ids,
    "ssim": _ssim,
    "adam": _adam,
    "penalties": _penalties,
}


def operation_error(name: str, seed: int) -> float:
    """The active back end's worst error in values and gradients, as a share of the tolerance."""
    kernel, twin, arguments = OPERATIONS[name](np.random.default_rng(seed))

    def values_and_gradients(function: Callable[..., Any]) -> list[np.ndarray]:
        def both(*inputs: Any) -> Any:
            values, pull_back = jax.vjp(function, *inputs)
            return values, pull_back(jax.tree.map(jnp.cos, values))

        with jax.default_matmul_precision("highest"):
            return jax.device_get(jax.tree.leaves(jax.jit(both)(*arguments)))

    pairs = zip(values_and_gradients(kernel), values_and_gradients(twin), strict=True)
    return (
        float(np.max([np.abs(a - b).max() / np.abs(b).max(initial=1e-9) for a, b in pairs]))
        / TOLERANCE
    )
