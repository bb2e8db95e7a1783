"""A drive down the synthetic street, with two rolling-shutter cameras and a spinning LiDAR."""

import re
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from simuli_jax.errors import SimuliError
from simuli_jax.geometry.arrays import single_precision
from simuli_jax.geometry.poses import Motion, Pose
from simuli_jax.geometry.trajectories import Trajectory
from simuli_jax.logs.log import Drive, Frame, Image, Log, ReadOptions, Sweep, Track
from simuli_jax.logs.synthetic import courses, street
from simuli_jax.sensors.cameras import Camera
from simuli_jax.sensors.lenses import Pinhole
from simuli_jax.sensors.lidars import Lidar
from simuli_jax.sensors.rays import Rays
from simuli_jax.sensors.rigs import FACING_FROM_CAMERA, Rig

Shapes = Sequence[street.Box]

NAME, FRAMES = "synthetic", 20
_CAR_SPACING = 30.0
LIDAR_REACH = 100.0
CAMERA = Camera(Pinhole(420, 420, 319.5, 179.5), 640, 360, readout=0.03)
LIDAR = Lidar.spinning(
    np.radians(np.r_[np.linspace(15, 3, 7), np.linspace(2, -9, 23), np.linspace(-10, -25, 10)]),
    720,
    divergence=1.5e-3,
)


def camera_mount(yaw_degrees: float) -> Pose:
    """vehicle_from_camera."""
    return (
        Pose.from_offset(np.array([0, 0, np.radians(yaw_degrees), 0.6, 0, 1.6]))
        @ FACING_FROM_CAMERA
    )


MOUNTS = {
    "front": camera_mount(0),
    "right": camera_mount(-55),
    "lidar": Pose.from_offset(np.array([0, 0, 0, 0, 0, 1.9])),
}


RIG = Rig({"front": CAMERA, "right": CAMERA, "lidar": LIDAR}, MOUNTS)


def _scaled(scale: float) -> Rig:
    """The car's sensors on a larger or a smaller carrier."""
    return Rig(RIG.sensors, {n: m.replace(position=scale * m.position) for n, m in MOUNTS.items()})


class _Trip(NamedTuple):
    course: Callable[[int, float], courses.Course] = courses.level
    frames: int = FRAMES
    speed: float = 6.0
    rig: Rig = RIG


TRIPS = {
    "street": _Trip(),
    "ramp": _Trip(courses.ramp, 100),
    "return": _Trip(courses.out_and_back, 140),
    "bridge": _Trip(courses.bridge, 220),
    "truck": _Trip(rig=_scaled(2.0)),
    "robot": _Trip(frames=60, speed=0.8, rig=_scaled(0.25)),
}


def vehicle_path(frames: int, speed: float = 6.0) -> Trajectory:
    return courses.level(frames, speed).path


def cast(rays: Rays, motion: Motion, time: float, shapes: Shapes = street.SHAPES) -> street.Hits:
    rays = rays.flat()
    origins = motion.to_world(rays.origins, rays.times)
    directions = motion.to_world(rays.origins + rays.directions, rays.times) - origins
    return street.trace(origins, directions, time + rays.times, shapes)


def true_image(
    camera: Camera, motion: Motion, time: float, shapes: Shapes = street.SHAPES
) -> Image:
    """Each pixel is the mean of four rays."""
    pixels = np.moveaxis(np.indices(camera.shape, float)[::-1], 0, -1)
    offsets = np.array([[-1, -3], [3, -1], [1, 3], [-3, 1]]) / 8
    colours = np.mean(
        [cast(camera.rays_at(pixels + o), motion, time, shapes).colours for o in offsets], 0
    )
    colours = colours.reshape(*camera.shape, 3)
    valid = np.isfinite(colours).all(-1) & camera.lit
    return Image(np.round(255 * np.where(valid[..., None], colours, 0)).astype(np.uint8), valid)


