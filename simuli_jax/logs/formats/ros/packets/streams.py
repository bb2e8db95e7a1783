"""A LiDAR from a topic of packets."""

import collections
import dataclasses
import functools
import struct
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from simuli_jax.errors import SimuliError, needing_extra
from simuli_jax.geometry.poses import Pose
from simuli_jax.io.yaml_json import Fields, parse_document, read_document
from simuli_jax.logs.formats.ros import messages as ros
from simuli_jax.logs.formats.ros import storage
from simuli_jax.logs.formats.ros.index import Index, SensorTopic
from simuli_jax.logs.formats.ros.packets.firings import Decoder, NeedsCalibration, Packets
from simuli_jax.logs.formats.ros.packets.hesai import Hesai
from simuli_jax.logs.formats.ros.packets.ouster import Ouster
from simuli_jax.logs.formats.ros.packets.turns import Grid, Heads, Turn, cut_into_turns
from simuli_jax.logs.formats.ros.storage import Message
from simuli_jax.logs.formats.ros.vehicle import Vehicle
from simuli_jax.logs.recording import Capture, LidarStream, Points, RangeImage

_VELODYNE_BYTES, _BUFFER_BYTES = 1206, 1500
# After its stamp, a packet has a fixed or a stated number of bytes, and maybe how many are used.
_LAYOUTS = ((_VELODYNE_BYTES, False), (_BUFFER_BYTES, True), (0, True), (0, False))
_SAMPLED_PACKETS, _BATCH = 32, 512


def packet_stream(
    source: Path, index: Index, sensor: SensorTopic, vehicle: Vehicle, is_wanted: bool
) -> LidarStream:
    mount = vehicle.mounts.get(sensor.frame)
    unmounted = {} if mount is not None else {"mount": vehicle.misses(sensor)}
    stream = LidarStream(mount or Pose.identity(), [], Points.RAW, lacks=unmounted)

    def calibrated(stream: LidarStream, file: Path | None) -> LidarStream:
        try:
            changes = _decoded(source, sensor, _decoder(source, index, sensor, file))
        except NeedsCalibration as error:
            changes = {"lacks": {"calibration": f"{sensor.name}: {error} as its `calibration`"}}
        except (SimuliError, ValueError, RuntimeError, IndexError) as error:
            if file and isinstance(error, SimuliError):
                raise
            changes = {"lacks": {"packets": f"{sensor.name}: {error}; {ros.REPLAY}"}}
        own = {k: text for k, text in stream.lacks.items() if k not in ("calibration", "packets")}
        changes["lacks"] = changes.get("lacks", {}) | own
        return dataclasses.replace(stream, calibrated=calibrated, **changes)

    return calibrated(stream, None) if is_wanted else stream


def _decoder(source: Path, index: Index, sensor: SensorTopic, file: Path | None) -> Decoder:
    if sensor.kind in ros.OUSTER_PACKETS:
        return Ouster(read_document(file) if file else _metadata(source, index, sensor))
    packets = (packet for message in sensor.in_order for packet in _unpacked(message)[1])
    sample = [packet for _, packet in zip(range(_SAMPLED_PACKETS), packets, strict=False)]
    if not (sizes := collections.Counter(len(packet) for packet in sample if len(packet) > 4)):
        raise ValueError("its messages hold no packets that we can find")
    size = max(sizes, key=sizes.__getitem__)
    if size != _VELODYNE_BYTES:
        return Hesai(next(packet for packet in sample if len(packet) == size), file)
    with needing_extra("ros", "decoding Velodyne's packets"):
        from simuli_jax.logs.formats.ros.packets.velodyne import Velodyne
    return Velodyne((p for message in sensor.in_order for p in _unpacked(message)[1]), file)


def _metadata(source: Path, index: Index, sensor: SensorTopic) -> Fields:
    """From the topic beside its packets, or from a file of the bag's name, as the driver leaves."""
    topic = f"{sensor.name.rpartition('/')[0]}/metadata"
    if sum(s.kind in ros.OUSTER_PACKETS for s in index.sensors.values()) == 1:
        topic = next(iter(index.metadata)) if len(index.metadata) == 1 else topic
        if topic not in index.metadata and (file := source.with_suffix(".json")).is_file():
            return read_document(file)
    if topic not in index.metadata:
        raise NeedsCalibration(f"the bag has no {topic}; give the sensor's metadata, a JSON file,")
    return parse_document(index.metadata[topic], Path(topic))


def _unpacked(message: Message) -> tuple[list[float], list[bytes]]:
    """Its packets, with their stamps. One that is damaged has none, and leaves a gap."""
    try:
        data = storage.contents(message)
        if message.kind in ros.OUSTER_PACKETS:
            start = 4 if message.is_ros1 else 8
            (size,) = struct.unpack_from("<I", data, start - 4)
            return [message.logged], [data[start : start + size]]
        stamp, _, start = ros.header_of(data, message.is_ros1)
    except Exception:  # each codec has errors of its own
        return [], []
    for layout in _LAYOUTS:
        if found := _records(data, start, 1 if message.is_ros1 else 4, *layout):
            return [own or stamp or message.logged for own in found[0]], found[1]
    return [], []


