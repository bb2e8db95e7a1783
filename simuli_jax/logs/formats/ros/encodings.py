"""Pixels from Image and CompressedImage, in the encodings of sensor_msgs/image_encodings."""

import io
import re
from typing import Any

import numpy as np
import PIL.Image
from scipy import ndimage

from simuli_jax.logs.recording import Picture

# The order of each one's channels, and their bits. OpenCV's own types are blue first.
_PLAIN = {"mono8": ("r", 8), "mono16": ("r", 16), "8uc1": ("r", 8), "8uc3": ("bgr", 8)}
_PLAIN |= {f"{o}{bits}": (o, bits) for o in ("rgb", "bgr", "rgba", "bgra") for bits in (8, 16)}
_PLAIN |= {"8uc4": ("bgra", 8), "16uc3": ("bgr", 16)}
_PAIRED = {"yuv422": "uyvy", "uyvy": "uyvy", "yuv422_yuy2": "yuyv", "yuyv": "yuyv"}
_BAYER = re.compile(r"bayer_([rgb]{4})(8|16)")
_RGB_FROM_YUV = np.array([[1.164, 0, 1.596], [1.164, -0.392, -0.813], [1.164, 2.017, 0]], "f4")


def is_depth(image: Any) -> bool:
    kind = getattr(image, "encoding", None) or getattr(image, "format", "")
    return any(mark in kind for mark in ("16UC1", "16SC1", "32FC1", "Depth"))


def is_video(image: Any) -> bool:
    return bool(re.search("26[45]|hevc|avc|av1|vp[89]", getattr(image, "format", "").lower()))


def picture_of(image: Any) -> Picture:
    if hasattr(image, "encoding"):
        pixels = _pixels(image, image.encoding.lower())
    elif bayer := _BAYER.match(image.format):
        # compressed_image_transport keeps the mosaic, as a grey image.
        with PIL.Image.open(io.BytesIO(image.data.tobytes()), formats=("JPEG", "PNG")) as file:
            pixels = np.asarray(file)
        pixels = demosaiced(pixels, bayer[1]) if pixels.ndim == 2 else pixels
    else:
        return io.BytesIO(image.data.tobytes())
    return PIL.Image.fromarray(pixels) if pixels.itemsize == 1 else pixels.astype("u2")


def _pixels(image: Any, encoding: str) -> np.ndarray:
    def rows(channels: int, bits: int) -> np.ndarray:
        kind, size = f"{'>' if image.is_bigendian else '<'}u{bits // 8}", bits // 8
        step = max(image.step, image.width * channels * size)  # some leave it at zero
        if not 0 < image.height * step <= len(image.data):
            raise ValueError("its data is not of its stated size")
        shape = (image.height, image.width, channels)
        return np.ndarray(shape, kind, image.data, 0, (step, channels * size, size))

    if encoding in _PLAIN:
        order, bits = _PLAIN[encoding]
        pixels = rows(len(order), bits)
        return pixels[..., 0] if order == "r" else pixels[..., [*map(order.index, "rgb")]]
    if bayer := _BAYER.fullmatch(encoding):
        return demosaiced(rows(1, int(bayer[2]))[..., 0], bayer[1])
    if encoding in _PAIRED:
        pixels, y = rows(2, 8), _PAIRED[encoding].index("y")
        return _rgb(pixels[..., y], pixels[..., 1 - y].reshape(image.height, -1, 2).repeat(2, 1))
    if encoding in ("nv12", "nv21"):
        pairs = image.data[image.height * image.step :].reshape(-1, image.step // 2, 2)
        chroma = pairs[..., :: 1 if encoding == "nv12" else -1].repeat(2, 0).repeat(2, 1)
        return _rgb(rows(1, 8)[..., 0], chroma[: image.height, : image.width])
    known = ", ".join([*_PLAIN, *_PAIRED, "nv12", "nv21", "bayer_*"])
    raise ValueError(f"its encoding {image.encoding!r} is none of {known}")


def _rgb(luma: np.ndarray, chroma: np.ndarray) -> np.ndarray:
    """BT.601 in video range, as cv_bridge takes it."""
    centred = np.dstack([luma, chroma]) - np.array([16, 128, 128], "f4")
    return (centred @ _RGB_FROM_YUV.T).round().clip(0, 255).astype("u1")


def demosaiced(mosaic: np.ndarray, layout: str) -> np.ndarray:
    """Bilinear."""
    y, x = np.indices(mosaic.shape) % 2
    known = (np.array(list(layout))[2 * y + x][..., None] == np.array(list("rgb"))).astype("f4")
    taps = np.outer([1, 2, 1], [1, 2, 1])[..., None]
    blend = ndimage.convolve(known * mosaic[..., None], taps) / ndimage.convolve(known, taps)
    return np.where(known, mosaic[..., None], blend.round()).astype(f"u{mosaic.itemsize}")
