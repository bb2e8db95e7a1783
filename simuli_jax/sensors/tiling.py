"""Groups a sensor's rays into tiles and packets, once, so that frames can be culled against them.

Rays are placed in a chart: (x/z, y/z) for a narrow view, else azimuth and the sine of elevation.
The kernels know those two charts and no lens or scan pattern.
"""

import dataclasses
import os
import re

import jax
import numpy as np
from jaxtyping import Float, Int

from simuli_jax.errors import SimuliError
from simuli_jax.geometry.arrays import single_precision
from simuli_jax.sensors import bounds
from simuli_jax.sensors.rays import Rays, Tiling

PACKET_RAYS = 16
TILE_PIXELS = 16
HISTOGRAM_BINS = 400
CELLS_PER_COLUMN = 8
# Keeps rays off the chart's edge, and gives a chart with a single ray some size.
_EDGE = 1e-5
_TILES_AT_ONCE = 128  # whose rays stay in the processor's cache


@dataclasses.dataclass(frozen=True)
class LidarTiles:
    """The paper's N_φ and M, and its ray culling. They change speed and never the result."""

    rows: int = 8
    max_rays: int = 512
    cull_rays: bool = True

    @classmethod
    def of_back_end(cls) -> LidarTiles:
        """Large tiles win on a CPU. A GPU gets the paper's choice, unless the user has a better."""
        if text := os.environ.get("SIMULI_LIDAR_TILES"):
            if not (found := re.fullmatch(r"([1-9]\d{0,2})x([1-9]\d{1,4})", text.strip().lower())):
                raise SimuliError(f"SIMULI_LIDAR_TILES is {text!r}, and must be like 16x32")
            return cls(int(found[1]), int(found[2]))
        return cls() if jax.default_backend() == "cpu" else PAPER_TILES


PAPER_TILES = LidarTiles(16, 32)


@dataclasses.dataclass(frozen=True)
class Layout:
    """A chart's extent, cut into rows and columns along a finer grid of cells.

    Where tiles do not lie along the cells, each cell has a first and a last row or column.
    """

    low: Float[np.ndarray, "2"]
    high: Float[np.ndarray, "2"]
    columns: int
    rows: int
    row_of_cell: Int[np.ndarray, "cell_rows *ends"]
    column_of_cell: Int[np.ndarray, "cell_columns *ends"]


def tile_perspective(rays: Rays, pixel: Float[np.ndarray, "2"]) -> Tiling:
    """Tiles of 16 × 16 pixels, for rays ahead of the sensor; `pixel` is one's size in the chart."""
    rays = rays.flat()
    uv = np.divide(rays.directions[:, :2], rays.directions[:, 2:], dtype=float, order="F")
    low = uv.min(0) - pixel / 2
    columns, rows = np.ceil((uv.max(0) + pixel / 4 - low) / (TILE_PIXELS * pixel)).astype(int)
    high = low + TILE_PIXELS * pixel * [columns, rows]
    return tiled(
        rays, uv, Layout(low, high, columns, rows, np.arange(rows), np.arange(columns)), False
    )


def tile_spherical(rays: Rays, spin: float = 0.0, tiles: LidarTiles | None = None) -> Tiling:
    """Rows of about equal ray counts, as in the paper; columns too, unless a head spins evenly.

    `spin` is the head's rate, in rad/s.
    The arrays' shapes depend only on the number of rays, so every sweep of a sensor shares one
    compiled program.
    """
    rays, tiles = _in_double(rays), tiles or LidarTiles.of_back_end()
    uv = np.stack([_unwrapped_azimuths(rays, spin), rays.directions[:, 2]], axis=-1)
    low, high = uv.min(0) - _EDGE, uv.max(0) + _EDGE
    # The 2% spares most tiles a last packet of one or two rays.
    columns = int(np.ceil(1.02 * len(uv) / (tiles.rows * tiles.max_rays)))
    row_of_cell = equalised(uv[:, 1], low[1], high[1], HISTOGRAM_BINS, tiles.rows)
    cells = CELLS_PER_COLUMN * columns
    even = np.arange(cells) // CELLS_PER_COLUMN
    column_of_cell = even if spin else equalised(uv[:, 0], low[0], high[0], cells, columns)
    layout = Layout(low, high, columns, tiles.rows, row_of_cell, column_of_cell)
    tiling = tiled(rays, uv, layout, True)
    if tiles.cull_rays:
        return tiling
    everywhere = np.ones((HISTOGRAM_BINS, cells), bool)
    return tiling.replace(occupancy=_summed_areas(everywhere))


def equalised(
    values: Float[np.ndarray, " rays"], low: float, high: float, bins: int, parts: int
) -> Int[np.ndarray, " bins"]:
    """Each bin's part: one ends where the cumulative histogram passes a whole number of parts."""
    histogram = np.bincount(_cells(values, low, high, bins), minlength=bins)
    middles = np.cumsum(histogram) - histogram / 2
    return np.minimum((middles * parts / len(values)).astype(int), parts - 1)


def _in_double(rays: Rays) -> Rays:
    return jax.tree.map(lambda array: np.asarray(array, float), rays.flat())


def _unwrapped_azimuths(rays: Rays, spin: float) -> Float[np.ndarray, " rays"]:
    """Azimuths that run on with the head's turning, so that time has no jump in the chart."""
    azimuths = np.arctan2(rays.directions[:, 1], rays.directions[:, 0])
    lead = azimuths - spin * rays.times
    heading = np.arctan2(np.sin(lead).sum(), np.cos(lead).sum())
    return azimuths - 2 * np.pi * np.round((lead - heading) / (2 * np.pi))


