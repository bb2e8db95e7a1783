"""The back end at a real size: against other kernels, its speed, its tilings, and training."""

import dataclasses
import functools
import time
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from simuli_jax.checks.timing_scene import SENSORS, street_gaussians, view_from
from simuli_jax.logs import synthetic
from simuli_jax.logs.log import Image, ReadOptions
from simuli_jax.rendering import backend
from simuli_jax.rendering.composite import composite
from simuli_jax.runs.stretches import Stretch
from simuli_jax.scene.gaussians import Gaussians
from simuli_jax.scene.pair import Pair
from simuli_jax.sensors.cameras import Camera
from simuli_jax.sensors.lenses import Pinhole
from simuli_jax.sensors.lidars import Lidar
from simuli_jax.sensors.rigs import Rig
from simuli_jax.sensors.tiling import LidarTiles
from simuli_jax.training.batches import TrainingData
from simuli_jax.training.config import Config
from simuli_jax.training.events import densification
from simuli_jax.training.plan import Plan, planned
from simuli_jax.training.replicas import Replicas
from simuli_jax.training.start import states
from simuli_jax.training.state import TrainState

# Of an array's mean size, for its mean error. Two kernels differ on rays that sit on a cut-off.
TOLERANCE = 2e-3
_TILINGS = [(8, 512), (16, 256), (16, 128), (16, 64), (32, 64), (8, 32), (16, 32), (32, 32)]
_LAPS = 7
_STEPS = 12  # past the first relocation


@dataclasses.dataclass(frozen=True)
class Size:
    """Scales are those of `street_gaussians`."""

    camera_scale: float
    lidar_scale: float
    width: int
    columns: int
    config: Config

    @functools.cached_property
    def sensors(self) -> dict[str, Camera | Lidar]:
        width, height = self.width, self.width * 9 // 16
        focal = height / 2 / np.tan(np.radians(30))
        lens = Pinhole(focal, focal, (width - 1) / 2, (height - 1) / 2)
        lidar = Lidar.spinning(np.radians(np.linspace(15, -25, 64)), self.columns)
        return {"camera": Camera(lens, width, height, 0.03), "lidar": lidar}

    @functools.cached_property
    def gaussians(self) -> dict[str, Gaussians]:
        scales = {"camera": self.camera_scale, "lidar": self.lidar_scale}
        degree = self.config.harmonics_degree
        return {name: street_gaussians(scale).with_degree(degree) for name, scale in scales.items()}

    def inputs(self, name: str, *tiles: LidarTiles) -> tuple[Any, ...]:
        sensor: Any = self.sensors[name]
        scan = sensor.scan(*tiles)
        return self.gaussians[name], view_from(SENSORS[name][1], 0.0), scan


SIZES = {
    "small": Size(1, 1, 960, 1800, Config(harmonics_degree=0, sky_size=512, grid_size=8)),
    "paper": Size(15, 5, 1920, 1800, Config()),
}


@jax.jit
def _forward(*inputs: Any) -> jax.Array:
    return composite(*inputs).features


@jax.jit
def _with_gradients(rows: Gaussians, *rest: Any) -> tuple[jax.Array, Gaussians]:
    features, pull_back = jax.vjp(
        lambda learned: _forward(learned.replace(bodies=rows.bodies), *rest),
        rows.replace(bodies=None),
    )
    return features, pull_back(jnp.cos(5 * features))[0]


def comparisons(size: Size) -> Iterator[tuple[str, float]]:
    """The reference is too slow at this size, so the portable CPU kernels stand in for it."""
    if backend.describe().endswith("(baseline)"):
        return
    for name in size.sensors:
        inputs = size.inputs(name)
        found = jax.device_get(_with_gradients(*inputs))
        with backend.chosen("baseline"), jax.default_device(jax.local_devices(backend="cpu")[0]):
            wanted = jax.device_get(_with_gradients(*inputs))
        errors = jax.tree.map(lambda a, b: np.abs(a - b).sum() / np.abs(b).sum(), found, wanted)
        yield f"{name} at full size", float(np.max(jax.tree.leaves(errors))) / TOLERANCE


def _seconds(function: Callable[..., Any], inputs: tuple[Any, ...]) -> float:
    laps, inputs = [], jax.device_put(inputs)
    for _ in range(1 + _LAPS):
        start = time.perf_counter()
        jax.block_until_ready(function(*inputs))
        laps.append(time.perf_counter() - start)
    return float(np.median(laps[1:]))


