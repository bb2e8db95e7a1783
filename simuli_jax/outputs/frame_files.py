"""The files of one frame: which each format has, and how each is written."""

import functools
from collections.abc import Callable, Collection
from pathlib import Path
from typing import Any

import numpy as np

from simuli_jax.io.files import file_name, write_json, writing
from simuli_jax.logs.log import Frame
from simuli_jax.outputs import annotations, clouds, contents, images
from simuli_jax.sensors.cameras import Camera
from simuli_jax.simulation.coverage import Coverage
from simuli_jax.simulation.readings import LidarFrame
from simuli_jax.simulation.simulator import Simulator
from simuli_jax.simulation.truth import Truth

# The endings of each format's files, for a camera and for a LiDAR.
_ANY_FILES = {"boxes": [".json"], "labels": [".labels.json"], "coverage": [".coverage.png"]}
_ANY_FILES |= {"classes": [".classes.png"], "scene_flow": [".scene_flow.npy"]}
_CAMERA_FILES = {"png": [".png"], "depth": [".depth.png"], "ids": [".ids.png"]} | _ANY_FILES
_CAMERA_FILES |= {"flow": [".flo"], "coco": [".png", ".labels.json"]}
_LIDAR_FILES = {"ply": [".ply"], "pcd": [".pcd"], "bin": [".bin", ".label"]} | _ANY_FILES
FORMATS = (*_CAMERA_FILES | _LIDAR_FILES,)
LABEL_ENDINGS, FLOW_ENDINGS = (".labels.json", ".label"), (".flo", ".scene_flow.npy")


def files_of(
    folder: Path, simulator: Simulator, sensor: str, name: str, formats: Collection[str]
) -> dict[str, Path]:
    """By their endings."""
    table = _CAMERA_FILES if isinstance(simulator.rig.sensors[sensor], Camera) else _LIDAR_FILES
    endings = (ending for own in formats for ending in table.get(own, ()))
    place = contents.place_of(folder, simulator, sensor)
    return {ending: place / (file_name(name) + ending) for ending in endings}


def write(
    paths: dict[str, Path],
    simulator: Simulator,
    frame: Frame,
    reading: Any,
    following: Frame,
    coverage: Callable[[], Coverage],
) -> None:
    """Flow is to the `following` frame."""
    drive = simulator.drive
    truth = functools.cache(lambda: Truth(simulator, frame.sensor, reading, frame.time))

    def write_scene_flow(path: Path) -> None:
        flow = truth().scene_flow(following.time)
        with writing(path) as file:
            np.save(file, flow[reading.returned] if isinstance(reading, LidarFrame) else flow)

    writers: dict[str, Callable[[Path], None]] = {
        ".png": lambda p: images.write_png(p, reading.pixels),
        ".depth.png": lambda p: images.write_depth(p, reading.depths),
        ".ids.png": lambda p: images.write_png(p, reading.actor_ids.astype(np.uint16)),
        ".classes.png": lambda p: images.write_png(p, truth().classes),
        ".coverage.png": lambda p: images.write_png(
            p, (255 * coverage().of_frame(reading, simulator.boxes(frame.time)) + 0.5).astype("u1")
        ),
        ".flo": lambda p: images.write_flow(p, truth().flow(following.time, following.motion)),
        ".scene_flow.npy": write_scene_flow,
        ".ply": lambda p: clouds.write_ply(p, reading, drive.origin, drive.epoch + frame.time),
        ".pcd": lambda p: clouds.write_pcd(p, reading),
        ".bin": lambda p: clouds.write_bin(p, reading, simulator.rig.mounts[frame.sensor]),
        ".label": lambda p: clouds.write_labels(p, reading, truth()),
        ".json": lambda p: write_json(p, annotations.world_boxes(simulator, frame)),
        ".labels.json": lambda p: write_json(
            p, annotations.sensor_labels(simulator, frame, truth())
        ),
    }
    for ending, path in paths.items():
        writers[ending](path)
