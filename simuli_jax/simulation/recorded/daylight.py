"""The light of the recorded day, measured from the scene, so that what is added can fit it.

The sun is where the things that stand in the scene best explain which of the road is dark.
"""

import itertools
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from scipy import ndimage
from scipy.spatial import KDTree

from simuli_jax.geometry.arrays import (
    AnyArray,
    dot,
    lengths,
    namespace,
    normalised,
    single_precision,
)
from simuli_jax.geometry.clouds import at_most, one_per_voxel, voxel_keys
from simuli_jax.geometry.poses import Pose
from simuli_jax.ground.heights import ROUGH_ROAD
from simuli_jax.logs.log import Drive
from simuli_jax.sensors.cameras import Camera
from simuli_jax.sensors.lidars import directions_of
from simuli_jax.simulation.recorded.scenery import Scenery

_CELL, _TABLE = 0.5, 1024  # of the sun's view, which wraps round after so many cells
_ROAD_REACH, _HEADROOM = 6.0, 2.0
_MOST_CELLS, _MOST_CASTERS = 12_000, 60_000
_AZIMUTHS, _ELEVATIONS = np.radians(np.arange(0, 360, 8)), np.radians([10, 16, 24, 34, 46, 60])
# A sun is believed if it explains the road this well, as a correlation, and its shade is this dark.
_LEAST_FIT, _SHADE = 0.2, 0.88
_AROUND, _FLATTENING = 200, 0.6  # the cells about each, and the share of their mean that it loses
_MOST_VIEWS, _SIGHT = 120, 25.0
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
    # The road's colour, in cells from a corner of the world.
    road: Float[AnyArray, "side side 3"]
    corner: Float[AnyArray, "2"]
    cell: Float[AnyArray, ""]

    def share_of_sun(self, colours: Float[AnyArray, "*n 3"]) -> Float[AnyArray, "*n"]:
        """That falls on road of this colour."""
        added = self.sunlit - self.shaded
        return (dot(colours - self.shaded, added) / (added @ added + 1e-5) * 1.6 - 0.3).clip(0, 1)

    def likeness_to_sky(self, colours: Float[AnyArray, "*n 3"]) -> Float[AnyArray, "*n"]:
        """From 0 to 1. Training draws some of the sky with Gaussians, which have a range."""
        red, blue = colours[..., 0], colours[..., 2]
        is_bright = (blue / (self.sky[2] + 0.01) - 0.65) / 0.15
        return is_bright.clip(0, 1) * ((blue - red + 0.14) / 0.08).clip(0, 1)

    def with_sun(self, azimuth: float, elevation: float, shade: float) -> Daylight:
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
    seen: Scenery, solid: Scenery, sky: Float[np.ndarray, "*stretches size size 3"], drive: Drive
) -> Daylight:
    """`seen` gives the road's colours, and `solid` what may shade it."""
    views = at_most(_MOST_VIEWS, np.array(drive.select(drive.cameras, "train"), object))
    eyes = [(drive.cameras[view.sensor], view.motion.world_from_local) for view in views]
    points, colours = _road(seen, drive.waypoints)
    is_recorded = np.zeros(len(points), bool)  # the rest is paving, whose colours are made up
    for camera, eye in eyes:
        is_near = lengths(points - eye.position) < _SIGHT
        is_recorded |= camera.project_from(eye, points)[1] & is_near
    sun, fit, sunlit, shaded = np.array([0, 0, 1.0]), 0.0, _GREY, _GREY
    if is_recorded.any():
        standing = solid.points[solid.heights > 2 * ROUGH_ROAD]
        casters = at_most(_MOST_CASTERS, standing[one_per_voxel(standing, 0.8 * _CELL)])
        few, own = (at_most(_MOST_CELLS, rows[is_recorded]) for rows in (points, colours))
        casters, few, greys = casters.astype("f4"), few.astype("f4"), own.mean(-1)
        sun, fit = _sun(casters, few, np.log(greys.clip(*np.quantile(greys, [0.05, 0.9])) + 0.05))
        sunlit = shaded = _about(own, 0.5)
        is_shaded = _are_shaded(casters, few, sun)
        if fit > _LEAST_FIT and np.median(greys[is_shaded]) < _SHADE * np.median(greys[~is_shaded]):
            # Not the medians, as each side has cells that belong to the other.
            sunlit = _about(own[~is_shaded], 0.7)
            shaded = np.minimum(_about(own[is_shaded], 0.3), sunlit)
    sunlit, shaded = np.maximum([sunlit, shaded], 0.02)
    bright = _map(points, colours, drive.waypoints, sunlit)
    return single_precision(Daylight(sun, sunlit, shaded, _sky(sky, eyes), fit, *bright))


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
) -> tuple[Float[np.ndarray, "3"], float]:
    """The best direction, and its fit."""
    # A street between walls is dark under any low sun. It is the shadows' edges that tell which.
    around = KDTree(points[:, :2]).query(points[:, :2], min(_AROUND, len(points)))[1]
    edges = levels - _FLATTENING * levels[around.reshape(len(points), -1)].mean(1)
    levels, edges = ((own - own.mean()) / (own.std() + 1e-9) for own in (levels, edges))

    def fit(angles: tuple[AnyArray, AnyArray], levels: np.ndarray = edges) -> float:
        is_shaded = _are_shaded(casters, points, directions_of(*np.array(angles)))
        share = is_shaded.mean()
        return float(-np.mean(levels * is_shaded) / np.sqrt(share * (1 - share) + 1e-3))

    # A narrow peak is chance: a row of posts that lines up with a kerb.
    fits = np.array([[fit((a, e)) for e in _ELEVATIONS] for a in _AZIMUTHS])
    fits = ndimage.uniform_filter1d(fits, 3, axis=0, mode="wrap")
    turn, rise = np.unravel_index(fits.argmax(), fits.shape)
    best = _AZIMUTHS[turn], _ELEVATIONS[rise]
    for step in np.radians([4, 1.5]):
        azimuths, elevations = (angle + step * np.arange(-1, 2) for angle in best)
        best = max(itertools.product(azimuths, elevations.clip(_LOWEST)), key=fit)
    return directions_of(*np.array(best)), fit(best, levels)


