"""Cameras on Waymo's real sample; range images on files written from the synthetic street.

The files are encoded here by hand from the published schema, not through the reader's own classes.
"""

import collections
import io
import itertools
import struct
import zlib

import numpy as np
import PIL.Image
import pyarrow as pa
import pytest
from pyarrow import parquet
from scipy.spatial.transform import Rotation

from simuli_jax.geometry import rotations
from simuli_jax.geometry.poses import Pose
from simuli_jax.logs import synthetic
from simuli_jax.logs.formats.waymo import segment, v1
from simuli_jax.logs.log import ReadOptions
from simuli_jax.logs.synthetic import street
from simuli_jax.sensors.lidars import directions_of
from simuli_jax.survey.reading import read_log
from tests import helpers

EPOCH, FAR = 1_550_000_000, np.array([-2521.0, 4239, -16])
INCLINATIONS, COLUMNS, YAW = np.radians(np.linspace(-17, 2, 12)), 200, 2.58
LIDAR_MOUNT = Pose.upright([1.4, 0, 2.2], YAW)
CAMERA_MOUNT = Pose.upright([0.6, 0, 1.6])
PATH = synthetic.vehicle_path(5)


def matrix(pose):
    return np.r_[np.c_[rotations.as_matrix(pose.wxyz), pose.position].ravel(), 0, 0, 0, 1].tolist()


def far(pose):
    return pose.replace(position=pose.position + FAR)


def contents(index):
    """What one frame holds, and its true world points."""
    time, shares = 0.1 * index, (np.arange(COLUMNS) + 0.5) / COLUMNS
    times = np.tile(time - 0.05 + 0.1 * shares, len(INCLINATIONS))
    vehicle = PATH.at(times)
    sensor = vehicle @ LIDAR_MOUNT
    directions = sensor.rotate(
        directions_of(np.pi - 2 * np.pi * shares - YAW, INCLINATIONS[::-1, None]).reshape(-1, 3)
    )
    ranges = street.trace(sensor.position, directions, times).ranges
    hit = ranges < 75
    cells = np.c_[np.where(hit, ranges, -1), 0.5 + 0 * times, 0 * times, 0 * times]
    angles = Rotation.from_quat(np.roll(vehicle.wxyz, -1, axis=1)).as_euler("xyz")
    poses = np.c_[angles, vehicle.position + FAR] * hit[:, None]
    jpeg, motion = io.BytesIO(), PATH.motion(time)
    PIL.Image.fromarray(
        helpers.tiny_log().read_image(helpers.tiny_log().drive.frames[index]).colours
    ).save(jpeg, "jpeg")
    box = motion.world_from_local.inverse() @ Pose.upright(
        street.CAR_START + time * street.CAR_VELOCITY
    )
    return {
        "stamp": EPOCH * 10**6 + round(1e6 * (time - 0.05)),
        "pose": matrix(far(motion.world_from_local)),
        "rates": [*motion.velocity, *motion.angular_velocity],
        "timing": [EPOCH + time, 0.004, EPOCH + time - 0.017, EPOCH + time + 0.017],
        "jpeg": jpeg.getvalue(),
        "cells": cells.astype("f4").reshape(-1, COLUMNS, 4),
        "poses": poses.astype("f4").reshape(-1, COLUMNS, 6),
        "box": [*box.position, *street.CAR_SIZE, rotations.as_rotation_vector(box.wxyz)[2]],
        "points": sensor.position[hit] + directions[hit] * ranges[hit, None] + FAR,
    }


FRAMES = [contents(i) for i in range(5)]
INTRINSIC = [42.0, 42.0, 32.0, 18.0, 0.0, 0.0, 0.0, 0.0, 0.0]


def varint(n):
    return bytes([n & 127 | 128]) + varint(n >> 7) if n > 127 else bytes([n])


def field(number, value):
    if isinstance(value, list):
        return b"".join(field(number, item) for item in value)
    if isinstance(value, bytes):
        return varint(number << 3 | 2) + varint(len(value)) + value
    if isinstance(value, np.float32):
        return varint(number << 3 | 5) + value.tobytes()
    if isinstance(value, float):
        return varint(number << 3 | 1) + struct.pack("<d", value)
    return varint(number << 3) + varint(value)


def message(*values):
    """Fields 1, 2, ...; None leaves one out."""
    return b"".join(field(n, value) for n, value in enumerate(values, 1) if value is not None)


def write_v1(folder):
    def packed(array):
        return zlib.compress(message(array.tobytes(), message(list(array.shape))))

    camera = message(1, INTRINSIC, message(matrix(CAMERA_MOUNT)), 64, 36, 2)
    laser = message(1, INCLINATIONS.tolist(), -0.3, 0.03, message(matrix(LIDAR_MOUNT)))
    with (path := folder / "segment.tfrecord").open("wb") as file:
        for f in FRAMES:
            rates = message(*map(np.float32, f["rates"][:3]), *f["rates"][3:])
            image = message(1, f["jpeg"], message(f["pose"]), rates, *f["timing"])
            sweep = message(1, message(None, packed(f["cells"]), None, packed(f["poses"])))
            label = message(message(*(f["box"][i] for i in (0, 1, 2, 4, 3, 5, 6))), None, 1, b"red")
            record = message(
                message(b"name", camera, laser), f["stamp"], message(f["pose"]), image, sweep, label
            )
            length = struct.pack("<Q", len(record))
            file.write(length + v1.checksum(length) + record + v1.checksum(record))
    return path


