"""Hesai's Pandar40P, Pandar64 and XT32, by the packet layouts in their manuals."""

from pathlib import Path
from typing import NamedTuple

import numpy as np

from simuli_jax.errors import SimuliError
from simuli_jax.io.files import reading
from simuli_jax.logs.formats.ros.packets.firings import Firings, Packets, before_a_jump, field
from simuli_jax.sensors.lidar_files import hesai_channels
from simuli_jax.sensors.lidar_models import SPINNING
from simuli_jax.sensors.lidars import directions_of
from simuli_jax.sensors.rays import Rays

_DUAL_MODES = (0x39, 0x3B, 0x3C)
_STEPS_A_TURN, _METRES_A_STEP = 36000, 0.004
_LAST_CODE = 3  # smaller distances are status codes


class _Layout(NamedTuple):
    """A packet is a header, blocks of one echo from every laser, and a tail."""

    model: str
    start: bytes
    sizes: tuple[int, ...]  # without and with a sequence number
    header: int
    blocks: int
    azimuth: int  # where it is in a block; the lasers follow it
    laser_bytes: int
    mode: int  # where the return mode is in the tail
    microseconds: int  # likewise
    firing_seconds: float
    last_firing: float  # from the packet's time to the middle of its last firing
    beams: str  # the model whose nominal angles it has
    channels: tuple[int, ...]  # of that model


_ALL_64 = tuple(range(64))
_EVERY_OTHER = (*range(6), *range(7, 54, 2), *range(54, 64))
_LAYOUTS = (
    _Layout("Pandar40P", b"\xff\xee", (1262, 1266), 0, 10, 2, 3, 14, 10, 55.56e-6, -58e-6,
            "pandar64", _EVERY_OTHER),
    _Layout("Pandar64", b"\xee\xff\x40\x06", (1194, 1198), 8, 6, 0, 3, 14, 10, 55.56e-6, -72e-6,
            "pandar64", _ALL_64),
    _Layout("XT32", b"\xee\xff\x06\x01\0\0\x20\x08", (1076, 1080), 12, 8, 0, 4, 10, 19, 50e-6,
            29e-6, "pandar_xt32", _ALL_64[:32]),
)  # fmt: skip
# By the version of their protocol.
_OTHERS = {(1, 3): "Pandar128", (1, 4): "Pandar128 or OT128", (3, 1): "QT64", (3, 2): "QT128"}
_OTHERS |= {(4, 1): "AT128", (4, 3): "AT128", (6, 1): "XT16 or XT32M"}


class Hesai:
    """In the frame of Hesai's drivers, where an azimuth of zero is along y."""

    clock_wraps, lateness = 1.0, 0.0
    window: tuple[float, float] | None = None

    def __init__(self, packet: bytes, calibration: Path | None) -> None:
        self._layout = layout = _layout_of(packet)
        self._block = layout.azimuth + 2 + layout.laser_bytes * len(layout.channels)
        self._tail = layout.header + layout.blocks * self._block
        self._mode = packet[self._tail + layout.mode]
        self._echoes = 2 if self._mode in _DUAL_MODES else 1
        self.model, self.size = f"Hesai {layout.model}", len(packet)
        self.per_packet = layout.blocks // self._echoes
        self._elevations, self._leads = _angles(layout, calibration)
        self.guess = "" if calibration else (
            "its packets do not hold its own beam angles, so the model's are taken, which may be "
            "0.2° off; give its angle correction file"
        )  # fmt: skip

    def accepts(self, packets: Packets) -> np.ndarray:
        start = np.frombuffer(self._layout.start[:4], np.uint8)
        is_alike = packets[:, self._tail + self._layout.mode] == self._mode
        is_alike &= (packets[:, : len(start)] == start).all(1)
        return is_alike & (self._azimuths(packets) <= 1).all(1)

    def heads(self, packets: Packets) -> tuple[np.ndarray, np.ndarray]:
        layout = self._layout
        clocks = 1e-6 * field(packets, self._tail + layout.microseconds, "u4") + layout.last_firing
        return self._azimuths(packets)[:, 0], clocks - (self.per_packet - 1) * layout.firing_seconds

    def firings(self, packets: Packets) -> Firings:
        layout, order = self._layout, np.argsort(-self._elevations, kind="stable")
        lasers = self._blocks(packets)[..., layout.azimuth + 2 :]
        lasers = lasers.reshape(-1, self._echoes, len(order), layout.laser_bytes)[:, :, order]
        steps, strengths = field(lasers, 0, "u2"), lasers[..., 2].astype(np.int16)
        best = np.where(steps > _LAST_CODE, strengths, -1).argmax(1)[:, None]
        steps, strengths = (np.take_along_axis(a, best, 1)[:, 0].T for a in (steps, strengths))
        azimuths = np.pi / 2 - 2 * np.pi * self._azimuths(packets).ravel()
        directions = directions_of(
            azimuths + self._leads[order, None], self._elevations[order, None]
        )
        times = layout.firing_seconds * (np.indices(steps.shape)[1] % self.per_packet)
        ranges = _METRES_A_STEP * steps * (steps > _LAST_CODE)
        fired = before_a_jump(self._azimuths(packets)).ravel()
        return Firings(Rays(0 * directions, directions, times), ranges, strengths, fired)

    def _blocks(self, packets: Packets) -> np.ndarray:
        body = packets[:, self._layout.header : self._tail]
        return body.reshape(len(packets), self._layout.blocks, self._block)

    def _azimuths(self, packets: Packets) -> np.ndarray:
        blocks = self._blocks(packets)[:, :: self._echoes]
        return field(blocks, self._layout.azimuth, "u2") / _STEPS_A_TURN


def _layout_of(packet: bytes) -> _Layout:
    for layout in _LAYOUTS:
        if len(packet) in layout.sizes and packet.startswith(layout.start):
            return layout
    model = _OTHERS.get((packet[2], packet[3])) if packet.startswith(b"\xee\xff") else None
    known = ", ".join(layout.model for layout in _LAYOUTS)
    found = f"a Hesai {model}'s" if model else f"of an unknown kind, {len(packet)} bytes long"
    raise ValueError(f"its packets are {found}, and of Hesai's only {known} are decoded")


def _angles(layout: _Layout, calibration: Path | None) -> tuple[np.ndarray, np.ndarray]:
    """Each channel's elevation, and its azimuth anticlockwise of the head's."""
    if not calibration:
        model = SPINNING[layout.beams]
        angles = np.radians(np.broadcast_arrays(model.elevations, model.azimuth_offsets))
        return angles[0, [*layout.channels]], angles[1, [*layout.channels]]
    with reading(calibration):
        elevations, leads = hesai_channels(calibration)
    if len(elevations) != len(layout.channels):
        raise SimuliError(
            f"{calibration}: has {len(elevations)} channels, and a {layout.model} has "
            f"{len(layout.channels)}"
        )
    return elevations, leads
