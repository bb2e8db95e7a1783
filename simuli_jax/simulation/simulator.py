"""A scene, a rig and a path: all that it takes to simulate."""

import dataclasses
import functools
import warnings
import zlib
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from flax import struct
from jaxtyping import Array, Float, Int

from simuli_jax.errors import SimuliError
from simuli_jax.finishing.parked import with_bodies
from simuli_jax.geometry.arrays import AnyArray
from simuli_jax.geometry.poses import Motion, Pose
from simuli_jax.geometry.trajectories import Trajectory
from simuli_jax.ground.road_surface import RoadSurface
from simuli_jax.logs.log import Drive, Track
from simuli_jax.runs.actors import Actor
from simuli_jax.runs.run import Run, open_run
from simuli_jax.scene.bodies import Bodies
from simuli_jax.scene.corrections import Response
from simuli_jax.scene.joined import AnyScene, scene_at
from simuli_jax.scene.scene import Scene
from simuli_jax.sensors.cameras import Camera
from simuli_jax.sensors.lidar_noise import LidarNoise
from simuli_jax.sensors.lidars import Lidar
from simuli_jax.sensors.rays import Scan
from simuli_jax.sensors.rigs import Rig
from simuli_jax.simulation.readings import Boxes, CameraFrame, LidarFrame, Snapshot
from simuli_jax.simulation.sensing import Job, sensed

FAR_METRES = 5.0
_LEARNED = ("means", "rotations", "log_scales", "opacity_logits", "harmonics")


class FarFromRecordingWarning(UserWarning):
    """The scene knows only what the drive saw, so frames from here may show holes and smears."""


class _Fitting(struct.PyTreeNode):
    """A sensor made ready for the renderer."""

    scan: Scan
    recorded: Int[AnyArray, ""] | None = None  # its place among the log's, for what was learned


class _Shot(NamedTuple):
    """`motion` is the sensor's own. A recorded sweep brings its own rays and their scan."""

    motion: Motion
    lidar: Lidar | None = None
    scan: Scan | None = None


