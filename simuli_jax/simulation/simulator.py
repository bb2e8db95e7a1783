"""A scene, a rig and a path: all that it takes to simulate."""

import dataclasses
import functools
import warnings
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from simuli_jax.errors import SimuliError
from simuli_jax.finishing.parked import with_bodies
from simuli_jax.finishing.road import road_of
from simuli_jax.geometry.arrays import AnyArray
from simuli_jax.geometry.poses import Motion, Pose
from simuli_jax.geometry.trajectories import Trajectory
from simuli_jax.ground.road_surface import RoadSurface
from simuli_jax.logs.log import Drive, Track
from simuli_jax.rendering.caches import cache_compilations
from simuli_jax.runs.actors import Actor, body_of
from simuli_jax.runs.run import Run, open_run
from simuli_jax.scene.bodies import Bodies
from simuli_jax.scene.scene import Scene
from simuli_jax.sensors.bonnet import Bonnet
from simuli_jax.sensors.cameras import Camera
from simuli_jax.sensors.rigs import Rig
from simuli_jax.simulation.additions import Additions
from simuli_jax.simulation.instrument import Instrument
from simuli_jax.simulation.observing import observe
from simuli_jax.simulation.readings import Boxes, CameraFrame, LidarFrame, Snapshot
from simuli_jax.simulation.recorded import Recorded
from simuli_jax.simulation.recorded.sightings import Sighting
from simuli_jax.simulation.sensing import OUTPUTS, single
from simuli_jax.simulation.staging import Staging

FAR_METRES = 5.0
_CAST_SHADOWS_FROM = 3  # a run's format
_LEARNED = ("means", "rotations", "log_scales", "opacity_logits", "harmonics")


class FarFromRecordingWarning(UserWarning):
    """The scene knows only what the drive saw, so frames from here may show holes and smears."""


