"""Images and masks, at the size that a camera is simulated."""

import collections
import contextlib
import functools
import io
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import PIL.ExifTags
import PIL.Image
import PIL.ImageOps
from jaxtyping import Bool

from simuli_jax.errors import SimuliError
from simuli_jax.io.files import listed, reading
from simuli_jax.logs.log import Image
from simuli_jax.logs.recording import Capture, Picture
from simuli_jax.logs.skipping import sampled
from simuli_jax.sensors.cameras import MAX_PIXELS, Camera

ENDINGS = (".jpg", ".jpeg", ".png", ".bmp", ".tif", ".tiff", ".webp", ".ppm", ".pgm")
_FORMATS = ("JPEG", "PNG", "BMP", "TIFF", "WEBP", "PPM")
warnings.filterwarnings("ignore", category=PIL.Image.DecompressionBombWarning)  # we set the limit


@contextlib.contextmanager
def _opened(capture: Capture[Picture]) -> Iterator[PIL.Image.Image]:
    with reading(capture.source):
        picture = capture.load()
        if isinstance(picture, np.ndarray):  # Pillow has no 16-bit colour, so that rides along
            size, deep = picture.shape[1::-1], picture
            (picture := PIL.Image.new("I;16", size)).info["deep"] = deep
        elif not isinstance(picture, PIL.Image.Image):
            picture = PIL.Image.open(picture, formats=_FORMATS)
        with picture as image:
            if image.width * image.height > MAX_PIXELS:
                raise ValueError(f"{image.width}×{image.height} is over {MAX_PIXELS} pixels")
            yield image


def image_file(index: int, name: str, time: float, path: Path) -> Capture[Picture]:
    return Capture(index, name, time, str(path), lambda: path)


def content(capture: Capture[Picture]) -> Any:
    """What tells it from any other image, at the least cost."""
    picture = capture.load()
    if isinstance(picture, Path | io.BytesIO):
        return picture.read_bytes() if isinstance(picture, Path) else picture.getvalue()
    return np.asarray(picture)


def orientation_of(capture: Capture[Picture]) -> tuple[int, tuple[int, int]]:
    """Its EXIF tag, which is 1 for no turn, and its size as stored. Only the header is read."""
    with contextlib.suppress(SimuliError), _opened(capture) as image:  # reading it says why
        # Pillow turns a TIFF by itself, and decodes all of a PNG to look for a tag.
        tags = image.getexif() if "exif" in image.info else {}
        tag = tags.get(PIL.ExifTags.Base.Orientation, 1)
        return int(tag) if tag in range(1, 9) else 1, image.size
    return 1, (0, 0)


def as_shown(capture: Capture[Picture]) -> Picture:
    """Turned as its EXIF tag says."""
    with _opened(capture) as image:
        return PIL.ImageOps.exif_transpose(image)


def usual_size(captures: Sequence[Capture[Picture]]) -> tuple[int, int]:
    """Of a few, so that an odd one out is the file that gets named."""

    def size_of(capture: Capture[Picture]) -> tuple[int, int]:
        with _opened(capture) as image:
            return image.size

    sizes = collections.Counter(size for _, size in sampled(size_of, captures, 5))
    return sizes.most_common()[0][0]


def _deep_pixels(image: PIL.Image.Image) -> np.ndarray | None:
    return image.info.get("deep", np.asarray(image)) if image.mode.startswith("I") else None


def used_bits(captures: Sequence[Capture[Picture]]) -> int:
    """Of 16-bit images, which often hold a sensor's 10 or 12 unscaled. Zero for others."""

    def brightest(capture: Capture[Picture]) -> int:
        with _opened(capture) as image:
            return -1 if (pixels := _deep_pixels(image)) is None else int(pixels.max())

    if sampled(brightest, captures, 1)[0][1] < 0:
        return 0
    bits = max(value for _, value in sampled(brightest, captures, 8)).bit_length()
    return min(16, max(8, bits + bits % 2))


