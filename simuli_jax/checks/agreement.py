"""Measures how well a log's sweeps fit each other and its images, and tries the usual mistakes."""

import dataclasses
from collections.abc import Callable, Container, Iterator, Mapping
from typing import Any

import numpy as np

from simuli_jax.geometry.clouds import TimedCloud, at_most
from simuli_jax.geometry.poses import Motion, Pose
from simuli_jax.geometry.trajectories import Trajectory
from simuli_jax.logs.findings import Finding
from simuli_jax.logs.log import Frame, Log
from simuli_jax.sensors.cameras import Camera
from simuli_jax.sensors.rigs import FACING_FROM_CAMERA
from simuli_jax.survey import agreement
from simuli_jax.survey.path.odometry import estimate_path
from simuli_jax.survey.path.surfaces import surfaces_of
from simuli_jax.survey.survey import Survey

_SWEEPS, _TRIPLETS = 5, 4
_DELAYS = (-0.2, -0.1, -0.05, 0.05, 0.1, 0.2)
# A change is advised if it gains this much, and others with it that come this near.
_GAIN, _TIE = 0.1, 0.02
_POOR_SWEEPS, _POOR_IMAGES = 0.75, 0.15


class _Placing(agreement.Placing):
    def mistakes(self, name: str, is_quaternion: bool) -> dict[str, "_Placing"]:
        """What any sensor's mount and clock may have wrong."""
        mount, order = self.mount, f"{name}'s `mount` has its quaternion in the order"
        orders = {
            f"{order} x y z w, and it must be w x y z": self.but(mount=_rolled(mount, 1)),
            f"{order} w x y z, where x y z w is read": self.but(mount=_rolled(mount, -1)),
        }
        return {
            **(orders if is_quaternion else {}),
            f"{name}'s `mount` is inverted; it must be vehicle-from-sensor": self.but(
                mount=mount.inverse()
            ),
            **{f"{name}'s `delay` needs {d:+g} s more": self.but(delay=d) for d in _DELAYS},
        }


def _rolled(pose: Pose, places: int) -> Pose:
    return pose.replace(wxyz=np.roll(pose.wxyz, places, axis=-1))


def _turned(pose: Pose, axis: int, degrees: float) -> Pose:
    return pose @ Pose.from_offset(np.radians(degrees) * np.eye(6)[axis])


def _advice(now: float, scores: Mapping[str, float]) -> str:
    best = max((score for score in scores.values() if np.isfinite(score)), default=-1)
    causes = [cause for cause, score in scores.items() if score >= best - _TIE]
    is_better = best > (now if np.isfinite(now) else _POOR_IMAGES) + _GAIN
    return f"it would be {best:.2f} if so: {'; or '.join(causes[:3])}" * bool(is_better)


def _cloud(log: Log, frame: Frame) -> TimedCloud:
    """In the sensor's frame."""
    sweep = log.read_sweep(frame)
    points = sweep.points(Motion.at_rest(Pose.identity()))
    return TimedCloud(frame.time, points.astype(float), sweep.rays.times[sweep.returned])


def findings(log: Survey, quaternions: Container[str] = ()) -> Iterator[Finding]:
    """`quaternions` names the sensors whose mounts were written as those."""
    drive = log.drive
    for lidar in drive.lidars:
        yield from _of_sweeps(log, lidar, lidar in quaternions)
    if lidar := next(iter(drive.lidars), ""):
        frames = drive.select([lidar], "train")
        clouds = [_cloud(log, frames[i]) for i in at_most(_TRIPLETS + 1, np.arange(len(frames)))]
        ground = log.platform.ground
        yield from _of_height(log, lidar, ground)
        for camera in drive.cameras:
            yield from _of_images(
                log, camera, lidar, clouds[-_TRIPLETS:], ground, camera in quaternions
            )