@dataclasses.dataclass(frozen=True, eq=False)
class Simulator:
    """Immutable. Positions count from `drive.origin`, and times from `drive.epoch`."""

    scene: Scene
    drive: Drive  # as recorded
    actors: tuple[Actor, ...]
    rig: Rig
    path: Trajectory  # of the vehicle: the recorded one, until it is edited
    _fittings: dict[str, Instrument] = dataclasses.field(repr=False)
    _road: RoadSurface = dataclasses.field(default=None, repr=False)  # type: ignore[assignment]
    additions: Additions = dataclasses.field(default=None, repr=False)  # type: ignore[assignment]
    staging: Staging = dataclasses.field(default=Staging(), repr=False)

    def __post_init__(self) -> None:
        if self._road is None:
            object.__setattr__(self, "_road", road_of(self.scene, self.drive))
        if self.additions is None:
            recorded = Recorded(self.scene, self.drive, self.actors, self._road)
            object.__setattr__(self, "additions", Additions(recorded))

    @classmethod
    def of(
        cls, scene: Scene, drive: Drive, actors: Iterable[Actor] = (), parked: Sequence[Track] = ()
    ) -> Simulator:
        """The `parked` are in the scene's background, and become its last actors."""
        road = road_of(scene, drive)
        scene = with_bodies(scene, parked, road)
        rig = Rig({**drive.cameras, **drive.lidars}, drive.mounts)
        return cls(
            jax.device_put(scene.replace(bodies=scene.bodies.carried_on(drive.span[1]))),
            drive,
            (*actors, *(Actor(track.name, track.label, True) for track in parked)),
            rig,
            drive.vehicle,
            {
                n: Instrument.of(n, s, rig.mounts[n], drive, scene, n)
                for n, s in rig.sensors.items()
            },
            road,
        )

    @property
    def span(self) -> tuple[float, float]:
        """The times of the first and last recorded frames."""
        return self.drive.span

    @property
    def road(self) -> RoadSurface:
        return self._road

    def road_height(self, xy: Float[np.ndarray, "*batch 2"]) -> Float[np.ndarray, "*batch"]:
        """The z of the road at these places, also under vehicles and where no sensor looked."""
        if np.shape(xy)[-1:] not in ((2,), (3,)) or not np.isfinite(xy).all():
            raise SimuliError(f"a place on the road is a finite x and y, and not {xy}")
        return self._road.height_at(np.asarray(xy))

    def sighting(self, actor: str) -> Sighting:
        """From which sides, and how near, the recording saw it; and whether it `is_reusable`."""
        return self.additions.sighting(body_of(self.actors, actor))

    def adding(self, **changes: Any) -> Simulator:
        return dataclasses.replace(self, additions=dataclasses.replace(self.additions, **changes))

    def with_instrument(self, instrument: Instrument) -> Simulator:
        """In place of the one of its name."""
        rig = self.rig
        if rig.sensors[instrument.name] is not instrument.sensor:
            sensors = {**rig.sensors, instrument.name: instrument.sensor}
            rig = dataclasses.replace(rig, sensors=sensors)
        fittings = self._fittings | {instrument.name: instrument}
        return dataclasses.replace(self, rig=rig, _fittings=fittings)

    def with_rig(self, rig: Rig) -> Simulator:
        """Its sensors are ideal, but for those that `rig.likes` likens to recorded ones."""
        fittings = {
            name: Instrument.of(
                name, s, rig.mounts[name], self.drive, self.scene, rig.likes.get(name)
            ).with_flaws(rig.flaws.get(name))
            for name, s in rig.sensors.items()
        }
        return dataclasses.replace(self, rig=rig, _fittings=fittings)

    def instrument(self, name: str) -> Instrument:
        if name not in self.rig.sensors:
            raise SimuliError(f"there is no sensor {name!r}, only {', '.join(self.rig.sensors)}")
        own, mount = self._fittings[name], self.rig.mounts[name]
        if own.mount is mount:
            return own
        return dataclasses.replace(own, mount=mount, original=own, recorded_bonnet=None)

    def with_camera(self, name: str, camera: Camera, antialias: bool = True) -> Simulator:
        """Another lens on one of its cameras, which keeps what was learned; or a new camera."""
        if name not in self.rig.sensors:
            alone = self.with_rig(Rig({name: camera}, {name: Pose.identity()}))
            return alone.with_camera(name, camera, antialias)
        if not isinstance(self.rig.sensors[name], Camera):
            raise SimuliError(f"{name} is not a camera")
        return self.with_instrument(self.instrument(name).with_camera(camera, antialias))

    def resized(self, scale: float, antialias: bool = True) -> Simulator:
        """Its images have `scale` times each camera's own width and height.

        Without `antialias`, an image that is coarser than the trained one is quicker and grainier.
        """
        for name, camera in _cameras(self.rig).items():
            self = self.with_camera(name, camera.resized(scale), antialias)
        return self

    def without_own_vehicle(self) -> Simulator:
        """Its recorded cameras show the road where they really saw a bonnet or a roof."""
        return self.with_bonnets(dict.fromkeys(self._fittings))

    def with_bonnets(self, bonnets: Mapping[str, Bonnet | None]) -> Simulator:
        """By the names of recorded cameras, and at their size."""
        changed = {name: self._fittings[name].with_bonnet(own) for name, own in bonnets.items()}
        return dataclasses.replace(self, _fittings=self._fittings | changed)

    def parameters(self) -> dict[str, dict[str, Array]]:
        """The Gaussians and the sky as a pytree of floats alone, for `jax.grad` and optax."""
        rows = self.scene.gaussians.map(lambda own: {name: getattr(own, name) for name in _LEARNED})
        return rows._asdict() | {"sky": {"texture": jnp.asarray(self.scene.sky)}}

    def with_parameters(self, parameters: dict[str, dict[str, Array]]) -> Simulator:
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
        learned = whole["camera"], whole["lidar"]
        gaussians = self.scene.gaussians.map(lambda rows, own: rows.replace(**own), learned)
        scene = self.scene.replace(gaussians=gaussians, sky=whole["sky"]["texture"])
        return dataclasses.replace(self, scene=scene)

    def on_device(self, device: jax.Device) -> Simulator:
        fittings = {
            name: dataclasses.replace(own, original=own, device=device)
            for name, own in self._fittings.items()
        }
        scene = jax.device_put(self.scene, device)
        return dataclasses.replace(self, scene=scene, _fittings=fittings)

    def render(
        self,
        vehicle: Pose | Motion,
        time: float,
        sensors: Iterable[str] | None = None,
        outputs: Iterable[str] | None = None,
    ) -> Snapshot:
        """Every sensor's frame, or the named ones'. A `Motion` also gives rolling shutter.

        It is pure, so it works under `jax.jit`, `jax.vmap` and `jax.grad`. A batch of poses or
        times gives a batch of frames.

        `outputs` names the arrays that are wanted, which saves time: any of "colours", "pixels",
        "ranges", "intensities" and "actor_ids". The others are None, but for a LiDAR's ranges.
        """
        outputs = _wanted(outputs)
        motion = Motion.at_rest(vehicle) if isinstance(vehicle, Pose) else vehicle
        if np.ndim(time) or any(np.ndim(leaf) > 1 for leaf in jax.tree.leaves(motion)):
            return self._render_batch(motion, time, sensors, outputs)
        names = [*dict.fromkeys(self.rig.sensors if sensors is None else sensors)]
        shots = [(i, motion.carrying(i.mount)) for i in map(self.instrument, names)]
        readings = observe(self.scene, self.additions, shots, time, outputs)
        frames = dict(zip(names, readings, strict=True))
        warn_if_far(self.drive, motion.world_from_local.position)
        return Snapshot(
            {name: frame for name, frame in frames.items() if isinstance(frame, CameraFrame)},
            {name: frame for name, frame in frames.items() if isinstance(frame, LidarFrame)},
            self.boxes(time),
        )

    def _render_batch(
        self, motion: Motion, time: Any, sensors: Iterable[str] | None, outputs: frozenset[str]
    ) -> Snapshot:
        motion, time = single(motion), jnp.asarray(time, jnp.float32)
        shapes = [time.shape, *(leaf.shape[:-1] for leaf in jax.tree.leaves(motion))]
        try:
            batch = np.broadcast_shapes(*shapes)
        except ValueError as error:
            raise SimuliError(
                f"the batches of times and poses do not match: {shapes[0]} and {shapes[1]}"
            ) from error
        motion = jax.tree.map(lambda a: jnp.broadcast_to(a, (*batch, a.shape[-1])), motion)
        warn_if_far(self.drive, motion.world_from_local.position)
        one: Any = functools.partial(self.render, sensors=sensors, outputs=outputs)
        return jax.vmap(one)(motion, jnp.broadcast_to(time, batch))

    def boxes(self, time: float) -> Boxes:
        return _boxes(self.scene.bodies, single(time))


