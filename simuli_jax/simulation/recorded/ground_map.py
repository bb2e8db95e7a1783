"""The ground about a place, from above: its height, which of it is road, and what may be a road
user that has no box. No log says these, so they come from the scene's shape and colour."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy import ndimage

from simuli_jax.ground.heights import ROUGH_ROAD
from simuli_jax.ground.road_surface import RoadSurface
from simuli_jax.simulation.recorded.scenery import Scenery

CELL, _SIDE, _COARSE = 0.4, 401, 4  # the fitted ground has nothing finer than so many cells
_KERB = 0.055  # the least step that ends the road
_TINT, _BRIGHTER = 0.04, 1.45  # than the road that was driven on, by which other ground is known
_NECK, _WIDEST = 1.2, 14.0  # the road passes no gap narrower than twice this; metres from the path
_LANES = 4.0  # metres from the path, within which bright ground is paint or sunlight
_UNSEEN = 3.0  # metres from any ground that was seen, past which nothing is road
# What may be a road user: its height, its diagonal, and its distance from the road.
_LOWEST, TALLEST, _LONGEST, _ROADSIDE = 1.0, 2.4, 7.5, 5.0
_VEHICLE = 2.4  # the diagonal from which it is more like a car than a person


class GroundMap(NamedTuple):
    corner: Float[np.ndarray, "2"]
    heights: Float[np.ndarray, "side side"]
    is_road: Bool[np.ndarray, "side side"]
    is_free: Bool[np.ndarray, "side side"]  # of all that stands still, but for actors
    tops: Float[np.ndarray, "side side"]  # how high that reaches about each cell, over the ground
    suspects: Int[np.ndarray, "side side"]  # numbered from 1
    are_vehicles: Bool[np.ndarray, " suspects"]  # by number

    def cells(self, points: Float[np.ndarray, "*n axes"]) -> Int[np.ndarray, "*n"]:
        """Flat. A place beyond the map has the nearest of its edge."""
        x, y = (((points[..., k] - self.corner[k]) / CELL + 0.5).clip(0, _SIDE - 1) for k in (0, 1))
        return x.astype(np.int32) * _SIDE + y.astype(np.int32)


def ground_map(
    solid: Scenery,
    seen: Scenery,
    road: RoadSurface,
    path: Float[np.ndarray, "n 3"],
    onward: Float[np.ndarray, "m 3"],
    middle: Float[np.ndarray, "3"],
) -> GroundMap:
    """`solid` gives shapes, and `seen` colours. `onward` is where the path would have gone on."""
    corner = middle[:2] - CELL * (_SIDE // 2)
    coarse = corner + CELL * _COARSE * np.moveaxis(np.indices([_SIDE // _COARSE + 1] * 2), 0, -1)
    heights = road.height_at(np.dstack([coarse, np.full(coarse.shape[:2], middle[2])]))
    heights = ndimage.map_coordinates(heights, np.indices((_SIDE, _SIDE)) / _COARSE, order=1)

    def sums(points: np.ndarray, weights: np.ndarray | None = None) -> np.ndarray:
        bounds = (corner[:, None] + CELL * np.array([-0.5, _SIDE - 0.5])).tolist()
        return np.histogram2d(points[:, 0], points[:, 1], _SIDE, bounds, weights=weights)[0]

    def means(own: Scenery, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Of the ground. A cell that has none takes the nearest, and tells how far that is."""
        is_ground = (np.abs(own.heights) < ROUGH_ROAD) & ~own.is_parked
        own, values = own.where(is_ground), values[is_ground]
        totals = sums(own.points, own.weights)
        found = np.dstack([sums(own.points, own.weights * column) for column in values.T])
        gaps, nearest = ndimage.distance_transform_edt(totals == 0, CELL, return_indices=True)
        return (found / np.maximum(totals, 1e-12)[..., None])[*nearest], gaps

    def band(low: float, high: float, parked: bool = False) -> np.ndarray:
        is_in = (solid.heights > low) & (solid.heights < high) & (solid.is_parked == parked)
        return sums(solid.points[is_in])

    standing = band(1.6 * ROUGH_ROAD, 2.0)
    bumps, gaps = means(solid, solid.heights[:, None])
    from_path = ndimage.distance_transform_edt(sums(path) == 0, CELL)
    is_open = (standing < 2) & (gaps < _UNSEEN) & ~_steps(bumps[..., 0])
    is_off = sums(np.vstack([path, onward])) == 0
    from_line, nearest = ndimage.distance_transform_edt(is_off, CELL, return_indices=True)
    is_open &= _is_like_road(means(seen, seen.features)[0], from_path < 1, from_line < _LANES)
    is_road = _grown(is_open & (from_line < _WIDEST), from_path < 1, nearest)
    near_parked = ndimage.maximum_filter(band(ROUGH_ROAD, 2.0, parked=True) > 0, 3)
    tall = band(TALLEST, TALLEST + 0.8) > 0
    suspects = _suspects(standing * ~near_parked, band(_LOWEST, TALLEST), tall, is_road)
    tops = np.zeros((_SIDE, _SIDE))
    ground = GroundMap(corner, heights.astype(np.float32), is_road, standing < 2, tops, *suspects)
    np.maximum.at(tops.reshape(-1), ground.cells(solid.points), solid.heights)
    return ground._replace(tops=ndimage.maximum_filter(tops, 3))


