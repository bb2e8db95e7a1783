"""Velodyne's spinning LiDARs, through the library velodyne-decoder."""

import itertools
import warnings
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

import numpy as np
import velodyne_decoder as vd
import yaml
from jaxtyping import Float, Int

from simuli_jax.geometry.arrays import dot, lengths, normalised
from simuli_jax.io.files import read_text, reading
from simuli_jax.logs.formats.ros.packets.firings import (
    Firings,
    NeedsCalibration,
    Packets,
    before_a_jump,
    field,
)
from simuli_jax.sensors.rays import Rays

_BLOCKS, _BLOCK_BYTES, _CLOCK, _STATUS = 12, 100, 1200, 1204
_STEPS_A_TURN = 36000
_NEAR, _FAR = 2000, 50000  # steps of 2 or 4 mm
_PACKET_TICKS = 2000  # microseconds, which is more than any packet lasts
_STATUS_CYCLE = 4160  # the packets in which an HDL-64E spells out its calibration


class Velodyne:
    """In the frame of ROS's driver, where an azimuth of zero is along x."""

    size, clock_wraps, lateness, guess = vd.PACKET_SIZE, 3600.0, 0.0, ""
    window: tuple[float, float] | None = None

    def __init__(self, packets: Iterable[bytes], calibration: Path | None) -> None:
        packets = (packet for packet in packets if len(packet) == self.size)
        self._first = np.frombuffer(first := next(packets), np.uint8)[None]
        self._config = config = vd.Config(
            min_range=0.01, max_range=1000, timestamp_first_packet=True
        )
        if calibration:
            with reading(calibration):
                config.calibration = vd.Calibration.from_string(read_text(calibration))
        # Only the HDL-64E has two banks of lasers, and its last bytes do not name it.
        self._is_hdl64 = {*_blocks(self._first)[0, :, 1]} == {0xEE, 0xDD}
        if self._is_hdl64:
            _set_up_hdl64(config, [first, *itertools.islice(packets, 2 * _STATUS_CYCLE)])
        decoder = vd.ScanDecoder(config)
        rays = _echoes(decoder, _all_at(self._first, _NEAR)).rays
        self.model = f"Velodyne {decoder.model_id.name}"
        if calibration and (usual := vd.Calibration.default_calibs.get(decoder.model_id)):
            config.calibration = _with_step_of(usual, config.calibration)
        self._beams = len(np.unique(rays + (1 << 31) >> 32))
        self.per_packet = len(rays) // self._beams

    def accepts(self, packets: Packets) -> np.ndarray:
        blocks, flags = _blocks(packets), _blocks(self._first)[..., :2]
        is_sound = (blocks[..., :2] == flags).all(-1) & (field(blocks, 2, "u2") < _STEPS_A_TURN)
        is_alike = (packets[:, _STATUS:] == self._first[:, _STATUS:]).all(1) | self._is_hdl64
        # A VLS-128 with two echoes leaves its last four blocks unused.
        return (is_sound | (flags[..., 0] != 0xFF)).all(1) & is_alike

    def heads(self, packets: Packets) -> tuple[np.ndarray, np.ndarray]:
        has_clock = self._config.model != vd.Model.HDL64E_S1
        clocks = field(packets, _CLOCK, "u4") * (1e-6 if has_clock else np.nan)
        return field(packets, 2, "u2") / _STEPS_A_TURN, clocks

    def firings(self, packets: Packets) -> Firings:
        """The library gives only returns. Two made-up distances for every ray give the rest."""
        is_steady = before_a_jump(field(_blocks(packets), 2, "u2") / _STEPS_A_TURN)
        fired = is_steady[:, np.arange(self.per_packet) * _BLOCKS // self.per_packet].ravel()
        packets = _without_jumps(packets, is_steady)
        near, far, real = (
            _echoes(vd.ScanDecoder(self._config), own)
            for own in (_all_at(packets, _NEAR), _all_at(packets, _FAR), packets)
        )
        if not len(near.rays) == len(far.rays) == self._beams * len(fired):
            raise ValueError("its packets do not each hold the same lasers")
        directions = normalised(far.points - near.points)
        origins = near.points - directions * dot(near.points, directions)[:, None]
        hit, (ranges, strengths) = (
            np.searchsorted(near.rays, real.rays),
            np.zeros((2, len(origins))),
        )
        arms = real.points - origins[hit]
        directions[hit], ranges[hit], strengths[hit] = (
            normalised(arms),
            lengths(arms),
            real.strengths,
        )
        times = near.times.reshape(self._beams, len(packets), -1)
        times = times - times.min((0, 2), keepdims=True)
        shape = (self._beams, len(fired))
        rays = Rays(origins.reshape(*shape, 3), directions.reshape(*shape, 3), times.reshape(shape))
        return Firings(rays, ranges.reshape(shape), strengths.reshape(shape), fired)


class _Echoes(NamedTuple):
    """The strongest of each ray, from the top beam down and then in order of time."""

    rays: Int[np.ndarray, " n"]  # the same number for the same ray, in each decoding
    points: Float[np.ndarray, "n 3"]
    strengths: Float[np.ndarray, " n"]
    times: Float[np.ndarray, " n"]


def _echoes(decoder: vd.ScanDecoder, packets: Packets) -> _Echoes:
    """The library's columns skip firings with no return, so a ray is known by its time.

    The packets get a made-up clock for that, which never wraps or repeats.
    """
    packets, ticks = packets.copy(), _PACKET_TICKS * np.arange(len(packets), dtype="<u4")
    packets[:, _CLOCK:_STATUS] = ticks[:, None].view(np.uint8)
    pairs = zip(1e-6 * ticks, packets, strict=True)
    scan = vd.PacketVector([vd.VelodynePacket(time, packet.tobytes()) for time, packet in pairs])
    rows = decoder.decode(scan, as_pcl_structs=True)[1]
    rays = np.round(1e6 * rows["time"].astype(float)).astype(int) - (rows["ring"].astype(int) << 32)
    order = np.argsort(256 * rays - rows["intensity"].clip(0, 255).astype(int), kind="stable")
    order = order[np.diff(rays[order], prepend=rays[order[:1]] - 1) > 0]
    points = np.stack([rows[axis][order] for axis in "xyz"], axis=-1).astype(float)
    return _Echoes(rays[order], points, rows["intensity"][order], rows["time"][order].astype(float))


def _blocks(packets: Packets) -> np.ndarray:
    return packets[:, :_CLOCK].reshape(len(packets), _BLOCKS, _BLOCK_BYTES)


def _all_at(packets: Packets, steps: int) -> Packets:
    """As if every laser had met something at one distance."""
    blocks = _blocks(packets).copy()
    blocks[..., 5::3], blocks[..., 4::3] = divmod(steps, 256)
    return np.c_[blocks.reshape(len(packets), _CLOCK), packets[:, _CLOCK:]]


def _without_jumps(packets: Packets, is_steady: np.ndarray) -> Packets:
    """The library takes the head's speed from a packet's azimuths, which a jump would spoil."""
    blocks = _blocks(packets).copy()
    azimuths = field(blocks, 2, "u2").astype(int)
    usual = np.median((azimuths - azimuths[:, :1]) % _STEPS_A_TURN, axis=0).astype(int)
    steady = np.where(is_steady, azimuths, (azimuths[:, :1] + usual) % _STEPS_A_TURN)
    blocks[..., 3], blocks[..., 2] = divmod(steady, 256)
    return np.c_[blocks.reshape(len(packets), _CLOCK), packets[:, _CLOCK:]]


def _with_step_of(usual: vd.Calibration, own: vd.Calibration) -> vd.Calibration:
    """A step in range is the model's. Drivers know that, so some of their files misstate it."""
    step = yaml.safe_load(usual.to_string())["distance_resolution"]
    table = yaml.safe_load(own.to_string()) | {"distance_resolution": step}
    return vd.Calibration.from_string(yaml.dump(table))


def _set_up_hdl64(config: vd.Config, packets: list[bytes]) -> None:
    """From the S2 on, each packet ends with a byte of status. Only the S3 sends warnings there."""
    kinds = {chr(packet[_STATUS]) for packet in packets}
    model = "S1" if not kinds >= {*"HMS"} else "S3" if "W" in kinds else "S2"
    config.model = getattr(vd.Model, f"HDL64E_{model}")
    if config.calibration is not None:
        return
    try:
        with warnings.catch_warnings(action="ignore"):
            table = vd.hdl64e.status_info_to_calib_dict(vd.hdl64e.read_status_info(packets))
    except ValueError as error:
        raise NeedsCalibration(
            "an HDL-64E's beams differ from unit to unit, and its packets do not spell them out; "
            "give its driver's YAML file"
        ) from error
    config.calibration = vd.Calibration.from_string(yaml.dump(table))
