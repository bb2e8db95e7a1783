"""A recorded drive that is whole, in one frame and on one clock, whatever format it came in."""

import dataclasses
import functools
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, Self

import numpy as np
from jaxtyping import Bool, Float, UInt8

from simuli_jax.errors import SimuliError
from simuli_jax.geometry.poses import Motion, Pose
from simuli_jax.geometry.trajectories import Trajectory
from simuli_jax.logs.findings import Finding
from simuli_jax.sensors.cameras import Camera
from simuli_jax.sensors.lidars import Lidar
from simuli_jax.sensors.rays import Rays

# Whether each split's frames are held out.
SPLITS = {"train": {False}, "test": {True}, "all": {False, True}}


@dataclasses.dataclass(frozen=True, eq=False)
class Frame:
    """When and where a sensor took one image or sweep."""

    sensor: str
    name: str  # the dataset's own
    time: float
    motion: Motion
    held_out: bool


@dataclasses.dataclass(frozen=True)
class Image:
    colours: UInt8[np.ndarray, "height width 3"]
    valid: Bool[np.ndarray, "height width"]  # false on the own vehicle


@dataclasses.dataclass(frozen=True)
class Sweep:
    rays: Rays  # all that were fired
    ranges: Float[np.ndarray, "beams columns"]  # zero where nothing returned
    intensities: Float[np.ndarray, "beams columns"]  # 0 to 1
    valid: Bool[np.ndarray, "beams columns"]  # false on the own vehicle
    lost: int = 0  # recorded returns that found no ray, not counting second echoes

    @property
    def returned(self) -> Bool[np.ndarray, "beams columns"]:
        return self.valid & (self.ranges > 0)

    def points(self, motion: Motion) -> Float[np.ndarray, "returns 3"]:
        rays, hit = self.rays, np.flatnonzero(self.returned)
        in_sensor = rays.origins + rays.directions * self.ranges[..., None]
        return motion.to_world(in_sensor.reshape(-1, 3).take(hit, axis=0), rays.times.take(hit))


@dataclasses.dataclass(frozen=True)
class Track:
    """An object's box over time: x along its length, z up, with the origin in its middle."""

    name: str
    label: str
    size: Float[np.ndarray, "3"]
    path: Trajectory


@dataclasses.dataclass(frozen=True)
class Drive:
    """A log without its measurements. Positions count from `origin` and times from `epoch`."""

    origin: Float[np.ndarray, "3"]
    epoch: float
    cameras: Mapping[str, Camera]
    lidars: Mapping[str, Lidar]
    frames: tuple[Frame, ...]
    vehicle: Trajectory
    mounts: Mapping[str, Pose]  # vehicle_from_sensor

    @functools.cached_property
    def span(self) -> tuple[float, float]:
        """The times of the first and last frames."""
        times = [frame.time for frame in self.frames]
        return min(times), max(times)

    @functools.cached_property
    def waypoints(self) -> Float[np.ndarray, "n 3"]:
        """The vehicle's positions, close together."""
        return self.vehicle.at(np.arange(self.span[0], self.span[1] + 0.05, 0.05)).position

    def select(self, sensors: Iterable[str], split: str = "all") -> list[Frame]:
        """These sensors' frames in a split: "train", "test" or "all"."""
        held_out, names = SPLITS[split], {*sensors}
        return [f for f in self.frames if f.sensor in names and f.held_out in held_out]


