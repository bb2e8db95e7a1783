"""The light of the recorded day, measured from the scene, so that what is added can fit it.

The sun is where the things that stand in the scene best explain which of the road is dark.
"""

import itertools
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from scipy import ndimage
from scipy.spatial import KDTree

from simuli_jax.geometry.arrays import AnyArray, namespace, normalised, single_precision
from simuli_jax.geometry.clouds import at_most, one_per_voxel, voxel_keys
from simuli_jax.ground.heights import ROUGH_ROAD
from simuli_jax.sensors.lidars import directions_of
from simuli_jax.simulation.recorded.scenery import Scenery

_CELL, _TABLE = 0.5, 1024  # of the sun's view, which wraps round after so many cells
_ROAD_REACH, _HEADROOM = 5.0, 2.0
_MOST_CELLS, _MOST_CASTERS = 12_000, 60_000
_ELEVATIONS = np.radians([10, 16, 24, 34, 46, 60])
# A sun is believed if it explains the road this well, as a correlation, and this much better than
# the opposite sun does. Trees and walls darken the ground beside them under any sky.
LEAST_FIT, _LEAST_LEAD = 0.2, 0.1
_LOWEST = np.radians(8)
_MAP_SIDE = 512
_GREY = np.full(3, 0.4)


class Daylight(NamedTuple):
    """Colours are sRGB. Under an overcast sky, `shaded` is `sunlit`."""

    sun: Float[AnyArray, "3"]  # the direction to it
    sunlit: Float[AnyArray, "3"]  # the road in the sun
    shaded: Float[AnyArray, "3"]
    sky: Float[AnyArray, "3"]
    fit: Float[AnyArray, ""]
    # How bright the road is, in cells from a corner of the world.
    greys: Float[AnyArray, "side side"]
    corner: Float[AnyArray, "2"]
    cell: Float[AnyArray, ""]

    def share_of_sun(self, greys: Float[AnyArray, "*n"]) -> Float[AnyArray, "*n"]:
        """That falls on road of this brightness."""
        dark, bright = self.shaded.mean(), self.sunlit.mean()
        return ((greys - dark) / (bright - dark + 1e-3) * 1.6 - 0.3).clip(0, 1)

    def with_sun(self, azimuth: float, elevation: float, shade: float) -> "Daylight":
        sun = directions_of(np.array(azimuth), np.array(elevation))
        return single_precision(self._replace(sun=sun, shaded=shade * self.sunlit))

    def __str__(self) -> str:
        if (shade := self.shaded.mean() / self.sunlit.mean()) > 0.99:
            return (
                f"no sun is found (the best fit is {self.fit:.2f}), so the sky is taken as overcast"
            )
        azimuth, elevation = np.degrees([np.arctan2(*self.sun[1::-1]), np.arcsin(self.sun[2])])
        return (
            f"the sun is {azimuth:.0f}° left of the world's x and {elevation:.0f}° high, and shade "
            f"is {shade:.2f} times as bright (a fit of {self.fit:.2f})"
        )


def across(direction: Float[AnyArray, "3"]) -> Float[AnyArray, "2 3"]:
    """Two axes square to it."""
    xp = namespace(direction)
    level = normalised(xp.stack([-direction[1], direction[0] + 1e-6, 0 * direction[2]]))
    return xp.stack([level, xp.cross(direction, level)])


def daylight_of(
    scenery: Scenery,
    sky: Float[np.ndarray, "*stretches size size 3"],
    path: Float[np.ndarray, "n 3"],
) -> Daylight:
    points, colours = _road(scenery, path)
    greys, sun, fit, sunlit, shaded = colours.mean(-1), np.array([0, 0, 1.0]), 0.0, _GREY, _GREY
    if len(points):
        standing = scenery.points[scenery.heights > 2 * ROUGH_ROAD]
        casters = at_most(_MOST_CASTERS, standing[one_per_voxel(standing, 0.8 * _CELL)])
        casters, (few, own) = (
            casters.astype("f4"),
            (at_most(_MOST_CELLS, a) for a in (points, colours)),
        )
        sun, fit, opposite = _sun(casters, few.astype("f4"), np.log(own.mean(-1) + 0.05))
        sunlit = shaded = _about(own, 0.5)
        if fit > max(LEAST_FIT, opposite + _LEAST_LEAD):
            # Not the medians, as each side has cells that belong to the other.
            is_shaded = _are_shaded(casters, few, sun)
            sunlit = _about(own[~is_shaded], 0.65)
            shaded = np.minimum(_about(own[is_shaded], 0.3), sunlit)
    sunlit, shaded = np.maximum([sunlit, shaded], 0.02)
    bright = _map(points, greys, path, float(sunlit.mean()))
    return single_precision(Daylight(sun, sunlit, shaded, _sky(sky), fit, *bright))


