"""What is kept from one process to the next."""

import contextlib
import functools
import os
import re
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax

from simuli_jax.rendering import backend

_CACHE_BYTES = 1 << 30
_BAD_ENTRY = re.compile(r"Error (?:reading|writing) persistent compilation cache entry for '(.+?)'")


def cache_folder(name: str) -> Path | None:
    """A home that cannot be written has none."""
    try:
        folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "simuli-jax"
        folder.mkdir(parents=True, exist_ok=True)
    except OSError, RuntimeError:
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
        warnings.showwarning = functools.partial(_mending, folder, warnings.showwarning)


def _mending(folder: Path, show: Callable, message: Warning | str, *rest: Any) -> None:
    """JAX warns of a damaged entry at every use, and never replaces it. One that a killed process
    left without its time of access even stops all further writing."""
    if not (bad := _BAD_ENTRY.match(str(message))):
        show(message, *rest)
        return
    with contextlib.suppress(OSError):
        for path in folder.glob("*-cache"):
            time = path.with_name(f"{path.name.removesuffix('cache')}atime")
            if path.name.startswith(f"{bad[1]}-") or not time.exists():
                path.unlink(missing_ok=True)
                time.unlink(missing_ok=True)
