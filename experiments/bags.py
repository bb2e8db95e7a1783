"""Writes ROS bags as drivers do, to try the reader where the truth is known.

    python -m experiments.bags LOG BAG

writes a log as a bare bag: images, clouds and mounts, with no poses, boxes, rings or point times.
BAG ends in .bag for ROS 1, and is otherwise a ROS 2 folder of MCAP.
"""

import contextlib
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from rosbags import rosbag1, rosbag2
from rosbags.typesys import Stores, get_types_from_msg, get_typestore

from simuli_jax.geometry.poses import Pose
from simuli_jax.logs.formats import read_recording
from simuli_jax.logs.formats.ros.messages import POINT_TYPES
from simuli_jax.logs.images import read_image
from simuli_jax.logs.log import ReadOptions
from simuli_jax.sensors.cameras import Camera


class BagWriter:
    """Times are seconds after `epoch`. A message is logged at its stamp, unless that is given."""

    def __init__(self, writer: Any, epoch: int) -> None:
        self.writer, self._epoch, self.is_ros1 = writer, epoch, isinstance(writer, rosbag1.Writer)
        self.store = get_typestore(Stores.ROS1_NOETIC if self.is_ros1 else Stores.ROS2_HUMBLE)
        self._connections: dict[str, Any] = {}
        if self.is_ros1:
            self.define("tf2_msgs/TFMessage", "geometry_msgs/TransformStamped[] transforms")

    def define(self, kind: str, text: str) -> None:
        self.store.register(get_types_from_msg(text, kind.replace("/", "/msg/")))

    def make(self, kind: str, *fields: Any) -> Any:
        return self.store.types[kind.replace("/", "/msg/")](*fields)

    def header(self, time: float, frame: str) -> Any:
        stamp = self.make("builtin_interfaces/Time", *divmod(self._nanoseconds(time), 10**9))
        return self.make("std_msgs/Header", *[0] * self.is_ros1, stamp, "/" * self.is_ros1 + frame)

    def send(self, topic: str, logged: float, message: Any) -> None:
        kind = message.__msgtype__
        if topic not in self._connections:
            self._connections[topic] = self.writer.add_connection(topic, kind, typestore=self.store)
        pack = self.store.serialize_ros1 if self.is_ros1 else self.store.serialize_cdr
        self.writer.write(self._connections[topic], self._nanoseconds(logged), pack(message, kind))

    def tf(self, parent: str, child: str, pose: Pose, time: float | None = None) -> None:
        """Static without a time."""
        transform = self.make("geometry_msgs/Transform", *self._parts(pose, "Vector3"))
        header = self.header(time or 0, parent)
        stamped = self.make("geometry_msgs/TransformStamped", header, child, transform)
        topic = "/tf_static" if time is None else "/tf"
        self.send(topic, time or 0, self.make("tf2_msgs/TFMessage", [stamped]))

    def pose(self, topic: str, parent: str, child: str | None, pose: Pose, time: float) -> None:
        """Odometry, or without a child, PoseStamped."""
        header = self.header(time, parent)
        place = self.make("geometry_msgs/Pose", *self._parts(pose, "Point"))
        if child is None:
            self.send(topic, time, self.make("geometry_msgs/PoseStamped", header, place))
            return
        still = self.make("geometry_msgs/Twist", *[self.make("geometry_msgs/Vector3", 0, 0, 0)] * 2)
        place = self.make("geometry_msgs/PoseWithCovariance", place, np.zeros(36))
        twist = self.make("geometry_msgs/TwistWithCovariance", still, np.zeros(36))
        self.send(topic, time, self.make("nav_msgs/Odometry", header, child, place, twist))

    def imu(
        self, topic: str, frame: str, time: float, rates: np.ndarray, attitude: Pose | None = None
    ) -> None:
        turn = self._parts(attitude or Pose.identity(), "Point")[1]
        spread, unknown = np.zeros(9), np.r_[-1.0, np.zeros(8)]
        spin, force = (self.make("geometry_msgs/Vector3", *v) for v in (rates, (0, 0, 9.8)))
        parts = (turn, spread if attitude else unknown, spin, spread, force, spread)
        self.send(topic, time, self.make("sensor_msgs/Imu", self.header(time, frame), *parts))

    def fix(
        self, topic: str, frame: str, time: float, place: Any, deviation: float, status: int = 0
    ) -> None:
        """`place` is a latitude, a longitude and a height."""
        state = self.make("sensor_msgs/NavSatStatus", status, 1)
        parts = (state, *place, deviation**2 * np.eye(3).ravel(), 2)
        self.send(topic, time, self.make("sensor_msgs/NavSatFix", self.header(time, frame), *parts))

    def cloud(
        self,
        topic: str,
        frame: str,
        time: float,
        points: np.ndarray,
        fields: dict[str, np.ndarray],
        logged: float | None = None,
    ) -> None:
        fields = dict(zip("xyz", points.astype("f4").T, strict=True)) | fields
        kinds = np.dtype([(name, values.dtype) for name, values in fields.items()], align=True)
        rows, layout = np.rec.fromarrays([*fields.values()], kinds), []
        for name, values in fields.items():
            code = 1 + POINT_TYPES.index(values.dtype.str[1:])
            layout.append(self.make("sensor_msgs/PointField", name, kinds.fields[name][1], code, 1))
        data = np.frombuffer(rows.tobytes(), "u1")
        parts = (1, len(rows), layout, False, rows.itemsize, len(data), data, False)
        message = self.make("sensor_msgs/PointCloud2", self.header(time, frame), *parts)
        self.send(topic, time if logged is None else logged, message)

    def image(self, topic: str, frame: str, time: float, pixels: np.ndarray, encoding: str) -> None:
        data, order = np.frombuffer(pixels.tobytes(), "u1"), int(pixels.dtype.byteorder == ">")
        parts = (*pixels.shape[:2], encoding, order, len(data) // len(pixels), data)
        self.send(topic, time, self.make("sensor_msgs/Image", self.header(time, frame), *parts))

    def info(self, topic: str, frame: str, camera: Camera, time: float = 0, **changes: Any) -> None:
        """`baseline` and `binning` may be given."""
        lens: Any = camera.lens
        k = np.array([[lens.fx, 0, lens.cx], [0, lens.fy, lens.cy], [0, 0, 1.0]])
        p = np.c_[k, [-lens.fx * changes.get("baseline", 0), 0, 0]]
        d, whole = np.r_[lens.distortion, np.zeros(5)][:5], (0, 0, 0, 0, False)
        parts = (
            camera.height,
            camera.width,
            "plumb_bob",
            d,
            k.ravel(),
            np.eye(3).ravel(),
            p.ravel(),
        )
        rest = (*[changes.get("binning", 0)] * 2, self.make("sensor_msgs/RegionOfInterest", *whole))
        info = self.make("sensor_msgs/CameraInfo", self.header(time, frame), *parts, *rest)
        self.send(topic, time, info)

    def _nanoseconds(self, time: float) -> int:
        return self._epoch * 10**9 + round(time * 1e9)

    def _parts(self, pose: Pose, kind: str) -> tuple[Any, Any]:
        rotation = self.make("geometry_msgs/Quaternion", *np.roll(pose.wxyz, -1))
        return self.make(f"geometry_msgs/{kind}", *pose.position), rotation


@contextlib.contextmanager
def bag_at(
    path: Path, storage: str = "mcap", compression: str = "", epoch: int = 1_700_000_000
) -> Iterator[BagWriter]:
    """`compression` is bz2 or lz4 for ROS 1, and file, message or storage for ROS 2."""
    writer: Any
    if path.suffix == ".bag":
        writer = rosbag1.Writer(path)
        if compression:
            writer.set_compression(writer.CompressionFormat[compression.upper()])
    else:
        writer = rosbag2.Writer(
            path, version=8, storage_plugin=rosbag2.StoragePlugin[storage.upper()]
        )
        if compression:
            mode = rosbag2.CompressionMode[compression.upper()]
            writer.set_compression(mode, rosbag2.CompressionFormat.ZSTD)
    with writer:
        yield BagWriter(writer, epoch)


def write_bare(log: Path, path: Path) -> None:
    recording = read_recording(log, ReadOptions())
    captures = [(c.time, n, c) for n, stream in recording.streams.items() for c in stream.captures]
    epoch = int(min(time for time, _, _ in captures))
    with bag_at(path, epoch=epoch or 1_700_000_000) as bag:
        for name, stream in recording.streams.items():
            bag.tf("base_link", name, stream.mount)
        for time, name, capture in sorted(captures, key=lambda row: row[:2]):
            if name in recording.cameras:
                camera = recording.cameras[name].camera
                pixels = read_image(capture, camera).colours
                bag.info(f"/{name}/camera_info", name, camera, time - epoch)
                bag.image(f"/{name}/image_raw", name, time - epoch, pixels, "rgb8")
            else:
                cloud: Any = capture.load()
                fields = {"intensity": cloud.intensities.astype("f4")}
                bag.cloud(f"/{name}/points", name, time - epoch, cloud.points, fields)


if __name__ == "__main__":
    write_bare(Path(sys.argv[1]), Path(sys.argv[2]))