def _cells(
    values: Float[np.ndarray, " rays"], low: float, high: float, count: int
) -> Int[np.ndarray, " rays"]:
    return np.clip(((values - low) / (high - low) * count).astype(int), 0, count - 1)


def _summed_areas(mask: np.ndarray) -> Int[np.ndarray, "rows+1 columns+1"]:
    return np.pad(mask.cumsum(0).cumsum(1), ((1, 0), (1, 0))).astype(np.int32)


def tiled(
    rays: Rays,
    uv: Float[np.ndarray, "rays 2"],
    layout: Layout,
    spherical: bool,
    packed: tuple[Int[np.ndarray, "packets 16"], Int[np.ndarray, " tiles+1"]] | None = None,
) -> Tiling:
    """`packed` is each packet's rays and each tile's first packet, if the cells do not say."""
    low, high, rows = layout.low, layout.high, layout.rows
    cell_row = _cells(uv[:, 1], low[1], high[1], len(layout.row_of_cell))
    cell_column = _cells(uv[:, 0], low[0], high[0], len(layout.column_of_cell))
    occupied = np.zeros((len(layout.row_of_cell), len(layout.column_of_cell)), bool)
    occupied[cell_row, cell_column] = True

    tile_count = layout.columns * rows
    slots, first_packet = packed or _pack(
        uv, layout.column_of_cell[cell_column] * rows + layout.row_of_cell[cell_row], tile_count
    )
    packets = bounds.of_packets([*uv.T, rays.times], slots)
    tiles = bounds.merged(packets, first_packet)
    columns = bounds.merged(tiles, np.arange(0, tile_count + 1, rows))
    view = bounds.merged(columns, np.array([0, layout.columns]))

    # Time as a plane over the chart. What does not fit becomes slack, which widens every bound.
    plane, times = np.vstack([np.ones(len(uv)), uv.T]), rays.times.astype(float)
    fit = np.linalg.lstsq(plane @ plane.T, plane @ times, rcond=1e-9)[0]
    misfit = times - fit @ plane
    fit[0] += (misfit.max() + misfit.min()) / 2
    chart = [spherical, low[0], high[0], low[1], high[1], *fit, np.ptp(misfit) / 2]
    origins = rays.origins if rays.origins.any() else rays.origins[:1]
    centre = (origins.min(0) + origins.max(0)) / 2
    chart += [times.min(), times.max(), *centre, np.linalg.norm(origins - centre, axis=-1).max()]
    return single_precision(
        Tiling(
            chart=np.array(chart, float),
            slots=slots,
            first_packet=first_packet[
                np.arange(0, tile_count, rows)[:, None] + np.arange(rows + 1)
            ],
            row_of_cell=layout.row_of_cell,
            column_of_cell=layout.column_of_cell,
            occupancy=_summed_areas(occupied),
            boxes=bounds.box_table(packets),
            frusta=bounds.frustum_table([view, columns, tiles, packets], spherical),
        )
    )


def _pack(
    uv: Float[np.ndarray, "rays 2"], tile: Int[np.ndarray, " rays"], tile_count: int
) -> tuple[Int[np.ndarray, "packets 16"], Int[np.ndarray, " tiles+1"]]:
    counts = np.bincount(tile, minlength=tile_count)
    first_ray = np.r_[0, np.cumsum(counts)]
    first_packet = np.r_[0, np.cumsum(-(-counts // PACKET_RAYS))]
    order = np.argsort(tile, kind="stable")
    slots = np.full((len(uv) // PACKET_RAYS + tile_count) * PACKET_RAYS, -1, np.int32)
    shifts = PACKET_RAYS * first_packet - first_ray
    for first in range(0, tile_count, _TILES_AT_ONCE):
        ends = first_ray[first : first + _TILES_AT_ONCE + 1]
        if len(own := order[ends[0] : ends[-1]]):
            own = _halved(uv, own, np.unique(ends - ends[0])[:-1])
            slots[np.arange(ends[0], ends[-1]) + shifts[tile[own]]] = own
    return slots.reshape(-1, PACKET_RAYS), first_packet


def _halved(
    uv: Float[np.ndarray, "rays 2"], order: Int[np.ndarray, " n"], starts: Int[np.ndarray, " tiles"]
) -> Int[np.ndarray, " n"]:
    """Halves each tile's rays across their longer side until packets remain, as a k-d tree does."""
    while (sizes := np.diff(starts, append=len(order))).max() > PACKET_RAYS:
        points = np.array([axis[order] for axis in uv.T])
        least = np.minimum.reduceat(points, starts, axis=1)
        extent = np.maximum.reduceat(points, starts, axis=1) - least
        is_tall = extent[1] > 1.001 * extent[0]
        low, length = (np.where(is_tall, a[1], a[0]).repeat(sizes) for a in (least, extent))
        along = (np.where(is_tall.repeat(sizes), points[1], points[0]) - low) / (length + 1)
        order = order[np.argsort(np.arange(len(starts)).repeat(sizes) + along, kind="stable")]
        halves = PACKET_RAYS * (-(-sizes // PACKET_RAYS) // 2)
        starts = np.sort(np.r_[starts, (starts + halves)[halves > 0]])
    # In a packet, rays that follow one another in the frame do so too, and are copied together.
    return np.sort(np.arange(len(starts)).repeat(sizes) * len(uv) + order) % len(uv)
