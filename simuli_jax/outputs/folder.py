"""A folder of simulated frames. Writing it again does only what is missing."""

import collections
import contextlib
import functools
import hashlib
import importlib
from collections.abc import Callable, Collection, Generator, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import jax
from jax.experimental import multihost_utils

from simuli_jax.errors import SimuliError, needing_extra
from simuli_jax.logs.log import Frame
from simuli_jax.outputs import annotations, contents, frame_files, kitti
from simuli_jax.outputs.rig_video import VideoStyle, frame_rate, rig_video
from simuli_jax.runs.run import Run
from simuli_jax.sensors.cameras import Camera
from simuli_jax.simulation.coverage import Coverage
from simuli_jax.simulation.replay import over_devices, replay
from simuli_jax.simulation.schedule import followers, has_recorded_rig
from simuli_jax.simulation.simulator import Simulator, simulator_of

FORMATS = (*frame_files.FORMATS, "kitti", "mp4", "rig_video", "mcap", "autoware")
_EXTRAS = {"mp4": ("video", "video"), "rig_video": ("video", "video"), "mcap": ("ros", "bag")}
_EXTRAS["autoware"] = _EXTRAS["mcap"]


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
) -> Generator[bool]:
    """Says, frame by frame, whether this process had to render it."""
    style, is_first = style or VideoStyle(), jax.process_index() == 0
    # What holds many frames is named for their split, so each split has its own.
    held_out = {frame.held_out for frame in frames}
    is_all = held_out >= {frame.held_out for frame in run.drive.frames}
    split = "all" if is_all else "test" if True in held_out else "train"
    shots = [f for f in frames if isinstance(simulator.rig.sensors[f.sensor], Camera)]
    files = {f: frame_files.files_of(folder, simulator, f.sensor, f.name, formats) for f in frames}
    following = followers(simulator, frames)
    samples, lists = _kitti_files(
        folder / f"{split}_kitti", simulator, shots * ("kitti" in formats)
    )
    streams = _streams(folder, split, simulator, frames, formats, style)
    coco = folder / f"{split}_coco.json"

    def key(frame: Frame, ending: str) -> str:
        if ending in frame_files.FLOW_ENDINGS:
            return _key([frame, following[frame]])
        is_label = ending in (*frame_files.LABEL_ENDINGS, "label_2", "calib", "velodyne")
        return _key([frame], annotations.LABELS_VERSION if is_label else None)

    wanted = {
        p: key(f, e) for table in (files, samples) for f in table for e, p in table[f].items()
    }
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
                frame_files.write(missing, local, frame, reading, following[frame], coverage)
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
        annotations.write_coco(coco, [(files[f][".png"], files[f][".labels.json"]) for f in shots])
    if is_first:
        kitti.write_lists(lists)


def _key(frames: Sequence[Frame], extras: object = None) -> str:
    moments = [(frame.sensor, round(frame.time, 5)) for frame in frames]
    return hashlib.sha256(repr((moments, extras)).encode()).hexdigest()[:8]


def _kitti_files(
    folder: Path, simulator: Simulator, shots: Sequence[Frame]
) -> tuple[dict[Frame, dict[str, Path]], dict[Path, range]]:
    """Each image's files; and each camera's lists of numbers."""
    samples, counts = {}, collections.Counter[Path]()
    for frame in shots:
        root = contents.place_of(folder, simulator, frame.sensor)
        samples[frame] = kitti.files_of(root, simulator, counts[root])
        counts[root] += 1
    return samples, {p: n for pair in counts.items() for p, n in kitti.lists_of(*pair).items()}


def _streams(
    folder: Path,
    split: str,
    simulator: Simulator,
    frames: Sequence[Frame],
    formats: Collection[str],
    style: VideoStyle,
) -> list[_Stream]:
    streams = []
    for name, bag in (("mcap", f"{split}_bag"), ("autoware", f"{split}_autoware_bag")):
        if name in formats:
            paths = [folder / bag / own for own in ("metadata.yaml", f"{bag}.mcap")]
            to_bag = functools.partial(_bag, paths[0], simulator, name == "autoware")
            streams.append(_Stream(paths, frames, to_bag))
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
def _bag(
    index: Path, simulator: Simulator, autoware: bool
) -> Iterator[Callable[[Frame, Any], None]]:
    from simuli_jax.outputs.bag import bag

    with bag(index, simulator, autoware) as opened:
        yield opened.add


@contextlib.contextmanager
def _video(
    path: Path, camera: Camera, frames: Sequence[Frame]
) -> Iterator[Callable[[Frame, Any], None]]:
    from simuli_jax.outputs.video import video

    with video(path, camera.shape, frame_rate(frames)) as add:
        yield lambda _, reading: add(reading.pixels)
