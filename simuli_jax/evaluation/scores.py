"""A run's figures over a split: the mean of each frame's."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np

from simuli_jax.errors import SimuliError
from simuli_jax.evaluation.metrics import image_metrics, sweep_metrics
from simuli_jax.logs.log import Frame, Log
from simuli_jax.rendering.replay import Replay, over_devices
from simuli_jax.scene.scene import Scene

# Each figure's title and unit.
FIGURES = {
    "psnr": ("PSNR", "dB"),
    "ssim": ("SSIM", "1"),
    "range_median": ("Median range error", "m"),
    "range_median_squared": ("Median squared range error", "m^2"),
    "range_within_10cm": ("Returns within 10 cm", "1"),
    "range_relative_l2": ("Mean relative L2 of range", "1"),
    "intensity_rmse": ("Intensity RMSE", "1"),
    "drop_accuracy": ("Ray drop accuracy", "1"),
    "chamfer": ("Chamfer distance", "m"),
    "chamfer_squared": ("Chamfer distance, squared", "m^2"),
    "camera_speed": ("Camera speed", "MP/s"),
    "lidar_speed": ("LiDAR speed", "MR/s"),
}


@dataclasses.dataclass(frozen=True)
class Score:
    frame: Frame
    figures: dict[str, float]


def score_frames(scene: Scene, log: Log, split: str = "test") -> list[Score]:
    drive = log.drive
    frames = drive.select([*drive.cameras, *drive.lidars], split)
    if not frames:
        raise SimuliError(f"the run has no {split} frames; try --split=all")

    def score(replay: Replay, frame: Frame) -> Score:
        if frame.sensor in drive.cameras:
            image = replay.image(frame)
            figures = image_metrics(log.read_image(frame), image)
            speed = {"camera_speed": image.valid.size / replay.seconds / 1e6}
        else:
            recorded = log.read_sweep(frame)
            figures = sweep_metrics(recorded, replay.sweep(frame, recorded.rays), frame.motion)
            speed = {"lidar_speed": recorded.valid.size / replay.seconds / 1e6}
        return Score(frame, {name: float(value) for name, value in (figures | speed).items()})

    return list(over_devices(scene, drive, frames, score))


def summary(scores: Sequence[Score]) -> dict[str, dict[str, Any]]:
    """The value is None where no frame gave one."""
    table = {}
    for name, (_, unit) in FIGURES.items():
        values = [score.figures[name] for score in scores if name in score.figures]
        # A speed takes the median, as each sensor's first frame also compiles.
        average = np.median if name.endswith("_speed") else np.mean
        table[name] = {"value": float(average(values)) if values else None, "unit": unit}
    return table


def shown(figure: dict[str, Any]) -> str:
    if figure["value"] is None:
        return "not computed"
    return f"{figure['value']:.4g}" + ("" if figure["unit"] == "1" else f" {figure['unit']}")
