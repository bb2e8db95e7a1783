"""Edits of the weather, the light and the sensors. `simuli_jax.edits` offers them to users."""

import dataclasses
import math

from simuli_jax.errors import SimuliError
from simuli_jax.sensors.camera_flaws import CameraFlaws
from simuli_jax.sensors.cameras import Camera
from simuli_jax.sensors.lidar_noise import LidarNoise
from simuli_jax.simulation.additions.weather import Weather
from simuli_jax.simulation.simulator import Simulator


def weather(
    simulator: Simulator, visibility: float = math.inf, rain: float = 0.0, seed: int = 0
) -> Simulator:
    """Fog with this visibility in metres, and rain of so many millimetres an hour."""
    return simulator.adding(weather=Weather(visibility, rain, seed))


def sun(simulator: Simulator, azimuth: float, elevation: float, shade: float) -> Simulator:
    """Says where the recorded day's sun was, in place of the estimate. It does not move the sun.

    Only inserted actors and new shadows follow it. `azimuth` is left of the world's x, and `shade`
    is how bright the road is in shade, as a share of that in the sun: 1 for an overcast sky.
    """
    if not (math.isfinite(azimuth) and 0 < elevation <= math.pi / 2 and 0 < shade <= 1):
        raise SimuliError("a sun must be over the horizon, and its shade above 0 and at most 1")
    return simulator.adding(sun=(azimuth, elevation, shade))


def flaws(simulator: Simulator, sensor: str, **numbers: float) -> Simulator:
    """Sets some of a sensor's, by the keys of a rig file. "cameras" and "lidars" stand for all."""
    for name in sensors_named(simulator, sensor):
        own = simulator.instrument(name)
        old = own.flaws
        if old is None:
            old = CameraFlaws() if isinstance(own.sensor, Camera) else LidarNoise()
        keys = [field.name for field in dataclasses.fields(old)]
        for key in numbers.keys() - {*keys}:
            raise SimuliError(f"{name} has no flaw {key!r}; the valid ones are {', '.join(keys)}")
        new = dataclasses.replace(old, **numbers)  # type: ignore[arg-type]
        simulator = simulator.with_instrument(own.with_flaws(new))
    return simulator


def sensors_named(simulator: Simulator, word: str) -> list[str]:
    sensors = simulator.rig.sensors
    if word in sensors or word not in ("cameras", "lidars"):
        return [word]
    return [name for name, own in sensors.items() if isinstance(own, Camera) == (word == "cameras")]
