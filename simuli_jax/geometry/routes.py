"""A path as a line to drive along, by metres from its start."""

import numpy as np
from jaxtyping import Float
from scipy import ndimage

from simuli_jax.geometry.boxes import yaw_of
from simuli_jax.geometry.poses import Pose
from simuli_jax.geometry.trajectories import Trajectory

_SAMPLE_SECONDS, _RUN_OUT = 0.05, 1000.0
# A vehicle has moved once its mean place over so many samples has gone so many metres. The jitter
# of one that stands is less.
_STEADYING, _MIN_STEP = 7, 0.25
# A route may cross itself, so a place is looked for only this many metres from the last one.
_WINDOW = 20.0


class Route:
    """After its `length` it goes straight on. A *leg* is a part that is driven in one gear."""

    def __init__(self, path: Trajectory, first: float, last: float) -> None:
        times = np.linspace(first, last, int((last - first) / _SAMPLE_SECONDS) + 2)
        self._times = times[_moves(path.at(times).position)]
        poses = path.at(self._times)
        ahead = (np.diff(poses.position, axis=0) * poses[:-1].rotate(np.eye(3)[0])).sum(-1)
        gears = np.where(ahead < 0, -1, 1) if len(ahead) else np.ones(1, int)
        beyond = poses[-1] @ Pose.upright(np.array([gears[-1] * _RUN_OUT, 0, 0]))
        self._points = np.vstack([poses.position, beyond.position])
        steps = np.linalg.norm(np.diff(self._points[:, :2], axis=0), axis=-1)
        self._metres = np.r_[0, np.cumsum(steps.clip(1e-6))]
        self._poses = Trajectory(
            self._metres, Pose(np.vstack([poses.wxyz, beyond.wxyz]), self._points)
        )
        self._cusps, self._first_gear = self._metres[1 + np.flatnonzero(np.diff(gears))], gears[0]
        self.length = float(self._metres[-2])

    def at(self, metres: Float[np.ndarray, "*batch"] | float) -> Pose:
        """The vehicle's pose there. In reverse it faces away from where it goes."""
        return self._poses.at(np.asarray(metres, float))

    def gear(self, metres: Float[np.ndarray, "*batch"] | float) -> Float[np.ndarray, "*batch"]:
        """1 where it is driven forwards, and -1 in reverse."""
        return self._first_gear * (-1.0) ** np.searchsorted(self._cusps, metres, "right")

    def leg(self, metres: float) -> tuple[float, float]:
        """The ends of the one that holds this place."""
        ends, index = np.r_[-np.inf, self._cusps, np.inf], (self._cusps <= metres).sum()
        return float(ends[index]), float(ends[index + 1])

    def time_at(self, metres: float) -> float:
        """When the path was there."""
        return float(np.interp(metres, self._metres[:-1], self._times))

    def beside(
        self, metres: Float[np.ndarray, "*batch"] | float, left: Float[np.ndarray, "*batch"] | float
    ) -> Pose:
        """Level, at the route's height, and facing the way that the route goes."""
        poses = self.at(metres)
        yaws = yaw_of(poses) + np.pi * (self.gear(metres) < 0)
        across = np.stack([-np.sin(yaws), np.cos(yaws), 0 * yaws], -1)
        return Pose.upright(poses.position + np.asarray(left)[..., None] * across, yaws)

    def locate(
        self, position: Float[np.ndarray, "3"], near: float | None = None
    ) -> tuple[float, float]:
        """The metres along it of the nearest place, and the level distance from there."""
        metres, gaps = self._nearest(position)
        best = (gaps if near is None else gaps + (abs(metres - near) - _WINDOW).clip(0)).argmin()
        return float(metres[best]), float(gaps[best])

    def advanced(self, position: Float[np.ndarray, "3"], last: float) -> tuple[float, float]:
        """As `locate`, for one who drives it. Legs may lie on each other, so they come in turn."""
        (metres, gaps), (start, end) = self._nearest(position), self.leg(last)
        is_open = (self._metres[:-1] >= start) & (self._metres[:-1] < end)
        best = np.where(is_open, gaps + (abs(metres - last) - _WINDOW).clip(0), np.inf).argmin()
        return end if metres[best] > end - _MIN_STEP else float(metres[best]), float(gaps[best])

    def _nearest(
        self, position: Float[np.ndarray, "3"]
    ) -> tuple[Float[np.ndarray, " steps"], Float[np.ndarray, " steps"]]:
        starts, steps = self._points[:-1, :2], np.diff(self._points[:, :2], axis=0)
        lengths = np.diff(self._metres)
        shares = (((position[:2] - starts) * steps).sum(-1) / lengths**2).clip(0, 1)
        gaps = np.linalg.norm(starts + shares[:, None] * steps - position[:2], axis=-1)
        return self._metres[:-1] + shares * lengths, gaps


def _moves(places: Float[np.ndarray, "samples 3"]) -> list[int]:
    """The samples that are a step apart, with the first and, if it moves at all, the last."""
    steady, kept = ndimage.uniform_filter1d(places[:, :2], _STEADYING, 0, mode="nearest"), [0]
    for index, place in enumerate(steady):
        if np.hypot(*place - steady[kept[-1]]) > _MIN_STEP:
            kept.append(index)
    return [*kept[:-1], len(places) - 1] if len(kept) > 1 else kept
