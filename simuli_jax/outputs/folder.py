"""A folder of simulated frames. Writing it again does only what is missing."""

import contextlib
import functools
import hashlib
import importlib
from collections.abc import Callable, Collection, Generator, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.experimental import multihost_utils

from simuli_jax.errors import SimuliError, needing_extra
from simuli_jax.io.files import file_name, write_json, writing
from simuli_jax.logs.log import Frame
from simuli_jax.outputs import annotations, clouds, contents, images, kitti
from simuli_jax.outputs.rig_video import VideoStyle, frame_rate, rig_video
from simuli_jax.runs.run import Run
from simuli_jax.sensors.cameras import Camera
from simuli_jax.simulation.coverage import Coverage
from simuli_jax.simulation.labels import labels_of
from simuli_jax.simulation.replay import over_devices, replay
from simuli_jax.simulation.schedule import has_recorded_rig
from simuli_jax.simulation.simulator import Simulator, simulator_of

# The endings of each format's files, for a camera and for a LiDAR.
_ANY_FILES = {"boxes": [".json"], "labels": [".labels.json"], "coverage": [".coverage.png"]}
_CAMERA_FILES = {"png": [".png"], "depth": [".depth.png"], "ids": [".ids.png"]} | _ANY_FILES
_CAMERA_FILES["coco"] = [".png", ".labels.json"]
_LIDAR_FILES = {"ply": [".ply"], "pcd": [".pcd"], "bin": [".bin", ".label"]} | _ANY_FILES
FORMATS = (*_CAMERA_FILES | _LIDAR_FILES, "kitti", "mp4", "rig_video", "mcap")
_EXTRAS = {"mp4": ("video", "video"), "rig_video": ("video", "video"), "mcap": ("ros", "bag")}


class _Stream(NamedTuple):
    """Files that take many frames, one after another."""

    paths: Sequence[Path]
    frames: Sequence[Frame]
    open: Callable[[], contextlib.AbstractContextManager[Callable[[Frame, Any], None]]]
    takes_images: bool = True  # or else it renders smaller ones for itself


def require_formats(simulator: Simulator, formats: Collection[str]) -> None:
    """So that what is missing shows before any work is done."""
    has_camera = any(isinstance(sensor, Camera) for sensor in simulator.rig.sensors.values())
    for name in formats:
        if name in ("kitti", "coco") and not has_camera:
            raise SimuliError(f"the {name} format needs a camera; a LiDAR has bin and labels")
        if name in _EXTRAS:
            with needing_extra(_EXTRAS[name][0], f"the {name} format"):
                importlib.import_module(f"simuli_jax.outputs.{_EXTRAS[name][1]}")


def write_frames(
    folder: Path,
    run: Run,
    simulator: Simulator,
    frames: Sequence[Frame],
    formats: Collection[str],
    overwrite: bool = False,
    style: VideoStyle | None = None,
) -> Generator[bool, None, None]:
    """Says, frame by frame, whether this process had to render it."""
    style, is_first = style or VideoStyle(), jax.process_index() == 0
    # What holds many frames is named for their split, so each split has its own.
    held_out = {frame.held_out for frame in frames}
    is_all = held_out >= {frame.held_out for frame in run.drive.frames}
    split = "all" if is_all else "test" if True in held_out else "train"
    shots = [f for f in frames if isinstance(simulator.rig.sensors[f.sensor], Camera)]
    files = {frame: _files_of(folder, simulator, frame, formats) for frame in frames}
    samples, lists = _kitti_files(
        folder / f"{split}_kitti", simulator, shots * ("kitti" in formats)
    )
    streams = _streams(folder, split, simulator, frames, formats, style)
    coco = folder / f"{split}_coco.json"

    wanted = {p: _key([f]) for table in (files, samples) for f in table for p in table[f].values()}
    extras = (style.boxes, style.recording is None)
    wanted |= {path: _key(s.frames, extras) for s in streams for path in s.paths}
    wanted |= dict.fromkeys([*lists, *[coco] * ("coco" in formats)], _key(shots))
    if is_first and (count := contents.claim(folder, simulator, wanted, overwrite)):
        print(f"Replacing {count} files of another simulation in {folder}")
    multihost_utils.sync_global_devices("claimed")

    own = {*frames[jax.process_index() :: jax.process_count()]}
    recorded = {(f.sensor, f.name) for f in run.drive.select(run.drive.lidars)}
    coverage = functools.cache(lambda: Coverage(simulator_of(run)))
    with contextlib.ExitStack() as stack:
        due = [s for s in streams if is_first and not all(path.exists() for path in s.paths)]
        sinks = [({*stream.frames}, stack.enter_context(stream.open())) for stream in due]
        needed = {f for s in due for f in {*s.frames} - {*shots * (not s.takes_images)}}

        def render(local: Simulator, frame: Frame) -> tuple[Any, bool]:
            reading, sample = None, samples.get(frame, {}) if frame in own else {}
            missing = {e: p for e, p in files[frame].items() if frame in own and not p.exists()}
            if missing or frame in needed:
                has_rays = has_recorded_rig(simulator) and (frame.sensor, frame.name) in recorded
                reading, _ = replay(local, frame, run.rays(frame) if has_rays else None)
                _write(missing, local, frame, reading, coverage)
            if lacks_sample := not all(path.exists() for path in sample.values()):
                kitti.write_frame(sample, local, frame)
            return reading, lacks_sample or reading is not None

        results = over_devices(simulator, frames, render)
        for frame, (reading, was_rendered) in zip(frames, results, strict=True):
            for taken, add in sinks:
                if frame in taken:
                    add(frame, reading)
            yield was_rendered or any(frame in taken for taken, _ in sinks)
    if {"coco", "kitti"} & {*formats}:
        multihost_utils.sync_global_devices("rendered")
    if is_first and "coco" in formats:
        annotations.write_coco(coco, ((files[f][".png"], files[f][".labels.json"]) for f in shots))
    for path, count in lists.items() if is_first else ():
        with writing(path) as file:
            file.write("".join(f"{number:06d}\n" for number in range(count)).encode())


