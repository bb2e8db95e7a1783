"""A kinematic bicycle, which follows a plan by pure pursuit or does as it is commanded."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from simuli_jax.geometry.boxes import yaw_of
from simuli_jax.geometry.poses import Pose
from simuli_jax.geometry.trajectories import Trajectory
from simuli_jax.simulation.chassis import Chassis

_SUBSTEP_SECONDS = 0.02
# How far ahead in the plan it looks: for its speed, and for its steering.
_SPEED_SECONDS, _STEERING_SECONDS = 0.5, 0.6
_JITTER = 0.1  # metres: a plan that goes back by less is no reason to change gear


class Command(NamedTuple):
    """In the place of a plan. The vehicle gets to this speed as fast as it can."""

    speed: float  # negative in reverse
    curvature: float = 0.0  # to the left, per metre


class State(NamedTuple):
    xy: Float[np.ndarray, "2"]  # of the rear axle's middle
    yaw: float
    speed: float  # negative in reverse

    @classmethod
    def of(cls, chassis: Chassis, pose: Pose, speed: float) -> State:
        state = cls(pose.position[:2], float(yaw_of(pose)), speed)
        return state._replace(xy=state.xy + chassis.vehicle_from_axle.position[0] * state.heading)

    @property
    def heading(self) -> Float[np.ndarray, "2"]:
        return np.array([np.cos(self.yaw), np.sin(self.yaw)])

    def origin(self, chassis: Chassis) -> Float[np.ndarray, "2"]:
        """That of the vehicle's frame."""
        return self.xy - chassis.vehicle_from_axle.position[0] * self.heading


def commanded(chassis: Chassis, state: State, command: Command, seconds: float) -> State:
    """So much later."""
    count = max(1, round(seconds / _SUBSTEP_SECONDS))
    for left in range(count, 0, -1):
        speed = state.speed + (command.speed - state.speed) / left
        state = _moved(chassis, state, Command(speed, command.curvature), seconds / count)
    return state


def following(
    chassis: Chassis, state: State, plan: Trajectory, time: float, seconds: float
) -> State:
    """So much later. It stops at the plan's last pose, or where that changes gear."""
    poses, times = plan.world_from_local, np.asarray(plan.times)
    yaws = yaw_of(poses)
    headings = np.c_[np.cos(yaws), np.sin(yaws)]
    places = poses.position[:, :2] + chassis.vehicle_from_axle.position[0] * headings
    gear, end = _leg(places, headings, max(0, int((times <= time).sum()) - 1), state)
    # The line goes on past its end, so that a short plan still has a point to steer for.
    line = np.vstack([places[:end], places[end - 1] + 100 * gear * headings[end - 1]])
    metres = np.r_[0, np.cumsum(np.linalg.norm(np.diff(line, axis=0), axis=-1))]
    count = max(1, round(seconds / _SUBSTEP_SECONDS))
    step = seconds / count
    for now in time + step * np.arange(count):
        pace, heading = gear * state.speed, state.heading
        reach = max(chassis.wheelbase, _STEERING_SECONDS * pace)
        due, soon = np.interp([now, now + _SPEED_SECONDS], times[:end], metres[:-1])
        here, aim = (
            np.array([np.interp(along, metres, axis) for axis in line.T]) - state.xy
            for along in (due, due + reach)
        )
        # The steady acceleration that brings it to where the plan is by then.
        distance = gear * here @ heading + soon - due
        push = 2 * (distance - pace * _SPEED_SECONDS) / _SPEED_SECONDS**2
        left = heading[0] * aim[1] - heading[1] * aim[0]
        command = Command(gear * max(0.0, pace + step * push), 2 * left / max(aim @ aim, 1e-6))
        state = _moved(chassis, state, command, step)
    return state


def _leg(
    places: Float[np.ndarray, "n 2"], headings: Float[np.ndarray, "n 2"], first: int, state: State
) -> tuple[int, int]:
    """The plan's gear from its place `first` on, and how many of its places come before another."""
    gear, last, way = -1 if state.speed < 0 else 1, first, None
    for index in range(first + 1, len(places)):
        step = places[index] - places[last]
        if (length := np.hypot(*step)) < _JITTER:
            continue
        if way is None:
            gear = -1 if max(step @ headings[last], step @ state.heading) < 0 else 1
        elif step @ way < -length / 2:
            return gear, last + 1
        last, way = index, step / length
    return gear, len(places)


def _moved(chassis: Chassis, state: State, command: Command, step: float) -> State:
    limits, gear = chassis.vehicle, np.sign(state.speed or command.speed)
    least = max(0.0, abs(state.speed) - step * limits.max_braking)
    most = abs(state.speed) + step * limits.max_acceleration
    speed = float(gear * min(max(gear * command.speed, least), most)) + 0.0
    sharpest = np.tan(limits.max_steering) / chassis.wheelbase
    run = step * (state.speed + speed) / 2
    turn = run * min(max(command.curvature, -sharpest), sharpest)
    midway = state._replace(yaw=state.yaw + turn / 2)
    return State(state.xy + run * midway.heading, state.yaw + turn, speed)
