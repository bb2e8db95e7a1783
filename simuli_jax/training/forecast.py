"""How long a plan takes."""

from collections.abc import Sequence

import jax
import numpy as np

from simuli_jax.io.prefetch import cores
from simuli_jax.logs.log import Drive
from simuli_jax.runs.stretches import Stretch

# Rough core-seconds with AVX2: a step's for each pixel and Gaussian; the start's for each frame.
_PIXEL_SECONDS, _ROW_SECONDS, _FRAME_SECONDS = 0.9e-6, 2.1e-7, 1.0


def forecast(drive: Drive, stretches: Sequence[Stretch], done: Sequence[int], hosts: int) -> str:
    """`done` are the steps that each has had, and `hosts` how many train stretches side by side."""
    parts = f" in {len(stretches)} stretches" * (len(stretches) > 1)
    steps, gaussians = np.sum([(s.steps, s.gaussians) for s in stretches], axis=0).tolist()
    plan = f"{steps} steps and up to {gaussians} Gaussians{parts}"
    if jax.default_backend() != "cpu":
        return f"{plan}. The progress bar will say how long that takes on this GPU."
    pixels = max((np.prod(camera.shape) for camera in drive.cameras.values()), default=0)
    seconds = sum(
        (s.steps - had) * (_PIXEL_SECONDS * pixels + _ROW_SECONDS * s.gaussians)
        for s, had in zip(stretches, done, strict=True)
    )
    starting = len(drive.select(drive.mounts, "train")) * np.mean(np.equal(done, 0))
    seconds = seconds * jax.local_device_count() + _FRAME_SECONDS * starting
    minutes = max(1, round(seconds / cores() / hosts / 60))
    duration = (
        f"{minutes} minute" + "s" * (minutes > 1) if minutes < 120 else f"{minutes / 60:.0f} hours"
    )
    hint = " Add --flagfile=cpu.flags for a shorter run." * (gaussians / len(stretches) > 1.5e6)
    return f"{plan}. On {cores()} CPU cores, expect roughly {duration}.{hint}"
