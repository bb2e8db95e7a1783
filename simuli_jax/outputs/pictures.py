"""Pictures of frames, for people to look at."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
import PIL.Image
import PIL.ImageDraw
from jaxtyping import Float, UInt8

from simuli_jax.logs.log import Sweep

type Picture = UInt8[np.ndarray, "height width 3"]

_RAMP = np.array([(48, 18, 90), (40, 120, 230), (30, 200, 160), (240, 220, 50), (220, 50, 30)])
_NEAR, _FAR = 2.0, 100.0
CAPTION, _GAP = 22, 4


def ramp(values: Float[np.ndarray, "*n"]) -> UInt8[np.ndarray, "*n 3"]:
    """From dark violet at 0, through blue and yellow, to red at 1."""
    stops = np.linspace(0, 1, len(_RAMP))
    return np.stack([np.interp(values, stops, channel) for channel in _RAMP.T], -1).astype(np.uint8)


def range_colours(ranges: Float[np.ndarray, "*n"]) -> UInt8[np.ndarray, "*n 3"]:
    """Near is red, and no return is black."""
    nearness = np.log(_FAR / np.maximum(ranges, _NEAR)) / np.log(_FAR / _NEAR)
    return ramp(nearness) * (ranges > 0)[..., None]


def range_image(sweep: Sweep) -> Picture:
    return range_colours(sweep.ranges * sweep.returned).repeat(4, axis=0)


def from_above(sweep: Sweep, side: int = 640, reach: float = 40.0) -> Picture:
    """Coloured by height, with the sensor in the middle and facing right."""
    hit = sweep.returned
    points = sweep.rays.origins[hit] + sweep.rays.directions[hit] * sweep.ranges[hit, None]
    points = points[np.argsort(points[:, 2])]
    picture = np.zeros((side * 9 // 16, side, 3), np.uint8)
    middle = np.array(picture.shape[1::-1]) / 2
    pixels = np.floor(middle + points[:, :2] * [1, -1] * side / (2 * reach)).astype(int)
    inside = ((pixels >= 0) & (pixels < 2 * middle)).all(-1)
    picture[pixels[inside, 1], pixels[inside, 0]] = ramp((points[inside, 2] + 3) / 5)
    return picture


def sheet(rows: Sequence[Sequence[tuple[str, Picture]]], width: int = 640) -> Picture:
    """Rows of captioned pictures, each scaled to one width."""
    heights = [CAPTION + max(p.shape[0] * width // p.shape[1] for _, p in row) for row in rows]
    page = PIL.Image.new("RGB", ((width + _GAP) * max(map(len, rows)), sum(heights)), "white")
    for row, top in zip(rows, np.cumsum([0, *heights]), strict=False):
        for column, (caption, picture) in enumerate(row):
            left, size = (
                column * (width + _GAP),
                (width, max(1, len(picture) * width // picture.shape[1])),
            )
            page.paste(PIL.Image.fromarray(picture).resize(size), (left, int(top) + CAPTION))
            PIL.ImageDraw.Draw(page).text((left + 4, int(top) + 3), caption, "black", font_size=14)
    return np.asarray(page)


def is_a_sheet(path: Path, width: int) -> bool:
    """By its layout: whole columns, a white margin on top, and a white gap at the right."""
    if not path.is_file():
        return False
    try:
        with PIL.Image.open(path, formats=["PNG"]) as file:
            if file.mode != "RGB" or file.width % (width + _GAP):
                return False
            page = np.asarray(file)
    except OSError, ValueError, PIL.Image.DecompressionBombError:
        return False
    is_captioned = page[:CAPTION].min() < 128
    return bool(is_captioned and page[0].min() == page[CAPTION:, -1].min(initial=255) == 255)
