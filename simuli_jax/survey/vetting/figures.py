"""The usual mistakes, as they show in a drive's figures: units, axes, orders and clocks."""

import itertools
from collections.abc import Iterator, Mapping

import numpy as np

from simuli_jax.geometry.arrays import lengths
from simuli_jax.logs.findings import Finding
from simuli_jax.logs.log import Drive, Frame, Log
from simuli_jax.sensors.lenses import Pinhole

_MAX_MOUNT, _MAX_SPEED, _MAX_TURN_RATE = 20.0, 100.0, 3.0
_PERIODS = (0.002, 5.0)  # seconds between a sensor's frames
_WIDEST = np.tan(np.radians(80))  # half of a pinhole's view
_BOX_SIZES, _CAR_LENGTH, _DRIVING_SPEED = (0.05, 50.0), 3.0, 2.0
_MOVED = 0.2  # metres


def findings(log: Log) -> list[Finding]:
    parts = _of_path(log.drive), _of_lenses(log.drive), _of_boxes(log), _of_sensors(log.drive)
    return [Finding(text, is_warning=True) for text in itertools.chain(*parts)]


def frozen(drive: Drive, digests: Mapping[Frame, int]) -> Iterator[str]:
    """`digests` are of the frames' measurements. A driver that hangs sends its last one again."""
    for name in drive.mounts:
        places = {f: f.motion.world_from_local.position for f in drive.select([name])}
        stuck = [
            after.name
            for before, after in itertools.pairwise(places)
            if digests.get(before, 0) == digests.get(after)
            and lengths(places[before] - places[after]) > _MOVED
        ]
        if stuck:
            yield (
                f"{len(stuck)} frames of {name} repeat the one before, though the vehicle has "
                f"moved on; the first is {stuck[0]}. Is it frozen? Leave them out with --seconds"
            )


def times_of(drive: Drive, sensor: str) -> np.ndarray:
    return np.array([frame.time for frame in drive.select([sensor])])


def moments(drive: Drive) -> np.ndarray:
    """Ten a second throughout, but no more than the frames can show."""
    return np.linspace(*drive.span, 2 + min(int(10 * np.ptp(drive.span)), 100 * len(drive.frames)))


def _of_path(drive: Drive) -> Iterator[str]:
    motion = drive.vehicle.motion(moments(drive))
    speeds = np.linalg.norm(motion.velocity, axis=-1)
    if speeds.max() > _MAX_SPEED:
        yield f"the vehicle reaches {speeds.max():.0f} m/s: are the poses in millimetres?"
    if (rate := np.linalg.norm(motion.angular_velocity, axis=-1).max()) > _MAX_TURN_RATE:
        yield f"the vehicle turns at {rate:.1f} rad/s: were degrees taken for radians?"
    ahead = motion.world_from_local.inverse().rotate(motion.velocity)[:, 0]
    cause = "are the poses inverted, or their quaternions in another order, wxyz for xyzw?"
    if motion.world_from_local.rotate(np.array([0, 0, 1.0]))[:, 2].mean() < 0.7:
        yield f"the vehicle's z axis does not point up in the world: {cause}"
    elif speeds.mean() > 1 and np.abs(ahead).sum() < 0.8 * speeds.sum():
        yield f"the vehicle does not go along its x axis: {cause}"
    elif ahead.mean() < -2:
        yield f"the vehicle goes backwards: {cause}"


def _of_lenses(drive: Drive) -> Iterator[str]:
    for name, camera in drive.cameras.items():
        centre = camera.lens.project(np.array([[0, 0, 1.0]]))[0] + 0.5
        if np.abs(centre / [camera.width, camera.height] - 0.5).max() > 0.22:
            yield (
                f"{name}'s lens has its centre at {centre[0]:.0f}, {centre[1]:.0f} in an image of "
                f"{camera.width}×{camera.height}: is it for another size, near {2 * centre[0]:.0f}×"
                f"{2 * centre[1]:.0f}? Unless the image is cropped, scale fx, fy, cx and cy to it"
            )
        elif type(camera.lens) is Pinhole and camera.width / 2 > _WIDEST * camera.lens.fx:
            yield f"{name}'s focal length is {camera.lens.fx:g}: it must be in pixels"


def _of_boxes(log: Log) -> Iterator[str]:
    sizes = np.reshape([track.size for track in (*log.tracks, *log.parked)], (-1, 3))
    if (sizes > _BOX_SIZES[1]).any():
        yield f"a box is over {_BOX_SIZES[1]:g} m long: are the boxes in millimetres?"
    elif len(sizes) and np.median(sizes.max(-1)) < _BOX_SIZES[0]:
        yield f"most boxes are under {_BOX_SIZES[0]:g} m long: their sizes must be in metres"
    cars = sizes[sizes.max(-1) > _CAR_LENGTH]
    if 2 * np.count_nonzero(cars.argmax(-1)) > len(cars):
        yield "most large boxes are wider or taller than long: are their sizes in another order?"
    slips = []
    for track in (track for track in log.tracks if track.size.max() > _CAR_LENGTH):
        poses, seconds = track.path.world_from_local, np.ptp(track.path.times)
        travel = poses[:-1].inverse().rotate(np.diff(poses.position, axis=0))
        ahead, aside, _ = (travel * np.sign(travel[:, :1] + 1e-9 * travel[:, 1:2])).sum(0)
        if np.hypot(ahead, aside) > _DRIVING_SPEED * max(seconds, 0.5):
            slips.append(abs(aside) > ahead / 2)
    if 2 * sum(slips) > len(slips):
        yield (
            "most boxes that move go sideways: a yaw must count from x towards y, in the frame "
            "that its table names"
        )


def _of_sensors(drive: Drive) -> Iterator[str]:
    starts = {name: times_of(drive, name)[0] for name in drive.mounts}
    for name, mount in drive.mounts.items():
        if (reach := np.linalg.norm(mount.position)) > _MAX_MOUNT:
            yield f"{name} is mounted {reach:.0f} m from the vehicle: is that in millimetres?"
        up = np.array([0, -1.0, 0] if name in drive.cameras else [0, 0, 1.0])
        upright, if_inverted = mount.rotate(up)[2], mount.inverse().rotate(up)[2]
        below = mount.position[2] < -0.5 < 0.5 < mount.inverse().position[2]
        if (upright < 0.5 and if_inverted > 0.8) or below:
            yield f"{name}: its mount looks inverted; it must be vehicle-from-sensor"
        elif name in drive.cameras and abs(upright) < 0.5:
            yield f"{name} lies on its side or looks straight up or down: are its axes OpenCV's?"
        steps = np.diff(times_of(drive, name))
        usual = np.median(steps) if len(steps) else 0.1
        if not _PERIODS[0] < usual < _PERIODS[1]:
            yield f"{name}'s frames are {usual:.3g} s apart: are its times in another unit?"
        if len(steps) and steps.max() > 1.8 * usual:
            yield f"{name} has a gap of {steps.max():.2f} s"
        if abs(lag := starts[name] - min(starts.values())) > 2 * usual + 0.1:
            yield f"{name} starts {lag:.2f} s after the first sensor: is there a clock offset?"
