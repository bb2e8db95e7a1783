"""A log's outline, and the usual mistakes that show in its figures."""

import collections
import dataclasses
from collections.abc import Iterator

import numpy as np

from simuli_jax.checks.sensor_files import describe_camera, describe_lidar
from simuli_jax.geometry.poses import Pose
from simuli_jax.logs.findings import Finding
from simuli_jax.logs.log import Drive, Frame, Log, ReadOptions
from simuli_jax.logs.recording import Recording
from simuli_jax.logs.skipping import screened
from simuli_jax.survey import selection
from simuli_jax.survey.survey import Survey

# A log that lasts longer than the first of these is sampled for the second.
_WHOLE_SECONDS, _SAMPLE_SECONDS = 20, 6
_MAX_MOUNT, _MAX_SPEED, _MAX_TURN_RATE = 20.0, 100.0, 3.0
_DARK = 20


def sample_of(recording: Recording, options: ReadOptions) -> tuple[Recording, ReadOptions]:
    """All of a short log. Of a long one the middle, as finding its path and actors is slow."""
    whole, shared = (
        span(recording, options) for span in (selection.time_span, selection.shared_span)
    )
    duration = np.ptp(whole)
    # Sensors that never meet have a fault in their clocks, which a sample would hide.
    if options.frames or options.seconds or duration <= _WHOLE_SECONDS or shared[1] < shared[0]:
        return recording, options
    start = max(0, round(np.mean(shared) - whole[0] - _SAMPLE_SECONDS / 2))
    options = dataclasses.replace(options, seconds=f"{start}:{start + _SAMPLE_SECONDS}")
    note = (
        f"the log lasts {duration:.0f} s, and this is of --seconds={options.seconds}; "
        "--seconds=0: looks over all of it"
    )
    return dataclasses.replace(recording, notes=[note, *recording.notes]), options


def read_through(log: Survey) -> tuple[Survey, list[str], list[str]]:
    """The log without its bad frames; what was kept of each LiDAR's returns; and warnings."""
    returns: dict[str, list[tuple[int, int]]] = collections.defaultdict(list)
    brightest: dict[str, list[int]] = collections.defaultdict(list)

    def read(frame: Frame) -> None:
        if frame.sensor in log.drive.cameras:
            brightest[frame.sensor].append(log.read_image(frame).colours.max())
        else:
            sweep = log.read_sweep(frame)
            returns[frame.sensor].append(
                (((sweep.ranges > 0) & sweep.rays.distinct).sum(), sweep.lost)
            )

    log, notes = screened(log, log.drive.frames, read)
    shares = {
        name: np.sum(returns[name], axis=0)[0] / np.sum(returns[name]) for name in log.drive.lidars
    }
    kept = [
        f"{name}: {share:.2%} of its returns are kept, one to a ray"
        for name, share in shares.items()
    ]
    warnings = [
        f"{name} loses {1 - s:.1%} of its returns: its beams are not as they were fitted"
        for name, s in shares.items()
        if s < 0.99
    ]
    warnings += [
        f"{name}'s images are nearly black"
        for name, levels in brightest.items()
        if max(levels) < _DARK
    ]
    return dataclasses.replace(log, findings=(*log.findings, *map(Finding, notes))), kept, warnings


def _times(drive: Drive, sensor: str) -> np.ndarray:
    return np.array([frame.time for frame in drive.select([sensor])])


def _path(drive: Drive) -> tuple[np.ndarray, Pose]:
    times = [frame.time for frame in drive.frames]
    steps = np.linspace(min(times), max(times), 2 + int(10 * np.ptp(times)))
    return steps, drive.vehicle.at(steps)


def outline(log: Log) -> Iterator[str]:
    drive, (times, poses) = log.drive, _path(log.drive)
    distance = np.linalg.norm(np.diff(poses.position, axis=0), axis=-1).sum()
    yield f"{np.ptp(times):.1f} s, {distance:.1f} m driven, actors: {len(log.tracks)}"
    descriptions = {name: describe_camera(camera) for name, camera in drive.cameras.items()}
    for name, text in (
        descriptions | {n: describe_lidar(s) for n, s in drive.lidars.items()}
    ).items():
        steps = np.diff(_times(drive, name))
        rate = f" at {1 / np.median(steps):.3g} Hz" if len(steps) else ""
        yield f"{name}: {len(steps) + 1} frames{rate}; {text}"


def suspicions(log: Log) -> Iterator[str]:
    drive, (times, _) = log.drive, _path(log.drive)
    motion = drive.vehicle.motion(times)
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
    for name, camera in drive.cameras.items():
        centre = camera.lens.project(np.array([[0, 0, 1.0]]))[0] + 0.5
        if np.abs(centre / [camera.width, camera.height] - 0.5).max() > 0.22:
            yield (
                f"{name}'s lens has its centre at {centre[0]:.0f}, {centre[1]:.0f} in an image of "
                f"{camera.width}×{camera.height}: is it for another size, near {2 * centre[0]:.0f}×"
                f"{2 * centre[1]:.0f}? Unless the image is cropped, scale fx, fy, cx and cy to it"
            )
    if any(track.size.max() > 50 for track in log.tracks):
        yield "a box is over 50 m long: are the boxes in millimetres?"

    starts = {name: _times(drive, name)[0] for name in drive.mounts}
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
        steps = np.diff(_times(drive, name))
        usual = np.median(steps) if len(steps) else 0.1
        if len(steps) and steps.max() > 1.8 * usual:
            yield f"{name} has a gap of {steps.max():.2f} s"
        if abs(lag := starts[name] - min(starts.values())) > 2 * usual + 0.1:
            yield f"{name} starts {lag:.2f} s after the first sensor: is there a clock offset?"