def _key(frames: Sequence[Frame], extras: object = None) -> str:
    moments = [(frame.sensor, round(frame.time, 5)) for frame in frames]
    return hashlib.sha256(repr((moments, extras)).encode()).hexdigest()[:8]


def _files_of(
    folder: Path, simulator: Simulator, frame: Frame, formats: Collection[str]
) -> dict[str, Path]:
    is_camera = isinstance(simulator.rig.sensors[frame.sensor], Camera)
    table = _CAMERA_FILES if is_camera else _LIDAR_FILES
    endings = (ending for name in formats for ending in table.get(name, ()))
    place = contents.place_of(folder, simulator, frame.sensor)
    return {ending: place / (file_name(frame.name) + ending) for ending in endings}


def _kitti_files(
    folder: Path, simulator: Simulator, shots: Sequence[Frame]
) -> tuple[dict[Frame, dict[str, Path]], dict[Path, int]]:
    """Each image's files; and each camera's list of numbers, with its length."""
    samples, lists = {}, dict[Path, int]()
    for frame in shots:
        root = contents.place_of(folder, simulator, frame.sensor)
        number = lists.get(path := root / "ImageSets" / "train.txt", 0)
        samples[frame], lists[path] = kitti.files_of(root, simulator, number), number + 1
    return samples, lists


def _streams(
    folder: Path,
    split: str,
    simulator: Simulator,
    frames: Sequence[Frame],
    formats: Collection[str],
    style: VideoStyle,
) -> list[_Stream]:
    streams = []
    if "mcap" in formats:
        paths = [folder / f"{split}_bag" / name for name in ("metadata.yaml", f"{split}_bag.mcap")]
        streams.append(_Stream(paths, frames, functools.partial(_bag, paths[0], simulator)))
    if "rig_video" in formats:
        path = folder / f"{split}_rig.mp4"
        opener = functools.partial(rig_video, path, simulator, frames, style)
        streams.append(_Stream([path], frames, opener, takes_images=False))
    for name, sensor in simulator.rig.sensors.items() if "mp4" in formats else ():
        if isinstance(sensor, Camera) and (own := [f for f in frames if f.sensor == name]):
            path = contents.place_of(folder, simulator, name) / f"{split}.mp4"
            streams.append(_Stream([path], own, functools.partial(_video, path, sensor, own)))
    return streams


@contextlib.contextmanager
def _bag(index: Path, simulator: Simulator) -> Iterator[Callable[[Frame, Any], None]]:
    from simuli_jax.outputs.bag import bag

    with bag(index, simulator) as opened:
        yield opened.add


@contextlib.contextmanager
def _video(
    path: Path, camera: Camera, frames: Sequence[Frame]
) -> Iterator[Callable[[Frame, Any], None]]:
    from simuli_jax.outputs.video import video

    with video(path, camera.shape, frame_rate(frames)) as add:
        yield lambda _, reading: add(reading.pixels)


def _write(
    paths: dict[str, Path],
    simulator: Simulator,
    frame: Frame,
    reading: Any,
    coverage: Callable[[], Coverage],
) -> None:
    drive = simulator.drive
    labels = functools.cache(lambda: labels_of(simulator, frame, reading))
    writers: dict[str, Callable[[Path], None]] = {
        ".png": lambda p: images.write_png(p, reading.pixels),
        ".depth.png": lambda p: images.write_depth(p, reading.depths),
        ".ids.png": lambda p: images.write_png(p, reading.actor_ids.astype(np.uint16)),
        ".coverage.png": lambda p: images.write_png(
            p, (255 * coverage().of_frame(reading, simulator.boxes(frame.time)) + 0.5).astype("u1")
        ),
        ".ply": lambda p: clouds.write_ply(p, reading, drive.origin, drive.epoch + frame.time),
        ".pcd": lambda p: clouds.write_pcd(p, reading),
        ".bin": lambda p: clouds.write_bin(p, reading, simulator.rig.mounts[frame.sensor]),
        ".label": lambda p: clouds.write_labels(p, reading, labels()),
        ".json": lambda p: write_json(p, annotations.world_boxes(simulator, frame)),
        ".labels.json": lambda p: write_json(
            p, annotations.sensor_labels(simulator, frame, labels())
        ),
    }
    for ending, path in paths.items():
        writers[ending](path)
