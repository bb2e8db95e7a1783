"""A bag's LiDARs, from clouds in their own frame, the vehicle's or the world's."""

import dataclasses
import functools
import re
from pathlib import Path

import numpy as np

from simuli_jax.errors import SimuliError
from simuli_jax.geometry.poses import Pose
from simuli_jax.io.files import reading
from simuli_jax.logs.formats.ros import messages as ros
from simuli_jax.logs.formats.ros.index import SensorTopic
from simuli_jax.logs.formats.ros.vehicle import VEHICLE_FRAME, Vehicle
from simuli_jax.logs.recording import USUAL_PERIOD, Capture, Cloud, LidarStream, Points
from simuli_jax.logs.skipping import sampled
from simuli_jax.sensors.beam_tables import wrapped

_LIDAR_FRAME = re.compile(r"lidar|velo|laser|livox|pandar|hesai|ouster|^os\d?_|vlp|hdl", re.I)
# Clouds that another node made of a LiDAR's, and those of depth cameras and radars.
_DERIVED = re.compile(
    r"registered|deskew|filter|ground|obstacle|map|keypoints|sampled|effected|concatenated|crop"
    r"|kiss|loam|lio_?sam|corner|surf|depth|stereo|radar|optical",
    re.I,
)
# How far through a sweep each driver stamps it, as it is shipped.
_STAMPS = {r"kitti": 0.5, r"rslidar|robosense|ouster|os\d?_|hesai|pandar|livox": 0.0}


def is_derived(sensor: SensorTopic, vehicle: Vehicle) -> bool:
    return bool(_DERIVED.search(f"{sensor.name} {sensor.frame}")) or _is_elsewhere(sensor, vehicle)


def _is_elsewhere(sensor: SensorTopic, vehicle: Vehicle) -> bool:
    """Whether its points are in a frame that is no sensor's."""
    return sensor.frame in vehicle.world_frames or bool(VEHICLE_FRAME.fullmatch(sensor.frame))


def lidar_stream(source: Path, sensor: SensorTopic, vehicle: Vehicle) -> LidarStream:
    captures = sensor.captures(source, ros.cloud_from)
    stream = LidarStream(
        vehicle.mounts.get(sensor.frame, Pose.identity()),
        captures,
        intensity_scale=None,
        stamp=_stamp(sensor, _first_cloud(captures)),
        stamp_is_guessed=True,
    )
    is_registered = sensor.frame in vehicle.world_frames and vehicle.path is not None
    if sensor.frame not in vehicle.mounts and not is_registered:
        return dataclasses.replace(stream, lacks={"mount": vehicle.misses(sensor)})
    if not _is_elsewhere(sensor, vehicle):
        return stream

    frames = [frame for frame in vehicle.mounts if _LIDAR_FRAME.search(frame)]
    frame = max(frames, key=lambda frame: vehicle.mounts[frame].position[2], default="")
    guess = f"its points are in {sensor.frame!r}, which is no sensor's frame, so its rays start at "
    guess += f"the frame {frame!r}" if frame else "the vehicle's origin, which is likely wrong"

    def on_vehicle(capture: Capture[Cloud]) -> Cloud:
        cloud, pose = capture.load(), stream.mount
        if is_registered and vehicle.path:
            world_from_frame = vehicle.world_frames[sensor.frame]
            pose = vehicle.path.at(np.float64(capture.time)).inverse() @ world_from_frame
        return cloud._replace(points=pose.apply(cloud.points.astype(float)))

    return dataclasses.replace(
        stream,
        mount=vehicle.mounts[frame] if frame else Pose.identity(),
        captures=[dataclasses.replace(c, load=functools.partial(on_vehicle, c)) for c in captures],
        points=Points.COMPENSATED if is_registered else Points.UNKNOWN,
        is_on_vehicle=True,
        guesses={"mount": f"{guess} (`mount`)"},
    )


def sweep_end(stream: LidarStream) -> float:
    """How long after its stamp a sweep is over, and can be sent."""
    if stream.calibrated:  # a message of packets is stamped at its first
        return USUAL_PERIOD
    cloud = _first_cloud(stream.captures)  # type: ignore[arg-type]
    if cloud is None or cloud.times is None or cloud.own_clock:
        return (1 - stream.stamp) * USUAL_PERIOD
    return float(np.nanmax(cloud.times[cloud.points.any(-1)]))


def _first_cloud(captures: list[Capture[Cloud]]) -> Cloud | None:
    def load(capture: Capture[Cloud]) -> Cloud:
        with reading(capture.source):
            return capture.load()

    try:
        return next((cloud for _, cloud in sampled(load, captures[:10], 1)), None)
    except SimuliError:  # assembly says why
        return None


def _stamp(sensor: SensorTopic, cloud: Cloud | None) -> float:
    """By the driver. Failing that, a sweep that is logged a turn late is stamped at its start."""
    if cloud is not None and _is_in_kittis_order(cloud):
        return 0.5
    for names, stamp in _STAMPS.items():
        if re.search(names, f"{sensor.name} {sensor.frame}", re.I):
            return stamp
    late = (sensor.lag or 0) / USUAL_PERIOD
    return 0.0 if 0.95 < late < 2 and "velodyne" not in sensor.name else 1.0


def _is_in_kittis_order(cloud: Cloud) -> bool:
    """Ring by ring, each from straight ahead to the left: not the order in which it was fired."""
    azimuths = np.arctan2(cloud.points[:, 1], cloud.points[:, 0])
    steps = wrapped(np.diff(azimuths[np.isfinite(azimuths)]))
    return bool(steps.sum() > 200 and np.mean((steps > 0) & (steps < 0.02)) > 0.9)