def _road(
    scenery: Scenery, path: Float[np.ndarray, "n 3"]
) -> tuple[Float[np.ndarray, "cells 3"], Float[np.ndarray, "cells 3"]]:
    """The places and colours of open ground near the path."""
    keys = voxel_keys(scenery.points[:, :2], _CELL)
    is_over = (scenery.heights > 1.5 * ROUGH_ROAD) & (scenery.heights < _HEADROOM)
    is_open = (np.abs(scenery.heights) < ROUGH_ROAD) & ~np.isin(keys, keys[is_over])
    own, cells = scenery.where(is_open), np.unique(keys[is_open], return_inverse=True)[1]
    totals = np.bincount(cells, own.weights)
    means = np.array(
        [np.bincount(cells, own.weights * a) for a in np.c_[own.points, own.features].T]
    )
    means = (means / np.maximum(totals, 1e-12)).T[totals > 0.1 * _CELL**2]
    gaps = KDTree(path[:, :2]).query(means[:, :2], distance_upper_bound=_ROAD_REACH)[0]
    return means[gaps < _ROAD_REACH, :3], means[gaps < _ROAD_REACH, 3:]


def _are_shaded(
    casters: Float[np.ndarray, "n 3"], points: Float[np.ndarray, "m 3"], sun: Float[np.ndarray, "3"]
) -> Bool[np.ndarray, " m"]:
    def cells(places: np.ndarray) -> np.ndarray:
        u, v = np.floor((across(sun) / _CELL).astype("f4") @ places.T).astype("i4") & _TABLE - 1
        return u * _TABLE + v

    table = np.zeros(_TABLE**2, bool)
    table[cells(casters)] = True
    return table[cells(points)]


def _sun(
    casters: Float[np.ndarray, "n 3"],
    points: Float[np.ndarray, "m 3"],
    levels: Float[np.ndarray, " m"],
) -> tuple[Float[np.ndarray, "3"], float, float]:
    """The best direction; its fit; and the fit of the one across the sky from it."""
    levels = (levels - levels.mean()) / (levels.std() + 1e-9)

    def fit(angles: tuple[float, float]) -> float:
        is_shaded = _are_shaded(casters, points, directions_of(*np.array(angles)))
        share = is_shaded.mean()
        return float(-np.mean(levels * is_shaded) / np.sqrt(share * (1 - share) + 1e-3))

    best = max(itertools.product(np.radians(np.arange(0, 360, 12)), _ELEVATIONS), key=fit)
    for step in np.radians([4, 1.5]):
        azimuths, elevations = (angle + step * np.arange(-1, 2) for angle in best)
        best = max(itertools.product(azimuths, elevations.clip(_LOWEST)), key=fit)
    return directions_of(*np.array(best)), fit(best), fit((best[0] + np.pi, best[1]))


def _about(colours: Float[np.ndarray, "n 3"], quantile: float) -> Float[np.ndarray, "3"]:
    """The usual colour of those that are about so bright among them."""
    ranked, count = colours[np.argsort(colours.mean(-1))], len(colours)
    return np.median(ranked[int((quantile - 0.1) * count) : int((quantile + 0.1) * count) + 1], 0)


def _sky(texture: Float[np.ndarray, "*stretches size size 3"]) -> Float[np.ndarray, "3"]:
    """From 8° to 25° high, which level cameras see. Its darker parts are trees and walls."""
    axis = np.linspace(-1.25, 1.25, texture.shape[-2])
    elevations = 90 - 2 * np.degrees(np.arctan(np.hypot(axis, axis[:, None])))
    band = texture[..., (elevations > 8) & (elevations < 25), :].reshape(-1, 3)
    return _about(at_most(_MOST_CELLS, band).clip(0, 1), 0.75) if len(band) else _GREY


def _map(
    points: Float[np.ndarray, "n 3"],
    greys: Float[np.ndarray, " n"],
    path: Float[np.ndarray, "m 3"],
    usual: float,
) -> tuple[Float[np.ndarray, "side side"], Float[np.ndarray, "2"], float]:
    corner = path[:, :2].min(0) - 2 * _ROAD_REACH
    extent = np.ptp(path[:, :2], axis=0).max() + 4 * _ROAD_REACH
    cell = max(_CELL, extent / _MAP_SIDE)
    sums = np.zeros((*[int(extent / cell) + 1] * 2, 2))
    places = np.round((points[:, :2] - corner) / cell).astype(int)
    np.add.at(sums, tuple(places.T), np.c_[greys, np.ones_like(greys)])
    sums = ndimage.gaussian_filter(sums, (0.8 / cell, 0.8 / cell, 0))
    return (sums[..., 0] + 0.01 * usual) / (sums[..., 1] + 0.01), corner, cell
