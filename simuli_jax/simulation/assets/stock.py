"""The actors that every run has, as a test track has its dummies. They are made when first used."""

import dataclasses
import functools
from collections.abc import Callable

import numpy as np

from simuli_jax.geometry.colours import linear
from simuli_jax.simulation.assets import people, vehicles
from simuli_jax.simulation.assets.asset import RIGID, Asset, Gait, Surfels
from simuli_jax.simulation.assets.solids import (
    CLOTH,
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
)

_REFLECTOR = Material((240, 240, 235), 0.2, 1.0)
_CHILD = 0.66  # of an adult's height


def _cone() -> tuple[Surfels, Gait]:
    def solid(p: Points) -> Values:
        slope = np.hypot(p[:, 0], p[:, 1]) - 0.14 + 0.16 * p[:, 2]
        foot = box(p, (0, 0, 0.02), (0.38, 0.38, 0.04), 0.012)
        return np.minimum(common(0.01, slope, p[:, 2] - 0.7, 0.01 - p[:, 2]), foot)

    p, normals = skin(solid, (-0.2, -0.2, 0), (0.2, 0.2, 0.7), 0.01)
    is_band = between(p[:, 2], 0.28, 0.38) | between(p[:, 2], 0.46, 0.59)
    coats = [(CLOTH, True), (_REFLECTOR, is_band), (RUBBER, p[:, 2] < 0.045)]
    return surfels(p, normals, 0.01, coats), RIGID


def _barrier() -> tuple[Surfels, Gait]:
    """The kind that is filled with water. It stands across its x axis, and so blocks a lane."""

    def solid(p: Points) -> Values:
        x, y, z = np.abs(p[:, 0]), np.abs(p[:, 1]), p[:, 2]
        flare = x - np.interp(z, [0.1, 0.35, 0.9], [0.25, 0.11, 0.07])
        return common(0.04, flare, y - 1, z - 0.9, -z)

    p, normals = skin(solid, (-0.3, -1, 0), (0.3, 1, 0.9), 0.018)
    is_stripe = between(p[:, 2], 0.52, 0.8) & ((p[:, 1] + p[:, 2]) % 0.4 < 0.2)
    return surfels(p, normals, 0.018, [(CLOTH, True), (_REFLECTOR, is_stripe)]), RIGID


# Each one's label, its colour unless another is given, and its maker.
_STOCK: dict[str, tuple[str, tuple[int, int, int], Callable[[], tuple[Surfels, Gait]]]] = {
    "car": ("car", (170, 174, 180), lambda: (vehicles.vehicle(vehicles.CAR), RIGID)),
    "van": ("van", (232, 232, 228), lambda: (vehicles.vehicle(vehicles.VAN), RIGID)),
    "adult": ("pedestrian", (150, 52, 48), people.walker),
    "child": ("pedestrian", (222, 178, 44), lambda: people.walker(head_size=1.25)),
    "cyclist": ("cyclist", (48, 110, 160), people.cyclist),
    "cone": ("cone", (245, 90, 24), _cone),
    "barrier": ("barrier", (215, 48, 32), _barrier),
}
STOCK = tuple(_STOCK)


@functools.cache
def stock(name: str) -> Asset:
    label, colour, make = _STOCK[name]
    rows, gait = make()
    asset = Asset.boxed(Surfels.joined([rows]), label, gait)
    painted = np.isclose(rows.albedos, linear(np.array(PAINT.srgb) / 255)).all(-1)
    asset = dataclasses.replace(asset, painted=np.asarray(painted)).coloured(
        linear(np.array(colour) / 255)
    )
    return asset.scaled(_CHILD) if name == "child" else asset
