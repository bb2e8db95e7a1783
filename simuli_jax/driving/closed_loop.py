"""A policy drives: it sees simulated frames and gives a plan, and a vehicle model follows that."""

import dataclasses
import warnings
from collections.abc import Iterable
from typing import Any

import jax
import numpy as np

from simuli_jax.driving import collisions, replaying, verdicts
from simuli_jax.driving.policies import Answer, Observation, Policy, checked, no_exit
from simuli_jax.driving.solids import Solids
from simuli_jax.driving.traffic import Traffic
from simuli_jax.driving.trust import Trust
from simuli_jax.driving.vehicle import Command, State, commanded, following
from simuli_jax.errors import SimuliError
from simuli_jax.geometry.boxes import yaw_of
from simuli_jax.geometry.poses import Motion, Pose
from simuli_jax.logs.log import Frame, ReadOptions
from simuli_jax.sensors.cameras import Camera
from simuli_jax.simulation import schedule
from simuli_jax.simulation.chassis import Chassis, Road, course_of, cruise_speed
from simuli_jax.simulation.objects import objects_at
from simuli_jax.simulation.readings import CameraFrame, LidarFrame
from simuli_jax.simulation.replay import replay
from simuli_jax.simulation.simulator import FAR_METRES, FarFromRecordingWarning, Simulator
from simuli_jax.simulation.staging import MAX_SECONDS, Vehicle

# A policy may need some frames before it can plan. The vehicle follows its path meanwhile.
_PATIENCE_SECONDS = 3.0


@dataclasses.dataclass(frozen=True)
class Rollout:
    report: dict[str, Any]
    simulator: Simulator  # with the path that was driven, and the traffic as it moved
    _frames: list[Frame] = dataclasses.field(repr=False)


