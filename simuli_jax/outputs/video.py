"""MP4 video."""

import contextlib
from collections.abc import Callable, Iterator
from fractions import Fraction
from pathlib import Path

import av
import numpy as np
from jaxtyping import UInt8

from simuli_jax.io.files import writing


@contextlib.contextmanager
def video(
    path: Path, shape: tuple[int, int], rate: float
) -> Iterator[Callable[[UInt8[np.ndarray, "height width 3"]], None]]:
    """Gives a function that adds a frame. H.264 needs even sides, so an odd one gains a line."""
    with writing(path) as file, av.open(file, "w", format="mp4") as container:
        stream = container.add_stream(
            "libx264", Fraction(rate).limit_denominator(100), {"crf": "18"}
        )
        stream.cctx.height, stream.cctx.width = (side + side % 2 for side in shape)
        stream.cctx.pix_fmt = "yuv420p"

        def add(pixels: UInt8[np.ndarray, "height width 3"]) -> None:
            even = np.pad(pixels, [(0, shape[0] % 2), (0, shape[1] % 2), (0, 0)], "edge")
            container.mux(stream.encode(av.VideoFrame.from_ndarray(even, "rgb24")))

        yield add
        container.mux(stream.encode())
