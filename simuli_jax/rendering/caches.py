"""What is kept from one process to the next."""

import os
from pathlib import Path

import jax

from simuli_jax.rendering import backend

_CACHE_BYTES = 1 << 30


def cache_folder(name: str) -> Path | None:
    """A home that cannot be written has none."""
    try:
        folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "simuli-jax"
        folder.mkdir(parents=True, exist_ok=True)
    except (OSError, RuntimeError):
        return None
    return folder / name


def cache_compilations() -> None:
    """Unless the user has set a cache, as JAX_COMPILATION_CACHE_DIR does."""
    if not jax.config.values["jax_compilation_cache_dir"] and (
        folder := cache_folder(backend.hardware_tag())
    ):
        jax.config.update("jax_compilation_cache_dir", str(folder))
        jax.config.update("jax_compilation_cache_max_size", _CACHE_BYTES)
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.1)
