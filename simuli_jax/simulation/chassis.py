"""The own vehicle's body, how it stands on the road, and the course that it is to drive."""

import dataclasses
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from simuli_jax.geometry.boxes import Upright, yaw_of
from simuli_jax.geometry.poses import Pose
from simuli_jax.geometry.routes import Route
from simuli_jax.sensors.platform import Platform
from simuli_jax.simulation.schedule import end_of
from simuli_jax.simulation.simulator import Simulator
from simuli_jax.simulation.staging import Course, Vehicle

_CAR_SENSORS = (1.2, 2.4)  # the heights at which a car carries its highest sensor
_WHEELBASE_SHARE = 0.6
_CLEARANCE_METRES = 20.0  # of the route, over which the clearance is measured


def course_of(simulator: Simulator) -> Course:
    """The scenario's; or all of the simulator's path."""
    staging, (first, last) = simulator.staging, (simulator.span[0], end_of(simulator))
    if staging.course and staging.path is simulator.path:
        return staging.course
    if staging.course:  # its path may end before the recording does
        last = min(last, float(simulator.path.times[-1]))
    route = Route(simulator.path, first, max(first, last))
    return Course(route, 0.0, route.length)


def cruise_speed(simulator: Simulator) -> float:
    """The scenario's; or that at which half of the simulator's path is covered."""
    return (
        simulator.staging.speed or Platform.of(simulator.drive.mounts, simulator.path).usual_speed
    )


class Road:
    """The recorded vehicle's height and tilt, changed by as much as the ground is elsewhere.

    That is exact on the recorded path, and most of a fitted ground's error cancels beside it.
    """

    def __init__(self, simulator: Simulator, start: Float[np.ndarray, "3"] | None = None) -> None:
        """`start` chooses between two levels of a drive that passes over itself."""
        self.recorded = Route(simulator.drive.vehicle, *simulator.drive.span)
        self._surface, self._near = simulator.road, None
        if start is not None:
            metres = np.arange(0, self.recorded.length + 1)
            gaps = np.linalg.norm(self.recorded.at(metres).position - start, axis=-1)
            self._near = float(metres[gaps.argmin()])

    def clearance(self) -> float:
        """The height of the vehicle's frame over the ground."""
        metres = np.linspace(0, min(self.recorded.length, _CLEARANCE_METRES), 20)
        places = self.recorded.at(metres).position
        return float(np.median(places[:, 2] - self._surface.height_at(places)))

    def distance(self, pose: Pose) -> float:
        """From the recorded path itself, which does not go on past its end."""
        metres = min(self.recorded.locate(pose.position)[0], self.recorded.length)
        return float(np.hypot(*(self.recorded.at(metres).position - pose.position)[:2]))

    def pose_at(self, xy: Float[np.ndarray, "2"], yaw: float) -> Pose:
        self._near, _ = self.recorded.locate(np.r_[xy, 0], self._near)
        recorded = self.recorded.at(self._near)
        turned = recorded @ Pose.upright(np.zeros(3), yaw - yaw_of(recorded))
        return self._surface.settled(recorded, Pose(turned.wxyz, np.r_[xy, recorded.position[2]]))


class Chassis(NamedTuple):
    """A vehicle's body, placed in a log's vehicle frame."""

    vehicle: Vehicle
    centre: float
    clearance: float  # of that frame, over the ground

    @classmethod
    def of(cls, simulator: Simulator, vehicle: Vehicle | None = None) -> Chassis:
        """Of this vehicle; or else of the scenario's; or else of the one that the sensors imply."""
        usual = cls.recorded(simulator)
        vehicle = vehicle or simulator.staging.vehicle or usual.vehicle
        centre = usual.centre if vehicle.centre is None else vehicle.centre
        return cls(vehicle, centre, usual.clearance)

    @classmethod
    def recorded(cls, simulator: Simulator) -> Chassis:
        clearance = Road(simulator).clearance()
        centre = np.mean([mount.position[0] for mount in simulator.drive.mounts.values()])
        return cls(_vehicle_of(simulator, clearance), float(centre), clearance)

    @property
    def size(self) -> Float[np.ndarray, "3"]:
        return np.array([self.vehicle.length, self.vehicle.width, self.vehicle.height])

    @property
    def wheelbase(self) -> float:
        return _WHEELBASE_SHARE * self.vehicle.length

    @property
    def vehicle_from_axle(self) -> Pose:
        """The frame on the ground under the rear axle's middle."""
        return Pose.upright(np.array([self.centre - self.wheelbase / 2, 0, -self.clearance]))

    @property
    def vehicle_from_box(self) -> Pose:
        return Pose.upright(np.array([self.centre, 0, self.vehicle.height / 2 - self.clearance]))

    def box(self, pose: Pose) -> Upright:
        return Upright(pose.apply(self.vehicle_from_box.position), yaw_of(pose), self.size)

    def front(self, route: Route, metres: float) -> float:
        """How far along the route its leading end is, when its frame is at these metres."""
        return metres + float(route.gear(metres)) * self.centre + self.vehicle.length / 2


def sized(simulator: Simulator, changes: Mapping[str, float]) -> Simulator:
    """With these of its vehicle's fields changed."""
    if not changes:
        return simulator
    vehicle = dataclasses.replace(Chassis.of(simulator).vehicle, **changes)
    staging = dataclasses.replace(simulator.staging, vehicle=vehicle)
    return dataclasses.replace(simulator, staging=staging)


def _vehicle_of(simulator: Simulator, clearance: float) -> Vehicle:
    """A mid-sized car, unless the recorded sensors are too high or too low to be on one."""
    platform = Platform.of(simulator.drive.mounts, simulator.drive.vehicle, -clearance)
    if _CAR_SENSORS[0] <= platform.sensor_height <= _CAR_SENSORS[1]:
        return Vehicle()
    return Vehicle(platform.length, platform.width, platform.sensor_height)
