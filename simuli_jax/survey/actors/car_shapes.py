"""Fits the outline of a car to points, which tells a car from a hedge, and its front from its back.

Points are x, y and height over the ground. A car may have been seen from one side or end only.
"""

import itertools
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from simuli_jax.geometry.clouds import at_most, one_per_voxel
from simuli_jax.survey.actors.shape_matching import Place, Points, turned


class _Style(NamedTuple):
    size: tuple[float, float, float]  # the usual length, width and height
    along: tuple[float, ...]  # from back to front, as shares of the length
    tops: tuple[float, ...]  # there, as shares of the height


# A saloon, a hatchback, an upright SUV, a van and a pickup.
_STYLES = (
    _Style(
        (4.6, 1.8, 1.45),
        (0, 0.03, 0.14, 0.32, 0.45, 0.57, 0.74, 0.94, 1),
        (0.62, 0.73, 0.77, 0.97, 1, 0.96, 0.68, 0.56, 0.45),
    ),
    _Style(
        (4.3, 1.8, 1.6),
        (0, 0.03, 0.12, 0.35, 0.56, 0.75, 0.94, 1),
        (0.55, 0.7, 0.95, 1, 0.96, 0.68, 0.57, 0.45),
    ),
    _Style((4.5, 1.85, 1.8), (0, 0.03, 0.6, 0.72, 0.97, 1), (0.85, 0.99, 1, 0.68, 0.62, 0.5)),
    _Style((5.2, 1.95, 2.1), (0, 0.03, 0.68, 0.84, 0.97, 1), (0.9, 0.99, 1, 0.62, 0.5, 0.38)),
    _Style(
        (5.7, 2.0, 1.9), (0, 0.33, 0.36, 0.62, 0.76, 0.97, 1), (0.7, 0.72, 0.98, 1, 0.72, 0.65, 0.5)
    ),
)
_USUAL = np.array([style.size for style in _STYLES])
_SPREAD = np.array([0.12, 0.07, 0.1])  # of the sizes in a style, as shares
_KNOTS = 64
_TOPS = np.array([np.interp(np.linspace(0, 1, _KNOTS), s.along, s.tops) for s in _STYLES], "f4")
_SLOPES = np.gradient(_TOPS, axis=1) * _KNOTS * (_USUAL[:, 2:] / _USUAL[:, :1])
_COSINES = np.hypot(1, _SLOPES).astype("f4") ** -1
# In metres: the radius of the corners, how far the windows lean in, and the height of the sills.
_CORNER, _LEAN, _SILL = 0.45, 0.25, 0.45
_WAIST = 0.62  # of the height: rays pass through the windows above it, and meet the seats
_TOLERANCE, _SLICE, _POINTS = 0.11, 0.3, 160
_TOP_SEEN = 0.5  # m²
_SCORES = (2.0, 4.0), (0.7, 0.6)  # with so much of the top seen, the least score of a car
_STEPS = np.array([0.2, 0.1, 0.05, 0.3, 0.1, 0.08])
# Each number up and down; and the length and the width at one end alone.
_MOVES = np.r_[np.eye(6), [[s * 0.75, 0, 0, 1, 0, 0] for s in (-1, 1)]]
_MOVES = np.r_[_MOVES, [[0, s * 0.5, 0, 0, 1, 0] for s in (-1, 1)]] * _STEPS
_MOVES = np.r_[np.zeros((1, 6)), _MOVES, -_MOVES]

Outlines = Float[np.ndarray, "outlines 6"]  # x, y, yaw, length, width and height


class CarFit(NamedTuple):
    place: Place  # of its middle, facing forwards
    size: Float[np.ndarray, "3"]
    score: float  # 1 if every point is on the outline, and they reach its top all along
    lead: float  # over the score of the best that faces the other way
    style: int
    top: float  # the square metres of its bonnet, screens and roof that have points

    @property
    def is_good(self) -> bool:
        """A small patch fits some outline or other, so it must fit better than a whole car."""
        return bool(self.score > np.interp(self.top, *_SCORES))

    @property
    def is_plain(self) -> bool:
        """So much of it is seen that its shape leaves no doubt, whatever its colour."""
        return self.top > _SCORES[0][0] and self.score > _SCORES[1][0]

    @property
    def shows_its_top(self) -> bool:
        """A wall or a hedge can pass for a car's side."""
        return self.top > _TOP_SEEN

    def misses(self, points: Points) -> Bool[np.ndarray, " n"]:
        """Which of these lie well outside it."""
        outline = np.r_[0, 0, 0, self.size][None]
        around, over_top, _ = _gaps(self.place.to_body(points), outline, np.array([self.style]))
        return np.maximum(around, over_top)[0] > 3 * _TOLERANCE


