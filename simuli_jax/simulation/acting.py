"""Actors that play roles. They move in the route's terms, and watch the vehicle for their cues."""

import dataclasses

import jax
import numpy as np
from jaxtyping import Float
from scipy.integrate import cumulative_trapezoid

from simuli_jax.geometry import rotations
from simuli_jax.geometry.poses import Pose
from simuli_jax.geometry.routes import Route
from simuli_jax.ground.road_surface import RoadSurface
from simuli_jax.scene.bodies import KNOT_SECONDS, Bodies
from simuli_jax.simulation import edits
from simuli_jax.simulation.chassis import Chassis, course_of
from simuli_jax.simulation.schedule import end_of
from simuli_jax.simulation.simulator import Simulator
from simuli_jax.simulation.staging import ChangeLane, ChangeSpeed, Course, Cross, Role

_TICK, _ROUNDING = 0.01, 1e-3
_MARK_SECONDS = np.array([0.0, 1, 3])
# Each number of knots compiles a program of its own, so paths grow by this many seconds at once.
_BLOCK_SECONDS = 30.0
_UP = np.array([0, 0, 1.0])


def lasting(bodies: Bodies, first: float, last: float) -> Bodies:
    """With knots for these times."""
    return bodies.covering(first, first + _BLOCK_SECONDS * np.ceil((last - first) / _BLOCK_SECONDS))


def standing(
    road: RoadSurface,
    route: Route,
    along: Float[np.ndarray, "*batch"],
    left: Float[np.ndarray, "*batch"],
    yaw: Float[np.ndarray, "*batch"],
    size: Float[np.ndarray, "3"],
) -> Pose:
    """That of a box on the ground. A long one leans with the road, and a tall one stays upright."""
    level = route.beside(along, left) @ Pose.upright(np.zeros(3) * yaw[..., None], yaw)
    foot = level.position * [1, 1, 0] + road.height_at(level.position)[..., None] * _UP
    up = road.normal_at(level.position) if max(size[:2]) > size[2] else _UP + 0 * foot
    tilt = rotations.from_rotation_vector(np.cross(_UP, up))
    return Pose(rotations.multiply(tilt, level.wxyz), foot + size[2] / 2 * up)


class Performance:
    """One actor's whole path, as it will be if no further cue comes."""

    def __init__(
        self, simulator: Simulator, body: int, course: Course, chassis: Chassis, last: float
    ) -> None:
        role, first = simulator.staging.roles[body], simulator.span[0]
        self._road, self._route, self._first = simulator.road, course.route, first
        self._size = np.asarray(simulator.scene.bodies.sizes, float)[body]
        self._times = first + _TICK * np.arange(-100, round((last - first) / _TICK) + 1)
        start = role.start
        self._speeds, self._yaws, self._lanes = (
            np.full(len(self._times), value) for value in (start.speed, start.yaw, start.left)
        )
        before = chassis.front(course.route, course.start) + self._depth(start.yaw) / 2
        self._start = start.along + start.is_gap * before
        self.waiting, self.cue_times = [*role.actions], list[float]()
        self._integrate()

    def cue(self, clock: float, front: float, speed: float) -> bool:
        """Whether it acts, at this time of its own, on a vehicle whose front is so far along."""
        along, own, yaw = (
            np.interp(clock, self._times, row) for row in (self._along, self._speeds, self._yaws)
        )
        gap, closing = along - self._depth(yaw) / 2 - front, speed - own * np.cos(yaw)
        away = gap / closing if gap >= 0 and closing > 0 else np.inf
        count = len(self.cue_times)
        while self.waiting:
            (cue, action), before = self.waiting[0], [self._first, *self.cue_times][-1]
            is_time = clock + _TICK / 2 >= max(self._first + cue.time, before + cue.after)
            is_near = cue.gap_over - _ROUNDING <= gap <= cue.gap + _ROUNDING
            if not (is_time and is_near and away <= cue.seconds_away + _ROUNDING):
                break
            self._act(clock, action)
            self.cue_times.append(clock)
            del self.waiting[0]
        return len(self.cue_times) > count

    def poses(self, times: Float[np.ndarray, " times"]) -> Pose:
        drift = np.gradient(self._lanes, _TICK) * np.cos(self._yaws)
        yaws = self._yaws + np.arctan2(drift, np.maximum(self._speeds, 1))
        along, left, yaw = (
            np.interp(times, self._times, a) for a in (self._along, self._left, yaws)
        )
        return standing(self._road, self._route, along, left, yaw, self._size)

    def _act(self, clock: float, action: ChangeSpeed | ChangeLane | Cross) -> None:
        now = min(int(np.searchsorted(self._times, clock - _TICK / 2)), len(self._times) - 1)
        since = self._times[now:] - self._times[now]
        if isinstance(action, ChangeSpeed):
            most = action.rate * since
            self._speeds[now:] = self._speeds[now] + np.clip(
                action.to - self._speeds[now], -most, most
            )
        elif isinstance(action, ChangeLane):
            share = (1 - np.cos(np.pi * np.minimum(since / action.seconds, 1))) / 2
            self._lanes[now:] = self._lanes[now] + (action.left - self._left[now]) * share
        else:
            across = action.left - self._left[now]
            self._lanes[now:], self._yaws[now:] = self._lanes[now], np.copysign(np.pi / 2, across)
            self._speeds[now:] = action.speed * (since * action.speed < abs(across))
        self._integrate()

    def _integrate(self) -> None:
        rates = self._speeds * np.array([np.cos(self._yaws), np.sin(self._yaws)])
        ahead, aside = (
            row - np.interp(self._first, self._times, row)
            for row in cumulative_trapezoid(rates, dx=_TICK, initial=0)
        )
        self._along, self._left = self._start + ahead, self._lanes + aside

    def _depth(self, yaw: float) -> float:
        """Its extent along the route."""
        return float(np.abs([np.cos(yaw), np.sin(yaw)]) @ self._size[:2])


