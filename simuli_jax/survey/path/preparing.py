"""Before anything is estimated: stands a recording upright, and gives it what its IMU and its
satellite fixes know of the path."""

import dataclasses

import numpy as np
from jaxtyping import Float

from simuli_jax.errors import SimuliError
from simuli_jax.geometry import rotations
from simuli_jax.geometry.arrays import lengths, normalised
from simuli_jax.geometry.poses import Pose
from simuli_jax.geometry.trajectories import Trajectory
from simuli_jax.io.files import reading
from simuli_jax.logs.findings import Finding
from simuli_jax.logs.log import Drive, ReadOptions
from simuli_jax.logs.recording import Capture, Points, Recording
from simuli_jax.logs.skipping import sampled
from simuli_jax.sensors.lidars import Lidar
from simuli_jax.survey.path import gyroscope, satellites, up
from simuli_jax.survey.path.reframing import reframed
from simuli_jax.survey.path.up import Z
from simuli_jax.survey.selection import Selection, select
from simuli_jax.survey.sensors.sweeps import least_range

_SWEEPS = 3
_CAMERA_UP = np.array([0, -1.0, 0])
_ALIKE = 0.8  # a cosine
_SAME_FRAME, _SAME_POSE = np.radians(10), 1e-5


def prepared(recording: Recording, options: ReadOptions, stored: Drive | None = None) -> Recording:
    """`stored` is a run's drive. One that was made from the log as it stands keeps it so."""
    if recording.fixes and recording.fixes.use == "path":
        recording = dataclasses.replace(recording, vehicle=None)
    chosen = select(recording, options, [])
    if not chosen.captures:
        return recording
    apart = _apart(chosen, stored) if stored else np.inf
    if apart > _SAME_FRAME or recording.vehicle_up is not None or recording.world_up is not None:
        recording = _upright(chosen)
    imu, fixes = recording.imu, recording.fixes
    if chosen.given and imu and imu.turns and apart > _SAME_POSE:
        recording = _with_turns(recording, imu.turns, chosen.given.times)
    if fixes and chosen.given:
        recording = _anchored(recording, chosen.given.times)
    elif fixes and (fixes.use == "path" or not chosen.lidars):
        path, finding = satellites.path_through(fixes, imu)
        recording = _noting(recording, finding, vehicle=path, poses_are_rough=True)
    return recording


def _noting(recording: Recording, finding: Finding, **changes: object) -> Recording:
    return dataclasses.replace(recording, notes=[*recording.notes, finding], **changes)  # type: ignore[arg-type]


def _apart(chosen: Selection, stored: Drive) -> float:
    """The largest angle between the log's mounts and poses, and the run's."""
    streams = chosen.recording.streams
    pairs = [(streams[name].mount, own) for name, own in stored.mounts.items() if name in streams]
    if chosen.given:
        times = np.array([frame.time for frame in stored.frames])
        pairs.append((chosen.given.at(times + stored.epoch), stored.vehicle.at(times)))
    turns = (rotations.as_rotation_vector((a.inverse() @ b).wxyz) for a, b in pairs)
    return max((float(lengths(turn).max()) for turn in turns), default=0.0)


def _upright(chosen: Selection) -> Recording:
    recording, on_vehicle = chosen.recording, chosen.recording.vehicle_up
    world, findings = Pose.identity(), list[Finding]()
    if on_vehicle is None:
        on_vehicle, findings = _up_on_vehicle(chosen)
    if recording.world_up is not None:
        world = up.raising(recording.world_up)
    elif chosen.given:
        world, said = _level_from_world(recording, chosen.given, on_vehicle)
        findings += said
    if on_vehicle[2] < 1 or world.wxyz[1:].any():
        recording = reframed(recording, world, up.raising(on_vehicle))
    return dataclasses.replace(recording, notes=[*recording.notes, *findings])


