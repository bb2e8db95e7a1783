"""A scene as nested arrays, and the finished scene's file."""

import dataclasses
import types
import typing
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import jax
import numpy as np
from flax import serialization, traverse_util

from simuli_jax.errors import SimuliError
from simuli_jax.io.files import reading, writing
from simuli_jax.scene.pair import Pair
from simuli_jax.scene.scene import Scene


def write_scene(path: Path, scene: Scene) -> None:
    arrays = traverse_util.flatten_dict(serialization.to_state_dict(jax.device_get(scene)), sep="/")
    with writing(path) as file:
        np.savez(file, **{name: array for name, array in arrays.items() if array is not None})


def read_scene(path: Path) -> Scene:
    try:
        with reading(path), np.load(path) as arrays:
            return scene_from(traverse_util.unflatten_dict(dict(arrays), sep="/"))
    except SimuliError as error:
        advice = "delete it, and the scene is made from the checkpoints again"
        raise SimuliError(f"{error}; {advice}") from error


def scene_from(arrays: Mapping[str, Any]) -> Scene:
    return _built(Scene, arrays)


def _built(kind: Any, arrays: Any) -> Any:
    """A record of this type, from flax's nested dictionaries. An absent field has its default."""
    if arrays is None:
        return () if typing.get_origin(kind) is tuple else None
    if isinstance(kind, types.UnionType):
        return _built(kind.__args__[0], arrays)
    if dataclasses.is_dataclass(kind):
        fields = [field for field in dataclasses.fields(kind) if field.name in arrays]
        return kind(**{f.name: _built(f.type, arrays[f.name]) for f in fields})  # type: ignore[operator]
    if typing.get_origin(kind) is Pair:
        return Pair(*(_built(kind.__args__[0], arrays[name]) for name in Pair._fields))
    if typing.get_origin(kind) is tuple:
        return tuple(_built(kind.__args__[0], arrays[str(i)]) for i in range(len(arrays)))
    return arrays
