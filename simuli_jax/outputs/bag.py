"""A ROS 2 bag in MCAP, with the log's own world frame and clock."""

import contextlib
import re
import shutil
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from rosbags.interfaces import (
    Qos,
    QosDurability,
    QosHistory,
    QosLiveliness,
    QosReliability,
    QosTime,
)
from rosbags.rosbag2 import StoragePlugin, Writer
from rosbags.typesys import Stores, get_typestore

from simuli_jax.errors import SimuliError
from simuli_jax.geometry.poses import Pose
from simuli_jax.io.files import draft_of, filling
from simuli_jax.logs.formats.ros.messages import POINT_TYPES
from simuli_jax.logs.log import Frame
from simuli_jax.outputs.clouds import driver_rows
from simuli_jax.sensors import lenses
from simuli_jax.sensors.cameras import Camera
from simuli_jax.simulation.readings import CameraFrame, LidarFrame
from simuli_jax.simulation.simulator import Simulator

_POSE_SECONDS, _POSE_LEAD = 0.02, 0.1
_STORE = get_typestore(Stores.ROS2_HUMBLE)
_NEVER = QosTime(0, 0)
# Without this, a node that starts late would miss the static transforms.
_LATCHED = Qos(
    QosHistory.KEEP_LAST, 1, QosReliability.RELIABLE, QosDurability.TRANSIENT_LOCAL,
    _NEVER, _NEVER, QosLiveliness.AUTOMATIC, _NEVER, False,
)  # fmt: skip


def _message(kind: str, *fields: Any) -> Any:
    return _STORE.types[kind.replace("/", "/msg/")](*fields)


def _ros_name(name: str) -> str:
    return re.sub(r"^(?![A-Za-z])", "sensor_", re.sub(r"[^A-Za-z0-9]+", "_", name)).replace(
        "__", "_"
    )


def _camera_info(header: Any, camera: Camera) -> Any:
    """A lens that ROS has no model for goes by its own name, with zeros for "not calibrated"."""
    lens, k, d = camera.lens, np.zeros((3, 3)), np.zeros(0)
    model = type(lens).__name__.lower()
    if isinstance(lens, lenses.Pinhole | lenses.Fisheye):
        models = {5: "plumb_bob", 8: "rational_polynomial"}
        terms = 4 if isinstance(lens, lenses.Fisheye) else 5 if len(lens.distortion) <= 5 else 8
        model, d = models.get(terms, "equidistant"), np.r_[lens.distortion, np.zeros(8)][:terms]
        k = np.asarray(camera.matrix)
    matrices = k.ravel(), np.eye(3).ravel(), np.c_[k, np.zeros(3)].ravel()
    whole = _message("sensor_msgs/RegionOfInterest", 0, 0, 0, 0, False)
    return _message(
        "sensor_msgs/CameraInfo", header, *camera.shape, model, d, *matrices, 0, 0, whole
    )


class Bag:
    """Frames must come in order of time."""

    def __init__(self, writer: Writer, simulator: Simulator) -> None:
        self._writer, self._simulator = writer, simulator
        self._connections: dict[str, Any] = {}
        self._epoch = max(simulator.drive.epoch, 1.0)  # ROS has no time before zero
        self._posed_until: float | None = None
        self._names = {name: _ros_name(name) for name in simulator.rig.sensors}
        if len({*self._names.values(), "map", "base_link"}) < len(self._names) + 2:
            raise SimuliError(f"in ROS these sensors' names would clash: {', '.join(self._names)}")

    def add(self, frame: Frame, reading: CameraFrame | LidarFrame) -> None:
        self._add_poses(frame.time)
        name = self._names[frame.sensor]
        header = self._header(frame.time, name)
        if isinstance(reading, CameraFrame):
            camera = self._simulator.rig.sensors[frame.sensor]
            assert isinstance(camera, Camera)
            picture = (*camera.shape, "rgb8", 0, 3 * camera.shape[1])
            image = _message("sensor_msgs/Image", header, *picture, reading.pixels.ravel())
            self._write(f"/{name}/camera_info", frame.time, _camera_info(header, camera))
            self._write(f"/{name}/image_raw", frame.time, image)
            return
        rows = driver_rows(reading)
        fields = [
            _message(
                "sensor_msgs/PointField", field, offset, 1 + POINT_TYPES.index(kind.str[1:]), 1
            )
            for field, (kind, offset, *_) in (rows.dtype.fields or {}).items()
        ]
        layout = (1, len(rows), fields, False, rows.itemsize, rows.nbytes)
        cloud = _message(
            "sensor_msgs/PointCloud2", header, *layout, np.asarray(rows).view("u1"), True
        )
        self._write(f"/{name}/points", frame.time, cloud)

    def _add_poses(self, time: float) -> None:
        """A little ahead of the frames, so that each can be looked up when it comes."""
        if self._posed_until is None:
            self._posed_until = start = time - _POSE_LEAD
            mounts = self._simulator.rig.mounts.items()
            links = [self._link(start, "base_link", self._names[n], mount) for n, mount in mounts]
            self._write("/tf_static", start, _message("tf2_msgs/TFMessage", links), [_LATCHED])
        while (now := self._posed_until) < time + _POSE_LEAD:
            pose = self._simulator.path.at(np.float64(now))
            pose = pose.replace(position=pose.position + self._simulator.drive.origin)
            self._write(
                "/tf",
                now,
                _message("tf2_msgs/TFMessage", [self._link(now, "map", "base_link", pose)]),
            )
            self._posed_until += _POSE_SECONDS

    def _nanoseconds(self, time: float) -> int:
        return round(self._epoch * 1e9) + round(time * 1e9)

    def _header(self, time: float, frame: str) -> Any:
        stamp = _message("builtin_interfaces/Time", *divmod(self._nanoseconds(time), 10**9))
        return _message("std_msgs/Header", stamp, frame)

    def _link(self, time: float, parent: str, child: str, pose: Pose) -> Any:
        shift = _message("geometry_msgs/Vector3", *map(float, pose.position))
        turn = _message("geometry_msgs/Quaternion", *map(float, np.roll(pose.wxyz, -1)))
        transform = _message("geometry_msgs/Transform", shift, turn)
        return _message(
            "geometry_msgs/TransformStamped", self._header(time, parent), child, transform
        )

    def _write(self, topic: str, time: float, message: Any, qos: list[Qos] | None = None) -> None:
        kind = message.__msgtype__
        if topic not in self._connections:
            self._connections[topic] = self._writer.add_connection(
                topic, kind, typestore=_STORE, offered_qos_profiles=qos or []
            )
        self._writer.write(
            self._connections[topic], self._nanoseconds(time), _STORE.serialize_cdr(message, kind)
        )


@contextlib.contextmanager
def bag(index: Path, simulator: Simulator) -> Iterator[Bag]:
    """`index` is the bag's metadata.yaml, which is put in place last."""
    draft = draft_of(index) / index.parent.name
    draft.parent.mkdir(parents=True)
    try:
        writer = Writer(draft, version=8, storage_plugin=StoragePlugin.MCAP)
        with filling(index.parent), writer:
            yield Bag(writer, simulator)
        for path in sorted(draft.iterdir(), key=lambda path: path.name == index.name):
            path.replace(index.parent / path.name)
    finally:
        shutil.rmtree(draft.parent, ignore_errors=True)
