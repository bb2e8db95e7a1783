"""Recorded frames beside simulated ones."""

from pathlib import Path
from typing import Any

import numpy as np
import PIL.Image

from simuli_jax.logs.log import Frame, Image, Log
from simuli_jax.outputs import pictures
from simuli_jax.outputs.images import write_png
from simuli_jax.sensors.cameras import Camera
from simuli_jax.simulation.readings import CameraFrame, as_sweep
from simuli_jax.simulation.replay import replay
from simuli_jax.simulation.simulator import Simulator, reduced

_FULL_COLOUR_ERROR, _FULL_RANGE_ERROR = 0.25, 0.5
_PREVIEW_PIXELS = 640 * 480


def compare(simulator: Simulator, log: Log, frame: Frame) -> tuple[Any, Any, float]:
    """Two images, at the simulated size, or two sweeps; and the seconds that simulating took."""
    is_image = frame.sensor in log.drive.cameras
    recorded: Any = log.read_image(frame) if is_image else log.read_sweep(frame)
    reading, seconds = replay(simulator, frame, None if is_image else recorded.rays)
    if isinstance(reading, CameraFrame):
        recorded = _shrunk(
            recorded, log.drive.cameras[frame.sensor], simulator.rig.sensors[frame.sensor]
        )
        return recorded, Image(reading.pixels, recorded.valid), seconds
    return recorded, as_sweep(reading), seconds


def _shrunk(image: Image, camera: Camera, smaller: Any) -> Image:
    """As `smaller` sees it, which is the camera itself or the camera downscaled further."""
    if smaller.shape == camera.shape:
        return image
    size, ratio = smaller.shape[::-1], smaller.downscale / camera.downscale
    right, bottom = np.minimum(np.multiply(size, ratio), camera.shape[::-1])
    box = (0, 0, right, bottom)
    colours, valid = (
        np.asarray(PIL.Image.fromarray(a).resize(size, PIL.Image.Resampling.BOX, box))
        for a in (image.colours, image.valid * np.uint8(255))
    )
    return Image(colours, valid == 255)


def drawn(recorded: Any, simulated: Any) -> list[list[tuple[str, pictures.Picture]]]:
    """Rows of captioned pictures: recorded, simulated and, where there is one, the error."""
    if isinstance(recorded, Image):
        error = np.abs(recorded.colours / 255 - simulated.colours / 255).mean(-1)
        shown = pictures.ramp(error / _FULL_COLOUR_ERROR) * recorded.valid[..., None]
        rows = [[recorded.colours, simulated.colours, shown]]
        full = f"{_FULL_COLOUR_ERROR:g}"
    else:
        rows = [[pictures.from_above(sweep) for sweep in (recorded, simulated)]]
        full = f"{_FULL_RANGE_ERROR:g} m"
        if len(recorded.ranges) > 1:
            error = pictures.ramp(np.abs(recorded.ranges - simulated.ranges) / _FULL_RANGE_ERROR)
            shown = (error * (recorded.returned | simulated.returned)[..., None]).repeat(4, axis=0)
            rows.insert(0, [pictures.range_image(recorded), pictures.range_image(simulated), shown])
    captions = ("recorded", "simulated", f"error, red at {full}")
    return [list(zip(captions, row, strict=False)) for row in rows]


def write_preview(path: Path, simulator: Simulator, log: Log) -> None:
    """One frame of each sensor, held out if there is such a one."""
    rows, simulator = [], reduced(simulator, _PREVIEW_PIXELS)
    for sensor in simulator.rig.sensors:
        frames = log.drive.select([sensor], "test") or log.drive.select([sensor])
        frame = frames[len(frames) // 2]
        title = f"{sensor}/{frame.name}" + " (held out)" * frame.held_out
        for row in drawn(*compare(simulator, log, frame)[:2]):
            rows.append([(f"{title}: {caption}", picture) for caption, picture in row[:2]])
    write_png(path, pictures.sheet(rows))