def speeds(size: Size) -> Iterator[str]:
    for (name, sensor), unit in zip(size.sensors.items(), ("MP/s", "MR/s"), strict=True):
        inputs, (height, width) = size.inputs(name), sensor.shape
        forward, both = (_seconds(function, inputs) for function in (_forward, _with_gradients))
        yield (
            f"{name}, {width}×{height} rays on {inputs[0].capacity} Gaussians: "
            f"{1e3 * forward:.1f} ms ({width * height / forward / 1e6:.1f} {unit}); "
            f"with gradients {1e3 * both:.1f} ms"
        )


def tilings(size: Size) -> Iterator[str]:
    own, rays = LidarTiles.of_back_end(), np.prod(size.sensors["lidar"].shape)
    rates = {
        f"{tiles.rows}x{tiles.max_rays}": rays / _seconds(_forward, size.inputs("lidar", tiles))
        for tiles in dict.fromkeys([own, *(LidarTiles(*pair) for pair in _TILINGS)])
    }
    yield "LiDAR tilings in MR/s, the one in use first: " + ", ".join(
        f"{name} {rate / 1e6:.1f}" for name, rate in rates.items()
    )
    if max(rates.values()) > 1.1 * next(iter(rates.values())):
        yield f"SIMULI_LIDAR_TILES={max(rates, key=rates.__getitem__)} would be faster here"


def grey_drive(size: Size, config: Config) -> tuple[TrainState, TrainingData]:
    """A state with a few rows, and frames of the full size whose images are grey."""
    camera: Any = size.sensors["camera"]
    rig = Rig({"front": camera, "lidar": size.sensors["lidar"]}, synthetic.MOUNTS)
    tiny = synthetic.read(ReadOptions(2000, hold_out_every=0), 2, rig=rig)
    few = dataclasses.replace(config, max_gaussians=2000, sky_size=2)
    state = states.initial_state(TrainingData(tiny, config), planned(tiny, few))
    grey = Image(np.full((*camera.shape, 3), 128, np.uint8), camera.lit)
    log = synthetic.read(ReadOptions(hold_out_every=0), 2, rig=rig)
    return state, TrainingData(dataclasses.replace(log, read_image=lambda _: grey), config)


def training(size: Size) -> Iterator[tuple[str, bool]]:
    """Steps and a relocation on all local devices. Each line comes with whether it is right."""
    camera, lidar = size.gaussians.values()
    rows = camera.capacity + lidar.capacity
    config, plan = size.config, Plan(size.config, (Stretch(0, 1, (), 5 * _STEPS, rows),), 1)
    state, data = grey_drive(size, config)
    sky = np.zeros((config.sky_size, config.sky_size, 3), np.float32)
    scene = state.scene.replace(gaussians=Pair(camera, lidar), sky=sky)
    ranges = scene.gaussians.map(lambda own: np.full(own.capacity, 10, np.float32))
    replicas = Replicas(plan, jax.local_devices())
    state = replicas.replicate(states.further_state(scene, ranges, plan, 0))

    losses, seconds, pauses = [], [], []
    for step, batch in data.batches(range(_STEPS), replicas.own, replicas.count, replicas.send):
        start = time.perf_counter()
        if densification.is_due(step, plan, replicas.count):
            state = densification.densify(state, plan, data, step == 0, replicas.count)
            state = jax.block_until_ready(replicas.replicate(state))
            pauses.append(time.perf_counter() - start)
        start = time.perf_counter()
        state, terms = jax.block_until_ready(replicas.step(state, batch))
        seconds.append(time.perf_counter() - start)
        losses.append(float(terms["photo"]))

    yield (
        f"training {rows} Gaussians: {1e3 * np.median(seconds):.0f} ms a step, at least "
        f"{min(pauses):.1f} s a densification; the loss goes from {losses[0]:.3f} to "
        f"{losses[-1]:.3f}",
        losses[-1] < 0.9 * losses[0],
    )
    if replicas.count > 1:
        copies = (
            [shard.data for shard in array.addressable_shards] for array in jax.tree.leaves(state)
        )
        same = all(np.array_equal(own[0], other, True) for own in copies for other in own[1:])
        yield f"{replicas.count} devices exchange gradients and hold the same state", same
    if statistics := jax.local_devices()[0].memory_stats():
        yield f"peak memory: {statistics.get('peak_bytes_in_use', 0) / 1e9:.1f} GB", True
