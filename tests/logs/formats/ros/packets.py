"""LiDARs in the middle of a room, with their packets as their manuals lay them out.

Each head turns clockwise in PERIOD, and is at an azimuth of zero at time zero.
"""

import json
import struct

import numpy as np

from simuli_jax.sensors.lidar_models import SPINNING

PERIOD, HALF_ROOM = 0.1, np.array([9.0, 6.0, 2.0])
DOOR = (0.30, 0.32)  # the turns between which nothing returns
_VLP16 = np.radians(np.ravel([np.arange(-15, 0, 2), np.arange(1, 16, 2)], "F"))
_VLP16_HEIGHTS = -0.04191 * np.tan(_VLP16)


def ranges(times, azimuths, elevations, origins=0.0):
    """`azimuths` are anticlockwise from x."""
    flat = np.cos(elevations)
    parts = flat * np.cos(azimuths), flat * np.sin(azimuths), np.sin(elevations)
    rays = np.stack(np.broadcast_arrays(*parts), -1) + 1e-12
    turns = times / PERIOD % 1
    is_open = (turns > DOOR[0]) & (turns < DOOR[1])
    return ((np.sign(rays) * HALF_ROOM - origins) / rays).min(-1) * np.logical_not(is_open)


def _hundredths(time):
    return round(36000 * time / PERIOD) % 36000


def _lasers(metres, step, strength, spare=0):
    rows = np.zeros(len(metres), [("range", "<u2"), ("strength", "u1"), ("spare", "u1", spare)])
    rows["range"], rows["strength"] = np.round(metres / step), strength
    return rows.tobytes()


