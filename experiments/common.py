"""Timing, tables and a description of the machine."""

import os
import platform
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np

from simuli_jax.commands.memory import keep_freed_memory
from simuli_jax.evaluation import scores
from simuli_jax.io.prefetch import serial_blas
from simuli_jax.logs.log import Log
from simuli_jax.rendering import backend
from simuli_jax.rendering.caches import cache_compilations
from simuli_jax.scene.scene import Scene
from simuli_jax.simulation.simulator import Simulator


def prepare() -> None:
    """As the commands do."""
    keep_freed_memory()
    serial_blas()
    cache_compilations()


def hardware() -> str:
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    name = next((s.split(": ")[1] for s in lines if s.startswith("model name")), platform.machine())
    return f"{name}, {os.cpu_count()} cores, {backend.describe()}, JAX {jax.__version__}"


def race(runners: Mapping[str, Callable[[int], Any]], laps: int, warm: int = 1) -> dict[str, float]:
    """Median seconds. The runners take turns, and each is told the lap, for a new pose."""
    seconds: dict[str, list[float]] = {name: [] for name in runners}
    for lap in range(warm + laps):
        for name, run in runners.items():
            start = time.perf_counter()
            jax.block_until_ready(run(lap))
            seconds[name].append(time.perf_counter() - start)
    return {name: float(np.median(times[warm:])) for name, times in seconds.items()}


def table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> str:
    """In Markdown."""
    cells = (
        [f"{c:.4g}" if isinstance(c, float) else "" if c is None else str(c) for c in row]
        for row in rows
    )
    return "\n".join(f"| {' | '.join(row)} |" for row in [header, ["---"] * len(header), *cells])


def figures(scene: Scene, log: Log, split: str = "test") -> dict[str, Any]:
    summary = scores.summary(scores.score_frames(Simulator.of(scene, log.drive), log, split))
    return {name: figure["value"] for name, figure in summary.items()}
