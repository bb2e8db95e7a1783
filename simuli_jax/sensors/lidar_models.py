"""Common LiDARs by name, with the nominal beam angles that their makers publish."""

from typing import NamedTuple

import numpy as np

from simuli_jax.errors import SimuliError
from simuli_jax.sensors.lidars import Lidar, directions_of

# From Hesai and Scale AI's PandaSet devkit, in degrees. Offsets are clockwise, in steps of 1.0417°.
_PANDAR64_ELEVATIONS = """
    14.87 11.02 8.047 5.045 3.028 2.016 1.848 1.676 1.51 1.339 1.172 1.001 0.834 0.663 0.496
    0.325 0.157 -0.012 -0.181 -0.349 -0.52 -0.687 -0.857 -1.025 -1.196 -1.363 -1.534 -1.7 -1.872
    -2.04 -2.21 -2.377 -2.548 -2.712 -2.885 -3.052 -3.222 -3.387 -3.56 -3.724 -3.896 -4.062
    -4.233 -4.397 -4.57 -4.732 -4.904 -5.069 -5.241 -5.403 -5.577 -5.738 -5.91 -6.073 -7.075
    -8.071 -9.072 -9.897 -11.044 -12.018 -12.986 -13.942 -18.901 -24.909
"""
_PANDAR64_OFFSETS = [*[-1] * 6, *[1, 3, 5, -5, -3, -1] * 8, *[-1] * 10]
_HDL64 = np.r_[np.linspace(2, -8.33, 32), np.linspace(-8.83, -24.33, 32)]


class Model(NamedTuple):
    elevations: np.ndarray  # degrees
    columns: int  # at 10 Hz
    divergence: float
    azimuth_offsets: np.ndarray | float = 0.0  # degrees, anticlockwise


SPINNING = {
    "pandar64": Model(
        np.array(_PANDAR64_ELEVATIONS.split(), float),
        1800,
        1.5e-3,
        -1.0417 * np.array(_PANDAR64_OFFSETS),
    ),
    "pandar_xt32": Model(np.linspace(15, -16, 32), 2000, 1.5e-3),
    "vlp16": Model(np.linspace(15, -15, 16), 1800, 3e-3),
    "hdl32e": Model(np.linspace(10.67, -30.67, 32), 2170, 3e-3),
    "hdl64e": Model(_HDL64, 2083, 2e-3),
    "os0_128": Model(np.linspace(45, -45, 128), 1024, 6e-3),
    "os1_64": Model(np.linspace(21.2, -21.2, 64), 1024, 3e-3),
    "os1_128": Model(np.linspace(21.2, -21.2, 128), 1024, 3e-3),
    "os2_128": Model(np.linspace(11.25, -11.25, 128), 1024, 1.6e-3),
}
NAMES = (*SPINNING, "rosette")


def _rosette(rays: int, period: float) -> Lidar:
    """No maker's own: the 70° flower that two counter-rotating prisms draw."""
    times = period * ((np.arange(rays) + 0.5) / rays - 0.5)
    offsets = np.radians(17.5) * (
        np.exp(2j * np.pi * 243 * times) + np.exp(-2j * np.pi * 155 * times)
    )
    return Lidar.of_rays(directions_of(offsets.real, offsets.imag), times)


def named(name: str, columns: int | None = None, period: float | None = None) -> Lidar:
    key = {n.replace("_", ""): n for n in NAMES}.get("".join(filter(str.isalnum, name.lower())))
    if key is None:
        raise SimuliError(f"{name}: is no file, and none of the LiDARs {', '.join(NAMES)}")
    if key == "rosette":
        return _rosette(columns or 24_000, period or 0.1)
    model = SPINNING[key]
    return Lidar.spinning(
        np.radians(model.elevations),
        columns or model.columns,
        period=period or 0.1,
        azimuth_offsets=np.radians(model.azimuth_offsets),
        divergence=model.divergence,
    )
