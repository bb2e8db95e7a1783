"""Poses, boxes and labels as JSON: our own two formats, and COCO's."""

from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np

from simuli_jax.geometry.poses import Pose
from simuli_jax.io.files import read_json, write_json
from simuli_jax.logs.log import Frame
from simuli_jax.outputs.clouds import bin_from_lidar
from simuli_jax.scene.classes import CLASSES
from simuli_jax.sensors.cameras import Camera
from simuli_jax.sensors.lenses import MODELS, lens_to_json
from simuli_jax.simulation.labels import Label, Labels
from simuli_jax.simulation.objects import objects_at
from simuli_jax.simulation.simulator import Simulator

FORMAT_VERSION = 1
_CATEGORIES = {kind.name: kind.coco for kind in sorted(CLASSES, key=lambda kind: kind.coco)}


def _pose(pose: Pose, origin: Any = 0.0) -> dict[str, list[float]]:
    return {"position": (pose.position + origin).tolist(), "wxyz": pose.wxyz.tolist()}


def _header(simulator: Simulator, frame: Frame, world_from_sensor: Pose) -> dict[str, Any]:
    return {
        "format_version": FORMAT_VERSION,
        "time": simulator.drive.epoch + frame.time,
        "world_from_sensor": _pose(world_from_sensor, simulator.drive.origin),
    }


def world_boxes(simulator: Simulator, frame: Frame) -> dict[str, Any]:
    objects = objects_at(simulator, frame.time)
    boxes = [
        {"id": int(objects.ids[i]), "name": thing.name, "label": thing.label}
        | _pose(objects.motions.world_from_local[i], simulator.drive.origin)
        | {"size": objects.sizes[i].tolist(), "velocity": objects.motions.velocity[i].tolist()}
        for i, thing in enumerate(objects.things)
    ]
    return _header(simulator, frame, frame.motion.world_from_local) | {"boxes": boxes}


def sensor_labels(simulator: Simulator, frame: Frame, labels: Labels) -> dict[str, Any]:
    sensor, mount = simulator.rig.sensors[frame.sensor], simulator.rig.mounts[frame.sensor]
    calibration: dict[str, Any] = {"vehicle_from_sensor": _pose(mount)}
    if isinstance(sensor, Camera):
        lens = lens_to_json(sensor.lens) if type(sensor.lens) in MODELS.values() else None
        calibration |= {"lens": lens, "width": sensor.shape[1], "height": sensor.shape[0]}
        calibration["camera_matrix"] = None if sensor.matrix is None else sensor.matrix.tolist()
        calibration |= {key: getattr(sensor, key) for key in ("downscale", "readout", "shutter")}
    else:
        calibration["bin_from_sensor"] = _pose(bin_from_lidar(mount))
    header = _header(simulator, frame, labels.motion.world_from_local)
    return header | {"calibration": calibration, "objects": [*map(_row, labels.objects)]}


def _row(label: Label) -> dict[str, Any]:
    row = {
        "id": label.id,
        "name": label.name,
        "track": label.track,
        "label": label.label,
        "class": label.kind.name,
        "moving": label.is_moving,
        **_pose(label.sensor_from_box),
        "size": label.size.tolist(),
        "velocity": label.velocity.tolist(),
        "visible_share": round(label.visible_share, 4),
    }
    if label.whole_box is None:
        return row | {"points": label.hits}
    return row | {
        "pixels": label.hits,
        "visible_box": label.visible_box,
        "whole_box": np.round(label.whole_box, 2).tolist(),
        "truncation": round(label.truncation, 4),
    }


def write_coco(path: Path, pairs: Iterable[tuple[Path, Path]]) -> None:
    """From each image's file and its labels' file, which are in folders beside `path`."""
    images: list[dict[str, Any]] = []
    annotations: list[dict[str, Any]] = []
    for number, (image, labels) in enumerate(pairs, 1):
        frame = read_json(labels)
        images.append(
            {"id": number, "file_name": image.relative_to(path.parent).as_posix()}
            | {key: frame["calibration"][key] for key in ("width", "height")}
            | {key: frame[key] for key in ("time", "world_from_sensor", "calibration")}
        )
        for row in (row for row in frame["objects"] if row["pixels"]):
            left, top, right, bottom = row["visible_box"]
            annotations.append(
                {
                    "id": len(annotations) + 1,
                    "image_id": number,
                    "category_id": _CATEGORIES[row["class"]],
                    "bbox": [left, top, right - left, bottom - top],
                    "area": row["pixels"],
                    "iscrowd": 0,
                    "track_id": row["id"],
                    "attributes": row,
                }
            )
    categories = [{"id": number, "name": name} for name, number in _CATEGORIES.items()]
    about = {"info": {"description": "Simulated by simuli-jax"}, "licenses": []}
    write_json(
        path, about | {"categories": categories, "images": images, "annotations": annotations}
    )
