"""Frames and poses as ROS 2 messages, in the log's own world frame and on its clock."""

import re
from typing import Any

import numpy as np
from rosbags.typesys import Stores, get_typestore

from simuli_jax.errors import SimuliError
from simuli_jax.geometry.poses import Pose
from simuli_jax.logs.formats.ros.messages import POINT_TYPES
from simuli_jax.logs.log import Frame
from simuli_jax.outputs.clouds import autoware_rows, driver_rows
from simuli_jax.sensors import lenses
from simuli_jax.sensors.cameras import Camera
from simuli_jax.simulation.readings import CameraFrame, LidarFrame
from simuli_jax.simulation.simulator import Simulator

STORE = get_typestore(Stores.ROS2_HUMBLE)
WORLD, VEHICLE = "map", "base_link"


def message(kind: str, *fields: Any) -> Any:
    return STORE.types[kind.replace("/", "/msg/")](*fields)


def quaternion(pose: Pose) -> Any:
    return message("geometry_msgs/Quaternion", *map(float, np.roll(pose.wxyz, -1)))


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
    whole = message("sensor_msgs/RegionOfInterest", 0, 0, 0, 0, False)
    return message(
        "sensor_msgs/CameraInfo", header, *camera.shape, model, d, *matrices, 0, 0, whole
    )


def _cloud(header: Any, rows: np.ndarray) -> Any:
    fields = [
        message("sensor_msgs/PointField", field, offset, 1 + POINT_TYPES.index(kind.str[1:]), 1)
        for field, (kind, offset, *_) in (rows.dtype.fields or {}).items()
    ]
    layout = (1, len(rows), fields, False, rows.itemsize, rows.nbytes)
    return message("sensor_msgs/PointCloud2", header, *layout, np.asarray(rows).view("u1"), True)


class Messages:
    """Those of one simulator's rig, for a bag or for a live stack."""

    def __init__(self, simulator: Simulator, autoware: bool = False) -> None:
        self._autoware = autoware  # its layout of points
        self._rig, self.origin = simulator.rig, simulator.drive.origin
        self._epoch = max(simulator.drive.epoch, 1.0)  # ROS has no time before zero
        self.names = {name: _ros_name(name) for name in simulator.rig.sensors}
        if len({*self.names.values(), WORLD, VEHICLE}) < len(self.names) + 2:
            raise SimuliError(f"in ROS these sensors' names would clash: {', '.join(self.names)}")

    def nanoseconds(self, time: float) -> int:
        return round(self._epoch * 1e9) + round(time * 1e9)

    def header(self, time: float, frame: str) -> Any:
        stamp = message("builtin_interfaces/Time", *divmod(self.nanoseconds(time), 10**9))
        return message("std_msgs/Header", stamp, frame)

    def of_frame(self, frame: Frame, reading: CameraFrame | LidarFrame) -> dict[str, Any]:
        """By topic."""
        name = self.names[frame.sensor]
        header = self.header(frame.time, name)
        if isinstance(reading, LidarFrame) and self._autoware:
            header = self.header(frame.time + float(reading.times.min()), name)
            return {f"/{name}/points": _cloud(header, autoware_rows(reading))}
        if isinstance(reading, LidarFrame):
            return {f"/{name}/points": _cloud(header, driver_rows(reading))}
        camera = self._rig.sensors[frame.sensor]
        assert isinstance(camera, Camera)
        picture = (*camera.shape, "rgb8", 0, 3 * camera.shape[1], reading.pixels.ravel())
        return {
            f"/{name}/camera_info": _camera_info(header, camera),
            f"/{name}/image_raw": message("sensor_msgs/Image", header, *picture),
        }

    def mounts(self, time: float) -> Any:
        """For /tf_static."""
        links = [self._link(time, VEHICLE, self.names[n], m) for n, m in self._rig.mounts.items()]
        return message("tf2_msgs/TFMessage", links)

    def vehicle(self, time: float, pose: Pose) -> Any:
        """For /tf."""
        pose = pose.replace(position=pose.position + self.origin)
        return message("tf2_msgs/TFMessage", [self._link(time, WORLD, VEHICLE, pose)])

    def _link(self, time: float, parent: str, child: str, pose: Pose) -> Any:
        shift = message("geometry_msgs/Vector3", *map(float, pose.position))
        transform = message("geometry_msgs/Transform", shift, quaternion(pose))
        return message(
            "geometry_msgs/TransformStamped", self.header(time, parent), child, transform
        )
