"""A sensor with its mount, what was learned of it, its size and its effects."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from simuli_jax.errors import SimuliError
from simuli_jax.geometry.poses import Motion, Pose
from simuli_jax.logs.log import Drive
from simuli_jax.rendering import backend
from simuli_jax.scene.calibration import Response
from simuli_jax.scene.scene import Scene
from simuli_jax.sensors.bonnet import Bonnet
from simuli_jax.sensors.camera_flaws import CameraFlaws
from simuli_jax.sensors.cameras import Camera
from simuli_jax.sensors.lidar_noise import LidarNoise
from simuli_jax.sensors.lidars import Lidar
from simuli_jax.sensors.rays import Rays, Scan
from simuli_jax.sensors.rigs import FACING_FROM_CAMERA
from simuli_jax.simulation.readings import CameraFrame, LidarFrame, camera_frame
from simuli_jax.simulation.sensing import OUTPUTS, Job, corrected, sensed, single

_AXIS = np.array([0, 0, 1.0])
_MOST_RAYS = 1.5  # for antialiasing, as a multiple of the trained camera's pixels


@dataclasses.dataclass(frozen=True, eq=False)
class Instrument:
    name: str
    sensor: Camera | Lidar  # as stated, with its size and its noise
    mount: Pose  # vehicle_from_sensor
    # Where the scene keeps what was learned of it: among the log's sensors, and among its LiDARs.
    recorded: int | None = None
    response: int | None = None
    aim: Response | None = None  # for a LiDAR whose scan points where its lasers really do
    trained: Camera | None = None  # the recorded camera whose pixels set the scene's finest detail
    antialias: bool = True
    recorded_bonnet: Bonnet | None = None  # as `trained` sees it
    given_flaws: CameraFlaws | LidarNoise | None = None  # in place of a LiDAR's own noise
    # A copy that is for another device or mount takes its scan from the original.
    original: "Instrument | None" = None
    device: jax.Device | None = None

    @classmethod
    def of(
        cls,
        name: str,
        sensor: Camera | Lidar,
        mount: Pose,
        drive: Drive,
        scene: Scene,
        like: str | None,
    ) -> Instrument:
        """With what was learned of the recorded sensor that it is `like`; or else ideal."""
        is_camera = isinstance(sensor, Camera)
        kind, peers = ("camera", drive.cameras) if is_camera else ("LiDAR", drive.lidars)
        if not peers:
            raise SimuliError(f"{name}: cannot be simulated, as the run trained on no {kind}")
        if like is not None and like not in peers:
            raise SimuliError(
                f"{name}: cannot be like {like!r}; the run's {kind}s are {', '.join(peers)}"
            )
        place = None if like is None else [*drive.cameras, *drive.lidars].index(like)
        if isinstance(sensor, Camera):
            peer = _most_alike(sensor, mount, drive) if like is None else like
            return cls(name, sensor, mount, place, trained=drive.cameras[peer])
        if like is None or place is None:
            return cls(name, sensor, mount)
        if sensor.shape != (shape := drive.lidars[like].shape):
            raise SimuliError(
                f"{name}: has {sensor.shape[0]} beams of {sensor.shape[1]} columns, so it cannot "
                f"be like {like!r}, which has {shape[0]} of {shape[1]}"
            )
        index = place - len(drive.cameras)
        return cls(name, sensor, mount, place, index, scene.at(np.zeros(3), 0.0).responses[index])

    def with_camera(self, camera: Camera, antialias: bool = True) -> Instrument:
        """Another lens or size, which keeps what was learned."""
        return dataclasses.replace(self, sensor=camera, antialias=antialias, original=None)

    def with_bonnet(self, bonnet: Bonnet | None) -> Instrument:
        return dataclasses.replace(self, recorded_bonnet=bonnet, original=self)

    @functools.cached_property
    def bonnet(self) -> Bonnet | None:
        """What it sees of the own vehicle."""
        if not (self.recorded_bonnet and self.trained and isinstance(self.sensor, Camera)):
            return None
        if self.original and self.original.recorded_bonnet is self.recorded_bonnet:
            with jax.ensure_compile_time_eval():
                return jax.device_put(self.original.bonnet, self.device)
        with jax.ensure_compile_time_eval():
            bonnet = self.recorded_bonnet.through(self.trained, self.sensor)
            return jax.device_put(bonnet, self.device)

    @property
    def flaws(self) -> CameraFlaws | LidarNoise | None:
        is_own = self.given_flaws is None and isinstance(self.sensor, Lidar)
        return self.sensor.noise if is_own else self.given_flaws  # type: ignore[union-attr]

    def with_flaws(self, flaws: CameraFlaws | LidarNoise | None) -> Instrument:
        if flaws is self.given_flaws:
            return self
        return dataclasses.replace(self, given_flaws=flaws, original=self)

    def casting(self, rays: Rays) -> Instrument:
        """A LiDAR that fires one recorded sweep's rays."""
        assert isinstance(self.sensor, Lidar)
        lidar = dataclasses.replace(self.sensor, rays=rays)
        return dataclasses.replace(self, sensor=lidar, aim=None, original=None)

    @functools.cached_property
    def parts(self) -> int:
        """A pixel is the mean of this many rays, squared.

        One ray would miss or exaggerate the detail that lies inside a coarse pixel. The root of
        the coarseness is enough to match the trained image shrunk, for a fraction of its rays.
        """
        if not (self.antialias and self.trained and isinstance(self.sensor, Camera)):
            return 1
        room = _MOST_RAYS * np.prod(self.trained.shape) / np.prod(self.sensor.shape)
        coarseness = self.sensor.blur / self.trained.blur
        return max(1, int(min(np.sqrt(coarseness) + 0.7, np.sqrt(room))))

    @functools.cached_property
    def scan(self) -> Scan:
        """Its rays, ready for the renderer. A large camera's take seconds, so they wait."""
        with jax.ensure_compile_time_eval():  # the first frame may be asked for under `jit`
            scan = self.original.scan if self.original else self._tiled()
            return jax.device_put(scan, self.device)

    def _tiled(self) -> Scan:
        if isinstance(sensor := self.sensor, Lidar):
            return (_aimed(sensor, self.aim) if self.aim else sensor).scan()
        fine = sensor.subdivided(self.parts)
        # Gaussians were fitted as widened by the trained blur, so no image has less. More makes
        # thin things swell, and less makes them flicker: halfway between is nearest the truth.
        trained = (self.trained or fine).blur
        blur = np.float32(np.sqrt(trained * max(trained, fine.blur)))
        return fine.scan(squares=not backend.is_cuda()).replace(blur=blur)

    def calibrated(self, scene: Scene, motion: Motion, time: float) -> tuple[Motion, float]:
        """Where and when it really sees from, by what was learned of it."""
        if self.recorded is None:
            return motion, time
        true, delay = corrected(scene, np.int32(self.recorded), *single((motion, self.mount, time)))
        return jax.device_get(true), time + float(delay)

    def job(self, motion: Motion, outputs: frozenset[str] = OUTPUTS) -> Job:
        recorded = None if self.recorded is None else np.int32(self.recorded)
        job = Job(self.scan, single(motion), single(self.mount), recorded, bonnet=self.bonnet)
        job = job.replace(outputs=outputs)
        if isinstance(self.sensor, Lidar):
            return job.replace(is_lidar=True, response=self.response, is_aimed=bool(self.aim))
        return job.replace(lit=self.sensor.lit, parts=self.parts) if self.parts > 1 else job

    def reading(self, arrays: Any, motion: Motion) -> CameraFrame | LidarFrame:
        """The frame of what `sensed` gave for its job."""
        if isinstance(sensor := self.sensor, Camera):
            return camera_frame(arrays, sensor.rays, motion)
        ranges, intensities, ids = arrays
        return LidarFrame(ranges, intensities, ids, sensor.rays, motion, tuple(sensor.rings))


