"""Cost and quality by length of drive, and where two stretches meet.

python -m experiments.long_drive DIR [FRAMES...]
python -m experiments.long_drive DIR --join
"""

import dataclasses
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
from simuli_jax.evaluation.comparison import compare
from simuli_jax.evaluation.metrics import image_metrics
from simuli_jax.logs import synthetic
from simuli_jax.sensors.lidars import Lidar
from simuli_jax.sensors.rigs import Rig
from simuli_jax.simulation.simulator import Simulator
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


def at_the_join(folder: Path) -> str:
    """By the second, as some of the street is harder. The reference is the drive in one piece."""
    common.prepare()
    log = synthetic.read(CONFIG.read_options, 300, 10.0, RIG)
    config, frames = (
        dataclasses.replace(CONFIG, sweep_every=20),
        log.drive.select(["front"], "test"),
    )
    split, whole = (
        train_on(log, synthetic.NAME, folder / name, dataclasses.replace(config, stretch_seconds=s))
        for name, s in (("split", 15.0), ("whole", 0.0))
    )
    seconds, scores = np.array([int(frame.time) for frame in frames]), []
    for run in (split, whole):
        simulator = Simulator.of(run.scene(), log.drive)
        own = [image_metrics(*compare(simulator, log, frame)[:2])["psnr"] for frame in frames]
        scores.append(np.bincount(seconds, own) / np.bincount(seconds))
    near = range(int(split.stretches[1].first), int(split.stretches[0].last) + 3)
    rows = [[f"Second {second}", *(own[second] for own in scores)] for second in near]
    return common.table(["PSNR", "Two stretches", "One"], [*rows, ["All", *np.mean(scores, 1)]])


def main(folder: Path, lengths: list[int]) -> None:
    """Each in a process of its own, for its peak memory."""
    spawning = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(1, spawning, max_tasks_per_child=1) as pool:
        rows = list(pool.map(measured, [folder] * len(lengths), lengths))
    header = ["Frames", "Stretches", "To the first step, s", "A step, ms", "In all, minutes"]
    print(common.table([*header, "Peak memory, GB", "PSNR", "Range, cm"], rows))


if __name__ == "__main__":
    if sys.argv[2:] == ["--join"]:
        print(at_the_join(Path(sys.argv[1])))
    else:
        main(Path(sys.argv[1]), [*map(int, sys.argv[2:])] or [150, 1500])