def _require_size(source: str, image: PIL.Image.Image, camera: Camera) -> None:
    if image.size != (camera.width, camera.height):
        raise SimuliError(
            f"{source}: is {image.width}×{image.height}, and its camera is "
            f"{camera.width}×{camera.height}"
        )


def read_image(capture: Capture[Picture], camera: Camera, bits: int = 0) -> Image:
    """Each pixel is the mean of a square of recorded ones; an incomplete last square is cut.

    Clear pixels are not valid.
    """
    with _opened(capture) as image:
        _require_size(capture.source, image, camera)
        valid = camera.lit
        if (deep := _deep_pixels(image)) is not None:
            image = PIL.Image.fromarray((deep >> (bits or 16) - 8).clip(0, 255).astype("u1"))
        elif image.has_transparency_data:
            opaque = np.asarray(image.convert("RGBA").getchannel("A")) > 127
            # Some programs leave the fourth channel at zero throughout.
            valid = valid & shrunk(opaque, camera) if opaque.any() else valid
        colours = (image if image.mode == "RGB" else image.convert("RGB")).reduce(camera.downscale)
        return Image(np.asarray(colours)[: camera.shape[0], : camera.shape[1]], valid)


def shrunk(mask: Bool[np.ndarray, "_ _"], camera: Camera) -> Bool[np.ndarray, "height width"]:
    """A pixel is kept only if its whole square is."""
    (height, width), side = camera.shape, camera.downscale
    rows = np.logical_and.reduce(mask[: height * side, : width * side].reshape(height, side, -1), 1)
    # NumPy is many times slower to reduce a short last axis.
    return functools.reduce(np.logical_and, (rows[:, k::side] for k in range(side)))


class Masks:
    """FOLDER/<camera>.png and FOLDER/<camera>/<frame>.png. Black or clear pixels are ignored."""

    def __init__(self, folder: Path, cameras: Sequence[str]) -> None:
        if not folder.is_dir():
            raise SimuliError(f"{folder}: there is no such folder of masks")
        self._files = {(path.stem, ""): path for path in listed(folder, ENDINGS)}
        for part in filter(Path.is_dir, listed(folder)):
            # The second stem takes COLMAP's "frame.jpg.png" too.
            for path in listed(part, ENDINGS):
                is_doubled = Path(path.stem).suffix.lower() in ENDINGS
                self._files[part.name, Path(path.stem).stem if is_doubled else path.stem] = path
        for (camera, _), path in self._files.items():
            if camera not in cameras:
                raise SimuliError(f"{path}: is for none of the cameras {', '.join(cameras)}")
        if not self._files:
            raise SimuliError(f"{folder}: holds no masks")

    def check_frames(self, camera: str, names: Sequence[str]) -> None:
        """A mask that matched nothing would let through what it should hide."""
        for (sensor, frame), path in self._files.items():
            if sensor == camera and frame and frame not in names:
                raise SimuliError(f"{path}: {camera} has no frame named {frame}")

    def contents(self) -> dict[tuple[str, str], bytes]:
        return {key: path.read_bytes() for key, path in self._files.items()}

    def has_one_for(self, camera: str) -> bool:
        """For all its frames."""
        return (camera, "") in self._files

    def of(self, sensor: str, frame: str, camera: Camera) -> Bool[np.ndarray, "height width"]:
        paths = (self._files.get((sensor, name)) for name in ("", frame))
        masks = [_read_mask(path, camera) for path in paths if path]
        return functools.reduce(np.logical_and, masks, np.ones(camera.shape, bool))


def _read_mask(path: Path, camera: Camera) -> Bool[np.ndarray, "height width"]:
    with _opened(image_file(0, "", 0, path)) as image:
        _require_size(str(path), image, camera)
        grey, alpha = np.moveaxis(np.asarray(image.convert("RGBA").convert("LA")), -1, 0)
        return shrunk((2.0 * grey > grey.max()) & (alpha > 0), camera)