def _wanted(outputs: Iterable[str] | None) -> frozenset[str]:
    if outputs is None:
        return OUTPUTS
    names = frozenset([outputs] if isinstance(outputs, str) else outputs)
    if unknown := names - OUTPUTS:
        known = ", ".join(sorted(OUTPUTS))
        raise SimuliError(f"there is no output {min(unknown, key=str)!r}, only {known}")
    return names


def _cameras(rig: Rig) -> dict[str, Camera]:
    return {name: sensor for name, sensor in rig.sensors.items() if isinstance(sensor, Camera)}


def reduced(simulator: Simulator, max_pixels: int, antialias: bool = True) -> Simulator:
    """For frames that are only looked at or looked up: no image has more pixels than this."""
    for name, camera in _cameras(simulator.rig).items():
        if np.prod(camera.shape) > max_pixels:
            simulator = simulator.with_camera(name, camera.within(max_pixels), antialias)
    return simulator


def warn_if_far(drive: Drive, position: Float[AnyArray, "*batch 3"]) -> None:
    if isinstance(position, jax.core.Tracer):
        return
    gaps = np.linalg.norm(drive.waypoints - np.asarray(position)[..., None, :], axis=-1)
    if not (gaps.min(-1) <= FAR_METRES).all():
        message = f"the vehicle is more than {FAR_METRES:g} m from the recorded path"
        warnings.warn(message, FarFromRecordingWarning, stacklevel=3)


def load(run: str | Path) -> Simulator:
    """From a run's folder, at its latest checkpoint. The log is not needed."""
    cache_compilations()
    return simulator_of(open_run(run))


def simulator_of(run: Run) -> Simulator:
    simulator = Simulator.of(run.scene(), run.drive, run.actors).with_bonnets(run.bonnets())
    # An edit of a stored run renders as it did.
    return simulator.adding(carries_shadows=run.format_version < _CAST_SHADOWS_FROM)


@jax.jit
def _boxes(bodies: Bodies, time: Array) -> Boxes:
    motions = bodies.motions(time)
    everything = Boxes(
        motions.world_from_local, bodies.sizes, motions.velocity, bodies.present(time)
    )
    return jax.tree.map(lambda rows: rows[1:], everything)
