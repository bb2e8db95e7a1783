"""A policy drives: it sees simulated frames and gives a plan, and a vehicle model follows that."""

import contextlib
import dataclasses
import warnings
from collections.abc import Callable, Iterable, Iterator
from typing import Any, TypeAlias

import jax
import numpy as np
from jaxtyping import Float

from simuli_jax.driving.collisions import contacts
from simuli_jax.driving.route import Road, Route
from simuli_jax.driving.traffic import Traffic
from simuli_jax.driving.vehicle import Chassis, Vehicle
from simuli_jax.errors import SimuliError
from simuli_jax.geometry.boxes import yaw_of
from simuli_jax.geometry.poses import Motion, Pose
from simuli_jax.geometry.trajectories import Trajectory
from simuli_jax.logs.log import Frame, ReadOptions
from simuli_jax.sensors.cameras import Camera
from simuli_jax.simulation import schedule
from simuli_jax.simulation.edits import with_bodies
from simuli_jax.simulation.objects import objects_at
from simuli_jax.simulation.readings import Boxes, CameraFrame, LidarFrame
from simuli_jax.simulation.replay import replay
from simuli_jax.simulation.simulator import FAR_METRES, FarFromRecordingWarning, Simulator

FORMAT_VERSION = 1
_PLAN_SECONDS = np.arange(41) / 10
# A policy may need some frames before it can plan. The vehicle follows its path meanwhile.
_PATIENCE_SECONDS = 3.0
_MAX_SECONDS = 3600
_CLEAN_ENDINGS = ("end_of_route", "time_limit", "policy_ended")


@dataclasses.dataclass(frozen=True)
class Observation:
    """Each frame is the newest that is whole by `time`."""

    time: float
    motion: Motion  # of the vehicle
    speed: float
    cameras: dict[str, CameraFrame]
    lidars: dict[str, LidarFrame]
    boxes: Boxes  # the truth, for a policy that may use it
    _route: Route = dataclasses.field(repr=False)
    _metres: float

    def route(self, metres: Float[np.ndarray, "*batch"]) -> Pose:
        """The vehicle's poses on the path that it should take, so many metres further on."""
        return self._route.at(self._metres + metres)

    def along_route(self, speed: float) -> Trajectory:
        """A plan that follows the route at this speed. Zero brakes as hard as the vehicle can."""
        return Trajectory(self.time + _PLAN_SECONDS, self.route(speed * _PLAN_SECONDS))


# Gives the vehicle's poses in the world over the next seconds; or None, to keep to the last plan.
Policy: TypeAlias = Callable[[Observation], Trajectory | None]


@dataclasses.dataclass(frozen=True)
class Rollout:
    report: dict[str, Any]
    simulator: Simulator  # with the path that was driven, and the traffic as it moved
    _frames: list[Frame] = dataclasses.field(repr=False)


