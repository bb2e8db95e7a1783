"""Images on disk."""

from pathlib import Path

import numpy as np
import PIL.Image
from jaxtyping import Float

from simuli_jax.io.files import writing

DEPTH_STEPS_A_METRE = 256  # as in KITTI


def write_png(path: Path, pixels: np.ndarray) -> None:
    """Eight-bit colour or 16-bit grey."""
    with writing(path) as file:
        PIL.Image.fromarray(pixels).save(file, "png", compress_level=3)


def write_depth(path: Path, depths: Float[np.ndarray, "height width"]) -> None:
    """Zero stands for the sky, for what is behind the camera, and for 256 m or more."""
    steps = np.round(depths * DEPTH_STEPS_A_METRE)
    write_png(path, np.where((steps > 0) & (steps < 2**16), steps, 0).astype(np.uint16))


def write_flow(path: Path, flow: Float[np.ndarray, "height width 2"]) -> None:
    """Middlebury's .flo, in which a number over 1e9 is unknown."""
    with writing(path) as file:
        file.write(b"PIEH" + np.array(flow.shape[1::-1], "<i4").tobytes())
        file.write(np.where(np.isfinite(flow), flow, 1e10).astype("<f4").tobytes())
