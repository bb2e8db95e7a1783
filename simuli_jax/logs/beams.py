"""Recovers what a spinning LiDAR fired from the points that came back."""

import dataclasses
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy.optimize import least_squares

from simuli_jax.geometry.arrays import single_precision
from simuli_jax.geometry.poses import Pose
from simuli_jax.logs.log import Sweep
from simuli_jax.sensors.lidars import Lidar, directions_of
from simuli_jax.sensors.rays import Rays


class Returns(NamedTuple):
    points: Float[np.ndarray, "returns 3"]  # in the sensor's frame at each point's own time
    times: Float[np.ndarray, " returns"]  # after the frame's time
    intensities: Float[np.ndarray, " returns"]


@dataclasses.dataclass(frozen=True)
class Head:
    """A sweep is one turn that starts and ends facing backwards."""

    elevations: Float[np.ndarray, " beams"]
    leads: Float[np.ndarray, " beams"]  # each beam's azimuth, less the head's
    columns: int
    spin: float
    divergence: float
    own_vehicle_range: float

    def lidar(self) -> Lidar:
        return Lidar(self.grid(np.zeros(len(self.leads))), self.spin, self.divergence)

    @property
    def step(self) -> float:
        return np.sign(self.spin) * 2 * np.pi / self.columns

    def grid(self, phases: Float[np.ndarray, " beams"], delay: float = 0.0) -> Rays:
        """Columns go by azimuth; `phases` says how far off its column each beam fires."""
        azimuths = self.step * (np.arange(self.columns) - (self.columns - 1) / 2) + phases[:, None]
        directions = directions_of(azimuths, self.elevations[:, None])
        times = (azimuths - self.leads[:, None]) / self.spin + delay
        return Rays(np.zeros_like(directions), directions, times)

    def nearest_beam(self, elevations: Float[np.ndarray, " n"]) -> Int[np.ndarray, " n"]:
        order = np.argsort(self.elevations)
        rising = self.elevations[order]
        return order[np.searchsorted((rising[1:] + rising[:-1]) / 2, elevations)]

    def misses(self, elevations: Float[np.ndarray, " n"]) -> Float[np.ndarray, " n"]:
        return elevations - self.elevations[self.nearest_beam(elevations)]


def _elevations(points: Float[np.ndarray, "n 3"]) -> Float[np.ndarray, " n"]:
    return np.arctan2(points[:, 2], np.hypot(points[:, 0], points[:, 1]))


def fit_mount(head: Head, guess: Pose, points: Float[np.ndarray, "n 3"]) -> tuple[Pose, float]:
    """The vehicle_from_sensor that best puts points (in the vehicle's frame) on the beams.

    Elevations say nothing of yaw, so that stays as guessed. Also gives the median miss, in radians.
    """
    in_guess = guess.inverse().apply(points)
    in_guess = in_guess[np.linalg.norm(in_guess, axis=-1) > head.own_vehicle_range]

    def offset(x: Float[np.ndarray, "5"]) -> Pose:
        return Pose.from_offset(np.insert(x, 2, 0.0))

    def misses(x: Float[np.ndarray, "5"]) -> Float[np.ndarray, " n"]:
        return head.misses(_elevations(offset(x).inverse().apply(in_guess)))

    scales = [1e-3, 1e-3, 1e-2, 1e-2, 1e-2]
    fit = least_squares(misses, np.zeros(5), loss="soft_l1", f_scale=3e-4, x_scale=scales)
    return guess @ offset(fit.x), float(np.median(np.abs(fit.fun)))


def _beams(
    head: Head, returns: Returns, azimuths: Float[np.ndarray, " n"]
) -> Int[np.ndarray, " n"]:
    """Allows for a roll and pitch that drift through the sweep, as poses are coarse in time."""
    elevations = _elevations(returns.points)
    around = np.stack([np.cos(azimuths), np.sin(azimuths)], axis=-1)
    tilts = np.c_[around, around * returns.times[:, None] * head.spin]
    sample = slice(None, None, 1 + len(tilts) // 5000)
    tilt = np.zeros(4)
    for _ in range(8):
        misses = head.misses(elevations[sample] - tilts[sample] @ tilt)
        weights = 1 / np.sqrt(np.abs(misses) + 1e-4)
        tilt += np.linalg.lstsq(tilts[sample] * weights[:, None], misses * weights)[0]
    return head.nearest_beam(elevations - tilts @ tilt)


def recover_sweep(head: Head, returns: Returns) -> Sweep:
    """Gives each return its cell of the grid, and its own direction and time. The rest dropped."""
    ranges = np.linalg.norm(returns.points, axis=-1)
    azimuths = np.arctan2(returns.points[:, 1], returns.points[:, 0])
    beams = _beams(head, returns, azimuths)

    places = azimuths / head.step + (head.columns - 1) / 2
    sines, cosines = (
        np.bincount(beams, f(2 * np.pi * places), len(head.leads)) for f in (np.sin, np.cos)
    )
    phases = np.arctan2(sines, cosines) / (2 * np.pi)
    columns = np.round(places - phases[beams]).astype(int) % head.columns
    delay = np.median(returns.times - (azimuths - head.leads[beams]) / head.spin)
    rays = head.grid(phases * head.step, float(delay))

    # Where two returns share a cell, the one nearer its middle keeps it.
    off_middle = np.abs((places - phases[beams] + 0.5) % 1 - 0.5)
    order = np.argsort(off_middle, kind="stable")
    kept = order[np.unique((beams * head.columns + columns)[order], return_index=True)[1]]
    cells = beams[kept], columns[kept]
    rays.directions[cells] = returns.points[kept] / ranges[kept, None]
    rays.times[cells] = returns.times[kept]
    measured = np.zeros((2, *rays.times.shape), np.float32)
    measured[0][cells], measured[1][cells] = ranges[kept], returns.intensities[kept]
    own_vehicle = (measured[0] > 0) & (measured[0] < head.own_vehicle_range)
    return Sweep(single_precision(rays), measured[0], measured[1], ~own_vehicle)
