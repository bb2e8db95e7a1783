"""The stock car and van. Heights are over the road, in metres."""

from typing import NamedTuple

import numpy as np
from scipy.interpolate import PchipInterpolator

from simuli_jax.simulation.assets.asset import Surfels
from simuli_jax.simulation.assets.solids import (
    METAL,
    PAINT,
    RUBBER,
    Material,
    Points,
    Values,
    between,
    box,
    common,
    skin,
    surfels,
    union,
)

_GLASS, _TRIM = Material((22, 28, 32), 1.0, 0.02), Material((28, 28, 30), 0.2, 0.06)
_HEAD_LAMP, _TAIL_LAMP = Material((225, 230, 235), 1.0, 0.7), Material((170, 12, 14), 1.0, 0.8)
_PLATE, _LETTERS = Material((235, 235, 228), 0.2, 1.0), Material((70, 75, 110), 0.2, 0.5)
_SPACING, _SILL, _TYRE_WIDTH = 0.025, 0.2, 0.22


class Build(NamedTuple):
    size: tuple[float, float, float]
    belt: tuple[tuple[float, ...], tuple[float, ...]]  # x and z, along the top of the lower body
    screen: tuple[float, float]  # the x of the windscreen's foot, and of its top
    back: tuple[float, float]  # likewise
    pillars: tuple[float, ...]  # the x of each; side windows end at the last
    lean: float  # of the sides over the belt, in metres a metre
    axles: tuple[float, float]
    wheel: float  # radius


CAR = Build(
    (4.5, 1.8, 1.46),
    ((-2.4, -2.0, -1.3, 1.0, 1.8, 2.4), (0.98, 1.04, 1.02, 0.98, 0.88, 0.72)),
    (1.15, 0.3),
    (-1.75, -0.95),
    (-0.2, -1.3),
    0.36,
    (1.38, -1.32),
    0.33,
)
VAN = Build(
    (5.1, 1.96, 2.0),
    ((-2.7, 0.0, 1.6, 2.2, 2.7), (1.22, 1.22, 1.2, 1.08, 0.88)),
    (1.8, 1.0),
    (-2.53, -2.42),
    (0.3,),
    0.14,
    (1.65, -1.55),
    0.35,
)


def vehicle(build: Build) -> Surfels:
    wheels = [_wheel(build, x, side) for x in build.axles for side in (1, -1)]
    return Surfels.joined([_body(build), *wheels])


def _cabin(build: Build, p: Points) -> tuple[Values, Values, Values, Values]:
    """How far outside its windscreen, its back, its sides and its roof."""
    (_, width, height), (x, y, z) = build.size, p.T
    belt = max(build.belt[1]) - 0.04

    def beyond(foot: float, top: float, sign: int) -> Values:
        slope = (top - foot) / (height - belt)
        return (sign * (x - foot - slope * (z - belt)) + 0.16 * y**2) / np.hypot(1, slope)

    sides = np.abs(y) - width / 2 + 0.05 + build.lean * (z - belt)
    middle, half = (build.screen[1] + build.back[1]) / 2, (build.screen[1] - build.back[1]) / 2
    roof = z - height + 0.07 * y**2 + 0.04 * ((x - middle) / half) ** 2
    return beyond(*build.screen, 1), beyond(*build.back, -1), sides, roof


