"""Simulates a drive's recorded frames, in the form that the log has them."""

import queue
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, UInt8

from simuli_jax.logs.log import Drive, Frame, Image, Sweep
from simuli_jax.rendering.frames import Shot, render_image, render_sweep
from simuli_jax.rendering.shots import Shots
from simuli_jax.scene.corrections import Response
from simuli_jax.scene.scene import Scene
from simuli_jax.sensors.rays import Rays

T = TypeVar("T")


@jax.jit
def _colours(scene: Scene, shot: Shot) -> UInt8[Array, "height width 3"]:
    return jnp.round(255 * jnp.clip(render_image(scene, shot).colours, 0, 1)).astype(jnp.uint8)


@jax.jit
def _returns(scene: Scene, shot: Shot, response: Response) -> tuple[Array, Array]:
    sweep = render_sweep(scene, shot, response)
    return sweep.returned * sweep.ranges, sweep.returned * jnp.clip(sweep.intensities, 0, 1)


class Replay:
    def __init__(self, scene: Scene, drive: Drive, device: jax.Device | None = None) -> None:
        self._device = device or jax.local_devices()[0]
        self._scene = jax.device_put(scene, self._device)
        self._drive, self._shots = drive, Shots(drive)
        self.seconds = 0.0  # of the latest frame: the whole model call, without tiling or loading

    def image(self, frame: Frame) -> Image:
        colours = self._timed(_colours, self._shots.of_image(frame))
        return Image(colours, np.ones(colours.shape[:2], bool))

    def sweep(self, frame: Frame, rays: Rays) -> Sweep:
        """Casts every ray; the model alone decides which return."""
        response = self._scene.responses[list(self._drive.lidars).index(frame.sensor)]
        ranges, intensities = self._timed(_returns, self._shots.of_sweep(frame, rays), response)
        return Sweep(rays, ranges, intensities, rays.distinct)

    def _timed(self, render: Any, *arguments: Any) -> Any:
        arguments = jax.block_until_ready(jax.device_put(arguments, self._device))
        start = time.perf_counter()
        result = jax.block_until_ready(render(self._scene, *arguments))
        self.seconds = time.perf_counter() - start
        return jax.device_get(result)


def over_devices(
    scene: Scene, drive: Drive, frames: Sequence[Frame], work: Callable[[Replay, Frame], T]
) -> Iterator[T]:
    """The results in order, with each local device taking the next frame as it comes free."""
    free: queue.SimpleQueue[Replay] = queue.SimpleQueue()
    for device in jax.local_devices():
        free.put(Replay(scene, drive, device))

    def on_a_device(frame: Frame) -> T:
        replay = free.get()
        try:
            return work(replay, frame)
        finally:
            free.put(replay)

    with ThreadPoolExecutor(free.qsize()) as pool:
        yield from pool.map(on_a_device, frames)