def vlp16(start, end, dual=False):
    """Each packet's time and bytes. The sensor's hour ends at 0.15 s."""
    cycle, per_packet = 55.296e-6, 12 if dual else 24
    for first in np.arange(start, end, per_packet * cycle):
        data = b""
        for time in first + 2 * cycle * np.arange(per_packet // 2):
            times = time + np.add.outer([0, cycle], 2.304e-6 * np.arange(16))
            origins = _VLP16_HEIGHTS[:, None] * [0, 0, 1]
            metres = ranges(times, -2 * np.pi * times / PERIOD, _VLP16, origins).ravel()
            for share, strength in [(1, 51), (0.5, 9)][: 1 + dual]:
                head = struct.pack("<HH", 0xEEFF, _hundredths(time))
                data += head + _lasers(share * metres, 0.002, strength)
        clock = round(1e6 * (first - 0.15)) % 3_600_000_000
        yield first, data + struct.pack("<IBB", clock, 0x39 if dual else 0x37, 0x22)


def hesai_angles(model):
    """In degrees, with azimuths clockwise."""
    beams = SPINNING["pandar_xt32" if model == "xt32" else "pandar64"]
    angles = np.stack(np.broadcast_arrays(beams.elevations, -beams.azimuth_offsets), -1)
    return angles[np.r_[:6, 7:54:2, 54:64]] if model == "pandar40p" else angles


def hesai(model, start, end, dual=False, tilt=0.0):
    """The sensor's second ends at 0.15 s."""
    header, blocks, mark, spare, cycle = {
        "pandar40p": (b"", 10, b"\xff\xee", 0, 55.56e-6),
        "pandar64": (bytes.fromhex("eeff400600040000"), 6, b"", 0, 55.56e-6),
        "xt32": (bytes.fromhex("eeff06010000200801040201"), 8, b"", 1, 50e-6),
    }[model]
    elevations, offsets = np.radians(hesai_angles(model) + np.array([tilt, 0])).T
    for first in np.arange(start, end, cycle * blocks / (1 + dual)):
        data, times = header, first + cycle * np.arange(blocks // (1 + dual))
        for time in times:
            metres = ranges(time, np.pi / 2 - 2 * np.pi * time / PERIOD - offsets, elevations)
            for share, strength in [(0.5, 9), (1, 51)][1 - dual :]:
                data += mark + struct.pack("<H", _hundredths(time))
                data += _lasers(share * metres, 0.004, strength, spare)
        clock, mode = round(1e6 * (times[-1] - 0.15)) % 10**6, 0x39 if dual else 0x37
        if model == "xt32":
            yield first, data + struct.pack("<10xBH6xIB4x", mode, 600, clock, 0x42)
        else:
            yield first, data + struct.pack("<8xHIBB6x", 600, clock, mode, 0x42)


_OUSTER_DEGREES = {"altitude": np.linspace(20, -20, 16), "azimuth": np.tile([3.0, -3.0], 8)}
_OUSTER_PIXELS = {
    "LEGACY": ("<u4", 4, 12),
    "RNG19_RFL8_SIG16_NIR16": ("<u4", 4, 12),
    "RNG19_RFL8_SIG16_NIR16_DUAL": ("<u4", 3, 16),
    "RNG15_RFL8_NIR8": ("<u2", 2, 4),
    "FUSA_RNG15_RFL8_NIR8_DUAL": ("<u2", 2, 8),
}


def ouster_metadata(profile, window=(0, 511)):
    form = {"udp_profile_lidar": profile, "columns_per_packet": 16, "column_window": window}
    angles = {f"beam_{name}_angles": a.tolist() for name, a in _OUSTER_DEGREES.items()}
    rest = {"lidar_mode": "512x10", "lidar_origin_to_beam_origin_mm": 30, "data_format": form}
    return json.dumps(angles | rest)


def ouster(profile, start, end, window=(0, 511), clock=77.0):
    """In the sensor's frame, the head starts behind, and its lasers are 36.18 mm up."""
    kind, strength, size = _OUSTER_PIXELS[profile]
    pixel = np.dtype({"names": ["r", "s"], "formats": [kind, "u1"], "offsets": [0, strength],
                      "itemsize": size})  # fmt: skip
    elevations, offsets = map(np.radians, _OUSTER_DEGREES.values())
    for first in range(round(32 * start / PERIOD) * 16, round(32 * end / PERIOD) * 16, 16):
        columns = []
        for count in range(first, first + 16):
            time, head = PERIOD * count / 512, np.pi - 2 * np.pi * count / 512
            origin = np.array([0.03 * np.cos(head), 0.03 * np.sin(head), 0.03618])
            metres, pixels = ranges(time, head - offsets, elevations, origin), np.zeros(16, pixel)
            pixels["r"] = np.round((metres + 0.03 * (metres > 0)) * (125 if kind == "<u2" else 1e3))
            pixels["s"] = 51
            data = struct.pack("<QH", round(1e9 * clock) + round(1e9 * time), count % 512)
            if profile == "LEGACY":
                data += bytes(6) + pixels.view("u1").tobytes() + b"\xff" * 4
            else:
                data += b"\1\0" + pixels.view("u1").tobytes()
            is_fired = (count - window[0]) % 512 <= (window[1] - window[0]) % 512
            columns.append(data if is_fired else bytes(len(data)))
        if any(map(any, columns)):
            margin = bytes(32 * (profile != "LEGACY"))
            yield time + PERIOD / 512, margin + b"".join(columns) + margin


SCANS = {
    "velodyne_msgs/VelodyneScan": "uint8[1206] data",
    "pandar_msgs/PandarScan": "uint8[1500] data\nuint32 size",
    "hesai_lidar/PandarScan": "uint8[] data\nuint32 size",
    "nebula_msgs/NebulaPackets": "uint8[] data",
}


def send_scans(bag, kind, packets, count, topic="/lidar/packets"):
    """So many packets to a message."""
    part, packets = f"{kind}Part", [*packets]
    bag.define(part, f"builtin_interfaces/Time stamp\n{SCANS[kind]}")
    bag.define(kind, f"std_msgs/Header header\n{part}[] packets")
    for first in range(0, len(packets), count):
        parts = []
        for time, data in (own := packets[first : first + count]):
            padded = np.frombuffer(data.ljust(1500 * ("1500" in SCANS[kind]), b"\0"), "u1")
            size = [len(data)] * ("size" in SCANS[kind])
            parts.append(bag.make(part, bag.header(time, "").stamp, padded, *size))
        bag.send(topic, own[-1][0] + 0.002, bag.make(kind, bag.header(own[0][0], "lidar"), parts))


def send_ouster(bag, packets, metadata=None):
    """They reach the recorder after up to 5 ms, and a few of them at once."""
    bag.define(kind := "ouster_ros/PacketMsg", "uint8[] buf")
    if metadata:
        bag.send("/ouster/metadata", 0, bag.make("std_msgs/String", metadata))
    bag.send("/ouster/imu_packets", 0, bag.make(kind, np.zeros(48, "u1")))
    for number, (time, data) in enumerate(packets):
        late = 0.001 * (number % 5)
        bag.send("/ouster/lidar_packets", time + late, bag.make(kind, np.frombuffer(data, "u1")))
