"""Keeps the scenes that runs started from, so that another run on the same log starts sooner.

A file's name is a digest of all that its scene was worked out from, so it cannot be stale.
"""

import contextlib
import dataclasses
import hashlib
import json
import zipfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np
import scipy
from flax import serialization

from simuli_jax.errors import SimuliError
from simuli_jax.io.files import listed, reading, writing
from simuli_jax.io.prefetch import ahead
from simuli_jax.logs.log import Frame
from simuli_jax.rendering import backend
from simuli_jax.runs import checkpoints, drives
from simuli_jax.scene.pair import Pair
from simuli_jax.scene.scene import Scene
from simuli_jax.training.start.options import StartOptions
from simuli_jax.training.training_frames import TrainingFrames

Start = tuple[Scene, Pair[np.ndarray]]

_KEPT = 3
_PACKAGE = Path(__file__).parents[2]


def remembered(
    folder: Path, data: TrainingFrames, options: StartOptions, make: Callable[[], Start]
) -> Start:
    """A damaged file or a full disk costs only time."""
    path = folder / f"{digest(data, options)}.zip"
    with contextlib.suppress(SimuliError):
        return _read(path)
    start = make()
    with contextlib.suppress(OSError):
        _write(path, start)
        for old in sorted(listed(folder, (".zip",)), key=lambda p: p.stat().st_mtime)[:-_KEPT]:
            old.unlink()
    return start


def digest(data: TrainingFrames, options: StartOptions) -> str:
    def of_frame(frame: Frame) -> str:
        is_image = frame.sensor in data.drive.cameras
        return _of_arrays(vars(data.image(frame) if is_image else data.sweep(frame)))

    code = [*sorted(_PACKAGE.rglob("*.py")), Path(str(backend.kernels().__file__))]
    parts = [
        dataclasses.asdict(options),
        drives.to_json(data.drive),
        _of_arrays([lidar.rays for lidar in data.drive.lidars.values()]),
        _of_arrays([(track.size, track.path) for track in data.tracks]),
        [track.label for track in data.tracks],
        *ahead(of_frame, [*data.images, *data.sweeps]),
        _of_arrays([np.fromfile(path, np.uint8) for path in code]),
        [library.__version__ for library in (jax, np, scipy)],
        [backend.describe(), backend.hardware_tag()],
    ]
    return hashlib.sha256(json.dumps(parts).encode()).hexdigest()


def _of_arrays(tree: Any) -> str:
    summed = hashlib.sha256()
    for array in map(np.ascontiguousarray, jax.tree.leaves(tree)):
        summed.update(f"{array.dtype}{array.shape}".encode())
        summed.update(array.data)
    return summed.hexdigest()


def _write(path: Path, start: Start) -> None:
    """As a zip, for its checksum."""
    scene, ranges = jax.device_get(start)
    packed = serialization.msgpack_serialize([serialization.to_state_dict(scene), *ranges])
    with writing(path) as file, zipfile.ZipFile(file, "w") as archive:
        archive.writestr("start", packed)


def _read(path: Path) -> Start:
    with reading(path), zipfile.ZipFile(path) as archive:
        scene, *ranges = serialization.msgpack_restore(archive.read("start"))
        return checkpoints.scene_from(scene), Pair(*ranges)
