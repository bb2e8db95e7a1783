"""Reads one scene of nuScenes: ROOT, or ROOT/<scene's name> where there are several."""

import collections
import functools
from pathlib import Path
from typing import Any

import ijson
import numpy as np

from simuli_jax.errors import SimuliError
from simuli_jax.geometry.poses import Pose
from simuli_jax.io.files import read_json, reading
from simuli_jax.logs import images
from simuli_jax.logs.cloud_files import read_floats
from simuli_jax.logs.log import ReadOptions
from simuli_jax.logs.recording import (
    Box,
    CameraStream,
    Capture,
    Cloud,
    LidarStream,
    Points,
    Recording,
    above_rows,
    checked_path,
)
from simuli_jax.sensors.camera_files import lens_of
from simuli_jax.sensors.cameras import Camera

_PERIOD = 0.05
_OWN_VEHICLE_RANGE = 2.5
_SMALL_TABLE = 1 << 22
# The share of an image, from the bottom, that shows the car.
_BOOT = {"CAM_BACK": 80 / 900}


def _table(folder: Path, name: str, **among: Any) -> dict[str, Any]:
    """By token; only the rows whose fields are among those given. Tables run to gigabytes."""
    with reading(path := folder / f"{name}.json"), path.open("rb") as file:
        is_large = path.stat().st_size > _SMALL_TABLE
        rows = ijson.items(file, "item", use_float=True) if is_large else read_json(path)
        return {r["token"]: r for r in rows if all(r[k] in v for k, v in among.items())}


def _pose(row: dict[str, Any]) -> Pose:
    return Pose(*(np.asarray_chkfinite(row[key], float) for key in ("rotation", "translation")))


def _find_scene(path: Path) -> tuple[Path, str]:
    root = path if path.is_dir() else path.parent
    scenes: dict[str, tuple[Path, str]] = {}
    for index in sorted(root.glob("v1.*/scene.json")):
        with reading(index):
            scenes |= {
                s["name"]: (index.parent, t) for t, s in _table(index.parent, "scene").items()
            }
    if path.is_dir() and len(scenes) == 1:
        return next(iter(scenes.values()))
    if path.is_dir() or path.name not in scenes:
        names = ", ".join(sorted(scenes)[:20])
        raise SimuliError(f"{path}: name a scene, as {root}/NAME; there are {len(scenes)}: {names}")
    return scenes[path.name]


def read(path: Path, options: ReadOptions) -> Recording:
    tables, scene = _find_scene(path)
    samples = _table(tables, "sample", scene_token={scene})
    data = _table(tables, "sample_data", sample_token=samples).values()
    mounts, sensors = _table(tables, "calibrated_sensor"), _table(tables, "sensor")
    cameras, lidars, notes = {}, {}, []
    with reading(tables):
        poses = _table(tables, "ego_pose", token={row["ego_pose_token"] for row in data}).values()
        columns = {k: [row[k] for row in poses] for k in ("timestamp", "rotation", "translation")}
        vehicle = checked_path(
            tables / "ego_pose.json", np.divide(columns["timestamp"], 1e6), _pose(columns)
        )
        streams = collections.defaultdict(list)
        for row in sorted(data, key=lambda row: row["timestamp"]):
            streams[mounts[row["calibrated_sensor_token"]]["sensor_token"]].append(row)
        for token, rows in streams.items():
            name, kind = sensors[token]["channel"], sensors[token]["modality"]
            if kind not in ("camera", "lidar"):
                continue
            mount = mounts[rows[0]["calibrated_sensor_token"]]
            # Many download only the key frames, and the hold-out should alternate among those.
            present = [(r["timestamp"] / 1e6, tables.parent / r["filename"]) for r in rows]
            present = [(time, file) for time, file in present if file.exists()]
            files = [
                (i, file.name.split(".")[0], time, file) for i, (time, file) in enumerate(present)
            ]
            if len(files) < len(rows):
                notes.append(
                    f"{name}: going on without {len(rows) - len(files)} files that are missing"
                )
            if kind == "camera" and files:
                lens = lens_of(np.array(mount["camera_intrinsic"], float), "none", np.zeros(0))
                camera = Camera(lens, rows[0]["width"], rows[0]["height"])
                shown = above_rows(camera, round(_BOOT.get(name, 0) * camera.height))
                captures = [images.image_file(*f) for f in files]
                cameras[name] = CameraStream(camera, _pose(mount), captures, shown)
            elif files:
                sweeps = [
                    Capture(i, n, t, str(f), functools.partial(_read_cloud, f))
                    for i, n, t, f in files
                ]
                lidars[name] = LidarStream(
                    _pose(mount),
                    sweeps,
                    Points.COMPENSATED,
                    None,
                    255,
                    _OWN_VEHICLE_RANGE,
                    period=_PERIOD,
                    stamp=1,
                )
        boxes = _read_boxes(tables, samples)
    # nuScenes gives no heights.
    return Recording(
        path,
        vehicle,
        dict(sorted(cameras.items())),
        lidars,
        boxes,
        poses_are_rough=True,
        notes=notes,
    )


def _read_cloud(path: Path) -> Cloud:
    """Points are in firing order, so their places give their times."""
    rows = read_floats(path, 5)
    rings = rows[:, 4].astype(int)
    columns = np.cumsum(np.diff(rings, prepend=0) < 0)
    # A miss is written as a point at the sensor.
    points = np.where(np.linalg.norm(rows[:, :3], axis=1, keepdims=True) < 0.5, np.nan, rows[:, :3])
    return Cloud(points, rows[:, 3], _PERIOD * ((columns + 1) / (columns[-1] + 1) - 1), rings)


def _read_boxes(tables: Path, samples: dict[str, Any]) -> list[Box]:
    if not (tables / "sample_annotation.json").exists():
        return []
    rows = _table(tables, "sample_annotation", sample_token=samples).values()
    instances = _table(tables, "instance", token={row["instance_token"] for row in rows})
    categories = _table(tables, "category")
    return [
        Box(
            row["instance_token"],
            categories[instances[row["instance_token"]]["category_token"]]["name"],
            samples[row["sample_token"]]["timestamp"] / 1e6 - _PERIOD / 2,
            _pose(row),
            np.array(row["size"], float)[[1, 0, 2]],
        )
        for row in rows
    ]
