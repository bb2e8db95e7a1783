"""Image files, at the size that a camera is simulated."""

from pathlib import Path

import numpy as np
import PIL.Image
from jaxtyping import UInt8

from simuli_jax.errors import SimuliError
from simuli_jax.files import reading
from simuli_jax.sensors.cameras import Camera


def image_size(path: Path) -> tuple[int, int]:
    with reading(path), PIL.Image.open(path) as image:
        return image.size


def read_colours(path: Path, camera: Camera) -> UInt8[np.ndarray, "height width 3"]:
    """Each pixel is the mean of a square of recorded ones; an incomplete last square is cut."""
    with reading(path), PIL.Image.open(path) as image:
        if image.size != (camera.width, camera.height):
            raise SimuliError(
                f"{path}: is {image.width}×{image.height}, and this camera's other images are "
                f"{camera.width}×{camera.height}"
            )
        # Pillow would clip 16-bit grey to white.
        is_deep = image.mode.startswith("I")
        shallow = PIL.Image.fromarray((np.asarray(image) >> 8).astype("u1")) if is_deep else image
        colours = shallow.convert("RGB").reduce(camera.downscale)
        return np.asarray(colours)[: camera.shape[0], : camera.shape[1]]