class ClosedLoop:
    """One drive: `observe` and `advance` in turn, until there is an `ending`.

    Whatever stops it, `rollout` has all that happened before.
    """

    def __init__(
        self,
        simulator: Simulator,
        seconds: float | None = None,
        step: float = 0.1,
        sensors: Iterable[str] | None = None,
        react: bool = True,
        vehicle: Vehicle | None = None,
        warm_up: float = 0.0,
    ) -> None:
        first, last = simulator.span[0], schedule.end_of(simulator)
        if seconds is None:
            seconds = simulator.staging.seconds or min(2 * (last - first) + 2, MAX_SECONDS)
        if not (0.01 <= step <= 1 and step <= seconds <= MAX_SECONDS):
            raise SimuliError(
                f"a step is 0.01 to 1 s, and a drive from one step to {MAX_SECONDS} s"
            )
        names = [*simulator.rig.sensors]
        wanted = tuple(names if sensors is None else sensors)
        self.sensors = ReadOptions(sensors=wanted).chosen(names, names, "the rig") if wanted else []
        self._times = (first + step * np.arange(round(seconds / step) + 1)).tolist()
        self._given, self.step, self._warm_until = simulator, step, first + warm_up
        self.course, self.chassis = course_of(simulator), Chassis.of(simulator, vehicle)
        self._motion = start = simulator.path.motion(np.float64(first))
        self._road = Road(simulator, start.world_from_local.position)
        self._solids, self._cruise_speed = Solids.of(simulator), cruise_speed(simulator)
        self._traffic = Traffic(simulator, self.chassis, first + seconds, react)
        self._trust = Trust(simulator)
        self.steps: list[dict[str, Any]] = []
        self.frames: list[Frame] = []
        self._collisions: list[dict[str, Any]] = []
        self._answer: Answer = None
        self.ending = ""
        self.failure: str | None = None  # what the caller says went wrong
        speed = _speed_of(start) if self.course.route.length else 0.0  # it may only jitter
        self._state = State.of(self.chassis, start.world_from_local, speed)
        self._record(start.world_from_local)

    def run(self, policy: Policy) -> None:
        seen = self.observe()
        while not self.ending:
            try:
                with no_exit("the policy"):
                    answer = policy(seen)
            except StopIteration:
                self.ending = "policy_ended"
            else:
                self.advance(answer)
                seen = self.observe()
        if self._answer is None and self.ending not in ("collision", "left_the_road"):
            self.ending = ""
            raise SimuliError("the policy gave no plan before the drive ended")

    def sensed(self, name: str) -> tuple[Frame, CameraFrame | LidarFrame]:
        """A sensor's newest frame that is whole by now."""
        rig, motion, time = self._given.rig, self._motion, self.steps[-1]["time"]
        sensor, pose = rig.sensors[name], motion.world_from_local
        age = (sensor.readout if isinstance(sensor, Camera) else sensor.period) / 2
        turn = Pose.from_offset(np.r_[-age * motion.angular_velocity, 0, 0, 0])
        then = (turn @ pose).replace(position=pose.position - age * motion.velocity)
        own = motion.replace(world_from_local=then).carrying(rig.mounts[name])
        frame = Frame(name, schedule.name_at(self._given, time), time - age, own, True)
        with warnings.catch_warnings(action="ignore", category=FarFromRecordingWarning):
            return frame, replay(self._traffic.simulator(), frame)[0]  # the report says how far

    def observe(self) -> Observation:
        motion, row, cameras, lidars = self._motion, self.steps[-1], {}, {}
        for frame, reading in map(self.sensed, self.sensors):
            if isinstance(reading, CameraFrame):
                cameras[frame.sensor] = reading
            else:
                lidars[frame.sensor] = reading
            self.frames.append(frame)
        boxes = jax.device_get(self._traffic.simulator().boxes(time := row["time"]))
        self._trust.note(
            row["distance_from_recording"], [*cameras.values(), *lidars.values()], boxes
        )
        sensed = time, motion, self._state.speed, cameras, lidars, boxes
        body = self.chassis.vehicle_from_box, self.chassis.size
        way = self.course.route, row["metres"], self._cruise_speed
        return Observation(*sensed, *way, *body, (self._given.staging.source or {}).get("seed", 0))

    def advance(self, answer: Answer) -> None:
        time, before, chassis = self.steps[-1]["time"], self._motion.world_from_local, self.chassis
        self._answer = answer = self._answer if answer is None else checked(answer, time)
        if answer is None and time >= self._warm_until + _PATIENCE_SECONDS:
            raise SimuliError(f"the policy gave no plan in {time - self._times[0]:.1f} s")
        if answer is None or time < self._warm_until - 1e-6:
            pose = self._given.path.at(np.float64(time + self.step))
            self._state = State.of(chassis, pose, _speed_of(Motion.since(before, pose, self.step)))
        else:
            if isinstance(answer, Command):
                self._state = commanded(chassis, self._state, answer, self.step)
            else:
                self._state = following(chassis, self._state, answer, time, self.step)
            pose = self._road.pose_at(self._state.origin(chassis), self._state.yaw)
        self._traffic.advance(self.step, chassis.box(before), self._motion.velocity)
        self._motion = Motion.since(before, pose, self.step)
        self._record(before)

    def _record(self, before: Pose) -> None:
        time, motion, chassis = self._times[len(self.steps)], self._motion, self.chassis
        pose, (route, start, goal) = motion.world_from_local, self.course
        metres, aside = route.advanced(
            pose.position, self.steps[-1]["metres"] if self.steps else start
        )
        self._traffic.cue(chassis.front(route, metres), abs(self._state.speed))
        objects = objects_at(self._traffic.simulator(), time)
        near = collisions.contacts(chassis, motion, objects, self.step * bool(self.steps), aside)
        hits = near.hits or collisions.struck(self._solids, chassis, before, motion)
        self._collisions += [{"time": time, **hit} for hit in hits]
        row = {"time": time, "position": pose.position.tolist(), "wxyz": pose.wxyz.tolist()}
        row |= {"yaw": float(yaw_of(pose)), "speed": self._state.speed, "metres": metres}
        row |= {"distance_from_path": aside, "distance_from_recording": self._road.distance(pose)}
        self.steps.append(
            row | {key: value for key, value in near._asdict().items() if key != "hits"}
        )
        endings = {
            "collision": hits,
            "left_the_road": self._solids.is_off_road(chassis, pose),
            "left_the_route": aside > FAR_METRES,
            "end_of_route": metres >= goal > start,
            "time_limit": len(self.steps) == len(self._times),
        }
        self.ending = next((ending for ending, holds in endings.items() if holds), "")

    def rollout(self, limits: verdicts.Limits | None = None) -> Rollout:
        steps, (_, start, goal), simulator = self.steps, self.course, self._traffic.simulator()
        ending = "error" if self.failure else self.ending or "error"
        reach, obstacle, last = goal, None, steps[-1]
        if ending in ("time_limit", "policy_ended") and goal > start:
            objects = objects_at(simulator, last["time"])
            reach, obstacle = verdicts.blockage(
                self.course, last["metres"], self.chassis, objects, self._solids
            )
        path = replaying.path_of(steps)
        report = {
            "format_version": replaying.FORMAT_VERSION,
            "ending": ending,
            "passed": False,
            "failures": [],
            "error": self.failure,
            "seconds": last["time"] - steps[0]["time"],
            "collisions": self._collisions,
            "progress": _share(last["metres"] - start, goal - start),
            "progress_to_obstacle": _share(last["metres"] - start, reach - start),
            "blocked_by": obstacle,
            "route_metres": goal - start,
            **verdicts.figures(steps),
            **({"min_time_to_collision": 0.0, "min_gap": 0.0} if self._collisions else {}),
            "coverage": None if ending == "error" else self._trust.score,
            **self._traffic.account(),
            "scenario": self._given.staging.source,
            "vehicle": dataclasses.asdict(self.chassis.vehicle) | {"centre": self.chassis.centre},
            "steps": steps,
            "actors": replaying.tracks_of(simulator, self._traffic.changed, path.times),
        }
        self.frames.sort(key=lambda frame: frame.time)
        report = (limits or verdicts.Limits.lenient()).judged(report)
        return Rollout(report, dataclasses.replace(simulator, path=path), self.frames)


def _share(covered: float, way: float) -> float:
    return float(np.clip(covered / way, 0, 1)) if way > 0 else 1.0


def _speed_of(motion: Motion) -> float:
    ahead = motion.world_from_local.rotate(np.array([1.0, 0, 0]))
    return float(np.copysign(np.hypot(*motion.velocity[:2]), ahead @ motion.velocity)) + 0.0


def run_closed_loop(
    simulator: Simulator,
    policy: Policy,
    *,
    seconds: float | None = None,
    step: float = 0.1,
    sensors: Iterable[str] | None = None,
    react: bool = True,
    vehicle: Vehicle | None = None,
    warm_up: float = 0.0,
    limits: verdicts.Limits | None = None,
) -> Rollout:
    """Until the route's end, a collision or the time limit. docs/closed_loop.md has the details."""
    loop = ClosedLoop(simulator, seconds, step, sensors, react, vehicle, warm_up)
    loop.run(policy() if isinstance(policy, type) else policy)
    return loop.rollout(limits)
