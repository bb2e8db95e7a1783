"""The whole rig in one picture after another: every camera, and the LiDARs from above."""

import contextlib
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import PIL.Image
from jaxtyping import Float

from simuli_jax.geometry.boxes import edge_points
from simuli_jax.logs.log import Frame, Log
from simuli_jax.outputs import pictures
from simuli_jax.outputs.overlays import Outline, with_dots, with_outlines
from simuli_jax.sensors.cameras import Camera
from simuli_jax.simulation.labels import labels_of, outline
from simuli_jax.simulation.objects import objects_at
from simuli_jax.simulation.readings import CameraFrame, as_sweep
from simuli_jax.simulation.replay import replay
from simuli_jax.simulation.simulator import Simulator, reduced

_WIDTH, _ABOVE_HEIGHT, _PIXELS_A_METRE = 640, 360, 8.0
_COLOURS = {True: "magenta", False: "cyan"}  # by whether the object moves
_NAMED_PIXELS = 150  # smaller objects get no caption


class VideoStyle(NamedTuple):
    boxes: bool = True
    recording: Log | None = None  # to show under each simulated picture


def frame_rate(frames: Sequence[Frame]) -> float:
    """That of the fastest sensor."""
    names = {frame.sensor for frame in frames}
    steps = (np.diff([f.time for f in frames if f.sensor == name]) for name in names)
    return max((1 / float(np.median(own)) for own in steps if len(own)), default=10.0)


@contextlib.contextmanager
def rig_video(
    path: Path, simulator: Simulator, frames: Sequence[Frame], style: VideoStyle
) -> Iterator[Callable[[Frame, Any], None]]:
    """Gives a function that takes the frames in order. A slow sensor's picture is held.

    A camera's frame needs no reading.
    """
    from simuli_jax.outputs.video import video

    simulator = reduced(simulator, _WIDTH**2)
    rig, used = simulator.rig, {frame.sensor for frame in frames}
    cameras = {n: s for n, s in rig.sensors.items() if isinstance(s, Camera) and n in used}
    ahead = {name: rig.mounts[name].rotate(np.array([0, 0, 1.0])) for name in cameras}
    # Those that look ahead come first, and each group from left to right.
    order = sorted(cameras, key=lambda n: (ahead[n][0] < 0.2, -ahead[n][1]))
    shapes = {name: cameras[name].shape for name in order}
    shapes |= {n: (_ABOVE_HEIGHT, _WIDTH) for n in rig.sensors if n in used - {*cameras}}
    kinds = ["", " (recorded)"] if style.recording else [""]
    tiles = {n + kind: np.zeros((*s, 3), np.uint8) for n, s in shapes.items() for kind in kinds}
    names, fresh = [*shapes], set[str]()
    columns = 3 if len(names) in (3, 5, 6) else 4 if len(names) > 4 else 2
    rows = [names[i : i + columns] for i in range(0, len(names), columns)]

    def sheet() -> pictures.Picture:
        return pictures.sheet([[(n + k, tiles[n + k]) for n in r] for r in rows for k in kinds])

    with video(path, sheet().shape[:2], frame_rate(frames)) as write:

        def add(frame: Frame, reading: Any) -> None:
            if frame.sensor in fresh:
                write(sheet())
                fresh.clear()
            fresh.add(frame.sensor)
            shape = shapes[frame.sensor]
            if frame.sensor in cameras and (reading is None or reading.ranges.shape != shape):
                reading = replay(simulator, frame)[0]
            tiles[frame.sensor] = _simulated(simulator, frame, reading, style.boxes)
            if style.recording and frame.sensor in style.recording.drive.mounts:
                tiles[frame.sensor + kinds[1]] = _recorded(style.recording, frame, reading)

        yield add
        write(sheet())


def _simulated(simulator: Simulator, frame: Frame, reading: Any, boxes: bool) -> pictures.Picture:
    sensor, objects = simulator.rig.sensors[frame.sensor], objects_at(simulator, frame.time)
    outlines = []
    if isinstance(sensor, Camera):
        labels = labels_of(simulator, frame, reading) if boxes else None
        for label in labels.objects if labels else ():
            if labels and label.hits and label.id in objects.ids:
                body = objects.motion(objects.ids.tolist().index(label.id))
                edges = outline(sensor, labels.motion, body, label.size)
                name = label.name * (label.is_moving and label.hits > _NAMED_PIXELS)
                outlines.append(Outline(edges, name, _COLOURS[label.is_moving]))
        return with_outlines(reading.pixels, outlines)
    vehicle_from_world = simulator.path.at(np.float64(frame.time)).inverse()
    for i, size in enumerate(objects.sizes) if boxes else ():
        edges = (vehicle_from_world @ objects.motions.world_from_local[i]).apply(
            edge_points(size, 2)
        )
        outlines.append(Outline(_seen_from_above(edges), "", _COLOURS[bool(objects.moving[i])]))
    points = vehicle_from_world.apply(as_sweep(reading).points(frame.motion))
    return with_outlines(_from_above(points), outlines)


def _recorded(log: Log, frame: Frame, reading: Any) -> pictures.Picture:
    nearest = min(log.drive.select([frame.sensor]), key=lambda f: abs(f.time - frame.time))
    if isinstance(reading, CameraFrame):
        image = PIL.Image.fromarray(log.read_image(nearest).colours)
        return np.asarray(image.resize(reading.ranges.shape[::-1]))
    vehicle_from_world = log.drive.vehicle.at(np.float64(nearest.time)).inverse()
    return _from_above(vehicle_from_world.apply(log.read_sweep(nearest).points(nearest.motion)))


def _seen_from_above(points: Float[np.ndarray, "*n 3"]) -> Float[np.ndarray, "*n 2"]:
    """The vehicle is in the middle, and faces right."""
    return np.array([_WIDTH, _ABOVE_HEIGHT]) / 2 + points[..., :2] * [1, -1] * _PIXELS_A_METRE


def _from_above(points: Float[np.ndarray, "n 3"]) -> pictures.Picture:
    points = points[np.argsort(points[:, 2])]
    low = points[len(points) // 10, 2] if len(points) else 0
    black = np.zeros((_ABOVE_HEIGHT, _WIDTH, 3), np.uint8)
    return with_dots(black, _seen_from_above(points), pictures.ramp((points[:, 2] - low + 1) / 5))
