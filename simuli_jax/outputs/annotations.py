"""Poses, boxes and labels as JSON: our own two formats, and COCO's."""

import json
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from simuli_jax.geometry.poses import Pose
from simuli_jax.io.files import read_json, reading, writing
from simuli_jax.logs.log import Frame
from simuli_jax.outputs.clouds import bin_from_lidar
from simuli_jax.outputs.masks import run_lengths
from simuli_jax.scene.classes import CLASSES
from simuli_jax.sensors.cameras import Camera
from simuli_jax.sensors.lenses import MODELS, lens_to_json
from simuli_jax.simulation.labels import Label, bounds
from simuli_jax.simulation.objects import objects_at
from simuli_jax.simulation.simulator import Simulator
from simuli_jax.simulation.truth import Region, Truth

BOXES_VERSION, LABELS_VERSION = 1, 2
_CATEGORIES = {kind.name: kind.coco for kind in sorted(CLASSES, key=lambda kind: kind.coco)}


def _pose(pose: Pose, origin: Any = 0.0) -> dict[str, list[float]]:
    return {"position": (pose.position + origin).tolist(), "wxyz": pose.wxyz.tolist()}


def _header(simulator: Simulator, frame: Frame, world_from_sensor: Pose) -> dict[str, Any]:
    return {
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
    header = _header(simulator, frame, frame.motion.world_from_local)
    return {"format_version": BOXES_VERSION, **header, "boxes": boxes}


def sensor_labels(simulator: Simulator, frame: Frame, truth: Truth) -> dict[str, Any]:
    sensor, mount = simulator.rig.sensors[frame.sensor], simulator.rig.mounts[frame.sensor]
    calibration: dict[str, Any] = {"vehicle_from_sensor": _pose(mount)}
    if isinstance(sensor, Camera):
        lens = lens_to_json(sensor.lens) if type(sensor.lens) in MODELS.values() else None
        calibration |= {"lens": lens, "width": sensor.shape[1], "height": sensor.shape[0]}
        calibration["camera_matrix"] = None if sensor.matrix is None else sensor.matrix.tolist()
        calibration |= {key: getattr(sensor, key) for key in ("downscale", "readout", "shutter")}
    else:
        calibration["bin_from_sensor"] = _pose(bin_from_lidar(mount))
    record = {
        "format_version": LABELS_VERSION,
        **_header(simulator, frame, truth.labelling.motion.world_from_local),
        "calibration": calibration,
        "objects": [_row(label, sensor.shape) for label in truth.labels],
    }
    if isinstance(sensor, Camera):
        record["ignored"] = [_region(region, sensor.shape) for region in truth.ignored]
    return record


def _row(label: Label, shape: tuple[int, ...]) -> dict[str, Any]:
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
        "ignored": label.ignored or None,
    }
    if label.whole_box is None:
        return row | {"points": label.hits}
    return row | {
        "pixels": label.hits,
        "visible_box": label.visible_box,
        "whole_box": np.round(label.whole_box, 2).tolist(),
        "truncation": round(label.truncation, 4),
        "mask": None if label.ignored else run_lengths(label.rays, shape),
    }


def _region(region: Region, shape: tuple[int, ...]) -> dict[str, Any]:
    return {
        "reason": region.reason,
        "class": region.kind.name,
        "pixels": len(region.rays),
        "visible_box": bounds(region.rays, shape).ravel().tolist(),
        "mask": run_lengths(region.rays, shape),
    }


def write_coco(path: Path, pairs: Sequence[tuple[Path, Path]]) -> None:
    """From each image's file and its labels' file, which are in folders beside `path`.

    It goes entry by entry, so that its memory does not grow with the set.
    """
    categories = [{"id": number, "name": name} for name, number in _CATEGORIES.items()]
    about = {"info": {"description": "Simulated by simuli-jax"}, "licenses": []}
    lists: dict[str, Iterable[dict[str, Any]]] = {
        "categories": categories,
        "images": (_coco_image(path.parent, n, *pair) for n, pair in enumerate(pairs, 1)),
        "annotations": ({"id": n, **row} for n, row in enumerate(_coco_rows(pairs), 1)),
    }
    with writing(path) as file:
        file.write(json.dumps(about).removesuffix("}").encode())
        for name, entries in lists.items():
            file.write(f',\n"{name}": ['.encode())
            for place, entry in enumerate(entries):
                file.write(f"{',' * bool(place)}\n{json.dumps(entry)}".encode())
            file.write(b"]")
        file.write(b"}\n")


def _coco_image(folder: Path, number: int, image: Path, labels: Path) -> dict[str, Any]:
    frame = read_json(labels)
    with reading(labels):
        return (
            {"id": number, "file_name": image.relative_to(folder).as_posix()}
            | {key: frame["calibration"][key] for key in ("width", "height")}
            | {key: frame[key] for key in ("time", "world_from_sensor", "calibration")}
        )


def _coco_rows(pairs: Iterable[tuple[Path, Path]]) -> Iterator[dict[str, Any]]:
    """A region to ignore is a crowd, which COCO's scoring and the usual trainers leave out."""
    for number, (_, labels) in enumerate(pairs, 1):
        frame = read_json(labels)
        with reading(labels):
            rows = [row for row in (*frame["objects"], *frame["ignored"]) if row["mask"]]
        for row in rows:
            left, top, right, bottom = row["visible_box"]
            yield {
                "image_id": number,
                "category_id": _CATEGORIES[row["class"]],
                "bbox": [left, top, right - left, bottom - top],
                "area": row["pixels"],
                "segmentation": row.pop("mask"),
                "iscrowd": int("reason" in row),
                "track_id": row.get("id", 0),
                "attributes": row,
            }
