"""The own vehicle: its box, and a kinematic bicycle that follows a plan by pure pursuit."""

import dataclasses
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from simuli_jax.driving.route import Road
from simuli_jax.errors import SimuliError
from simuli_jax.geometry.boxes import Upright, yaw_of
from simuli_jax.geometry.poses import Pose
from simuli_jax.geometry.trajectories import Trajectory
from simuli_jax.sensors.platform import Platform
from simuli_jax.simulation.simulator import Simulator

_CAR_SENSORS = (1.2, 2.4)  # the heights at which a car carries its highest sensor
_WHEELBASE_SHARE, _SUBSTEP_SECONDS = 0.6, 0.02
# How far ahead in the plan it looks: for its speed, and for its steering.
_SPEED_SECONDS, _STEERING_SECONDS = 0.5, 0.6


@dataclasses.dataclass(frozen=True)
class Vehicle:
    """Metres, seconds and radians. The usual values are those of a mid-sized car."""

    length: float = 4.6
    width: float = 1.9
    height: float = 1.6
    # How far its middle is ahead of the vehicle frame's origin; by default, under the sensors'.
    centre: float | None = None
    max_acceleration: float = 3.0
    max_braking: float = 8.0
    max_steering: float = 0.6

    def __post_init__(self) -> None:
        for name, value in dataclasses.asdict(self).items():
            if value is not None and not (np.isfinite(value) and (value > 0 or name == "centre")):
                raise SimuliError(f"a vehicle's {name} cannot be {value}")


def _vehicle_of(simulator: Simulator, clearance: float) -> Vehicle:
    """A mid-sized car, unless the recorded sensors are too high or too low to be on one."""
    platform = Platform.of(simulator.drive.mounts, simulator.drive.vehicle, -clearance)
    if _CAR_SENSORS[0] <= platform.sensor_height <= _CAR_SENSORS[1]:
        return Vehicle()
    return Vehicle(platform.length, platform.width, platform.sensor_height)


class State(NamedTuple):
    xy: Float[np.ndarray, "2"]  # of the rear axle's middle
    yaw: float
    speed: float

    @property
    def heading(self) -> Float[np.ndarray, "2"]:
        return np.array([np.cos(self.yaw), np.sin(self.yaw)])


class Chassis(NamedTuple):
    """A vehicle's body, placed in a log's vehicle frame."""

    vehicle: Vehicle
    centre: float
    clearance: float  # of that frame, over the ground

    @classmethod
    def of(cls, simulator: Simulator, vehicle: Vehicle | None = None) -> "Chassis":
        clearance = Road(simulator).clearance()
        vehicle = vehicle or _vehicle_of(simulator, clearance)
        guess = np.mean([mount.position[0] for mount in simulator.drive.mounts.values()])
        return cls(vehicle, float(guess if vehicle.centre is None else vehicle.centre), clearance)

    @property
    def wheelbase(self) -> float:
        return _WHEELBASE_SHARE * self.vehicle.length

    @property
    def vehicle_from_axle(self) -> Pose:
        """The frame on the ground under the rear axle's middle."""
        return Pose.upright(np.array([self.centre - self.wheelbase / 2, 0, -self.clearance]))

    def box(self, pose: Pose) -> Upright:
        size = np.array([self.vehicle.length, self.vehicle.width, self.vehicle.height])
        middle = pose.apply(np.array([self.centre, 0, size[2] / 2 - self.clearance]))
        return Upright(middle, yaw_of(pose), size)

    def state_of(self, pose: Pose, speed: float) -> State:
        state = State(pose.position[:2], float(yaw_of(pose)), speed)
        return state._replace(xy=state.xy + self.vehicle_from_axle.position[0] * state.heading)

    def origin_of(self, state: State) -> Float[np.ndarray, "2"]:
        return state.xy - self.vehicle_from_axle.position[0] * state.heading

    def following(self, state: State, plan: Trajectory, time: float, seconds: float) -> State:
        """So much later. It stops at the plan's last pose, and never reverses."""
        poses, times = plan.world_from_local, np.asarray(plan.times)
        yaws = yaw_of(poses)
        headings = np.c_[np.cos(yaws), np.sin(yaws)]
        places = poses.position[:, :2] + self.vehicle_from_axle.position[0] * headings
        # The line goes on past its end, so that a short plan still has a point to steer for.
        line = np.vstack([places, places[-1] + 100 * headings[-1]])
        metres = np.r_[0, np.cumsum(np.linalg.norm(np.diff(line, axis=0), axis=-1))]
        count = max(1, round(seconds / _SUBSTEP_SECONDS))
        limits, step = self.vehicle, seconds / count
        for now in time + step * np.arange(count):
            reach = max(self.wheelbase, _STEERING_SECONDS * state.speed)
            due, soon = np.interp([now, now + _SPEED_SECONDS], times, metres[:-1])
            here, aim = (
                np.array([np.interp(along, metres, axis) for axis in line.T]) - state.xy
                for along in (due, due + reach)
            )
            # The steady acceleration that brings it to where the plan is by then.
            distance = here @ state.heading + soon - due
            push = 2 * (distance - state.speed * _SPEED_SECONDS) / _SPEED_SECONDS**2
            push = np.clip(push, -limits.max_braking, limits.max_acceleration)
            speed = max(0.0, state.speed + step * push)
            left = state.heading[0] * aim[1] - state.heading[1] * aim[0]
            sharpest = np.tan(limits.max_steering) / self.wheelbase
            run = step * (state.speed + speed) / 2
            turn = run * np.clip(2 * left / max(aim @ aim, 1e-6), -sharpest, sharpest)
            midway = state._replace(yaw=state.yaw + turn / 2)
            state = State(state.xy + run * midway.heading, state.yaw + turn, speed)
        return state
