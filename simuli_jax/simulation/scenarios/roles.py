"""The keys that speak in the road's terms: the vehicle's start, and actors' starts and actions."""

import dataclasses

import numpy as np

from simuli_jax.geometry.poses import Pose
from simuli_jax.geometry.trajectories import Trajectory
from simuli_jax.io.yaml_json import Fields
from simuli_jax.simulation.chassis import course_of, sized
from simuli_jax.simulation.simulator import Simulator
from simuli_jax.simulation.staging import (
    MAX_SECONDS,
    ChangeLane,
    ChangeSpeed,
    Course,
    Cross,
    Cue,
    Role,
    Start,
    Vehicle,
)

_VERBS = ("brake", "change_speed", "change_lane", "cross")
_SIZES = tuple(field.name for field in dataclasses.fields(Vehicle))
_PATH_METRES = 0.25
_FASTEST, _FARTHEST = 100.0, 1e5


def with_course(simulator: Simulator, f: Fields) -> Simulator:
    """By `vehicle`, `route_metres` and `seconds`."""
    (own := f.part("vehicle", {})).allow("start", *_SIZES)
    simulator = sized(simulator, {key: own.number(key) for key in _SIZES if key in own})
    staging = simulator.staging
    if "seconds" in f:
        staging = dataclasses.replace(staging, seconds=_within(f, "seconds", 0.1, MAX_SECONDS))
    if "start" not in own and "route_metres" not in f:
        return dataclasses.replace(simulator, staging=staging)
    (start := own.part("start", {})).allow("along", "left", "speed")
    route, along = course_of(simulator).route, _within(start, "along", 0, _FARTHEST, 0)
    metres = _within(f, "route_metres", 0, _FARTHEST, 0)
    if along + metres > route.length:
        needed = np.ceil(10 * (along + metres)) / 10
        f.fail(f"needs a route of {needed:g} m, and this one has {route.length:.1f} m")
    course = Course(route, along, along + metres if metres else route.length)
    speed = _within(start, "speed", 0, _FASTEST) if "speed" in start else None
    path = _path(simulator, course, _within(start, "left", -100, 100, 0), speed)
    staging = dataclasses.replace(staging, course=course, path=path, speed=speed)
    return dataclasses.replace(simulator, path=path, staging=staging)


def _path(simulator: Simulator, course: Course, left: float, speed: float | None) -> Trajectory:
    """The course at this speed, or at the route's own. No policy has a say in it."""
    (route, start, goal), first = course, simulator.span[0]
    if speed is None:
        since, until = route.time_at(start), route.time_at(goal)
        times = np.linspace(since, until, int(50 * (until - since)) + 1)
        times, poses = times - since + first, simulator.path.at(times)
    else:
        far = min(goal - start, speed * MAX_SECONDS)
        metres = np.linspace(0, far, int(np.ceil(far / _PATH_METRES)) + 1)
        times, poses = first + metres / (speed or 1), route.at(start + metres)
    if left:
        aside = Pose.upright(np.array([0, left * route.gear(start), 0]))
        poses = simulator.road.settled(poses, poses @ aside)
    return Trajectory(times, poses)


def role_of(f: Fields) -> Role:
    """By an actor's `start` and `actions`."""
    (start := f.part("start")).allow("along", "gap", "left", "yaw_degrees", "speed")
    if ("along" in start) == ("gap" in start):
        start.fail("needs one of along and gap")
    place = Start(
        _within(start, "gap" if "gap" in start else "along", -_FARTHEST, _FARTHEST),
        "gap" in start,
        _within(start, "left", -_FARTHEST, _FARTHEST, 0),
        np.radians(start.number("yaw_degrees", 0)),
        _within(start, "speed", 0, _FASTEST, 0),
    )
    return Role(place, tuple((_cue(part), _action(part)) for part in f.parts("actions")))


def _cue(f: Fields) -> Cue:
    (when := f.part("when", {})).allow(*Cue._fields)
    return Cue(**{key: when.number(key) for key in Cue._fields if key in when})


def _action(f: Fields) -> ChangeSpeed | ChangeLane | Cross:
    f.allow("when", *_VERBS)
    if len(verbs := [verb for verb in _VERBS if verb in f]) != 1:
        f.fail(f"needs one of {', '.join(_VERBS)}")
    if "brake" in f:
        return ChangeSpeed(0.0, _within(f, "brake", 0.01, 1000))
    own = f.part(verbs[0])
    if "change_speed" in f:
        own.allow("to", "acceleration")
        return ChangeSpeed(
            _within(own, "to", 0, _FASTEST), _within(own, "acceleration", 0.01, 1000, 2)
        )
    left = _within(own, "left", -_FARTHEST, _FARTHEST)
    if "change_lane" in f:
        own.allow("left", "seconds")
        return ChangeLane(left, _within(own, "seconds", 0.1, MAX_SECONDS, 3))
    own.allow("left", "speed")
    return Cross(left, _within(own, "speed", 0.01, _FASTEST, 1.4))


def _within(f: Fields, key: str, low: float, high: float, *default: float) -> float:
    if not low <= (value := f.number(key, *default)) <= high:
        f.fail(f"is {value:g}, and must be from {low:g} to {high:g}", key)
    return value