@dataclasses.dataclass(frozen=True, eq=False)
class Simulator:
    """Immutable. Positions count from `drive.origin`, and times from `drive.epoch`."""

    scene: AnyScene
    drive: Drive  # as recorded
    actors: tuple[Actor, ...]
    rig: Rig
    path: Trajectory  # of the vehicle: the recorded one, until it is edited
    _fittings: dict[str, _Fitting] = dataclasses.field(repr=False)
    _road: RoadSurface = dataclasses.field(default=None, repr=False)  # type: ignore[assignment]

    def __post_init__(self) -> None:
        if self._road is None:
            object.__setattr__(self, "_road", RoadSurface(self.scene, self.drive))

    @classmethod
    def of(
        cls,
        scene: AnyScene,
        drive: Drive,
        actors: Iterable[Actor] = (),
        parked: Sequence[Track] = (),
    ) -> "Simulator":
        """The `parked` are in the scene's background, and become its last actors."""
        road = RoadSurface(scene, drive)
        scene = with_bodies(scene, parked, road)
        rig = Rig({**drive.cameras, **drive.lidars}, drive.mounts)
        lidars = map(_aimed, drive.lidars.values(), scene_at(scene, np.zeros(3), 0.0).responses)
        sensors: list[Camera | Lidar] = [*drive.cameras.values(), *lidars]
        fittings = {n: _Fitting(sensors[i].scan(), np.int32(i)) for i, n in enumerate(rig.sensors)}
        return cls(
            jax.device_put(scene.replace(bodies=scene.bodies.carried_on(drive.span[1]))),
            drive,
            (*actors, *(Actor(track.name, track.label, True) for track in parked)),
            rig,
            drive.vehicle,
            jax.device_put(fittings),
            road,
        )

    @property
    def span(self) -> tuple[float, float]:
        """The times of the first and last recorded frames."""
        return self.drive.span

    def road_height(self, xy: Float[np.ndarray, "*batch 2"]) -> Float[np.ndarray, "*batch"]:
        """The z of the road at these places, also under vehicles and where no sensor looked."""
        if np.shape(xy)[-1:] not in ((2,), (3,)) or not np.isfinite(xy).all():
            raise SimuliError(f"a place on the road is a finite x and y, and not {xy}")
        return self._road.height_at(np.asarray(xy))

    def with_rig(self, rig: Rig) -> "Simulator":
        """These sensors are ideal: what was learned of the recorded ones does not apply."""
        for name, sensor in rig.sensors.items():
            kind = "camera" if isinstance(sensor, Camera) else "LiDAR"
            if not (self.drive.cameras if kind == "camera" else self.drive.lidars):
                raise SimuliError(f"{name}: cannot be simulated, as the run trained on no {kind}")
        fittings = {name: _Fitting(sensor.scan()) for name, sensor in rig.sensors.items()}
        return dataclasses.replace(self, rig=rig, _fittings=jax.device_put(fittings))

    def _with_camera(self, name: str, camera: Camera) -> "Simulator":
        """Another lens on one of its cameras, which keeps what was learned of it."""
        fitting = self._fittings[name].replace(scan=jax.device_put(camera.scan()))
        rig = dataclasses.replace(self.rig, sensors={**self.rig.sensors, name: camera})
        return dataclasses.replace(self, rig=rig, _fittings=self._fittings | {name: fitting})

    def parameters(self) -> dict[str, dict[str, Array]]:
        """The Gaussians and the sky as a pytree of floats alone, for `jax.grad` and optax."""
        s = self.scene
        sets = {"camera": s.camera_gaussians, "lidar": s.lidar_gaussians}
        rows = {kind: {name: getattr(sets[kind], name) for name in _LEARNED} for kind in sets}
        return rows | {"sky": {"texture": jnp.asarray(s.sky if isinstance(s, Scene) else s.skies)}}

    def with_parameters(self, parameters: dict[str, dict[str, Array]]) -> "Simulator":
        """Takes what `parameters` gives, or any part of it. It works under `jax.jit`."""
        whole = self.parameters()
        for kind, arrays in parameters.items():
            for name, array in arrays.items():
                if (old := whole.get(kind, {}).get(name)) is None:
                    raise SimuliError(f"there are no parameters [{kind!r}][{name!r}]")
                if np.shape(array) != old.shape:
                    raise SimuliError(
                        f"[{kind!r}][{name!r}] has the shape {np.shape(array)}, not {old.shape}"
                    )
                whole[kind][name] = jnp.asarray(array, jnp.float32)
        s = self.scene
        scene = s.replace(
            camera_gaussians=s.camera_gaussians.replace(**whole["camera"]),
            lidar_gaussians=s.lidar_gaussians.replace(**whole["lidar"]),
            **{"sky" if isinstance(s, Scene) else "skies": whole["sky"]["texture"]},
        )
        return dataclasses.replace(self, scene=scene)

    def on_device(self, device: jax.Device) -> "Simulator":
        scene, fittings = jax.device_put((self.scene, self._fittings), device)
        return dataclasses.replace(self, scene=scene, _fittings=fittings)

    def render(
        self, vehicle: Pose | Motion, time: float, sensors: Iterable[str] | None = None
    ) -> Snapshot:
        """Every sensor's frame, or the named ones'. A `Motion` also gives rolling shutter.

        It is pure, so it works under `jax.jit`, `jax.vmap` and `jax.grad`. A batch of poses or
        times gives a batch of frames.
        """
        motion = Motion.at_rest(vehicle) if isinstance(vehicle, Pose) else vehicle
        if np.ndim(time) or any(np.ndim(leaf) > 1 for leaf in jax.tree.leaves(motion)):
            return self._render_batch(motion, time, sensors)
        shots = {}
        for name in self.rig.sensors if sensors is None else sensors:
            if name not in self.rig.sensors:
                raise SimuliError(
                    f"there is no sensor {name!r}, only {', '.join(self.rig.sensors)}"
                )
            shots[name] = _Shot(motion.carrying(self.rig.mounts[name]))
        frames = self._sense_together(shots, time)
        self._warn_if_far(motion.world_from_local.position)
        return Snapshot(
            {name: frame for name, frame in frames.items() if isinstance(frame, CameraFrame)},
            {name: frame for name, frame in frames.items() if isinstance(frame, LidarFrame)},
            self.boxes(time),
        )

    def _render_batch(self, motion: Motion, time: Any, sensors: Iterable[str] | None) -> Snapshot:
        motion, time = _single(motion), jnp.asarray(time, jnp.float32)
        shapes = [time.shape, *(leaf.shape[:-1] for leaf in jax.tree.leaves(motion))]
        try:
            batch = np.broadcast_shapes(*shapes)
        except ValueError as error:
            raise SimuliError(
                f"the batches of times and poses do not match: {shapes[0]} and {shapes[1]}"
            ) from error
        motion = jax.tree.map(lambda a: jnp.broadcast_to(a, (*batch, a.shape[-1])), motion)
        self._warn_if_far(motion.world_from_local.position)
        one: Any = functools.partial(self.render, sensors=sensors)
        return jax.vmap(one)(motion, jnp.broadcast_to(time, batch))

    def boxes(self, time: float) -> Boxes:
        return _boxes(self.scene.bodies, _single(time))

    def _sense(
        self,
        name: str,
        motion: Motion,
        time: float,
        lidar: Lidar | None = None,
        scan: Scan | None = None,
    ) -> CameraFrame | LidarFrame:
        return self._sense_together({name: _Shot(motion, lidar, scan)}, time)[name]

    def _sense_together(
        self, shots: dict[str, _Shot], time: float
    ) -> dict[str, CameraFrame | LidarFrame]:
        moment, jobs = _single(time), [self._job(*named) for named in shots.items()]
        frames: dict[str, CameraFrame | LidarFrame] = {}
        for (name, shot), arrays in zip(
            shots.items(), sensed(self.scene, jobs, moment), strict=True
        ):
            sensor = shot.lidar or self.rig.sensors[name]
            if isinstance(sensor, Camera):
                colours, ranges, ids = arrays
                frames[name] = CameraFrame(colours, ranges, ids, sensor.rays, shot.motion)
                continue
            ranges, intensities, ids = arrays
            if sensor.noise:
                number = zlib.crc32(name.encode(errors="replace")) >> 1
                ranges = _noisy(sensor.noise, ranges, moment, number)
                intensities, ids = intensities * (ranges > 0), ids * (ranges > 0)
            rings = tuple(sensor.rings)
            frames[name] = LidarFrame(ranges, intensities, ids, sensor.rays, shot.motion, rings)
        return frames

    def _job(self, name: str, shot: _Shot) -> Job:
        fitting, is_lidar = self._fittings[name], isinstance(self.rig.sensors[name], Lidar)
        has_response = is_lidar and fitting.recorded is not None
        return Job(
            shot.scan or fitting.scan,
            _single(shot.motion),
            _single(self.rig.mounts[name]),
            recorded=fitting.recorded,
            is_lidar=is_lidar,
            response=list(self.drive.lidars).index(name) if has_response else None,
            is_aimed=shot.scan is None,
        )

    def _calibrated(self, name: str, motion: Motion, time: float) -> tuple[Motion, float]:
        """Where and when a sensor really sees from, by what was learned of it."""
        if (recorded := self._fittings[name].recorded) is None:
            return motion, time
        mount = self.rig.mounts[name]
        true, delay = _corrected(self.scene, recorded, *_single((motion, time, mount)))
        return jax.device_get(true), time + float(delay)

    def _warn_if_far(self, position: Float[AnyArray, "3"]) -> None:
        if isinstance(position, jax.core.Tracer):
            return
        gaps = np.linalg.norm(self.drive.waypoints - np.asarray(position)[..., None, :], axis=-1)
        if not (gaps.min(-1) <= FAR_METRES).all():
            message = f"the vehicle is more than {FAR_METRES:g} m from the recorded path"
            warnings.warn(message, FarFromRecordingWarning, stacklevel=3)


