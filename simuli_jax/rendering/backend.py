"""Finds the native kernels, registers them with XLA, and calls them."""

import functools
import importlib
import os
import platform
import zlib
from collections.abc import Sequence
from pathlib import Path
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp

from simuli_jax.errors import SimuliError

# `with chosen("avx2"):` overrides the choice. It is part of jit's cache key.
chosen = jax.make_user_context(None)


def _import(name: str) -> ModuleType:
    try:
        return importlib.import_module(f"simuli_jax._native.{name}.kernels")
    except ImportError as error:
        raise SimuliError(
            f"the {name} kernels cannot be loaded ({error}); build them with `pip install -e .`"
        ) from error


@functools.cache
def instruction_sets() -> tuple[str, ...]:
    """Those that this processor has, best first."""
    return tuple(_import("baseline").instruction_sets())


def cpu_back_end() -> str:
    if chosen.value:
        return chosen.value
    name = os.environ.get("SIMULI_INSTRUCTION_SET") or instruction_sets()[0]
    if name not in instruction_sets():
        raise SimuliError(
            f"SIMULI_INSTRUCTION_SET is {name!r}, and this processor has "
            + ", ".join(instruction_sets())
        )
    return name


@functools.cache
def kernels(name: str) -> ModuleType:
    """A CPU back end's module, with its handlers registered."""
    module = _import(name)
    for operation, handler in module.handlers().items():
        jax.ffi.register_ffi_target(f"simuli_{name}_{operation}", handler, platform="cpu")
    return module


def hardware_tag() -> str:
    """Tells processors apart, as hosts that share a home must not share compiled programs."""
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    features = next((line for line in lines if line.startswith(("flags", "Features"))), "")
    return f"{platform.machine()}-{zlib.crc32(features.encode()):08x}"


def describe() -> str:
    return f"CPU kernels ({cpu_back_end()})"


def call(
    operation: str,
    shapes: Sequence[tuple[int, ...]],
    *arguments: Any,
    aliases: dict[int, int] | None = None,
) -> Sequence[jax.Array]:
    """Runs a kernel on the leaves of `arguments`, for float32 results of these shapes."""
    name = cpu_back_end()
    kernels(name)
    return jax.ffi.ffi_call(
        f"simuli_{name}_{operation}",
        [jax.ShapeDtypeStruct(shape, jnp.float32) for shape in shapes],
        vmap_method="sequential",
        input_output_aliases=aliases,
    )(*jax.tree.leaves(arguments))
