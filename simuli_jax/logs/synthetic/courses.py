"""The ways along the street: level, up a ramp, out and back, and back over a bridge."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.integrate import cumulative_trapezoid

from simuli_jax.geometry.poses import Pose
from simuli_jax.geometry.trajectories import Trajectory
from simuli_jax.logs.synthetic.street import Box, paved

PERIOD = 0.1
GRADE, DECK_HEIGHT = 0.15, 3.6
RAMP_START = 22.0  # past the first parked car
_THICKNESS, _HALF_WHEELBASE = 0.4, 1.3
# A U-turn at this pace is 5 m across.
_TURN_SECONDS, _TURN_SPEED, _BRAKING = 4.0, 2.0, 2.5


class Course(NamedTuple):
    path: Trajectory
    works: tuple[Box, ...] = ()  # what is built for it, on the level street


def level(frames: int, speed: float) -> Course:
    """A gentle swerve."""
    times = PERIOD * np.arange(frames)
    x = speed * times
    y, yaw = 0.3 * np.sin(x / 5), np.arctan(0.06 * np.cos(x / 5))
    return Course(Trajectory(times, Pose.upright(np.c_[x, y, 0 * x], yaw)))


def ramp(frames: int, speed: float) -> Course:
    """The whole street climbs to a higher level."""
    path, top = level(frames, speed).path, RAMP_START + DECK_HEIGHT / GRADE
    end = top + speed * path.times[-1] + 100
    works = _slab((RAMP_START, top), (-9.5, 9.5), (0, DECK_HEIGHT))
    plateau = _slab((top, end), (-9.5, 9.5), (DECK_HEIGHT, DECK_HEIGHT))
    return Course(_lifted(path, lambda x: GRADE * (x - RAMP_START)), (works, plateau))


def out_and_back(frames: int, speed: float) -> Course:
    """It slows for a U-turn halfway, and comes back two lanes to the left."""
    times = PERIOD * np.arange(frames)
    fine = np.linspace(0, times[-1], 20 * frames)
    since = fine - times[-1] / 2
    yaws = np.pi * np.clip(since / _TURN_SECONDS + 0.5, 0, 1)
    speeds = np.minimum(speed, _TURN_SPEED + _BRAKING * (abs(since) - _TURN_SECONDS / 2).clip(0))
    places = np.interp(
        times, fine, cumulative_trapezoid(speeds * np.exp(1j * yaws), fine, initial=0)
    )
    poses = Pose.upright(np.c_[places.real, places.imag, 0 * times], np.interp(times, fine, yaws))
    return Course(Trajectory(times, poses))


def bridge(frames: int, speed: float) -> Course:
    """Out under a deck; and back up a ramp in the other lane, and over that deck."""
    path = out_and_back(frames, speed).path
    foot = path.world_from_local.position[:, 0].max() - 6
    top, is_back = foot - DECK_HEIGHT / GRADE, path.times > path.times[-1] / 2
    works = _slab((top, foot), (2.5, 8), (DECK_HEIGHT, 0))
    deck = _slab((min(top, 0) - 10, top), (-3.5, 8), (DECK_HEIGHT, DECK_HEIGHT))
    return Course(_lifted(path, lambda x: GRADE * (foot - x) * is_back), (works, deck))


def _slab(x: tuple[float, float], y: tuple[float, float], tops: tuple[float, float]) -> Box:
    """A piece of road between these bounds, with these heights at its ends in x."""
    centre = (sum(x) / 2, sum(y) / 2, (sum(tops) - _THICKNESS) / 2)
    size = (x[1] - x[0], y[1] - y[0], _THICKNESS)
    return Box(centre, size, paved(centre), grade=(tops[1] - tops[0]) / size[0])


def _lifted(
    path: Trajectory, rise: Callable[[Float[np.ndarray, " n"]], Float[np.ndarray, " n"]]
) -> Trajectory:
    """With each axle on the slope that `rise` gives of x, between the street and the deck."""
    places, yaws = path.world_from_local.position, path.world_from_local.roll_pitch_yaw()[:, 2]
    axles = (places[:, 0] + side * _HALF_WHEELBASE * np.cos(yaws) for side in (1, -1))
    front, rear = (rise(x).clip(0, DECK_HEIGHT) for x in axles)
    angles = np.c_[0 * yaws, np.arctan2(rear - front, 2 * _HALF_WHEELBASE), yaws]
    poses = Pose.from_roll_pitch_yaw(np.c_[places[:, :2], (front + rear) / 2], angles)
    return Trajectory(path.times, poses)
