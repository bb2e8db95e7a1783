"""A street of analytic shapes, ray-traced exactly: ground truth for any ray at any time."""

import dataclasses
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from simuli_jax.geometry.arrays import dot, normalised

Points = Float[np.ndarray, "n 3"]
Paint = Callable[[Points], Points]
Triple = tuple[float, float, float]

SUN = np.array([-0.48, 0.36, 0.8])
CAR_SIZE = np.array([4.2, 1.8, 1.5])
CAR_START, CAR_VELOCITY = np.array([7.0, 3.2, 0.75]), np.array([8.0, 0.0, 0.0])
ROAD_REACH = 150.0
BLUE, RED = (0.15, 0.3, 0.75), (0.8, 0.12, 0.1)
_RUN_UP = 3.0  # seconds
# The metres that a ray goes in a crown; the cosine at which glass shows.
_LEAF_GAP, _GLINT = 1.5, 0.97
_BLOCK, _SHORTEST = 28, 60  # metres between parked cars; and to the last house


@dataclasses.dataclass(frozen=True)
class Box:
    centre: Triple  # at time zero
    size: Triple
    paint: Paint  # of a point, taken from the centre
    velocity: Triple = (0.0, 0.0, 0.0)
    start: float = -np.inf  # it waits until this time
    kind: str = "solid"  # or "leaves", or "glass"
    grade: float = 0.0  # it is sheared, to rise by this much for each metre of x

    def driven(self, times: Float[np.ndarray, " n"]) -> Float[np.ndarray, " n"]:
        """The seconds at full speed that it has covered. From waiting, it speeds up evenly."""
        if self.start == -np.inf:
            return times
        since = np.maximum(times - self.start, 0)
        return np.where(since < _RUN_UP, since**2 / (2 * _RUN_UP), since - _RUN_UP / 2)


class Hits(NamedTuple):
    ranges: Float[np.ndarray, " n"]  # infinite for the sky
    colours: Points
    intensities: Float[np.ndarray, " n"]


def _mottle(a: Float[np.ndarray, " n"], b: Float[np.ndarray, " n"]) -> Float[np.ndarray, "n 1"]:
    waves = np.sin(1.3 * a + 2 * np.sin(0.9 * b)) + 0.6 * np.sin(3.1 * b + 1.7 * np.sin(2.3 * a))
    return 1 + 0.08 * waves[:, None]


def _road(p: Points) -> Points:
    x, y = p[:, 0], p[:, 1]
    dashes = (np.abs(np.abs(y) - 1.6) < 0.09) & (x % 5 < 2.5)
    crossing = (np.abs(x - 19) < 1.5) & (y % 1.2 < 0.6) & (np.abs(y) < 6)
    colours = np.where((np.abs(y) > 6.5)[:, None], (0.62, 0.59, 0.54), (0.27, 0.27, 0.29))
    return np.where((dashes | crossing)[:, None], 0.9, colours) * _mottle(x, y)


def paved(centre: Triple) -> Paint:
    """As the road is, for a box with this centre."""
    return lambda p: _road(p + centre)


def _facade(wall: Triple) -> Paint:
    def paint(p: Points) -> Points:
        along = p[:, 0] + p[:, 1]
        window = (along % 2.6 < 1.4) & (p[:, 2] % 3 < 1.5)
        return np.where(window[:, None], (0.16, 0.24, 0.33), wall * _mottle(along, p[:, 2]))

    return paint


def car(
    centre: Points, colour: Triple, velocity: Triple = (0.0, 0.0, 0.0), start: float = -np.inf
) -> list[Box]:
    def body(p: Points) -> Points:
        wheel = np.hypot(np.abs(p[:, 0]) - 1.3, p[:, 2] + 0.25) < 0.36
        lamp = (np.abs(p[:, 0]) > 2.09) & (np.abs(p[:, 1]) > 0.5) & (p[:, 2] > 0.1)
        return np.where(wheel[:, None], 0.08, np.where(lamp[:, None], (1.0, 0.85, 0.4), colour))

    def cabin(p: Points) -> Points:
        return np.where(np.abs(p[:, 2:]) < 0.2, (0.1, 0.15, 0.2), colour)

    x, y, z = centre
    length, width, _ = CAR_SIZE
    return [
        Box((x, y, z - 0.2), (length, width, 0.7), body, velocity, start),
        Box((x - 0.3, y, z + 0.45), (2.2, 1.6, 0.6), cabin, velocity, start),
    ]


def plain(colour: Triple) -> Paint:
    return lambda p: np.broadcast_to(colour, p.shape)


def _blocks(metres: float) -> range:
    return range(0, _BLOCK * int(np.ceil(max(metres - _BLOCK, 0) / _BLOCK)) + 1, _BLOCK)


def parking_places(metres: float = 0.0) -> list[Float[np.ndarray, "3"]]:
    return [np.array([16.0 + x, -5.2, 0.75]) for x in _blocks(metres)]


