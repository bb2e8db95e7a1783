"""Scores a run's held-out frames, with its images at the size that they were recorded.

    python -m experiments.held_out RUN ['{"CAMERA": ROWS OF THE OWN VEHICLE, ...}']

A smaller render is enlarged first, so figures compare between runs of any image size. Nothing that
the survey guessed decides which pixels count.
"""

import dataclasses
import json
import sys
from collections.abc import Iterator, Mapping
from pathlib import Path

import numpy as np
import PIL.Image
from jaxtyping import UInt8

from experiments import common
from simuli_jax.building import log_of
from simuli_jax.evaluation.comparison import compare
from simuli_jax.evaluation.metrics import image_metrics, sweep_metrics
from simuli_jax.logs import images
from simuli_jax.logs.formats import read_recording
from simuli_jax.logs.log import Image
from simuli_jax.logs.recording import CameraStream, Capture
from simuli_jax.runs.run import Run, open_run
from simuli_jax.simulation.replay import replay
from simuli_jax.simulation.simulator import Simulator, load
from simuli_jax.training.config import Config


def figures(folder: Path, vehicle_rows: Mapping[str, int]) -> dict[str, float]:
    """The mean of each frame's."""
    common.prepare()
    run, simulator = open_run(folder), load(folder)
    rows = [*_images(run, simulator, vehicle_rows), *_sweeps(run, simulator)]
    names = {name for row in rows for name in row}
    return {name: float(np.mean([row[name] for row in rows if name in row])) for name in names}


def image_figures(recorded: Image, pixels: UInt8[np.ndarray, "_ _ 3"]) -> dict[str, float]:
    """`recorded` is valid on the street. What a render's whole squares leave over is cut off."""
    factor = recorded.valid.shape[1] // pixels.shape[1]
    height, width = factor * pixels.shape[0], factor * pixels.shape[1]
    real, street = recorded.colours[:height, :width], recorded.valid[:height, :width]
    fake = np.asarray(
        PIL.Image.fromarray(pixels).resize((width, height), PIL.Image.Resampling.BICUBIC)
    )
    squares = np.square(real.astype(np.float32) - fake).mean(dtype=float) / 255**2
    whole = {"whole_psnr": -10 * np.log10(max(squares, 1e-10))}
    return image_metrics(Image(real, street), Image(fake, street)) | whole


def _images(
    run: Run, simulator: Simulator, vehicle_rows: Mapping[str, int]
) -> Iterator[dict[str, float]]:
    recording = read_recording(Path(run.data), Config(**run.settings).read_options)
    for name in run.drive.cameras:
        stream = recording.cameras[name]
        captures = {capture.name: capture for capture in stream.captures}
        for frame in run.drive.select([name], "test"):
            recorded = _recorded(stream, captures[frame.name], vehicle_rows.get(name, 0))
            yield image_figures(recorded, replay(simulator, frame)[0].pixels)  # type: ignore[union-attr]


def _recorded(stream: CameraStream, capture: Capture, vehicle_rows: int) -> Image:
    image = images.read_image(capture, stream.camera, stream.bits)
    street = image.valid & (True if stream.shown is None else stream.shown)
    street[len(street) - vehicle_rows :] = False
    return dataclasses.replace(image, valid=street)


def _sweeps(run: Run, simulator: Simulator) -> Iterator[dict[str, float]]:
    log = log_of(run)
    for frame in log.drive.select(log.drive.lidars, "test"):
        recorded, simulated, _ = compare(simulator, log, frame)
        yield sweep_metrics(recorded, simulated, frame.motion)


if __name__ == "__main__":
    if len(sys.argv) not in (2, 3):
        sys.exit(__doc__)
    print(json.dumps(figures(Path(sys.argv[1]), json.loads(([*sys.argv, "{}"])[2]))))
