"""Decodes ROS messages by their standard definitions, so a bag's own need not be there."""

import functools
import struct
import threading
from typing import Any

import numpy as np
from rosbags.typesys import Stores, get_types_from_msg, get_typestore

from simuli_jax.logs.cloud_files import cloud_of
from simuli_jax.logs.formats.ros import storage
from simuli_jax.logs.formats.ros.storage import Message
from simuli_jax.logs.recording import Cloud

COMPRESSED_VIDEO = "foxglove_msgs/msg/CompressedVideo"
FFMPEG_PACKET = "ffmpeg_image_transport_msgs/msg/FFMPEGPacket"
VIDEOS = (COMPRESSED_VIDEO, FFMPEG_PACKET)
IMAGES = ("sensor_msgs/msg/Image", "sensor_msgs/msg/CompressedImage", *VIDEOS)
LIVOX = tuple(
    f"{package}/msg/CustomMsg"
    for package in ("livox_ros_driver", "livox_ros_driver2", "livox_interfaces")
)
CLOUDS = ("sensor_msgs/msg/PointCloud2", *LIVOX)
OUSTER_PACKETS = tuple(
    f"{package}/msg/PacketMsg" for package in ("ouster_ros", "ouster_sensor_msgs", "ouster_msgs")
)
PACKETS = (
    *("velodyne_msgs/msg/VelodyneScan", "nebula_msgs/msg/NebulaPackets"),
    *("pandar_msgs/msg/PandarScan", "hesai_lidar/msg/PandarScan", "hesai_ros_driver/msg/UdpFrame"),
    *OUSTER_PACKETS,
)
LIDARS = (*CLOUDS, *PACKETS)
REPLAY = "replay it through its driver, and record PointCloud2 or Image"
TRANSFORMS = ("tf2_msgs/msg/TFMessage", "tf/msg/tfMessage")
POSES = (
    "nav_msgs/msg/Odometry",
    "geometry_msgs/msg/PoseStamped",
    "geometry_msgs/msg/PoseWithCovarianceStamped",
    "geometry_msgs/msg/TransformStamped",
)
CAMERA_INFO = "sensor_msgs/msg/CameraInfo"
# PointField's data types, from 1.
POINT_TYPES = ("i1", "u1", "i2", "u2", "i4", "u4", "f4", "f8", "i8", "u8")
_LIVOX_POINT = {"offset_time": "<u4", "x": "<f4", "y": "<f4", "z": "<f4", "reflectivity": "u1"}
_DEFINITIONS = {
    **dict.fromkeys(TRANSFORMS, "geometry_msgs/TransformStamped[] transforms"),
    COMPRESSED_VIDEO: "builtin_interfaces/Time timestamp;string frame_id;uint8[] data;"
    "string format",
    FFMPEG_PACKET: "std_msgs/Header header;int32 width;int32 height;string encoding;uint64 pts;"
    "uint8 flags;bool is_bigendian;uint8[] data",
}
_HEAD_BYTES = 512
_DECODING = threading.Lock()  # a store compiles its decoders on first use


@functools.cache
def _store(is_ros1: bool) -> Any:
    store = get_typestore(Stores.ROS1_NOETIC if is_ros1 else Stores.ROS2_HUMBLE)
    for kind in (kind for kind in _DEFINITIONS if kind not in store.types):
        store.register(get_types_from_msg(_DEFINITIONS[kind].replace(";", "\n"), kind))
    return store


def decoded(message: Message) -> Any:
    data = storage.contents(message)
    with _DECODING:
        store = _store(message.is_ros1)
        decode = store.deserialize_ros1 if message.is_ros1 else store.deserialize_cdr
        return decode(data, message.kind)


def header_of(data: bytes, is_ros1: bool) -> tuple[float, str, int]:
    """Also gives where it ends. ROS 1 starts with a counter, and CDR with its byte order."""
    order = "<" if is_ros1 or data[1] & 1 else ">"
    seconds, nanoseconds, length = struct.unpack_from(order + "III", data, 4)
    frame = data[16 : 16 + length].rstrip(b"\0").decode(errors="replace")
    return seconds + 1e-9 * nanoseconds, frame.strip("/"), 16 + length


def peek(message: Message) -> tuple[float, str, bool]:
    """A sensor's stamp and frame, and whether its message is too short to hold any data."""
    data = storage.contents(message, _HEAD_BYTES)
    if message.kind == COMPRESSED_VIDEO and message.is_ros1:
        data = bytes(4) + data  # it has no counter
    is_empty = (
        message.kind in CLOUDS and len(data) < _HEAD_BYTES and not len(cloud_from(message).points)
    )
    return (*header_of(data, message.is_ros1)[:2], is_empty)


def stamp_of(decoded: Any) -> float:
    return decoded.header.stamp.sec + 1e-9 * decoded.header.stamp.nanosec


def frame_of(decoded: Any) -> str:
    return decoded.header.frame_id.strip("/")


def cloud_from(message: Message) -> Cloud:
    if message.kind in LIVOX:
        return _livox_cloud(storage.contents(message), message.is_ros1)
    cloud = decoded(message)
    order, count = ">" if cloud.is_bigendian else "<", cloud.height * cloud.width
    if not count:
        return Cloud(np.zeros((0, 3)), np.zeros(0))
    if count * max(1, cloud.point_step) > len(cloud.data):
        raise ValueError("its data is shorter than its stated size")
    # Some drivers reshape a cloud and leave its row_step as it was.
    is_padded = cloud.width * cloud.point_step < cloud.row_step <= len(cloud.data) / cloud.height
    strides = (cloud.row_step if is_padded else cloud.width * cloud.point_step, cloud.point_step)
    shape = (cloud.height, cloud.width)
    fields = {
        f.name: np.ndarray(
            shape, order + POINT_TYPES[f.datatype - 1], cloud.data, f.offset, strides
        )
        for f in cloud.fields
        if 1 <= f.datatype <= len(POINT_TYPES)
    }
    return cloud_of(fields, stamp_of(cloud))


def _livox_cloud(data: bytes, is_ros1: bool) -> Cloud:
    """Its points are a list of records, which a general decoder would take a second over."""
    stamp, _, offset = header_of(data, is_ros1)
    offset += 0 if is_ros1 else -(offset - 4) % 8
    # After timebase, point_num, lidar_id and three spare bytes.
    (count,), step = struct.unpack_from("<I", data, offset + 16), 19 if is_ros1 else 20
    rows = np.ndarray(count, [*_LIVOX_POINT.items()], data, offset + 20, (step,))
    return cloud_of({name: rows[name] for name in _LIVOX_POINT}, stamp)
