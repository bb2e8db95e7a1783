"""Reads a plain folder with a manifest. docs/data.md describes it."""

import functools
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from simuli_jax.io.files import listed
from simuli_jax.io.yaml_json import Fields, read_document
from simuli_jax.logs import cloud_files, corrections, images, pose_files
from simuli_jax.logs.formats import MANIFESTS
from simuli_jax.logs.log import ReadOptions
from simuli_jax.logs.recording import (
    CameraStream,
    Capture,
    LidarStream,
    Recording,
    missing_note,
)
from simuli_jax.sensors import rigs

FORMAT_VERSION = 1


def read(path: Path, options: ReadOptions) -> Recording:
    manifest = (
        next(p for name in MANIFESTS if (p := path / name).exists()) if path.is_dir() else path
    )
    f = read_document(manifest)
    f.require_version(FORMAT_VERSION)
    f.allow("version", "trajectory", "cameras", "lidars", "boxes", "masks")
    notes: list[str] = []
    cameras, lidars = rigs.sensor_parts(f)
    return Recording(
        manifest,
        pose_files.read_trajectory(f.file("trajectory")) if "trajectory" in f else None,
        {name: _camera(name, part, notes) for name, part in cameras.items()},
        {name: _lidar(name, part, notes) for name, part in lidars.items()},
        pose_files.read_boxes(f.file("boxes")) if "boxes" in f else (),
        boxes_are_swept=False,
        notes=notes,
        masks=f.file("masks") if "masks" in f else None,
    )


def _timed_files(
    name: str, f: Fields, endings: tuple[str, ...], notes: list[str]
) -> Iterator[tuple[int, str, float, Path]]:
    folder = f.file("files") if "files" in f else f.path.parent / name
    files = listed(folder, endings)
    if not files:
        f.fail(f"has no {' or '.join(endings)} files in {folder}")
    indices = list(range(len(files)))
    if "times" in f:
        times = pose_files.read_times(f.file("times"))
        if len(times) != len(files):
            indices = [int(file.stem) if file.stem.isdecimal() else len(times) for file in files]
            if max(indices) >= len(times):
                f.fail(f"has {len(files)} files and {len(times)} times")
            present = [Capture(i, "", 0, "", int) for i in indices]
            notes += missing_note(folder, "frames", present, len(times))
        times = times[indices]
    else:
        stems = [file.stem for file in files]
        are_numbers = all(stem.replace(".", "", 1).isdecimal() for stem in stems)
        if not are_numbers or not ("." in stems[0] or float(stems[0]) > 1e8):
            f.fail("needs `times`, or files that are named by their time")
        times, indices = pose_files.in_seconds(np.array(stems, float)), list(range(len(files)))
        files, times = [files[i] for i in np.argsort(times)], np.sort(times)
    for index, file, time in zip(indices, files, times, strict=True):
        yield index, file.stem, time, file


def _camera(name: str, f: Fields, notes: list[str]) -> CameraStream:
    f.allow(*corrections.CAMERA_KEYS, "files", "times")
    captures = [images.image_file(*row) for row in _timed_files(name, f, images.ENDINGS, notes)]
    stream = CameraStream(rigs.camera_of(f), rigs.pose_of(f.part("mount"), True), captures)
    return corrections.camera_with(stream, f)


def _lidar(name: str, f: Fields, notes: list[str]) -> LidarStream:
    f.allow(*corrections.LIDAR_KEYS, "files", "times")
    captures = [
        Capture(i, stem, time, str(file), functools.partial(cloud_files.read_cloud, file, time))
        for i, stem, time, file in _timed_files(name, f, cloud_files.ENDINGS, notes)
    ]
    mount = rigs.pose_of(f.part("mount"))
    stream = LidarStream(mount, captures, intensity_scale=None, stamp_is_guessed=True)
    return corrections.lidar_with(stream, f)
