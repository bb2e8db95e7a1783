"""Corrects or completes any recording from a small file. docs/corrections.md describes it."""

import dataclasses
import functools
from pathlib import Path
from typing import Any

import numpy as np

from simuli_jax.errors import SimuliError
from simuli_jax.geometry.poses import Motion, Pose
from simuli_jax.io.yaml_json import Fields, read_document
from simuli_jax.logs import pose_files
from simuli_jax.logs.recording import (
    STAMPS,
    CameraStream,
    Capture,
    LidarStream,
    Points,
    Recording,
    above_rows,
    boxes_on_vehicle,
)
from simuli_jax.sensors import rigs
from simuli_jax.sensors.lidar_files import load_lidar
from simuli_jax.sensors.lidars import Lidar

FORMAT_VERSION = 1
# A manifest takes these keys too.
CAMERA_KEYS = (*rigs.CAMERA_KEYS, "delay", "own_vehicle_rows", "bits", "exif")
LIDAR_KEYS = ("mount", "delay", "intensity_scale", "own_vehicle_range", "compensated", "period")
LIDAR_KEYS += ("clockwise", "stamp", "start_degrees", "model", "calibration")  # type: ignore[assignment]
_PATH_KEYS = ("vehicle_up", "world_up", "imu", "gnss")
_AXES = {"-" * (k > 2) + "xyz"[k % 3]: axis for k, axis in enumerate(np.r_[np.eye(3), -np.eye(3)])}
_GNSS = {"auto": "auto", "path": "path", "anchor": "anchor", "false": "", "no": ""}
_ROUNDING = 1e-5


def corrected(recording: Recording, path: Path) -> Recording:
    f = read_document(path)
    f.require_version(FORMAT_VERSION)
    f.allow("version", "trajectory", "boxes", "masks", "cameras", "lidars", *_PATH_KEYS)
    parts = {kind: f.named_parts(kind) for kind in ("cameras", "lidars")}
    for kind, keys in (("cameras", CAMERA_KEYS), ("lidars", LIDAR_KEYS)):
        for name, part in parts[kind].items():
            if name not in (known := getattr(recording, kind)):
                f.fail(f"names {name!r}, and the log has only: {', '.join(known) or 'none'}", kind)
            part.allow(*keys, "use")

    if "trajectory" not in f:
        recording = _linked(recording, parts["lidars"])
    cameras, lidars = dict(recording.cameras), dict(recording.lidars)
    for name, part in parts["cameras"].items():
        cameras[name] = camera_with(cameras[name], part)
    for name, part in parts["lidars"].items():
        lidars[name] = lidar_with(lidars[name], part)
    changes: dict[str, Any] = {"masks": f.file("masks")} if "masks" in f else {}
    changes |= _of_the_path(recording, f)
    if is_moved := "trajectory" in f:
        is_given = f.text("trajectory").lower() != "estimate"
        changes["vehicle"] = pose_files.read_trajectory(f.file("trajectory")) if is_given else None
        changes |= {"poses_are_rough": False, "unlinked_poses": None}
        if recording.vehicle:
            changes["boxes"] = boxes_on_vehicle(recording, recording.vehicle)
    if "boxes" in f:
        changes |= {"boxes": pose_files.read_boxes(f.file("boxes")), "boxes_are_swept": False}
    for name, old in recording.cameras.items():
        new = cameras[name]
        if is_moved or new.mount is not old.mount or new.delay != old.delay:
            captures = [dataclasses.replace(c, motion=None) for c in old.captures]
            cameras[name] = dataclasses.replace(new, captures=captures)
    for name, before in recording.lidars.items():
        after = lidars[name]
        if is_moved or after.mount is not before.mount or after.delay != before.delay:
            lidars[name] = _off_the_poses(after, before.mount, recording)
    return dataclasses.replace(recording, cameras=cameras, lidars=lidars, **changes)


def _of_the_path(recording: Recording, f: Fields) -> dict[str, Any]:
    changes: dict[str, Any] = {key: _direction(f, key) for key in _PATH_KEYS[:2] if key in f}
    use, fixes = f.choice("gnss", _GNSS, "auto"), recording.fixes
    if use in ("path", "anchor") and not fixes:
        f.fail(f"is {use}, and the log has no satellite fixes", "gnss")
    changes["fixes"] = fixes._replace(use=use) if fixes and use else None
    return changes | {"imu": recording.imu if f.flag("imu", True) else None}


def _direction(f: Fields, key: str) -> np.ndarray:
    if not isinstance(f.raw(key), list):
        return f.choice(key, _AXES)
    if not 0.5 < (length := np.linalg.norm(direction := f.numbers(key, 3))) < 2:
        f.fail("must be an axis, such as z or -y, or a vector of length 1", key)
    return direction / length