def fit_car(points: Points, yaw: float, *, may_turn: bool = True) -> CarFit:
    """It lies along `yaw`, either way round; or only nearly so, if it `may_turn`."""
    start = Place(points[:, :2].mean(0), yaw)
    points = start.to_body(points)
    ridge, probes = _ridge(points), at_most(_POINTS, points).astype("f4")
    fits = []
    for way in (1, -1):
        own, tops = probes * np.array([way, way, 1], "f4"), ridge * np.array([way, way, 1], "f4")
        outlines, styles = _first_outlines(own)
        best = _scores(own, tops, outlines, styles).argmax()
        outline, styles = outlines[best], np.full(len(_MOVES), styles[best])
        for scale in (1, 1, 1, 0.5, 0.5, 0.5):
            outlines = outline + scale * _MOVES * [1, 1, may_turn, 1, 1, 1]
            scores = _scores(own, tops, outlines, styles)
            outline = outlines[scores.argmax()]
        xy = start.to_world(np.r_[way * outline[:2], 0])[:2]
        place = Place(xy, yaw + outline[2] + np.pi * (way < 0))
        top = _top_area(points * [way, way, 1], outline, styles[0])
        fits.append(CarFit(place, outline[3:], float(scores.max()), 0.0, styles[0], top))
    worse, better = sorted(fits, key=lambda fit: fit.score)
    return better._replace(lead=better.score - worse.score)


def main_axis(points: Points) -> float:
    """That of the rectangle whose edges most points lie near, along its longer side."""
    yaws = np.radians(np.arange(0, 90, 2))
    flat = (at_most(_POINTS, points)[:, :2] @ [1, 1j]) * np.exp(-1j * yaws)[:, None]
    xy = np.array([flat.real, flat.imag])
    low, high = np.percentile(xy, [2, 98], axis=-1, keepdims=True)
    gaps = np.minimum(np.abs(xy - low), np.abs(high - xy)).min(0)
    yaw = yaws[(1 / np.maximum(gaps, 0.04)).sum(-1).argmax()]
    length, width, _ = np.ptp(turned(points, -yaw), axis=0)
    return float(yaw + np.pi / 2 * (width > length))


def relief(points: Points) -> float:
    """How much their top rises or falls along x, without its ends. A wall's is level."""
    tops = _ridge(points)[1:-1, 2]
    return float(np.ptp(tops)) if len(tops) else 0.0


def _ridge(points: Points) -> Points:
    """The highest point of each slice across."""
    points = points[np.argsort(-points[:, 2])]
    return points[np.unique(points[:, 0] // _SLICE, return_index=True)[1]].astype("f4")


def _first_outlines(points: Points) -> tuple[Outlines, Int[np.ndarray, " outlines"]]:
    """Of each style: as long as the points or as is usual, and laid against each end and side."""
    low, high = np.percentile(points, [1, 99], axis=0)
    rows = []
    for style, usual in enumerate(_USUAL):
        least, most = usual * (1 - 2 * _SPREAD), usual * (1 + 2 * _SPREAD)
        seen = np.clip(np.r_[(high - low)[:2], high[2]], least, most)
        for length, end, side in itertools.product((seen[0], usual[0]), (0, 1), (0, 1)):
            x = high[0] - length / 2 if end else low[0] + length / 2
            y = high[1] - seen[1] / 2 if side else low[1] + seen[1] / 2
            rows.append((x, y, 0, length, *seen[1:], style))
    table = np.array(rows)
    return table[:, :6], table[:, 6].astype(int)


def _gaps(
    points: Points, outlines: Outlines, styles: Int[np.ndarray, " outlines"]
) -> tuple[Float[np.ndarray, "outlines n"], ...]:
    """How far each point is outside the sides, and over the top; and how far up the windows."""
    x0, y0, yaw, length, width, height = outlines.T[..., None].astype("f4")
    x, y, z = points[:, 0] - x0, points[:, 1] - y0, points[:, 2]
    x, y = x * np.cos(yaw) + y * np.sin(yaw), y * np.cos(yaw) - x * np.sin(yaw)
    knots = styles[:, None], ((x / length + 0.5) * _KNOTS).astype(int).clip(0, _KNOTS - 1)
    upper = np.clip((z / height - _WAIST) / (1 - _WAIST), 0, 1)
    end, side = np.abs(x) - length / 2 + _CORNER, np.abs(y) - width / 2 + _LEAN * upper + _CORNER
    around = np.hypot(np.maximum(end, 0), np.maximum(side, 0)) - _CORNER
    around += np.minimum(np.maximum(end, side), 0)
    return around, (z - height * _TOPS[knots]) * _COSINES[knots], upper


def _scores(
    points: Points, ridge: Points, outlines: Outlines, styles: Int[np.ndarray, " outlines"]
) -> Float[np.ndarray, " outlines"]:
    around, over_top, upper = _gaps(np.concatenate([points, ridge]), outlines, styles)
    count = len(points)
    outside = np.maximum(around, over_top)[:, :count] / _TOLERANCE
    is_seen_into = (outside < 0) & ((upper[:, :count] > 0) | (points[:, 2] < _SILL))
    on = np.maximum(np.exp(-(outside**2) / 2), 0.5 * is_seen_into) - (outside > 3)
    reached = np.exp(-((over_top[:, count:] / _TOLERANCE) ** 2) / 2)
    oddness = (((outlines[:, 3:] / _USUAL[styles] - 1) / _SPREAD) ** 2).sum(-1)
    return 0.65 * on.mean(-1) + 0.35 * reached.mean(-1) - 0.008 * oddness


def _top_area(points: Points, outline: Float[np.ndarray, "6"], style: int) -> float:
    around, over_top, _ = _gaps(points, outline[None], np.array([style]))
    on_top = points[((around < -2 * _TOLERANCE) & (np.abs(over_top) < 1.5 * _TOLERANCE))[0], :2]
    return len(one_per_voxel(on_top, _SLICE)) * _SLICE**2
