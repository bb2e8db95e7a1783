"""Images on disk."""

from pathlib import Path

import numpy as np
import PIL.Image
from jaxtyping import UInt8

from simuli_jax.files import writing


def write_png(path: Path, colours: UInt8[np.ndarray, "height width 3"]) -> None:
    with writing(path) as file:
        PIL.Image.fromarray(colours).save(file, "png", compress_level=3)
