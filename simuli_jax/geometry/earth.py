"""Places on the WGS 84 ellipsoid, and level frames at them."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from simuli_jax.geometry.arrays import lengths, normalised
from simuli_jax.geometry.poses import Pose

_EQUATOR, _FLATTENING = 6_378_137.0, 1 / 298.257223563
_POLE = _EQUATOR * (1 - _FLATTENING)
_HIGHEST = 10_000.0  # metres


class Place(NamedTuple):
    latitude: float  # degrees, as the longitude is
    longitude: float
    height: float  # above the ellipsoid

    def __str__(self) -> str:
        return f"latitude {self[0]:.8f}°, longitude {self[1]:.8f}°, height {self[2]:.2f} m"

    def axes(self) -> str:
        return f"x east, y north and z up from {self}"


def earth_centred(places: Float[np.ndarray, "*n 3"]) -> Float[np.ndarray, "*n 3"]:
    """Each row is a `Place`."""
    latitude, longitude = np.radians(places[..., 0]), np.radians(places[..., 1])
    cosine, sine = np.cos(latitude), np.sin(latitude)
    up = np.stack([cosine * np.cos(longitude), cosine * np.sin(longitude), sine], -1)
    radii = np.array([_EQUATOR, _EQUATOR, _POLE])
    return radii**2 * up / lengths(radii * up)[..., None] + places[..., 2:] * up


def earth_from_level(place: Place) -> Pose:
    """Of the frame whose x is east, y north and z up."""
    angles = np.radians([90 - place.latitude, 0, 90 + place.longitude])
    return Pose.from_roll_pitch_yaw(earth_centred(np.array(place)), angles)


def place_of(point: Float[np.ndarray, "3"]) -> Place | None:
    """The place on the ellipsoid under an Earth-centred point. None if it is not near one."""
    radii = np.array([_EQUATOR, _EQUATOR, _POLE])
    if abs(lengths(point / radii) - 1) * _EQUATOR > _HIGHEST:
        return None
    x, y, z = normalised(point / radii**2 * _EQUATOR)
    return Place(float(np.degrees(np.arcsin(z))), float(np.degrees(np.arctan2(y, x))), 0.0)