def _about(colours: Float[np.ndarray, "n 3"], quantile: float) -> Float[np.ndarray, "3"]:
    """The usual colour of those that are about so bright among them."""
    ranked, count = colours[np.argsort(colours.mean(-1))], len(colours)
    return np.median(ranked[int((quantile - 0.1) * count) : int((quantile + 0.1) * count) + 1], 0)


def _sky(
    texture: Float[np.ndarray, "*stretches size size 3"], eyes: list[tuple[Camera, Pose]]
) -> Float[np.ndarray, "3"]:
    """Where the cameras looked at it. Its darker parts are those that trees and walls hid."""
    grid = (np.indices((12, 12)).reshape(2, -1).T + 0.5) / 12
    ways = [
        eye.rotate(camera.rays_at(grid * camera.shape[::-1]).directions) for camera, eye in eyes
    ]
    rays = np.reshape(ways, (-1, 3))
    if not len(rays := rays[rays[:, 2] > 0.05]):
        return _GREY
    # As `add_sky` looks it up.
    x, y = ((rays[:, :2] / (1.25 * (1 + rays[:, 2:])) + 1) * (texture.shape[-2] - 1) / 2).T
    return _about(texture[..., y.astype(int), x.astype(int), :].reshape(-1, 3).clip(0, 1), 0.85)


def _map(
    points: Float[np.ndarray, "n 3"],
    colours: Float[np.ndarray, "n 3"],
    path: Float[np.ndarray, "m 3"],
    usual: Float[np.ndarray, "3"],
) -> tuple[Float[np.ndarray, "side side 3"], Float[np.ndarray, "2"], float]:
    corner = path[:, :2].min(0) - 2 * _ROAD_REACH
    extent = np.ptp(path[:, :2], axis=0).max() + 4 * _ROAD_REACH
    cell = max(_CELL, extent / _MAP_SIDE)
    sums = np.zeros((*[int(extent / cell) + 1] * 2, 4))
    places = np.round((points[:, :2] - corner) / cell).astype(int)
    np.add.at(sums, tuple(places.T), np.c_[colours, np.ones(len(colours))])
    sums = ndimage.gaussian_filter(sums, (0.8 / cell, 0.8 / cell, 0))
    return (sums[..., :3] + 0.01 * usual) / (sums[..., 3:] + 0.01), corner, cell
