"""What a reader finds, in the log's own clock and world frame. `survey` makes it whole."""

import dataclasses
import enum
import io
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import PIL.Image
from jaxtyping import Bool, Float, Int, UInt16

from simuli_jax.errors import SimuliError
from simuli_jax.geometry.arrays import normalised
from simuli_jax.geometry.earth import Place
from simuli_jax.geometry.poses import Motion, Pose
from simuli_jax.geometry.trajectories import Trajectory
from simuli_jax.logs.findings import Finding
from simuli_jax.sensors.beam_tables import BeamTable
from simuli_jax.sensors.cameras import Camera
from simuli_jax.sensors.lidars import Lidar
from simuli_jax.sensors.rays import Rays

STAMPS = {"start": 0.0, "middle": 0.5, "end": 1.0}
USUAL_PERIOD = 0.1  # of a LiDAR's turn
_SAME_PLACE, _MOST_CLASHES = 0.1, 0.1  # metres, and a share of the poses
type Picture = Path | io.BytesIO | PIL.Image.Image | UInt16[np.ndarray, "height width *rgb"]


class Cloud(NamedTuple):
    points: Float[np.ndarray, "n 3"]
    intensities: Float[np.ndarray, " n"]
    times: Float[np.ndarray, " n"] | None = None  # after the capture's time
    rings: Int[np.ndarray, " n"] | None = None
    own_clock: bool = False  # its times say only how far apart the points are
    guess: str = ""  # what its reader had to assume

    def among(self, rows: np.ndarray) -> Cloud:
        arrays = {name: a for name, a in self._asdict().items() if isinstance(a, np.ndarray)}
        return self._replace(**{name: array[rows] for name, array in arrays.items()})


class RangeImage(NamedTuple):
    """For a format that records every ray."""

    ranges: Float[np.ndarray, "beams columns"]
    intensities: Float[np.ndarray, "beams columns"]
    world_from_vehicle: Pose | None  # at each ray, if the format has that
    rays: Rays | None = None  # as they were fired, where they differ from sweep to sweep
    recorded: Bool[np.ndarray, "beams columns"] | bool = True  # false where data was lost


class Points(enum.Enum):
    """The frame that a cloud's points are in."""

    RAW = "the sensor's, at each point's own time"
    COMPENSATED = "the sensor's, at the capture's time"
    WORLD = "the world's"
    UNKNOWN = "raw or compensated, whichever fits the beams better"


@dataclasses.dataclass(frozen=True)
class Capture[T]:
    index: int  # in its sensor's stream, missing frames included
    name: str
    time: float
    source: str  # what an error names
    load: Callable[[], T]
    motion: Motion | None = None  # of the sensor, where the log has it apart from the vehicle's
    logged: float | None = None  # when a recorder got it, by the recorder's own clock


@dataclasses.dataclass(frozen=True, kw_only=True)
class Stream:
    """What a camera's and a LiDAR's frames have in common."""

    delay: float = 0.0  # seconds to add to its captures' times
    mount_is_quaternion: bool = True  # as it was written, so that its order may be mistaken
    by_default: bool = True  # else only when --sensors names it
    # Why it cannot be used, by the key of a corrections file that would mend that.
    lacks: Mapping[str, str] = dataclasses.field(default_factory=dict)
    guesses: Mapping[str, str] = dataclasses.field(default_factory=dict)  # notes, by those keys


@dataclasses.dataclass(frozen=True)
class CameraStream(Stream):
    camera: Camera
    mount: Pose
    captures: Sequence[Capture[Picture]]
    # False on the own vehicle. None to look for that in the images.
    shown: Bool[np.ndarray, "height width"] | None = None
    bits: int = 0  # how many of a 16-bit image's are used; zero to find that
    exif: bool | None = None  # whether images are turned as their tags say; None to find that


@dataclasses.dataclass(frozen=True)
class LidarStream(Stream):
    mount: Pose
    captures: Sequence[Capture[Cloud]] | Sequence[Capture[RangeImage]]
    points: Points = Points.UNKNOWN
    pattern: BeamTable | Lidar | None = None  # a Lidar for range images; else found from the clouds
    intensity_scale: float | None = 1.0  # a full return; None to find it
    own_vehicle_range: float | None = None  # None to find it
    is_on_vehicle: bool = False  # its points are in the vehicle's frame, and not its own
    period: float | None = None  # of one turn; None to find it
    # The rest is for clouds without times. What is None is found from the order of the points.
    clockwise: bool | None = None
    start_azimuth: float | None = None
    stamp: float = 0.5  # how far through its sweep a capture's time is
    stamp_is_guessed: bool = False
    model: Lidar | None = None  # only its beams' angles count; the clouds say how it turned
    # For raw packets: gives a stream anew, decoded with the unit's own calibration file.
    calibrated: "Callable[[LidarStream, Path], LidarStream] | None" = None


