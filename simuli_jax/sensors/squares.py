"""Tiles that are squares of an image's pixels, across which its rays are nearly planes."""

import numpy as np
from jaxtyping import Float, Int

from simuli_jax.sensors import tiling
from simuli_jax.sensors.rays import Rays, Tiling

SQUARE_PIXELS = 32  # along a side. xla_ffi/core/conics.h holds the same.
_PACKET_PIXELS, _CELL_PIXELS = 4, 16
# Where a lens bends the rows of squares, a place in the chart may lie in any of several. With more
# than this many on average, tiles along the chart's own axes are quicker.
_MAX_CANDIDATES = 8


def tile_squares(
    rays: Rays, pixel: Float[np.ndarray, "2"]
) -> tuple[Tiling, Float[np.ndarray, "columns rows 10"]] | None:
    """For an image of rays ahead, whose times are a plane; `pixel` is one's size in the chart.

    Also gives each square's planes, as `RayPlanes` in xla_ffi/core/conics.h.
    """
    directions = np.moveaxis(rays.directions, -1, 0)
    uv = np.divide(directions[:2], directions[2], dtype=float, order="C")
    low = uv.min((1, 2)) - pixel / 2
    cells = np.ceil((uv.max((1, 2)) + pixel / 4 - low) / (_CELL_PIXELS * pixel)).astype(int)
    across, down = (
        _squares_of_cells((own - start) / (_CELL_PIXELS * size), count)
        for own, start, size, count in zip((uv[0], uv[1].T), low, pixel, cells, strict=True)
    )
    if np.prod([np.diff(ends).mean() + 1 for ends in (across, down)]) > _MAX_CANDIDATES:
        return None
    slots = _slots(*rays.times.shape)
    columns, rows, packets, _ = slots.shape
    layout = tiling.Layout(low, low + _CELL_PIXELS * pixel * cells, columns, rows, down, across)
    packed = slots.reshape(-1, tiling.PACKET_RAYS), packets * np.arange(columns * rows + 1)
    return tiling.tiled(rays.flat(), uv.reshape(2, -1).T, layout, False, packed), _planes(uv, rays)


def _squares_of_cells(
    places: Float[np.ndarray, "other pixels"], count: int
) -> Int[np.ndarray, "cells 2"]:
    """The first square that reaches each cell or beyond, and the last that starts by then."""
    starts, cells = np.arange(0, places.shape[1], SQUARE_PIXELS), np.arange(count)
    lows, highs = np.minimum.reduceat(places.min(0), starts), places.max(0)
    highs = np.maximum.accumulate(np.maximum.reduceat(highs, starts))
    lows = np.minimum.accumulate(lows[::-1])[::-1]
    ends = np.searchsorted(highs, cells), np.searchsorted(lows, cells + 1) - 1
    return np.stack(ends, axis=1).clip(0, len(starts) - 1)


def _slots(height: int, width: int) -> Int[np.ndarray, "columns rows packets 16"]:
    numbers = np.arange(height * width, dtype=np.int32).reshape(height, width)
    spare = (0, -height % SQUARE_PIXELS), (0, -width % SQUARE_PIXELS)
    numbers, side = np.pad(numbers, spare, constant_values=-1), SQUARE_PIXELS // _PACKET_PIXELS
    rows, columns = (length // SQUARE_PIXELS for length in numbers.shape)
    cut = numbers.reshape(rows, side, _PACKET_PIXELS, columns, side, _PACKET_PIXELS)
    return cut.transpose(3, 0, 1, 4, 2, 5).reshape(columns, rows, side * side, -1)


def _planes(
    uv: Float[np.ndarray, "2 height width"], rays: Rays
) -> Float[np.ndarray, "columns rows 10"]:
    """By least squares. A square that the image cuts short is fitted to the last whole one."""

    def windows(length: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        size, starts = min(length, SQUARE_PIXELS), np.arange(0, length, SQUARE_PIXELS)
        pixels = np.minimum(starts, length - size)[:, None] + np.arange(size)
        return pixels, np.arange(size) - (size - 1) / 2, starts - pixels.mean(1)

    (lines, y, tops), (columns, x, lefts) = map(windows, rays.times.shape)
    rows = []
    for own, top in zip(lines, tops, strict=True):
        values = np.concatenate([uv[:, own], rays.times[None, own]])[..., columns]
        by_x, by_y = values.mean(1), values.mean(3)
        mean, across, down = by_x.mean(2), by_x @ x / (x @ x), y @ by_y / (y @ y)
        values -= (mean[..., None] + across[..., None] * x)[:, None]
        values -= (down[:, None] * y[:, None])[..., None]
        misfit = np.abs(values[:2]).max((0, 1, 3))
        rows.append(np.vstack([mean + across * lefts + down * top, across, down, misfit]))
    return np.moveaxis(np.array(rows, np.float32), 2, 0).copy()
