"""What carries the sensors. Sizes and thresholds follow it, so that none assumes a car."""

import dataclasses
from collections.abc import Mapping

import numpy as np

from simuli_jax.geometry.poses import Pose
from simuli_jax.geometry.trajectories import Trajectory

# From robots to trucks, a carrier is about as wide as it is high, up to what a lane allows.
_WIDEST, _LENGTH_PER_HEIGHT = 2.6, 2.5
# Sensors that seem lower than this are in a frame whose origin is not on the ground.
_LOWEST, _CAR_HEIGHT = 0.15, 1.8


def body_of(height: float) -> tuple[float, float]:
    """The likely length and width of a carrier that is so high."""
    return _LENGTH_PER_HEIGHT * height, min(height, _WIDEST)


@dataclasses.dataclass(frozen=True)
class Platform:
    length: float
    width: float
    sensor_height: float  # of the highest sensor, above the ground
    usual_speed: float  # that at which half of the way was covered
    ground: float  # its z in the vehicle's frame

    @classmethod
    def of(cls, mounts: Mapping[str, Pose], path: Trajectory, ground: float = 0.0) -> Platform:
        places = np.array([mount.position for mount in mounts.values()], float)
        if (height := places[:, 2].max() - ground) < _LOWEST:
            height, ground = _CAR_HEIGHT, places[:, 2].max() - _CAR_HEIGHT
        length, width = np.maximum(np.ptp(places[:, :2], axis=0), body_of(height))
        times = np.linspace(path.times[0], path.times[-1], 200)
        speeds = np.sort(np.linalg.norm(path.motion(times).velocity, axis=-1))
        speed = speeds[np.searchsorted(speeds.cumsum(), speeds.sum() / 2)]
        return cls(*map(float, (length, width, height, speed, ground)))