def performances(simulator: Simulator, chassis: Chassis, last: float) -> dict[int, Performance]:
    """By actor id. One that was edited after its scenario keeps the path that this gave it."""
    course, marks = course_of(simulator), _marks(simulator)
    return {
        body: Performance(simulator, body, course, chassis, last)
        for body, role in simulator.staging.roles.items()
        if role.marks is None or np.allclose(role.marks, marks[body], atol=0.02)
    }


def played(simulator: Simulator, roles: dict[int, Role]) -> Simulator:
    """These actors take their cues from the vehicle on its path. A closed loop plays them anew."""
    first, staging = simulator.span[0], simulator.staging
    last = max(end_of(simulator), first + (staging.seconds or 0), first + _MARK_SECONDS[-1])
    times = lasting(jax.device_get(simulator.scene.bodies), first, last).knot_times.astype(float)
    staged = dataclasses.replace(simulator, staging=dataclasses.replace(staging, roles=roles))
    (route, metres, _), chassis = course_of(simulator), Chassis.of(simulator)
    cast = performances(staged, chassis, times[-1])
    motions = simulator.path.motion(clocks := np.arange(first, last, KNOT_SECONDS))
    for clock, place, velocity in zip(
        clocks, motions.world_from_local.position, motions.velocity, strict=True
    ):
        if not any(own.waiting for own in cast.values()):
            break
        metres = route.advanced(place, metres)[0]
        for own in cast.values():
            own.cue(clock, chassis.front(route, metres), float(np.hypot(*velocity[:2])))
    for body, own in cast.items():
        simulator = edits.loosened(simulator, simulator.actors[body - 1].name)
        bodies = lasting(jax.device_get(simulator.scene.bodies), first, last)
        always = np.array([-np.inf, np.inf])
        simulator = edits.with_bodies(simulator, bodies.with_path(body, own.poses(times), always))
    marks = _marks(simulator)
    roles = {**staging.roles, **{b: role._replace(marks=marks[b]) for b, role in roles.items()}}
    return dataclasses.replace(simulator, staging=dataclasses.replace(staging, roles=roles))


def _marks(simulator: Simulator) -> Float[np.ndarray, "bodies times 3"]:
    bodies: Bodies = jax.device_get(simulator.scene.bodies)
    return bodies.world_from_bodies(simulator.span[0] + _MARK_SECONDS).position