def write_v2(folder):
    tables = collections.defaultdict(list)

    def add(component, kind, keys, values):
        row = {f"key.{k}": v for k, v in keys.items()} | {
            f"[{kind}Component].{k}": v for k, v in values.items()
        }
        tables[component].append({"index": "extra", "key.segment_context_name": "s"} | row)

    def named(prefix, names, values):
        return {prefix + name: value for name, value in zip(names, values, strict=True)}

    lens = named(
        "intrinsic.", ["f_u", "f_v", "c_u", "c_v", "k1", "k2", "p1", "p2", "k3"], INTRINSIC
    )
    rest = {
        "extrinsic.transform": matrix(CAMERA_MOUNT),
        "width": 64,
        "height": 36,
        "rolling_shutter_direction": 2,
    }
    add("camera_calibration", "CameraCalibration", {"camera_name": 1}, lens | rest)
    beams = named(
        "beam_inclination.", ["min", "max", "values"], [-0.3, 0.03, INCLINATIONS.tolist()]
    )
    add(
        "lidar_calibration",
        "LiDARCalibration",
        {"laser_name": 1},
        beams | {"extrinsic.transform": matrix(LIDAR_MOUNT)},
    )
    for f in FRAMES[::-1]:
        key = {"frame_timestamp_micros": f["stamp"]}
        add("vehicle_pose", "VehiclePose", key, {"world_from_vehicle.transform": f["pose"]})
        image = {"image": f["jpeg"], "pose.transform": f["pose"], "pose_timestamp": f["timing"][0]}
        image |= named(
            "velocity.",
            [f"{a}_velocity.{k}" for a in ("linear", "angular") for k in "xyz"],
            f["rates"],
        )
        image |= named(
            "rolling_shutter_params.",
            ["shutter", "camera_trigger_time", "camera_readout_done_time"],
            f["timing"][1:],
        )
        add("camera_image", "CameraImage", key | {"camera_name": 1}, image)
        for component, kind, array in (
            ("lidar", "LiDAR", f["cells"]),
            ("lidar_pose", "LiDARPose", f["poses"]),
        ):
            add(
                component,
                kind,
                key | {"laser_name": 1},
                named("range_image_return1.", ["values", "shape"], [array.ravel(), array.shape]),
            )
        box = named(
            "box.", [*(f"{a}.{k}" for a in ("center", "size") for k in "xyz"), "heading"], f["box"]
        )
        add("lidar_box", "LiDARBox", key | {"laser_object_id": "red"}, box | {"type": 1})
    for component, rows in tables.items():
        (folder / component).mkdir()
        parquet.write_table(pa.Table.from_pylist(rows), folder / component / "s.parquet")
    return folder / "lidar" / "s.parquet"


@pytest.mark.parametrize("write", [write_v1, write_v2])
def test_range_images_shutters_and_boxes(tmp_path, write):
    log = read_log(write(tmp_path))
    camera, origin = log.drive.cameras["FRONT"], log.drive.origin
    assert (camera.shutter, camera.lens.cx) == ("left_to_right", 31.5)
    assert camera.readout == pytest.approx(0.03, abs=1e-5)
    for frame, f in zip(log.drive.select(["TOP"]), FRAMES, strict=True):
        assert frame.name == str(f["stamp"])
        sweep = log.read_sweep(frame)
        np.testing.assert_allclose(
            sweep.points(frame.motion) + origin, f["points"], atol=2e-3, rtol=0
        )
        assert np.abs(sweep.rays.origins).max() < 0.02
    frame, truth = log.drive.select(["FRONT"])[2], helpers.tiny_log().drive.frames[2].motion
    found = frame.motion.world_from_local.apply(np.eye(3)) + origin - FAR
    np.testing.assert_allclose(found, truth.world_from_local.apply(np.eye(3)), atol=1e-4)
    (track,) = log.tracks
    np.testing.assert_allclose(track.size, street.CAR_SIZE)
    np.testing.assert_allclose(
        track.path.world_from_local.position[0] + origin - FAR, street.CAR_START, atol=1e-6
    )


@pytest.mark.parametrize("write", [write_v1, write_v2])
def test_corrupt_files_give_errors(tmp_path, write):
    path = write(tmp_path)
    helpers.assert_survives_corruption(path, lambda: helpers.read_everything(read_log(path)))


@helpers.needs_data
def test_projected_boxes_match_waymos_own_within_half_a_pixel():
    path = helpers.DATA / "waymo" / "v1" / "pvps_data_one_frame.tfrecord"
    recording = v1.read(path, ReadOptions())
    boxes, misses = {box.name: box for box in recording.boxes}, []
    corners = np.array(list(itertools.product((-0.5, 0.5), repeat=3)))
    for group in v1.read_frame(path, 0)[0].projected:
        name = segment.CAMERAS[group.camera - 1]
        camera, motion = recording.cameras[name].camera, recording.cameras[name].captures[0].motion
        for label in group.labels:
            box = boxes[label.name.removesuffix(f"_{name}")]
            local = motion.world_from_local.inverse().apply(box.pose.apply(corners * box.size))
            pixels = camera.project(local) + 0.5
            low, high, b = pixels.min(0), pixels.max(0), label.box
            if (low > 0).all() and (high < [camera.width, camera.height]).all():
                misses.append(
                    np.abs(
                        np.r_[(low + high) / 2, high - low] - [b.x, b.y, b.length, b.width]
                    ).max()
                )
    assert len(misses) >= 40
    assert max(misses) < 0.5