def _records(
    data: bytes, offset: int, alignment: int, fixed: int, has_size: bool
) -> tuple[list[float], list[bytes]] | None:
    """Drivers share types' names but not their layouts. The right one ends with the message."""

    def number() -> int:
        nonlocal offset
        offset += -offset % alignment + 4
        return struct.unpack_from("<I", data, offset - 4)[0]

    stamps, packets = [], []
    try:
        for _ in range(number()):
            stamps.append(number() + 1e-9 * number())
            size = fixed or number()
            start, offset = offset, offset + size
            packets.append(data[start : start + (min(size, number()) if has_size else size)])
    except struct.error:
        return None
    return (stamps, packets) if 0 <= len(data) - offset < alignment else None


def _sized(decoder: Decoder, message: Message) -> tuple[list[float], list[bytes]]:
    pairs = [pair for pair in zip(*_unpacked(message), strict=True) if len(pair[1]) == decoder.size]
    return [stamp for stamp, _ in pairs], [packet for _, packet in pairs]


def _joined(decoder: Decoder, packets: Sequence[bytes]) -> Packets:
    return np.frombuffer(b"".join(packets), np.uint8).reshape(-1, decoder.size)


def _listed(decoder: Decoder, messages: Sequence[Message]) -> Iterator[np.ndarray]:
    """For each sound packet: its message, its place in that, and the columns of `Heads`."""
    rows, batch = [], []
    for number, message in enumerate(messages):
        stamps, packets = _sized(decoder, message)
        rows += [(number, i, t, not i or t != stamps[0]) for i, t in enumerate(stamps)]
        batch += packets
        if len(batch) >= _BATCH or (batch and number == len(messages) - 1):
            kept = decoder.accepts(joined := _joined(decoder, batch))
            table = np.array(rows)[kept]
            yield np.column_stack([table[:, :2], *decoder.heads(joined[kept]), table[:, 2:]])
            rows, batch = [], []


def _decoded(source: Path, sensor: SensorTopic, decoder: Decoder) -> dict[str, Any]:
    """The fields of its stream."""
    table = np.concatenate([np.zeros((0, 6)), *_listed(decoder, sensor.in_order)])
    if not len(table):
        raise ValueError(f"none of its packets is the {decoder.size} bytes of a {decoder.model}")
    places = table[:, :2].astype(int)
    stamps = table[:, 4] - decoder.lateness
    heads = Heads(table[:, 2], table[:, 3], stamps, table[:, 5] > 0, places[:, 1] == 0)
    grid, every = cut_into_turns(heads, decoder.per_packet, decoder.clock_wraps, decoder.window)
    if not (turns := [turn for turn in every if 2 * len(turn.packets) * grid.step > grid.span]):
        raise ValueError("it holds less than half a sweep")

    def packets_of(turn: Turn) -> Packets:
        own = places[turn.packets]
        held = {n: _sized(decoder, sensor.in_order[n])[1] for n in np.unique(own[:, 0])}
        return _joined(decoder, [held[number][place] for number, place in own])

    def load(turn: Turn) -> RangeImage:
        return grid.range_image(turn, decoder.firings(packets_of(turn)))

    captures = []
    for turn in turns:
        number, where = turn.number - turns[0].number, f"{source}: {sensor.name} at {turn.time:.3f}"
        loader = functools.partial(load, turn)
        captures.append(Capture(number, f"{number:06d}", turn.time, where, loader))
    first = decoder.firings(packets_of(turns[0]))
    guesses = {"packets": _account(decoder, grid, every, turns)}
    guesses |= {"calibration": f"{decoder.guess} (`calibration`)"} if decoder.guess else {}
    # Reflectivity has eight bits, except in Ouster's early firmware.
    scale = max(255.0, float(np.percentile(first.intensities, 99.5)))
    if scale > 255:
        guesses["intensity_scale"] = (
            f"an intensity of {scale:g} is taken as full (`intensity_scale`)"
        )
    pattern = grid.lidar(turns[0], first)
    return {"captures": captures, "pattern": pattern, "intensity_scale": scale, "guesses": guesses}


def _account(decoder: Decoder, grid: Grid, every: list[Turn], kept: list[Turn]) -> str:
    lost = sum(int((np.round(np.diff(t.starts) / grid.step) - 1).clip(0).sum()) for t in kept)
    missing = kept[-1].number - kept[0].number + 1 - len(kept)
    ends = sum(not kept[0].number <= turn.number <= kept[-1].number for turn in every)
    losses = {
        f"{lost} packets are missing within sweeps, and their rays count as unknown": lost,
        f"{missing} sweeps are missing, or more than half so": missing,
        "less than half a sweep at an end of the bag is left out": ends,
    }
    said = f"decoded from its packets ({decoder.model}), with each ray's strongest echo"
    return "; ".join([said, *(text for text, count in losses.items() if count)])