def _steps(bumps: Float[np.ndarray, "side side"]) -> Bool[np.ndarray, "side side"]:
    bumps = ndimage.median_filter(bumps, 3)
    return ndimage.maximum_filter(bumps, 3) - ndimage.minimum_filter(bumps, 3) > _KERB


def _is_like_road(
    colours: Float[np.ndarray, "side side 3"],
    driven: Bool[np.ndarray, "side side"],
    lanes: Bool[np.ndarray, "side side"],
) -> Bool[np.ndarray, "side side"]:
    """Grass is greener than it, in sun or shade. Marks are too thin to count."""
    colours = ndimage.median_filter(colours, (3, 3, 1))
    greys = colours.mean(-1)
    tints = (colours[..., 1] - greys) / (greys + 0.1)
    most_tint, brightest = (np.quantile(a[driven], 0.92) for a in (tints, greys))
    return (tints < most_tint + _TINT) & (lanes | (greys < _BRIGHTER * brightest))


def _grown(
    is_open: Bool[np.ndarray, "side side"],
    driven: Bool[np.ndarray, "side side"],
    nearest: Int[np.ndarray, "2 side side"],
) -> Bool[np.ndarray, "side side"]:
    """Over all that is open and wide, straight out from the path's `nearest` cell to each.

    Round corners, it would get onto a pavement by one driveway and spread along it.
    """
    specks, _ = ndimage.label(~is_open)
    is_open = is_open | driven | (np.bincount(specks.ravel()) * CELL**2 < 4)[specks]
    cells = np.array(np.nonzero(is_open))
    shares = np.linspace(0, 1, int(_WIDEST / CELL))[:, None, None]
    x, y = np.round(cells + shares * (nearest[:, *cells] - cells)).astype(int).swapaxes(0, 1)
    is_open[*cells] = is_open[x, y].all(0)
    parts, _ = ndimage.label(driven | (ndimage.distance_transform_edt(is_open, CELL) > _NECK))
    core = np.isin(parts, parts[driven])
    return ndimage.distance_transform_edt(~core, CELL) < _NECK + 1.1 * CELL


def _suspects(
    standing: Float[np.ndarray, "side side"],
    upper: Float[np.ndarray, "side side"],
    tall: Bool[np.ndarray, "side side"],
    is_road: Bool[np.ndarray, "side side"],
) -> tuple[Int[np.ndarray, "side side"], Bool[np.ndarray, " suspects"]]:
    """Things of a road user's size, by the road. Walls are too long, and posts too tall."""
    parts, count = ndimage.label(standing > 0, np.ones((3, 3)))
    numbers = np.arange(1, count + 1)
    extents = [[side.stop - side.start for side in box] for box in ndimage.find_objects(parts)]
    diagonals = CELL * np.hypot(*np.reshape(extents, (-1, 2)).T)
    is_by_road = ndimage.distance_transform_edt(~is_road, CELL) < _ROADSIDE
    points, uppers = (ndimage.sum_labels(a, parts, numbers) for a in (standing, upper))
    is_kept = (diagonals < _LONGEST) & (points >= 8) & (uppers >= 3)
    is_kept &= ndimage.sum_labels(tall * standing, parts, numbers) < 0.3 * points
    is_kept &= ndimage.sum_labels(is_by_road, parts, numbers) > 0
    kept = np.r_[0, is_kept.cumsum() * is_kept][parts]
    return ndimage.maximum_filter(kept, 3), np.r_[False, diagonals[is_kept] > _VEHICLE]