def scenery(metres: float = 0.0, parked: Sequence[Points] | None = None) -> list[Box]:
    """What stands along a drive of this length, with a house across the street's end."""
    walls = [(0.72, 0.42, 0.32), (0.84, 0.78, 0.62), (0.52, 0.6, 0.66), (0.62, 0.66, 0.48)]
    blocks, more = _blocks(metres), _blocks(metres)[-1]
    parked = parking_places(metres) if parked is None else parked
    boxes = [box for place in parked for box in car(place, BLUE)]
    for i, x in enumerate(range(-24, _SHORTEST + more + 1, 14)):
        for side in (-1, 1):
            height = 6.0 + 3 * ((i + side) % 3)
            centre = (x, side * (13.5 + i % 2), height / 2)
            boxes.append(Box(centre, (13, 8, height), _facade(walls[(i + 2 * (side > 0)) % 4])))
    for x in (block + place for block in blocks for place in (12, 26)):
        boxes.append(Box((x, -7, 2.2), (0.2, 0.2, 4.4), plain((0.2, 0.2, 0.2))))
    return [*boxes, Box((72 + more, 0, 5), (6, 36, 10), _facade(walls[1]))]


SHAPES = (*car(CAR_START, RED, tuple(CAR_VELOCITY)), *scenery())


def _sky(directions: Points) -> Points:
    x, y, z = directions.T
    cloud = np.clip(np.sin(7 * x + 3 * np.sin(5 * y)) * np.sin(9 * y + 14 * z), 0, 1)[:, None]
    clear = (0.75, 0.84, 0.93) - np.clip(z, 0, 1)[:, None] * (0.6, 0.45, 0.1)
    return clear + (0.97 - clear) * cloud**2


def _inverse(values: np.ndarray) -> np.ndarray:
    return 1 / np.where(np.abs(values) < 1e-12, 1e-12, values)


def trace(
    origins: Points,
    directions: Points,
    times: Float[np.ndarray, " n"],
    shapes: Sequence[Box] = SHAPES,
) -> Hits:
    inverse = _inverse(directions).T
    ranges = -origins[:, 2] * inverse[2]
    ranges = np.where((ranges > 0) & (ranges < ROAD_REACH), ranges, np.inf)
    shape = np.where(np.isfinite(ranges), -1, -2)
    for index, box, rows in _candidates(shapes, origins, directions, times):
        near, far, driven = np.zeros(len(rows)), ranges[rows], box.driven(times[rows])
        middles = [box.centre[k] + box.velocity[k] * driven - origins[rows, k] for k in range(3)]
        rates = inverse[:, rows]
        if box.grade:
            middles[2] -= box.grade * middles[0]
            rates[2] = _inverse(directions[rows, 2] - box.grade * directions[rows, 0])
        for middle, rate, size in zip(middles, rates, box.size, strict=True):
            middle, half = middle * rate, size / 2 * np.abs(rate)
            near, far = np.maximum(near, middle - half), np.minimum(far, middle + half)
        if box.kind == "leaves":  # no two rays meet the same leaf
            chance = np.modf(1e4 * np.abs(np.sin(1e3 * (near + times[rows]))))[0]
            near = near - _LEAF_GAP * np.log(chance + 1e-9)
        if box.kind == "glass":  # it shows only where it is met square on
            far = far * (np.abs(directions[rows, np.argmin(box.size)]) > _GLINT)
        hit = (near > 0) & (near < far)
        ranges[rows[hit]], shape[rows[hit]] = near[hit], index

    albedo, normals = np.zeros((2, len(times), 3))
    for index in (np.flatnonzero(np.bincount(shape + 2)[1:]) - 1).tolist():
        on = np.flatnonzero(shape == index)
        points = origins.take(on, axis=0) + directions.take(on, axis=0) * ranges[on, None]
        if index == -1:
            albedo[on], normals[on] = _road(points), (0, 0, 1)
            continue
        box = shapes[index]
        points -= box.centre + box.driven(times[on])[:, None] * box.velocity
        points[:, 2] -= box.grade * points[:, 0]
        face = np.argmax(np.abs(points) / box.size, axis=-1)
        faces = normalised(np.eye(3) - box.grade * np.eye(3, k=-2))
        signs = np.take_along_axis(np.sign(points), face[:, None], 1)
        albedo[on], normals[on] = box.paint(points), faces[face] * signs
    colours, is_sky = albedo * (0.7 + 0.3 * normals @ SUN)[:, None], shape == -2
    colours[is_sky] = _sky(directions.compress(is_sky, axis=0))
    facing = np.abs(dot(normals, directions))
    return Hits(ranges, np.clip(colours, 0, 1), albedo @ np.full(3, 1 / 3) * (0.6 + 0.3 * facing))


def _candidates(
    shapes: Sequence[Box], origins: Points, directions: Points, times: Float[np.ndarray, " n"]
) -> Iterator[tuple[int, Box, np.ndarray]]:
    """Each shape within sight, with the rays that point into the cone around it."""
    if not np.isfinite(origins).any():
        return
    axes = np.ascontiguousarray(origins.T)
    eye, moment = np.nanmean(axes, axis=1), np.nanmean(times, keepdims=True)
    spread, lapse = np.nanmax(np.abs(axes - eye[:, None])), np.nanmax(np.abs(times - moment))
    for index, box in enumerate(shapes):
        arm = box.centre + box.driven(moment) * box.velocity - eye
        radius = (np.linalg.norm(box.size) + abs(box.grade) * box.size[0]) / 2
        radius += 2 * spread + lapse * np.linalg.norm(box.velocity)
        if (distance := np.linalg.norm(arm)) - radius < ROAD_REACH:
            least = np.sqrt(distance**2 - radius**2) if distance > radius else -np.inf
            yield index, box, np.flatnonzero(directions @ arm >= 0.999 * least)