def _body(build: Build) -> Surfels:
    (length, width, height), belt = build.size, PchipInterpolator(*build.belt)

    def arches(p: Points) -> Values:
        along = np.minimum(*(np.abs(p[:, 0] - axle) for axle in build.axles))
        around = np.hypot(along, p[:, 2] - build.wheel) - build.wheel - 0.05
        return np.maximum(around, width / 2 - _TYRE_WIDTH - 0.08 - np.abs(p[:, 1]))

    def mirrors(p: Points) -> Values:
        middle = build.screen[0] - 0.38, width / 2 + 0.02, float(belt(build.screen[0])) + 0.1
        return box(np.c_[p[:, 0], np.abs(p[:, 1]), p[:, 2]], middle, (0.1, 0.2, 0.12), 0.04)

    def solid(p: Points) -> Values:
        x, y, z = p.T
        sides = np.abs(y) - width / 2 + 0.22 * (z - 0.62) ** 2 + 0.07 * (2 * x / length) ** 4
        ends = np.abs(x) - length / 2 + 0.2 * y**2 + 0.25 * (z - 0.52) ** 2
        floor = _SILL + 0.1 * (2 * x / length) ** 6 - z
        lower = common(0.12, common(0.3, sides, ends), z - belt(x) + 0.06 * y**2, floor)
        whole = union(0.04, lower, common(0.12, *_cabin(build, p), 0.8 - z))
        return np.minimum(common(0.02, whole, -arches(p)), mirrors(p))

    low, high = (-length / 2, -width / 2 - 0.15, 0.1), (length / 2, width / 2 + 0.15, height)
    p, normals = skin(solid, low, high, _SPACING)
    p, normals = (a[(normals[:, 2] > -0.95) | (p[:, 2] > 0.35)] for a in (p, normals))
    (x, y, z), (screen, back, sides, roof) = p.T, _cabin(build, p)
    y, over = np.abs(y), z - belt(x)
    is_glazed = (over > 0.03) & (roof < -0.07) & (mirrors(p) > 0.01)
    is_end_glass = is_glazed & (np.maximum(screen, back) > -0.03) & (sides < -0.09)
    is_side_glass = is_glazed & (np.maximum(screen, back) < -0.09) & (x > build.pillars[-1])
    to_pillar = np.min([np.abs(x - at) for at in build.pillars], axis=0)
    is_front, is_rear = x > length / 2 - 0.42, x < 0.32 - length / 2
    is_upright, is_flank = normals[:, 2] < 0.85, np.abs(normals[:, 1]) > 0.8
    nose, tail = float(belt(length / 2)), float(belt(-length / 2))
    is_lamp = is_upright & (y > 0.25 * width)
    plate = np.where(is_front, z - 0.47, z - tail + 0.3)
    is_plate = (is_front | is_rear) & (y < 0.24) & (np.abs(plate) < 0.06)
    to_seam = np.minimum(to_pillar, np.abs(x - build.screen[0] + 0.2))
    is_handle = between(over, -0.17, -0.135) & (
        np.min([np.abs(x - at - 0.2) for at in build.pillars], axis=0) < 0.09
    )
    coats = [
        (PAINT, True),
        (_GLASS, is_end_glass | is_side_glass),
        (_TRIM, is_side_glass & (to_pillar < 0.05)),
        (_TRIM, is_flank & (over < 0) & ((to_seam < 0.007) | is_handle)),
        (_TRIM, (z < _SILL + 0.07 + 0.12 * (2 * x / length) ** 6) | (arches(p) < 0.015)),
        (_TRIM, is_front & is_upright & (y < 0.22 * width) & between(z, nose - 0.2, nose - 0.04)),
        (_TRIM, is_front & (y < 0.33 * width) & between(z, 0.3, 0.46)),
        (_HEAD_LAMP, is_front & is_lamp & between(z, nose - 0.14, nose)),
        (_TAIL_LAMP, is_rear & is_lamp & between(z, tail - 0.23, tail - 0.08)),
        (_PLATE, is_plate),
        (_LETTERS, is_plate & (y < 0.2) & (np.abs(plate) < 0.03) & (y % 0.07 > 0.03)),
    ]
    return surfels(p, normals, _SPACING, coats)


def _wheel(build: Build, axle: float, side: int) -> Surfels:
    radius, spacing = build.wheel, 0.8 * _SPACING
    middle = np.array([axle, side * (build.size[1] - _TYRE_WIDTH - 0.05) / 2, radius])

    def solid(p: Points) -> Values:
        return common(0.05, np.hypot(p[:, 0], p[:, 2]) - radius, np.abs(p[:, 1]) - _TYRE_WIDTH / 2)

    p, normals = skin(solid, (-radius, -0.15, -radius), (radius, 0.15, radius), spacing)
    out, angle = np.hypot(p[:, 0], p[:, 2]) / radius, np.arctan2(p[:, 0], p[:, 2])
    is_rim = (out < 0.68) & (side * p[:, 1] > 0)
    is_gap = between(out, 0.22, 0.58) & (np.cos(5 * angle) > -0.1)
    return surfels(p + middle, normals, spacing, [(RUBBER, True), (METAL, is_rim & ~is_gap)])