def true_sweep(lidar: Lidar, motion: Motion, time: float, shapes: Shapes = street.SHAPES) -> Sweep:
    hits = cast(lidar.rays, motion, time, shapes)
    returned = hits.ranges < LIDAR_REACH
    ranges, intensities = (
        np.where(returned, values, 0).astype(np.float32).reshape(lidar.shape)
        for values in (hits.ranges, hits.intensities)
    )
    return Sweep(single_precision(lidar.rays), ranges, intensities, np.ones(lidar.shape, bool))


def named_by(data: object) -> tuple[str, int] | None:
    """The trip and the frames that "synthetic[:TRIP][:FRAMES]" names. None for any other log."""
    pattern = rf"{NAME}(?::({'|'.join(TRIPS)}))?(?::([1-9][0-9]{{0,5}}))?"
    if not (match := isinstance(data, str) and re.fullmatch(pattern, data)):
        return None
    trip = match[1] or "street"
    return trip, int(match[2] or TRIPS[trip].frames)


def _traffic(path: Trajectory) -> tuple[Shapes, tuple[Track, ...]]:
    """The red car; and on a longer drive, more of them that overtake one after another."""
    shapes, tracks, along = [], [], path.world_from_local.position[:, 0]
    gained = street.CAR_VELOCITY[0] * path.times[-1] - along[-1]
    followers = int(gained / _CAR_SPACING) + 1 if len(along) > FRAMES and gained > 0 else 0
    for number in range(1 + followers):
        start = street.CAR_START - [number * _CAR_SPACING, 0, 0]
        shapes += street.car(start, street.RED, tuple(street.CAR_VELOCITY))
        centres = start + path.times[:, None] * street.CAR_VELOCITY
        near = np.abs(centres[:, 0] - along) < street.ROAD_REACH
        boxes = Trajectory(path.times[near], Pose.upright(centres[near]))
        tracks.append(
            Track("red_car" + f"_{number + 1}" * bool(number), "Car", street.CAR_SIZE, boxes)
        )
    return shapes, tuple(tracks)


def read(
    options: ReadOptions,
    frames: int | None = None,
    speed: float | None = None,
    rig: Rig | None = None,
    shapes: Shapes | None = None,
    trip: str = "street",
) -> Log:
    """What is left out is the trip's own. With `shapes` of the caller's, the log has no boxes."""
    usual = TRIPS[trip]
    frames, rig = frames or usual.frames, rig or usual.rig
    path, works = usual.course(frames, usual.speed if speed is None else speed)
    reach = path.world_from_local.position[:, 0].max()
    names = options.chosen([*rig.sensors], [*rig.sensors], NAME)
    sensors = {name: rig.sensors[name] for name in names}
    cameras = {n: options.fit(s) for n, s in sensors.items() if isinstance(s, Camera)}
    lidars = {n: s for n, s in sensors.items() if isinstance(s, Lidar)}
    recorded = tuple(
        Frame(
            name,
            f"{i:02d}",
            float(t),
            path.motion(t).carrying(rig.mounts[name]),
            options.holds_out(i),
        )
        for name in names
        for i, t in enumerate(path.times)
        if options.keeps(i) and options.keeps_time(t)
    )
    if not recorded or options.masks:
        raise SimuliError(f"{NAME}: has frames 0:{frames}, and takes no masks")
    places = [] if shapes else street.parking_places(0 if trip == "ramp" else reach)
    stands = (Trajectory(np.zeros(1), Pose.upright(place[None])) for place in places)
    parked = [Track(f"blue_car_{i}", "Car", street.CAR_SIZE, p) for i, p in enumerate(stands, 1)]
    # The red cars would meet a vehicle that turns, and could not climb.
    cars, tracks = _traffic(path) if usual.course is courses.level and not shapes else ((), ())
    shapes = (*(shapes or (*cars, *street.scenery(reach, places))), *works)
    drive = Drive(
        np.zeros(3), 0.0, cameras, lidars, recorded, path, {n: rig.mounts[n] for n in names}
    )
    return Log(
        drive,
        tracks,
        lambda frame: true_image(cameras[frame.sensor], frame.motion, frame.time, shapes),
        lambda frame: true_sweep(lidars[frame.sensor], frame.motion, frame.time, shapes),
        parked=tuple(parked),
    )
