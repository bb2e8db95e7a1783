"""Cost and quality by length of drive: python -m experiments.long_drive DIR [FRAMES...]."""

import multiprocessing
import resource
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np

from experiments import common
from experiments.street import with_frames
from simuli_jax.building import train_on
from simuli_jax.logs import synthetic
from simuli_jax.sensors.lidars import Lidar
from simuli_jax.sensors.rigs import Rig
from simuli_jax.training.config import Config
from simuli_jax.training.replicas import Replicas

CONFIG = Config(
    typical_steps=500,
    typical_gaussians=60_000,
    max_pixels=15_000,
    lidar_share=0.4,
    sweep_every=3,
    harmonics_degree=0,
    sky_size=128,
    grid_size=4,
)
LIDAR = Lidar.spinning(np.radians(np.linspace(12, -22, 32)), 360)
RIG = Rig({"front": synthetic.CAMERA, "lidar": LIDAR}, synthetic.MOUNTS)
SCORED_FRAMES = 150


def measured(folder: Path, frames: int) -> list[Any]:
    common.prepare()
    laps, step, start = [], Replicas.step, time.monotonic()

    def timed(*arguments: Any) -> Any:
        before = time.monotonic()
        result = step(*arguments)
        laps.append((before - start, time.monotonic() - before))
        return result

    Replicas.step = timed  # type: ignore[assignment, method-assign]
    log = synthetic.read(CONFIG.read_options, frames, rig=RIG)
    run = train_on(log, synthetic.NAME, folder / str(frames), CONFIG)
    minutes, scene = (time.monotonic() - start) / 60, run.scene()
    streams = [log.drive.select([sensor], "test") for sensor in RIG.sensors]
    scored = [f for stream in streams for f in stream[:: -(-len(stream) // SCORED_FRAMES)]]
    figures = common.figures(scene, with_frames(log, scored))
    memory = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    timings = [laps[0][0], 1e3 * float(np.median([lap for _, lap in laps])), minutes, memory]
    return [frames, len(run.stretches), *timings, figures["psnr"], 100 * figures["range_median"]]


def main(folder: Path, lengths: list[int]) -> None:
    """Each in a process of its own, for its peak memory."""
    spawning = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(1, spawning, max_tasks_per_child=1) as pool:
        rows = list(pool.map(measured, [folder] * len(lengths), lengths))
    header = ["Frames", "Stretches", "To the first step, s", "A step, ms", "In all, minutes"]
    print(common.table([*header, "Peak memory, GB", "PSNR", "Range, cm"], rows))


if __name__ == "__main__":
    main(Path(sys.argv[1]), [*map(int, sys.argv[2:])] or [150, 1500])