def load(run: str | Path) -> Simulator:
    """From a run's folder, at its latest checkpoint. The log is not needed."""
    return simulator_of(open_run(run))


def simulator_of(run: Run) -> Simulator:
    return Simulator.of(run.scene(), run.drive, run.actors, run.parked)


def _aimed(lidar: Lidar, response: Response) -> Lidar:
    """Rays that are tiled where they really point need no slack in their bounds."""
    stated = _single(lidar.rays.directions)
    directions = np.reshape(jax.jit(Response.aimed)(response, stated.reshape(-1, 3)), stated.shape)
    return dataclasses.replace(lidar, rays=lidar.rays.replace(directions=directions))


def _single(tree: Any) -> Any:
    """One type for every call, so that none compiles again."""
    return jax.tree.map(
        lambda a: (jnp if isinstance(a, jax.Array) else np).asarray(a, np.float32), tree
    )


_noisy = jax.jit(LidarNoise.measured, static_argnums=(0, 3))


@jax.jit
def _corrected(
    scene: AnyScene, sensor: Array, motion: Motion, time: Array, mount: Pose
) -> tuple[Motion, Array]:
    vehicle = (motion.world_from_local @ mount.inverse()).position
    true, later = scene_at(scene, vehicle, time).calibration.corrected(sensor, motion, time)
    return true, later - time


@jax.jit
def _boxes(bodies: Bodies, time: Array) -> Boxes:
    motions = bodies.motions(time)
    everything = Boxes(
        motions.world_from_local, bodies.sizes, motions.velocity, bodies.present(time)
    )
    return jax.tree.map(lambda rows: rows[1:], everything)
