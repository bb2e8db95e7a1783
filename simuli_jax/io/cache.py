"""Keeps what was slow to work out, under a digest of all that it came from: it cannot be stale."""

import contextlib
import dataclasses
import enum
import hashlib
import sys
import zipfile
from collections.abc import Callable, Mapping
from importlib import metadata
from pathlib import Path
from typing import Any

import numpy as np
from flax import serialization

from simuli_jax.errors import SimuliError
from simuli_jax.io.files import listed, reading, writing

FORMAT_VERSION = 1
_CONTAINERS = {"list": list, "tuple": tuple, "dict": dict}


def remembered[T](folder: Path, inputs: Any, make: Callable[[], T], kept: int) -> T:
    """What `make` gives. A damaged file or a full disk costs only time."""
    code = [path.read_bytes() for path in sorted(Path(__file__).parents[1].rglob("*.py"))]
    libraries = [metadata.version(name) for name in ("jax", "numpy", "scipy", "small_gicp")]
    path, member = folder / f"{digest([inputs, code, libraries])}.zip", f"v{FORMAT_VERSION}"
    with contextlib.suppress(SimuliError), reading(path), zipfile.ZipFile(path) as archive:
        return _restored(serialization.msgpack_restore(archive.read(member)))
    value = make()
    with contextlib.suppress(OSError):
        with writing(path) as file, zipfile.ZipFile(file, "w") as archive:  # for its checksum
            archive.writestr(member, serialization.msgpack_serialize(_plain(value)))
        for old in sorted(listed(folder, (".zip",)), key=lambda p: p.stat().st_mtime)[:-kept]:
            old.unlink()
    return value


def digest(value: Any) -> str:
    return hashlib.sha256(serialization.msgpack_serialize(_plain(value))).hexdigest()


def _plain(value: Any) -> Any:
    """Arrays and scalars as they are. All else as a list of its type's name and its parts."""
    name = f"{type(value).__module__}:{type(value).__name__}"
    if isinstance(value, enum.Enum):
        return [name, value.value]
    if dataclasses.is_dataclass(value):
        return [name, *(_plain(getattr(value, field.name)) for field in dataclasses.fields(value))]
    if isinstance(value, Mapping):
        return ["dict", *map(_plain, value.items())]
    if isinstance(value, list | tuple):
        return [name if hasattr(value, "_fields") else type(value).__name__, *map(_plain, value)]
    is_array = hasattr(value, "__array__") and not isinstance(value, np.generic)
    return np.asarray(value) if is_array else value


def _restored(value: Any) -> Any:
    """Unlike a pickle, it makes nothing but this package's own records."""
    if not isinstance(value, list):
        return value.copy() if isinstance(value, np.ndarray) else value
    (module, _, name), parts = value[0].rpartition(":"), map(_restored, value[1:])
    if not module:
        return _CONTAINERS[name](parts)
    kind = getattr(sys.modules[module], name)
    is_record = dataclasses.is_dataclass(kind) or issubclass(kind, tuple | enum.Enum)
    if not (is_record and module.startswith("simuli_jax.")):
        raise ValueError(f"{value[0]} is not a record")
    return kind(*parts)