def camera_with(stream: CameraStream, f: Fields) -> CameraStream:
    camera = rigs.camera_of(f, stream.camera)
    stream = dataclasses.replace(_with_shared_keys(stream, f), camera=camera)
    if "own_vehicle_rows" in f:
        rows = f.number("own_vehicle_rows")
        if not (0 <= rows < camera.height and rows.is_integer()):
            f.fail(f"must be a whole number from 0 to {camera.height - 1}", "own_vehicle_rows")
        stream = dataclasses.replace(stream, shown=above_rows(camera, int(rows)))
    if "exif" in f:
        stream = dataclasses.replace(stream, exif=f.flag("exif", True))
    if "bits" in f and not 8 <= f.count("bits") <= 16:
        f.fail("must be from 8 to 16", "bits")
    return dataclasses.replace(stream, bits=f.count("bits") if "bits" in f else stream.bits)


def lidar_with(stream: LidarStream, f: Fields) -> LidarStream:
    if "calibration" in f and stream.calibrated:
        stream = stream.calibrated(stream, f.file("calibration"))
    elif "calibration" in f or "model" in f:
        stream = _with_model(stream, f, "calibration" if "calibration" in f else "model")
    changes: dict[str, Any] = {}
    for key in ("period", "intensity_scale", "own_vehicle_range"):
        if key in f:
            changes[key] = f.number(key)
            if changes[key] < 0 or not (changes[key] or key == "own_vehicle_range"):
                f.fail("must be above zero", key)
    if not changes.get("period", 0) <= 10:
        f.fail("is in seconds, and must be 10 or less", "period")
    if "compensated" in f and stream.points != Points.WORLD:
        changes["points"] = Points.COMPENSATED if f.flag("compensated", False) else Points.RAW
    if "clockwise" in f:
        changes["clockwise"] = f.flag("clockwise", True)
    if "start_degrees" in f:
        changes["start_azimuth"] = np.radians(f.number("start_degrees"))
    if "stamp" in f:
        changes |= {"stamp": f.choice("stamp", STAMPS), "stamp_is_guessed": False}
    return dataclasses.replace(_with_shared_keys(stream, f), **changes)


def _with_model(stream: LidarStream, f: Fields, key: str) -> LidarStream:
    if stream.pattern:
        f.fail("cannot be set, as the log's format gives this LiDAR's beams", key)
    source = f.text(key) if key == "model" else f.file(key)
    try:
        return dataclasses.replace(stream, model=load_lidar(source))
    except SimuliError as error:
        f.fail(f"cannot be used: {error}", key)


def _with_shared_keys[S: (CameraStream, LidarStream)](stream: S, f: Fields) -> S:
    given = {key.lower() for key in f if key in f} | ({"lens"} if "calibration" in f else set())
    mount = (
        rigs.pose_of(f.part("mount"), isinstance(stream, CameraStream)) if "mount" in f else None
    )
    delay = f.number("delay", stream.delay)
    is_quaternion = stream.mount_is_quaternion if mount is None else "wxyz" in f.part("mount")
    return dataclasses.replace(
        stream,
        mount_is_quaternion=is_quaternion,
        # What `check` wrote out and rounded is no correction.
        mount=stream.mount if mount is None or _is_same(mount, stream.mount) else mount,
        delay=stream.delay if abs(delay - stream.delay) < _ROUNDING else delay,
        by_default=f.flag("use", stream.by_default),
        lacks={key: text for key, text in stream.lacks.items() if key not in given},
        guesses={key: text for key, text in stream.guesses.items() if key not in given},
    )


def _is_same(a: Pose, b: Pose) -> bool:
    apart = a.inverse() @ b
    return bool(np.abs(np.r_[apart.wxyz[1:], apart.position]).max() < _ROUNDING)


def _linked(recording: Recording, lidars: dict[str, Fields]) -> Recording:
    """With the poses of another frame, once a LiDAR's mount in that frame is given."""
    name = next(
        (n for n, f in lidars.items() if "mount" in f and not recording.lidars[n].lacks), ""
    )
    if not (name and recording.unlinked_poses):
        return recording
    shift = rigs.pose_of(lidars[name].part("mount")) @ recording.lidars[name].mount.inverse()
    moved: dict[str, Any] = {
        kind: {n: dataclasses.replace(s, mount=shift @ s.mount) for n, s in streams.items()}
        for kind, streams in (("cameras", recording.cameras), ("lidars", recording.lidars))
        if isinstance(streams, dict)
    }
    path = recording.unlinked_poses
    return dataclasses.replace(recording, vehicle=path, unlinked_poses=None, **moved)


def _off_the_poses(stream: LidarStream, old_mount: Pose, recording: Recording) -> LidarStream:
    """Sweeps that the log placed in its world go back into the sensor's frame."""
    path, is_range_image = recording.vehicle, isinstance(stream.pattern, Lidar)
    if not (path and (is_range_image or stream.points == Points.WORLD)):
        return stream

    def load(capture: Capture) -> Any:
        sweep = capture.load()
        if is_range_image:
            return sweep._replace(world_from_vehicle=None)
        motion: Motion = path.motion(np.float64(capture.time)).carrying(old_mount)
        return sweep._replace(points=motion.to_local(sweep.points, sweep.times))

    recorded: Any = stream.captures
    captures = [dataclasses.replace(c, load=functools.partial(load, c)) for c in recorded]
    return dataclasses.replace(stream, captures=captures, points=Points.RAW)