class ClosedLoop:
    """One drive. Whatever stops `run`, `rollout` has all that happened before."""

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
        seconds = 2 * (last - first) + 2 if seconds is None else seconds
        if not (0.01 <= step <= 1 and step <= seconds <= _MAX_SECONDS):
            raise SimuliError(
                f"a step is 0.01 to 1 s, and a drive from one step to {_MAX_SECONDS} s"
            )
        names = [*simulator.rig.sensors]
        wanted = tuple(names if sensors is None else sensors)
        self.sensors = ReadOptions(sensors=wanted).chosen(names, names, "the rig") if wanted else []
        self._given = self._simulator = simulator
        self._times = (first + step * np.arange(round(seconds / step) + 1)).tolist()
        self._step, self._warm_until = step, first + warm_up
        self._route, self._road = Route(simulator.path, first, last), Road(simulator)
        self.chassis = Chassis.of(simulator, vehicle)
        self._traffic = Traffic(simulator.scene.bodies, first, first + seconds) if react else None
        self._poses: list[Pose] = []
        self._rows: list[dict[str, Any]] = []
        self.frames: list[Frame] = []
        self._collisions: list[dict[str, Any]] = []
        self._start = start = simulator.path.motion(np.float64(first))
        self._record(first, start, float(np.linalg.norm(start.velocity[:2])))
        self._ending = "error"
        self.failure: str | None = None  # what the caller says went wrong

    def run(self, policy: Policy) -> None:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", FarFromRecordingWarning)  # the report says how far
            self._ending = self._drive(policy)

    def _drive(self, policy: Policy) -> str:
        path, chassis, plan = self._given.path, self.chassis, None
        motion = self._start
        state = chassis.state_of(motion.world_from_local, self._rows[0]["speed"])
        for time in self._times:
            seen = self._observe(time, motion, state.speed, self._rows[-1]["metres"])
            if ending := self._reason_to_end():
                break
            try:
                with no_exit("the policy"):
                    answer = policy(seen)
            except StopIteration:
                ending = "policy_ended"
                break
            plan = plan if answer is None else _checked(answer, time)
            if plan is None and time >= self._warm_until + _PATIENCE_SECONDS:
                raise SimuliError(f"the policy gave no plan in {time - self._times[0]:.1f} s")
            before = motion.world_from_local
            if plan is None or time < self._warm_until - 1e-6:
                pose = path.at(np.float64(time + self._step))
                speed = float(np.linalg.norm((pose.position - before.position)[:2])) / self._step
                state = chassis.state_of(pose, speed)
            else:
                state = chassis.following(state, plan, time, self._step)
                pose = self._road.pose_at(chassis.origin_of(state), state.yaw)
            if self._traffic:
                self._traffic.advance(self._step, chassis.box(before), motion.velocity)
                self._simulator = with_bodies(self._given, self._traffic.bodies())
            motion = Motion.since(before, pose, self._step)
            self._record(self._times[len(self._rows)], motion, state.speed)
        if plan is None and ending != "collision":
            raise SimuliError("the policy gave no plan before the drive ended")
        return ending

    def _reason_to_end(self) -> str:
        row = self._rows[-1]
        if self._collisions:
            return "collision"
        if row["distance_from_path"] > FAR_METRES:
            return "left_the_route"
        if row["metres"] >= self._route.length > 0:
            return "end_of_route"
        return "time_limit" if len(self._rows) == len(self._times) else ""

    def _observe(self, time: float, motion: Motion, speed: float, metres: float) -> Observation:
        rig, cameras, lidars = self._given.rig, {}, {}
        for name in self.sensors:
            sensor, pose = rig.sensors[name], motion.world_from_local
            age = (sensor.readout if isinstance(sensor, Camera) else sensor.period) / 2
            turn = Pose.from_offset(np.r_[-age * motion.angular_velocity, 0, 0, 0])
            then = (turn @ pose).replace(position=pose.position - age * motion.velocity)
            own = motion.replace(world_from_local=then).carrying(rig.mounts[name])
            frame = Frame(name, schedule.name_at(self._given, time), time - age, own, True)
            reading = replay(self._simulator, frame)[0]
            if isinstance(reading, CameraFrame):
                cameras[name] = reading
            else:
                lidars[name] = reading
            self.frames.append(frame)
        boxes = jax.device_get(self._simulator.boxes(time))
        return Observation(time, motion, speed, cameras, lidars, boxes, self._route, metres)

    def _record(self, time: float, motion: Motion, speed: float) -> None:
        objects, pose = objects_at(self._simulator, time), motion.world_from_local
        last_metres = self._rows[-1]["metres"] if self._rows else 0.0
        metres, aside = self._route.locate(pose.position, last_metres)
        hits, soonest = contacts(self.chassis, motion, objects, self._step if self._rows else 0)
        self._collisions += [{"time": time, **hit} for hit in hits]
        self._poses.append(pose)
        row = {"time": time, "position": pose.position.tolist(), "yaw": float(yaw_of(pose))}
        row |= {"speed": speed, "metres": metres, "distance_from_path": aside}
        self._rows.append(row | {"time_to_collision": soonest})

    def rollout(self, min_progress: float = 0.0) -> Rollout:
        rows, length = self._rows, self._route.length
        asides = [row["distance_from_path"] for row in rows]
        soon = [row["time_to_collision"] for row in rows if row["time_to_collision"] is not None]
        progress = min(1.0, rows[-1]["metres"] / length) if length else 1.0
        ending = "error" if self.failure else self._ending
        report = {
            "format_version": FORMAT_VERSION,
            "ending": ending,
            "passed": ending in _CLEAN_ENDINGS and progress >= min_progress,
            "error": self.failure,
            "seconds": rows[-1]["time"] - rows[0]["time"],
            "collisions": self._collisions,
            "min_time_to_collision": 0.0 if self._collisions else min(soon, default=None),
            "progress": progress,
            "route_metres": length,
            "mean_distance_from_path": float(np.mean(asides)),
            "max_distance_from_path": max(asides),
            "steps": rows,
        }
        path = Trajectory(np.array([row["time"] for row in rows]), Pose.stack(self._poses))
        self.frames.sort(key=lambda frame: frame.time)
        return Rollout(report, dataclasses.replace(self._simulator, path=path), self.frames)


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
) -> Rollout:
    """Until the route's end, a collision or the time limit. docs/closed_loop.md has the details."""
    loop = ClosedLoop(simulator, seconds, step, sensors, react, vehicle, warm_up)
    loop.run(policy)
    return loop.rollout()


@contextlib.contextmanager
def no_exit(who: str) -> Iterator[None]:
    """A user's `sys.exit(0)` would pass for a clean drive."""
    try:
        yield
    except SystemExit as error:
        raise SimuliError(f"{who} called exit({error.code!r})") from error


def _checked(plan: Any, time: float) -> Trajectory:
    if not isinstance(plan, Trajectory):
        raise SimuliError(f"the policy gave a {type(plan).__name__}, and not a Trajectory or None")
    poses = plan.world_from_local
    times, wxyz, places = (np.asarray(a, float) for a in (plan.times, poses.wxyz, poses.position))
    count, lengths = times.size, np.linalg.norm(wxyz, axis=-1, keepdims=True)
    fault = None
    if not count or (times.shape, wxyz.shape, places.shape) != ((count,), (count, 4), (count, 3)):
        fault = "needs one pose for each of its times"
    elif not (np.isfinite(np.c_[times, wxyz, places]).all() and lengths.all()):
        fault = "has a number that is not finite, or a quaternion of zeros"
    elif (np.diff(times) <= 0).any():
        fault = "has times that do not rise"
    elif not times[0] - 1 <= time <= times[-1] + 1e-3:
        fault = f"is for {times[0]:.1f} to {times[-1]:.1f} s; it must be on the simulation's clock"
    if fault:
        raise SimuliError(f"the policy's plan at {time:.1f} s {fault}")
    return Trajectory(times, Pose(wxyz / lengths, places))