def _of_sweeps(log: Survey, name: str, is_quaternion: bool) -> Iterator[Finding]:
    drive, frames = log.drive, log.drive.select([name], "train")
    if len(frames) < 2:
        return
    speeds = [np.linalg.norm(frame.motion.velocity) for frame in frames]
    first = int(np.clip(np.argmax(speeds) - _SWEEPS // 2, 0, max(0, len(frames) - _SWEEPS)))
    clouds = [_cloud(log, frame) for frame in frames[first : first + _SWEEPS]]
    surfaces = [surfaces_of(cloud) for cloud in clouds]
    placing = _Placing(drive.vehicle, drive.mounts[name])
    if np.isnan(now := agreement.between_sweeps(surfaces, placing)):
        return
    text = f"{name}'s sweeps agree with each other by {now:.2f}"
    if log.estimates and log.estimates.odometer == name:
        yield Finding(f"{text}, on the path that they gave", fit=now)
        return
    odometry = _Placing(estimate_path(clouds, np.zeros(3)), Pose.identity())
    reachable = agreement.between_sweeps(surfaces, odometry)
    yield Finding(f"{text}; LiDAR odometry alone reaches {reachable:.2f}", fit=now)
    if now >= _POOR_SWEEPS * reachable:
        return
    poses, order = drive.vehicle.world_from_local, "the poses have their quaternions in the order"
    paths = {
        f"{order} x y z w, where w x y z is read": _rolled(poses, 1),
        f"{order} w x y z, where x y z w is read": _rolled(poses, -1),
        "the poses are inverted; they must be world-from-vehicle": poses.inverse(),
    }
    mistakes = {k: placing.but(path=Trajectory(drive.vehicle.times, p)) for k, p in paths.items()}
    mistakes |= placing.mistakes(name, is_quaternion)
    for degrees in (90, 180, 270):
        turned = placing.but(mount=_turned(placing.mount, 2, degrees))
        mistakes[f"{name}'s `mount` needs {degrees}° more yaw"] = turned
    scores = {cause: agreement.between_sweeps(surfaces, p) for cause, p in mistakes.items()}
    advice = _advice(max(now, _POOR_SWEEPS * reachable - _GAIN), scores) or (
        "the poses are too rough or the mount is wrong; try --register_sweeps=yes, or "
        "`trajectory: estimate` in --corrections"
    )
    yield Finding(f"{text} only, which doubles walls; {advice}", is_warning=True)


def _of_height(log: Log, lidar: str, ground: float) -> Iterator[Finding]:
    """A LiDAR may well be the vehicle's frame, but the cameras are then about as high as it is."""
    heights = {name: mount.position[2] for name, mount in log.drive.mounts.items()}
    boxes = [t.path.world_from_local.position[0, 2] - t.size[2] / 2 for t in log.tracks]
    is_above = any(heights[camera] > 0.8 for camera in log.drive.cameras)
    if (
        abs(heights[lidar]) < 0.1
        and ground < -1
        and (is_above or (boxes and min(boxes) > ground / 2))
    ):
        yield Finding(
            f"{lidar} is mounted at a height of 0, and sees the ground {-ground:.1f} m below that: "
            f"should its `mount` be {-ground:.1f} m up?",
            is_warning=True,
        )


def _of_images(
    log: Log, name: str, lidar: str, clouds: list[TimedCloud], ground: float, is_quaternion: bool
) -> Iterator[Finding]:
    drive, camera, frames = log.drive, log.drive.cameras[name], log.drive.select([name], "train")
    sweeps, images = (_Placing(drive.vehicle, drive.mounts[sensor]) for sensor in (lidar, name))
    times, triplets = np.array([frame.time for frame in frames]), []
    for cloud in clouds if frames else ():
        if pair := agreement.images_around(cloud.time, times, images):
            pictures = (log.read_image(frames[i]) for i in pair)
            greys = [agreement.log_grey(picture.colours, picture.valid) for picture in pictures]
            triplets.append(agreement.triplet(cloud, camera, times[[*pair]].tolist(), greys))
    if not triplets:
        yield Finding(f"{name} is not compared with {lidar}, as the vehicle moves too little")
        return
    now, count = agreement.with_images(triplets, camera, sweeps, images)

    def score(lens: Camera, cloud_at: Callable, camera_at: Callable) -> float:
        value, seen = agreement.with_images(triplets, lens, cloud_at, camera_at)
        return value if seen >= count / 3 else np.nan

    mistakes = images.mistakes(name, is_quaternion)
    axes = images.but(mount=images.mount @ FACING_FROM_CAMERA)
    mistakes[f"{name}'s `mount` has x ahead, and a camera's z must be"] = axes
    for axis, word in enumerate(("up", "to the right")):
        for degrees in (-6, -3, 3, 6):
            turned = images.but(mount=_turned(images.mount, axis, degrees))
            mistakes[f"{name}'s `mount` must turn by about {degrees:+}° {word}"] = turned
    scores = {cause: score(camera, sweeps, placing) for cause, placing in mistakes.items()}
    raised = sweeps.but(mount=Pose.upright(np.array([0, 0, -ground])) @ sweeps.mount)
    scores[f"{lidar}'s `mount` must be {-ground:+.1f} m higher"] = score(camera, raised, images)
    for factor in (0.25, 0.5, 2, 4) if hasattr(lens := camera.lens, "fx") else ():
        focal: dict[str, Any] = {key: factor * getattr(lens, key) for key in ("fx", "fy")}
        zoomed = dataclasses.replace(camera, lens=dataclasses.replace(lens, **focal))  # type: ignore[type-var]
        scores[f"{name}'s focal length must be {factor:g} times as long"] = score(
            zoomed, sweeps, images
        )

    text = f"{name}'s images agree at {lidar}'s returns by {now:.2f}"
    if np.isfinite(now):
        yield Finding(text, fit=now)
    else:
        yield Finding(
            text := f"{name}'s images show too little detail at {lidar}'s returns to compare"
        )
    if advice := _advice(now, scores):
        yield Finding(f"{text}; {advice}", is_warning=True)
    elif now < _POOR_IMAGES:
        yield Finding(
            f"{text} only: look in the picture for a wrong `mount`, `lens` or `delay`",
            is_warning=True,
        )