def sense(
    scene: Scene,
    shots: Sequence[tuple[Instrument, Motion]],
    time: float,
    outputs: frozenset[str] = OUTPUTS,
) -> list[CameraFrame | LidarFrame]:
    """Each instrument's frame of the scene alone, from the motion of the sensor itself."""
    moment = single(time)
    arrays = sensed(scene, [i.job(motion, outputs) for i, motion in shots], moment)
    return [i.reading(own, motion) for (i, motion), own in zip(shots, arrays, strict=True)]


def _most_alike(camera: Camera, mount: Pose, drive: Drive) -> str:
    """The recorded camera that looks the same way; and of two such, the one that is as fine."""

    if isinstance(mount.wxyz, jax.core.Tracer):
        mount = FACING_FROM_CAMERA

    def unlikeness(name: str) -> float:
        ours, theirs = (np.asarray(m.rotate(_AXIS)) for m in (mount, drive.mounts[name]))
        fineness = abs(np.log(camera.blur / drive.cameras[name].blur))
        return float(np.linalg.norm(ours - theirs) + 0.1 * fineness)

    return min(drive.cameras, key=unlikeness)


def _aimed(lidar: Lidar, response: Response) -> Lidar:
    """Rays that are tiled where they really point need no slack in their bounds."""
    stated = single(lidar.rays.directions)
    directions = np.reshape(jax.jit(Response.aimed)(response, stated.reshape(-1, 3)), stated.shape)
    return dataclasses.replace(lidar, rays=lidar.rays.replace(directions=directions))