class Box(NamedTuple):
    name: str
    label: str
    time: float
    pose: Pose  # in the world, unless `on_vehicle`
    size: Float[np.ndarray, "3"]  # length, width, height
    moves: bool | None = None  # if the log says
    on_vehicle: bool = False  # its pose is in the vehicle's frame at its time


class Imu(NamedTuple):
    """Both are of the vehicle's frame, in worlds of their own, and stay at zero."""

    turns: Trajectory | None  # its rates, summed
    attitude: Trajectory | None  # its own estimate, which is level


class Fixes(NamedTuple):
    """A satellite receiver's positions, east, north and up from `place`."""

    name: str
    place: Place
    times: Float[np.ndarray, " n"]
    positions: Float[np.ndarray, "n 3"]
    deviations: Float[np.ndarray, "n 3"]
    antenna: Float[np.ndarray, "3"]  # on the vehicle
    use: str = "auto"  # or "path" or "anchor", as a corrections file says


@dataclasses.dataclass(frozen=True)
class Recording:
    """A log as its files describe it, before anything is chosen, corrected or estimated."""

    source: Path
    vehicle: Trajectory | None  # x forward, z up; None if the log has no poses
    cameras: dict[str, CameraStream]
    lidars: dict[str, LidarStream]
    boxes: Sequence[Box] = ()
    # Boxes were drawn on sweeps, so each is true at the moment when the first LiDAR passed it.
    boxes_are_swept: bool = True
    poses_are_rough: bool = False
    notes: Sequence[str | Finding] = ()
    masks: Path | None = None
    # Nobody chose its sensors, as in a bag, so one that cannot be used is only left out.
    sensors_are_discovered: bool = False
    # The poses of a frame that no sensor is linked to. A mount for the LiDAR makes them of use.
    unlinked_poses: Trajectory | None = None
    # world_from_frame, for the other frames that the log fixes in its world.
    world_frames: Mapping[str, Pose] = dataclasses.field(default_factory=dict)
    imu: Imu | None = None
    fixes: Fixes | None = None
    # Which way is up in the vehicle's frame, and in the world's. None to measure that.
    vehicle_up: Float[np.ndarray, "3"] | None = None
    world_up: Float[np.ndarray, "3"] | None = None

    @property
    def streams(self) -> dict[str, CameraStream | LidarStream]:
        return {**self.cameras, **self.lidars}


def above_rows(camera: Camera, rows: int) -> Bool[np.ndarray, "height width"]:
    """What an image shows if the own vehicle fills so many of its lowest rows."""
    shown = np.arange(camera.height)[:, None] < camera.height - rows
    return np.broadcast_to(shown, (camera.height, camera.width))


def checked_path(source: Path | str, times: np.ndarray, poses: Pose) -> Trajectory:
    """Sorted, with one pose for each time."""
    times = np.asarray(times, float)
    require_poses(source, times, poses)
    unique, rows, firsts = np.unique(times, return_index=True, return_inverse=True)
    clashes = np.linalg.norm(poses.position - poses.position[rows][firsts], axis=-1) > _SAME_PLACE
    if clashes.mean() > _MOST_CLASHES:
        raise SimuliError(
            f"{source}: {clashes.sum()} of its {len(times)} poses have the same time as another, "
            f"and another place, as at {times[clashes][0]:.6f}; were their times rounded?"
        )
    return Trajectory(unique, Pose(normalised(poses.wxyz), poses.position)[rows])


def require_poses(source: Path | str, times: np.ndarray, poses: Pose) -> None:
    if not times.size:
        raise SimuliError(f"{source}: holds no poses")
    if not (np.isfinite(times).all() and np.isfinite(poses.position).all()):
        raise SimuliError(f"{source}: a time or a position is not finite")
    if not np.allclose(np.linalg.norm(poses.wxyz, axis=-1), 1, atol=1e-2):
        raise SimuliError(f"{source}: a rotation is not a unit quaternion")


def missing_note(folder: Path, kind: str, captures: Sequence[Capture], count: int) -> list[str]:
    missing = sorted({*range(count)} - {capture.index for capture in captures})
    listed = ", ".join(map(str, missing[:20])) + ", ..." * (len(missing) > 20)
    return [f"{folder}: going on without {kind} {listed}"] if missing else []


def boxes_on_vehicle(recording: Recording, given: Trajectory | None) -> list[Box]:
    """Boxes were drawn from the vehicle, so in its frame they move with its path's correction."""
    placed = [box for box in recording.boxes if not box.on_vehicle]
    if not placed:
        return list(recording.boxes)
    if not given:
        raise SimuliError(
            f"{recording.source}: has boxes in the world's frame, and no poses in that frame. Give "
            "poses, or boxes in the vehicle's frame with a column `frame` that says `vehicle`"
        )
    times = np.array([box.time for box in placed])
    poses = given.at(times).inverse() @ Pose.stack([box.pose for box in placed])
    moved = (box._replace(pose=poses[i], on_vehicle=True) for i, box in enumerate(placed))
    return [box if box.on_vehicle else next(moved) for box in recording.boxes]