@dataclasses.dataclass(frozen=True)
class Log:
    """A drive, its road users, and its measurements, which stay on disk until asked for."""

    drive: Drive
    tracks: tuple[Track, ...]
    read_image: Callable[[Frame], Image]
    read_sweep: Callable[[Frame], Sweep]
    findings: tuple[Finding, ...] = ()
    parked: tuple[Track, ...] = ()  # things that stand still, with one box each

    @property
    def notes(self) -> tuple[str, ...]:
        """The findings, as they are printed."""
        return tuple("warning: " * f.is_warning + str(f) for f in self.findings)

    def keeping(self, frames: Iterable[Frame]) -> Self:
        """With only the frames of these names, and the sensors that then have any."""
        names, drive = {(frame.sensor, frame.name) for frame in frames}, self.drive
        kept = tuple(frame for frame in drive.frames if (frame.sensor, frame.name) in names)
        used = {frame.sensor for frame in kept}
        parts: dict[str, Any] = {
            kind: {name: part for name, part in getattr(drive, kind).items() if name in used}
            for kind in ("cameras", "lidars", "mounts")
        }
        return dataclasses.replace(self, drive=dataclasses.replace(drive, frames=kept, **parts))

    def as_in(self, run: Drive) -> Self:
        """With the frames that a run kept of it, and the lenses that it refined."""
        kept = self.keeping(run.frames)
        cameras = {
            name: dataclasses.replace(camera, lens=run.cameras[name].lens)
            for name, camera in kept.drive.cameras.items()
        }
        return dataclasses.replace(kept, drive=dataclasses.replace(kept.drive, cameras=cameras))


@dataclasses.dataclass(frozen=True)
class ReadOptions:
    max_pixels: int = 0  # images are downscaled by a whole number to fit; zero keeps their size
    hold_out_every: int = 2  # the last frame of every so many; zero holds none out
    sensors: tuple[str, ...] = ()  # none for the format's usual ones
    frames: str = ""  # FIRST:END, as in a Python slice, of each sensor's frames
    masks: str = ""
    pose_topic: str = ""
    register_sweeps: str = "auto"
    find_actors: str = "auto"
    boxes: str = ""  # a table that stands in for the log's own
    seconds: str = ""  # FROM:TO, after the first frame
    corrections: str = ""  # a file that corrects or completes the log

    def __post_init__(self) -> None:
        for name in ("register_sweeps", "find_actors"):
            if (value := getattr(self, name)) not in ("auto", "yes", "no"):
                raise SimuliError(f"{name} is {value!r}, not auto, yes or no")
        if not re.fullmatch(r"(({0})?:({0})?)?".format(r"[0-9]*\.?[0-9]+"), self.seconds):
            raise SimuliError(f"seconds is {self.seconds!r}, and must be FROM:TO, such as 5:20.5")
        if not re.fullmatch(r"([0-9]*:[0-9]*)?", self.frames):
            raise SimuliError(f"frames is {self.frames!r}, and must be FIRST:END, such as 0:50")

    def but(self, **changes: Any) -> ReadOptions:
        """Paths may be `Path`s, and sensors a list or one text with commas."""
        for name, value in changes.items():
            if name not in vars(self):
                raise SimuliError(f"{name} is none of the options {', '.join(vars(self))}")
            if name == "sensors":
                names = value.split(",") if isinstance(value, str) else value
                changes[name] = tuple(filter(None, names))
            elif isinstance(getattr(self, name), str):
                changes[name] = str(value or "")
        return dataclasses.replace(self, **changes)

    def keeps(self, index: int) -> bool:
        first, _, end = self.frames.partition(":")
        return int(first or 0) <= index < float(end or "inf")

    def keeps_time(self, seconds: float) -> bool:
        first, _, end = self.seconds.partition(":")
        return float(first or 0) <= round(seconds, 5) < float(end or "inf")

    def chosen(self, available: Sequence[str], usual: Sequence[str], source: Any) -> list[str]:
        for name in self.sensors:
            if name not in available:
                raise SimuliError(f"{source}: has no sensor {name!r}, only {', '.join(available)}")
        if names := [name for name in available if name in (self.sensors or usual)]:
            return names
        raise SimuliError(f"{source}: has no camera or LiDAR frames")

    def holds_out(self, index: int) -> bool:
        return self.hold_out_every > 0 and (index + 1) % self.hold_out_every == 0

    def fit(self, camera: Camera) -> Camera:
        return camera.within(self.max_pixels) if self.max_pixels else camera
