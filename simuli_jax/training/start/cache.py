"""Keeps the scenes that runs started from, so that another run on the same log starts sooner."""

from collections.abc import Callable
from pathlib import Path

import numpy as np

from simuli_jax.io import cache
from simuli_jax.io.prefetch import ahead
from simuli_jax.logs.log import Frame
from simuli_jax.rendering import backend
from simuli_jax.scene.pair import Pair
from simuli_jax.scene.scene import Scene
from simuli_jax.training.start.options import StartOptions
from simuli_jax.training.training_frames import TrainingFrames

Start = tuple[Scene, Pair[np.ndarray]]

_KEPT = 3


def remembered(
    folder: Path, data: TrainingFrames, options: StartOptions, make: Callable[[], Start]
) -> Start:
    return cache.remembered(folder, digest(data, options), make, _KEPT)


def digest(data: TrainingFrames, options: StartOptions) -> str:
    def of_frame(frame: Frame) -> str:
        is_image = frame.sensor in data.drive.cameras
        return cache.digest(data.image(frame) if is_image else data.sweep(frame))

    frames = [*ahead(of_frame, [*data.images, *data.sweeps])]
    kernels = Path(str(backend.kernels().__file__)).read_bytes()
    machine = kernels, backend.describe(), backend.hardware_tag()
    return cache.digest([options, data.drive, data.tracks, frames, machine])
