"""Simulates a list of frames, one by one, on all local devices."""

import queue
import time
from collections.abc import Callable, Iterator, Sequence

import jax

from simuli_jax.io.prefetch import ahead
from simuli_jax.logs.log import Frame
from simuli_jax.sensors.lidars import Lidar
from simuli_jax.sensors.rays import Rays
from simuli_jax.simulation.observing import observe
from simuli_jax.simulation.readings import CameraFrame, LidarFrame
from simuli_jax.simulation.simulator import Simulator, warn_if_far


def replay(
    simulator: Simulator, frame: Frame, rays: Rays | None = None
) -> tuple[CameraFrame | LidarFrame, float]:
    """Casts all of a recorded sweep's `rays`, and the model alone decides which return.

    Also gives the seconds of the whole model call, without tiling or copies to the host.
    """
    instrument = simulator.instrument(frame.sensor)
    if rays is not None and isinstance(instrument.sensor, Lidar):
        instrument = instrument.casting(rays)
    jax.block_until_ready(instrument.scan)
    start = time.perf_counter()
    (reading,) = observe(
        simulator.scene, simulator.additions, [(instrument, frame.motion)], frame.time
    )
    seconds = (jax.block_until_ready(reading), time.perf_counter() - start)[1]
    warn_if_far(simulator.drive, simulator.path.at(frame.time).position)
    return jax.device_get(reading), seconds


def over_devices[T](
    simulator: Simulator, frames: Sequence[Frame], work: Callable[[Simulator, Frame], T]
) -> Iterator[T]:
    """The results in order. Each local device takes the next frame as it comes free."""
    free: queue.SimpleQueue[Simulator] = queue.SimpleQueue()
    for device in jax.local_devices():
        free.put(simulator.on_device(device))

    def on_a_device(frame: Frame) -> T:
        own = free.get()
        try:
            return work(own, frame)
        finally:
            free.put(own)

    return ahead(on_a_device, frames, jax.local_device_count())
