"""What a step sends and waits for, by the number of devices: python -m experiments.gpu_traffic RUN.

Batches are the run's log at its full size, on CPU devices. The rows that are seen, and the search
for anchors, are those of the run's own scene.
"""

import dataclasses
import functools
import sys
import time
from typing import Any

import jax
import numpy as np

from experiments import common
from simuli_jax.building import log_of
from simuli_jax.runs.run import Run, open_run
from simuli_jax.survey.reading import read_log
from simuli_jax.training import exchange, step
from simuli_jax.training.batches import TrainingData
from simuli_jax.training.config import Config
from simuli_jax.training.events import anchoring
from simuli_jax.training.plan import Plan
from simuli_jax.training.replicas import Replicas
from simuli_jax.training.state import Anchors

DEVICES, STEPS = (1, 8), 12


def feeding(data: TrainingData, count: int) -> list[float]:
    """Megabytes for each device, those of them that the step before sent too, and milliseconds."""
    replicas, sent, repeated, seconds = (
        Replicas(Plan(Config(), (), 1), jax.devices()[:count]),
        [],
        [],
        [],
    )
    earlier: list[Any] = []
    for number in range(STEPS):
        draw = functools.partial(data.batch, number, devices=count)
        for _ in ("decoded", "cached"):
            start = time.perf_counter()
            batches = [*map(draw, range(count))]
            jax.block_until_ready(replicas.send(batches, data.is_constant))
        seconds.append(time.perf_counter() - start)
        arrays = [array for array in jax.tree.leaves(batches[0]) if not data.is_constant(array)]
        sent.append(sum(array.nbytes for array in arrays))
        repeated.append(sum(a.nbytes for a in arrays if any(np.array_equal(a, b) for b in earlier)))
        earlier = arrays
    return [np.median(sent) / 1e6, np.median(repeated) / 1e6, 1e3 * np.median(seconds)]


def exchanged(run: Run, count: int) -> list[float]:
    """The mean shares of the camera's and the LiDAR's rows that are seen, then that are sent."""
    config, scene = (
        dataclasses.replace(Config(**run.settings), sweep_every=1),
        run.scene().stretch(0),
    )
    data = TrainingData(log_of(run), config)
    errors = jax.jit(lambda scene, batch: step._gradients(scene, batch, config)[0][2])
    shares = []
    for number in range(STEPS):
        each = [errors(scene, data.batch(number, device, count)) for device in range(count)]
        shares.append([np.any([e[k] > 0 for e in each], 0).mean() for k in ("camera", "lidar")])
    sizes = np.array([*exchange.SHARES, 1.0])
    return [*np.mean(shares, 0), *sizes[np.searchsorted(sizes, shares)].mean(0)]


def searches_agree(run: Run) -> str:
    scene = jax.device_put(run.scene())
    camera, lidar = scene.camera_gaussians, scene.lidar_gaussians

    def distances(on_device: bool) -> np.ndarray:
        none, stale = Anchors.none(camera.capacity, 50), np.ones(camera.capacity, bool)
        found = anchoring.search(camera, lidar, none, stale, on_device)
        targets = jax.jit(anchoring.nearest)(camera, lidar, found).targets
        return np.linalg.norm(targets - camera.means, axis=-1)

    exact, near = distances(False), distances(True)
    share = np.mean(near[np.isfinite(exact)] <= exact[np.isfinite(exact)] + 1e-6)
    return f"The search on the device finds the nearest anchor for {share:.2%} of the rows"


def main(folder: str) -> None:
    jax.config.update("jax_platforms", "cpu")
    jax.config.update("jax_num_cpu_devices", max(DEVICES))
    common.prepare()
    run = open_run(folder)
    options = dataclasses.replace(Config(**run.settings), max_pixels=0).read_options
    data = TrainingData(read_log(run.data, options, run.settled()), Config())
    rows = [[count, *feeding(data, count), *exchanged(run, count)] for count in DEVICES]
    header = ["Devices", "Uploaded to each, MB", "Of that, unchanged", "Host, ms"]
    header += ["Camera rows seen", "LiDAR rows seen", "Camera rows sent", "LiDAR rows sent"]
    print(common.table(header, rows), searches_agree(run), sep="\n")


if __name__ == "__main__":
    main(sys.argv[1])