def _up_on_vehicle(chosen: Selection) -> tuple[up.Direction, list[Finding]]:
    streams, sweeps = chosen.recording.streams, _sweeps(chosen)
    cameras = normalised(sum((streams[n].mount.rotate(_CAMERA_UP) for n in chosen.cameras), 0 * Z))
    world = chosen.given.world_from_local.inverse().rotate(Z).mean(0) if chosen.given else Z
    heads = [sign * streams[n].mount.rotate(Z) for n in chosen.lidars[:1] for sign in (1, -1)]
    found, fit = up.up_on_vehicle(sweeps, [*heads, *[cameras] * bool(chosen.cameras), world])
    by = "the sweeps show the ground"
    if fit < up.MIN_FIT and not up.is_upright(world) and cameras @ normalised(world) > _ALIKE:
        found, by = up.snapped(world), "the poses and the cameras have it"
    if up.is_upright(found):
        is_doubted = fit < up.MIN_FIT and chosen.cameras and not up.is_upright(cameras)
        text = f"z is taken as up, though the cameras have {up.named(up.snapped(cameras))} up"
        return Z, [Finding(text, keys=("vehicle_up",))] * bool(is_doubted)
    if up.is_upright(cameras):  # a ceiling, perhaps, in clouds whose ground was taken out
        text = (
            f"the sweeps show a ground only if {up.named(found)} is up, and the cameras have z up"
        )
        return Z, [
            Finding(
                f"{text}; is the LiDAR's mount upside down?",
                "",
                ("mount", "vehicle_up"),
                is_warning=True,
            )
        ]
    text = f"{up.named(found)} is up on the vehicle, as {by}, so its frame is turned to have z up"
    return found, [Finding(text, keys=("vehicle_up",), fit=fit if fit >= up.MIN_FIT else None)]


def _sweeps(chosen: Selection) -> list[Float[np.ndarray, "n 3"]]:
    """A few of the first LiDAR's training clouds, from the sensor and along the vehicle's axes."""
    if not chosen.lidars:
        return []
    stream = chosen.recording.lidars[chosen.lidars[0]]

    def points_of(capture: Capture) -> Float[np.ndarray, "n 3"]:
        with reading(capture.source), np.errstate(all="ignore"):
            sweep, mount = capture.load(), stream.mount
            if isinstance(stream.pattern, Lidar):
                points = (stream.pattern.rays.directions * sweep.ranges[..., None]).reshape(-1, 3)
            else:
                points = sweep.points.astype(float)
            if stream.points == Points.WORLD and chosen.given:
                points = chosen.given.at(np.float64(capture.time)).inverse().apply(points)
            is_placed = stream.points == Points.WORLD or stream.is_on_vehicle
            points = points - mount.position if is_placed else mount.rotate(points)
            return points[lengths(points) > least_range(stream)]

    try:
        return [p for _, p in sampled(points_of, chosen.training(chosen.lidars[0]), _SWEEPS)]
    except SimuliError:  # it is named when the LiDAR is read
        return []


def _level_from_world(
    recording: Recording, path: Trajectory, on_vehicle: up.Direction
) -> tuple[Pose, list[Finding]]:
    poses = path.world_from_local
    mean = poses.rotate(np.broadcast_to(on_vehicle, poses.position.shape)).mean(0)
    start = (recording.vehicle or path).world_from_local.position[0]  # the same for any span
    found = up.level_from_world(normalised(mean), start, recording.world_frames)
    if not found:
        return Pose.identity(), []
    if lengths(mean) > _ALIKE and up.are_driven(poses, on_vehicle):
        return found[0], [Finding(f"the log's world {found[1]}", keys=("world_up",))]
    text = "the poses do not have z up, nor face the way that they go; are they misread?"
    return Pose.identity(), [Finding(text, keys=("world_up",), is_warning=True)]


def _with_turns(
    recording: Recording, turns: Trajectory, times: Float[np.ndarray, " n"]
) -> Recording:
    """`times` are those of the poses around the chosen frames."""
    times = times[(turns.times[0] <= times) & (times <= turns.times[-1])]
    if len(times) < 2 or np.median(np.diff(times)) < 2 * np.median(np.diff(turns.times)):
        return recording
    assert recording.vehicle
    finding = gyroscope.judged(turns, recording.vehicle, times)
    if finding.is_warning:
        return _noting(recording, finding)
    return _noting(recording, finding, vehicle=gyroscope.with_turns(recording.vehicle, turns))


def _anchored(recording: Recording, times: Float[np.ndarray, " n"]) -> Recording:
    """Its owner's files are in the log's own world, so that moves only if they ask."""
    assert recording.vehicle
    assert recording.fixes
    is_moved = recording.fixes.use == "anchor"
    path = Trajectory(times, recording.vehicle.at(times))
    pose, finding = satellites.anchor(path, recording.fixes, is_moved)
    return _noting(
        reframed(recording, pose, Pose.identity()) if pose and is_moved else recording, finding
    )
