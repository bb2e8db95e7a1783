"""A path as a line to drive along, and the road's surface around it."""

import numpy as np
from jaxtyping import Float

from simuli_jax.geometry.boxes import yaw_of
from simuli_jax.geometry.poses import Pose
from simuli_jax.geometry.trajectories import Trajectory
from simuli_jax.simulation.simulator import Simulator

_SAMPLE_SECONDS, _MIN_STEP, _RUN_OUT = 0.05, 0.1, 1000.0
# A route may cross itself, so a place is looked for only this many metres from the last one.
_WINDOW = 20.0


class Route:
    """By metres from its start. After its `length` it goes straight on."""

    def __init__(self, path: Trajectory, first: float, last: float) -> None:
        times = np.linspace(first, last, int((last - first) / _SAMPLE_SECONDS) + 2)
        poses, kept = path.at(times), [0]
        for index, position in enumerate(poses.position):
            if np.linalg.norm(position - poses.position[kept[-1]]) > _MIN_STEP:
                kept.append(index)
        poses, times = poses[np.array(kept)], times[kept]
        beyond = poses[-1] @ Pose.upright(np.array([_RUN_OUT, 0, 0]))
        self._points = np.vstack([poses.position, beyond.position])
        steps = np.linalg.norm(np.diff(self._points[:, :2], axis=0), axis=-1)
        self._metres = np.r_[0, np.cumsum(steps.clip(1e-6))]
        self._poses = Trajectory(
            self._metres, Pose(np.vstack([poses.wxyz, beyond.wxyz]), self._points)
        )
        self.length = float(self._metres[-2])

    def at(self, metres: Float[np.ndarray, "*batch"] | float) -> Pose:
        return self._poses.at(np.asarray(metres, float))

    def locate(
        self, position: Float[np.ndarray, "3"], near: float | None = None
    ) -> tuple[float, float]:
        """The metres along it of the nearest place, and the level distance from there."""
        starts, steps = self._points[:-1, :2], np.diff(self._points[:, :2], axis=0)
        lengths = np.diff(self._metres)
        shares = (((position[:2] - starts) * steps).sum(-1) / lengths**2).clip(0, 1)
        gaps = np.linalg.norm(starts + shares[:, None] * steps - position[:2], axis=-1)
        metres = self._metres[:-1] + shares * lengths
        best = (gaps if near is None else gaps + (abs(metres - near) - _WINDOW).clip(0)).argmin()
        return float(metres[best]), float(gaps[best])


class Road:
    """The recorded vehicle's height and tilt, changed by as much as the ground is elsewhere.

    That is exact on the recorded path, and most of a fitted ground's error cancels beside it.
    """

    def __init__(self, simulator: Simulator) -> None:
        self._route = Route(simulator.drive.vehicle, *simulator.drive.span)
        self._surface = simulator.road
        self._near: float | None = None

    def clearance(self) -> float:
        """The height of the vehicle's frame over the ground."""
        places = self._route.at(np.linspace(0, min(self._route.length, _WINDOW), 20)).position
        return float(np.median(places[:, 2] - self._surface.height_at(places)))

    def pose_at(self, xy: Float[np.ndarray, "2"], yaw: float) -> Pose:
        self._near, _ = self._route.locate(np.r_[xy, 0], self._near)
        recorded = self._route.at(self._near)
        turned = recorded @ Pose.upright(np.zeros(3), yaw - yaw_of(recorded))
        return self._surface.settled(recorded, Pose(turned.wxyz, np.r_[xy, recorded.position[2]]))
