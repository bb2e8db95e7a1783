"""A drive and its tracks as JSON: what a run keeps of its log."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import numpy as np

from simuli_jax.geometry.poses import Motion, Pose
from simuli_jax.geometry.trajectories import Trajectory
from simuli_jax.logs.log import Drive, Frame, Track
from simuli_jax.sensors.cameras import Camera
from simuli_jax.sensors.lenses import lens_from_json, lens_to_json
from simuli_jax.sensors.lidars import Lidar
from simuli_jax.sensors.rays import Rays

_LIDAR = ("spin", "divergence", "rings")
_MOTION = ("wxyz", "position", "velocity", "angular_velocity")


def _pose_to_json(pose: Pose) -> dict[str, Any]:
    return {"wxyz": pose.wxyz.tolist(), "position": pose.position.tolist()}


def _pose(row: Mapping[str, Any]) -> Pose:
    return Pose(np.array(row["wxyz"], float), np.array(row["position"], float))


def _path_to_json(path: Trajectory) -> dict[str, Any]:
    return {"times": path.times.tolist(), **_pose_to_json(path.world_from_local)}


def _path(row: Mapping[str, Any]) -> Trajectory:
    return Trajectory(np.array(row["times"], float), _pose(row))


def tracks_to_json(tracks: Sequence[Track]) -> list[dict[str, Any]]:
    return [
        {"name": t.name, "label": t.label, "size": t.size.tolist(), **_path_to_json(t.path)}
        for t in tracks
    ]


def tracks_from_json(rows: Sequence[Mapping[str, Any]]) -> tuple[Track, ...]:
    return tuple(Track(r["name"], r["label"], np.array(r["size"], float), _path(r)) for r in rows)


def to_json(drive: Drive) -> dict[str, Any]:
    """All but the LiDARs' rays."""

    def camera(camera: Camera) -> dict[str, Any]:
        fields = {f.name: getattr(camera, f.name) for f in dataclasses.fields(camera)}
        return fields | {"lens": lens_to_json(camera.lens)}

    def frame(frame: Frame) -> dict[str, Any]:
        arrays = [array.tolist() for array in jax.tree.leaves(frame.motion)]
        fields = {key: getattr(frame, key) for key in ("sensor", "name", "time", "held_out")}
        return fields | dict(zip(_MOTION, arrays, strict=True))

    return {
        "origin": drive.origin.tolist(),
        "epoch": drive.epoch,
        "cameras": {name: camera(c) for name, c in drive.cameras.items()},
        "lidars": {n: {k: getattr(own, k) for k in _LIDAR} for n, own in drive.lidars.items()},
        "frames": [frame(f) for f in drive.frames],
        "vehicle": _path_to_json(drive.vehicle),
        "mounts": {name: _pose_to_json(mount) for name, mount in drive.mounts.items()},
    }


def from_json(values: Mapping[str, Any], patterns: Mapping[str, Rays]) -> Drive:
    def frame(row: Mapping[str, Any]) -> Frame:
        motion = Motion(_pose(row), *(np.array(row[key], float) for key in _MOTION[2:]))
        return Frame(row["sensor"], row["name"], row["time"], motion, row["held_out"])

    def camera(row: Any) -> Camera:
        return Camera(**row | {"lens": lens_from_json(row["lens"])})

    return Drive(
        np.array(values["origin"], float),
        values["epoch"],
        {name: camera(row) for name, row in values["cameras"].items()},
        {name: Lidar(patterns[name], **lidar) for name, lidar in values["lidars"].items()},
        tuple(map(frame, values["frames"])),
        _path(values["vehicle"]),
        {name: _pose(mount) for name, mount in values["mounts"].items()},
    )


def is_same(a: Drive, b: Drive) -> bool:
    """Whether two readings are of one recording. Fitted poses may differ a little by machine."""

    def outline(drive: Drive) -> Any:
        shapes: list[Any] = [(n, (c.height, c.width)) for n, c in drive.cameras.items()]
        shapes += [(n, lidar.shape) for n, lidar in drive.lidars.items()]
        return shapes, [(f.sensor, f.name, f.held_out) for f in drive.frames]

    def places(drive: Drive) -> list[np.ndarray]:
        offset = np.r_[drive.epoch, drive.origin]
        return [offset + np.r_[f.time, f.motion.world_from_local.position] for f in drive.frames]

    return outline(a) == outline(b) and np.allclose(places(a), places(b), rtol=0, atol=0.01)
