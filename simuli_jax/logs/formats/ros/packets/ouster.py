"""Ouster's LiDARs, by the packet layouts in their manual and the unit's own metadata."""

from typing import NamedTuple

import numpy as np

from simuli_jax.io.files import reading
from simuli_jax.io.yaml_json import Fields
from simuli_jax.logs.formats.ros.packets.firings import Firings, Packets, field, turned
from simuli_jax.sensors.lidar_files import ouster_unit
from simuli_jax.sensors.rays import Rays


class _Profile(NamedTuple):
    """A pixel starts with the range of its first echo, which by default is the strongest."""

    pixel_bytes: int
    range_bits: int
    metres: float  # of a step in range
    reflectivity: int  # where it is in a pixel


_PROFILES = {
    "LEGACY": _Profile(12, 20, 1e-3, 4),
    "RNG19_RFL8_SIG16_NIR16": _Profile(12, 19, 1e-3, 4),
    "RNG19_RFL8_SIG16_NIR16_DUAL": _Profile(16, 19, 1e-3, 3),
    "RNG15_RFL8_NIR8": _Profile(4, 15, 8e-3, 2),
    "RNG15_RFL8_NIR8_DUAL": _Profile(8, 15, 8e-3, 2),
    "FUSA_RNG15_RFL8_NIR8_DUAL": _Profile(8, 15, 8e-3, 2),
}


class Ouster:
    """In the sensor frame of Ouster's manual, which its driver calls os_sensor."""

    clock_wraps, guess = np.inf, ""

    def __init__(self, metadata: Fields) -> None:
        with reading(metadata.path):
            self._unit = unit = ouster_unit(metadata)
            name = unit.data_format.text("udp_profile_lidar", "LEGACY").upper()
            self.per_packet = unit.data_format.count("columns_per_packet", 16)
        if name not in _PROFILES:
            known = ", ".join(_PROFILES)
            raise ValueError(f"its packets are in {name}, and of Ouster's only {known} are decoded")
        self._profile, self._is_legacy = _PROFILES[name], name == "LEGACY"
        # The bytes at each end of a packet, and at the start and the end of each column in it.
        self._margin, self._head, foot = (0, 16, 4) if self._is_legacy else (32, 12, 0)
        self._pixels = len(unit.present) * self._profile.pixel_bytes
        self.size = 2 * self._margin + self.per_packet * (self._head + self._pixels + foot)
        self.model = f"Ouster of {unit.present.sum()} beams in {name}"
        self.lateness = self.per_packet * unit.lidar.period / unit.columns
        self.window: tuple[float, float] | None = (
            unit.first_column / unit.columns,
            unit.lidar.shape[1] / unit.columns,
        )

    def accepts(self, packets: Packets) -> np.ndarray:
        columns = self._columns(packets)
        fired, numbers = self._fired(columns), field(columns, 8, "u2")
        return fired.any(1) & ~(fired & (numbers >= self._unit.columns)).any(1)

    def heads(self, packets: Packets) -> tuple[np.ndarray, np.ndarray]:
        """A column outside the window may be blank, so they count back from one that is not."""
        columns, count = self._columns(packets), self._unit.columns
        skipped = self._fired(columns).argmax(1)
        first = columns[np.arange(len(packets)), skipped, : self._head]
        clocks = 1e-9 * field(first, 0, "u8") - skipped * self._unit.lidar.period / count
        return (field(first, 8, "u2") - skipped) / count % 1, clocks

    def firings(self, packets: Packets) -> Firings:
        unit, profile, columns = self._unit, self._profile, self._columns(packets)
        heads, clocks = self.heads(packets)
        pixels = columns[..., self._head : self._head + self._pixels]
        pixels = pixels.reshape(-1, len(unit.present), profile.pixel_bytes)[:, unit.present]
        steps = field(pixels, 0, "u4").T & (1 << profile.range_bits) - 1
        # Ranges count from the head's axis, along the arm to the lens and then along the beam.
        ranges = np.maximum(profile.metres * steps - unit.arm, 0)
        strengths = field(pixels, profile.reflectivity, "u2" if self._is_legacy else "u1").T
        turns = heads[:, None] + (np.arange(self.per_packet) - unit.first_column) / unit.columns
        times = 1e-9 * field(columns, 0, "u8") - clocks[:, None]
        rays = unit.lidar.rays
        first = Rays(rays.origins[:, :1], rays.directions[:, :1], times.ravel() + 0 * ranges)
        return Firings(
            turned(first, turns.ravel()), ranges, strengths, self._fired(columns).ravel()
        )

    def _columns(self, packets: Packets) -> np.ndarray:
        body = packets[:, self._margin : self.size - self._margin]
        return body.reshape(len(packets), self.per_packet, body.shape[1] // self.per_packet)

    def _fired(self, columns: np.ndarray) -> np.ndarray:
        return columns[..., -4 if self._is_legacy else 10] & 1 == 1
