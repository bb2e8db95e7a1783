"""A sensor with its mount, what was learned of it, its size and its effects."""

import dataclasses
import zlib
from collections.abc import Sequence

import jax
import numpy as np
from jaxtyping import Array

from simuli_jax.geometry.poses import Motion, Pose
from simuli_jax.logs.log import Drive
from simuli_jax.scene.calibration import Response
from simuli_jax.scene.scene import Scene
from simuli_jax.sensors.cameras import Camera
from simuli_jax.sensors.lidar_noise import LidarNoise
from simuli_jax.sensors.lidars import Lidar
from simuli_jax.sensors.rays import Rays, Scan
from simuli_jax.simulation.readings import CameraFrame, LidarFrame
from simuli_jax.simulation.sensing import Job, corrected, sensed, single

_noisy = jax.jit(LidarNoise.measured, static_argnums=(0, 3))


@dataclasses.dataclass(frozen=True, eq=False)
class Instrument:
    name: str
    sensor: Camera | Lidar  # as stated, with its size and its noise
    mount: Pose  # vehicle_from_sensor
    scan: Scan  # its rays, ready for the renderer
    # Where the scene keeps what was learned of it: among the log's sensors, and among its LiDARs.
    recorded: int | None = None
    response: int | None = None
    is_aimed: bool = True  # the scan's rays point as the response has them

    @classmethod
    def ideal(cls, name: str, sensor: Camera | Lidar, mount: Pose) -> "Instrument":
        return cls(name, sensor, mount, jax.device_put(sensor.scan()))

    @classmethod
    def as_recorded(cls, name: str, drive: Drive, scene: Scene) -> "Instrument":
        mount, place = drive.mounts[name], [*drive.cameras, *drive.lidars].index(name)
        if name in drive.cameras:
            return dataclasses.replace(cls.ideal(name, drive.cameras[name], mount), recorded=place)
        lidar, index = drive.lidars[name], place - len(drive.cameras)
        aimed = _aimed(lidar, scene.at(np.zeros(3), 0.0).responses[index])
        return cls(name, lidar, mount, jax.device_put(aimed.scan()), place, index)

    def with_camera(self, camera: Camera) -> "Instrument":
        """Another lens or size, which keeps what was learned."""
        return dataclasses.replace(self, sensor=camera, scan=jax.device_put(camera.scan()))

    def casting(self, rays: Rays) -> "Instrument":
        """A LiDAR that fires one recorded sweep's rays."""
        assert isinstance(self.sensor, Lidar)
        lidar = dataclasses.replace(self.sensor, rays=rays)
        return dataclasses.replace(self, sensor=lidar, scan=lidar.scan(), is_aimed=False)

    def calibrated(self, scene: Scene, motion: Motion, time: float) -> tuple[Motion, float]:
        """Where and when it really sees from, by what was learned of it."""
        if self.recorded is None:
            return motion, time
        true, delay = corrected(scene, self.job(motion), single(time))
        return jax.device_get(true), time + float(delay)

    def job(self, motion: Motion) -> Job:
        recorded = None if self.recorded is None else np.int32(self.recorded)
        kind = isinstance(self.sensor, Lidar), self.response, self.is_aimed
        return Job(self.scan, single(motion), single(self.mount), recorded, *kind)

    def reading(
        self, arrays: tuple[Array, Array, Array], motion: Motion, time: Array
    ) -> CameraFrame | LidarFrame:
        """The frame of what `sensed` gave for its job."""
        if isinstance(sensor := self.sensor, Camera):
            return CameraFrame(*arrays, sensor.rays, motion)
        ranges, intensities, ids = arrays
        if sensor.noise:
            number = zlib.crc32(self.name.encode(errors="replace")) >> 1
            ranges = _noisy(sensor.noise, ranges, time, number)
            intensities, ids = intensities * (ranges > 0), ids * (ranges > 0)
        return LidarFrame(ranges, intensities, ids, sensor.rays, motion, tuple(sensor.rings))


def sense(
    scene: Scene, shots: Sequence[tuple[Instrument, Motion]], time: float
) -> list[CameraFrame | LidarFrame]:
    """Each instrument's frame, from the motion of the sensor itself."""
    moment = single(time)
    arrays = sensed(scene, [instrument.job(motion) for instrument, motion in shots], moment)
    return [i.reading(own, motion, moment) for (i, motion), own in zip(shots, arrays, strict=True)]


def _aimed(lidar: Lidar, response: Response) -> Lidar:
    """Rays that are tiled where they really point need no slack in their bounds."""
    stated = single(lidar.rays.directions)
    directions = np.reshape(jax.jit(Response.aimed)(response, stated.reshape(-1, 3)), stated.shape)
    return dataclasses.replace(lidar, rays=lidar.rays.replace(directions=directions))
