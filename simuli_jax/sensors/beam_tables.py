"""The beams of a spinning LiDAR, as a table that recorded returns can be sorted into."""

import dataclasses

import numpy as np
from jaxtyping import Float, Int
from scipy.optimize import least_squares

from simuli_jax.geometry.poses import Pose
from simuli_jax.sensors.lidars import Lidar, directions_of
from simuli_jax.sensors.rays import Rays


def wrapped(angles: Float[np.ndarray, "*n"]) -> Float[np.ndarray, "*n"]:
    return (angles + np.pi) % (2 * np.pi) - np.pi


def mean_angle(angles: Float[np.ndarray, " n"]) -> float:
    return float(np.arctan2(np.sin(angles).sum(), np.cos(angles).sum()))


@dataclasses.dataclass(frozen=True)
class BeamTable:
    """A spinning head. Its columns go by azimuth, with `facing` in the middle."""

    elevations: Float[np.ndarray, " beams"]
    leads: Float[np.ndarray, " beams"]  # each beam's azimuth, less the head's
    columns: int  # in a whole turn
    spin: float
    divergence: float = 0.0
    heights: Float[np.ndarray, " beams"] | None = None  # at which the beams start
    rings: Int[np.ndarray, " beams"] | None = None  # the clouds' own numbers, if they have any
    facing: float = 0.0
    kept: int = 0  # of the columns, for part of a turn

    def lidar(self) -> Lidar:
        rings = () if self.rings is None else self.rings.tolist()
        return Lidar(self.grid(np.zeros(len(self.leads))), self.spin, self.divergence, rings)

    @property
    def size(self) -> float:
        """Its beams times the share of a turn that they cover."""
        return len(self.leads) * (self.kept / self.columns or 1)

    @property
    def step(self) -> float:
        return np.sign(self.spin) * 2 * np.pi / self.columns

    @property
    def middle_column(self) -> float:
        return ((self.kept or self.columns) - 1) / 2

    def times_at(self, azimuths: np.ndarray, leads: np.ndarray, heading: float) -> np.ndarray:
        """In a sweep whose middle is at the azimuth `heading`."""
        return (wrapped(azimuths - heading) - leads) / self.spin

    def grid(self, phases: Float[np.ndarray, " beams"], heading: float | None = None) -> Rays:
        """`phases` says how far off its column each beam fires."""
        columns = np.arange(self.kept or self.columns) - self.middle_column
        azimuths = self.facing + self.step * columns + phases[:, None]
        directions = directions_of(azimuths, self.elevations[:, None])
        origins = np.zeros_like(directions)
        if self.heights is not None:
            origins[..., 2] = self.heights[:, None]
        heading = self.facing if heading is None else heading
        return Rays(origins, directions, self.times_at(azimuths, self.leads[:, None], heading))

    def nearest_beam(self, elevations: Float[np.ndarray, " n"]) -> Int[np.ndarray, " n"]:
        order = np.argsort(self.elevations)
        rising = self.elevations[order]
        return order[np.searchsorted((rising[1:] + rising[:-1]) / 2, elevations)]

    def misses(self, elevations: Float[np.ndarray, " n"]) -> Float[np.ndarray, " n"]:
        return elevations - self.elevations[self.nearest_beam(elevations)]


def elevations_of(points: Float[np.ndarray, "n 3"]) -> Float[np.ndarray, " n"]:
    return np.arctan2(points[:, 2], np.hypot(points[:, 0], points[:, 1]))


def fit_mount(
    table: BeamTable, guess: Pose, points: Float[np.ndarray, "n 3"]
) -> tuple[Pose, float]:
    """The vehicle_from_sensor that best puts points (in the vehicle's frame) on the beams.

    Elevations say nothing of yaw, so that stays as guessed. Also gives the median miss, in radians.
    """
    in_guess = guess.inverse().apply(points)

    def offset(x: Float[np.ndarray, "5"]) -> Pose:
        return Pose.from_offset(np.insert(x, 2, 0.0))

    def misses(x: Float[np.ndarray, "5"]) -> Float[np.ndarray, " n"]:
        return table.misses(elevations_of(offset(x).inverse().apply(in_guess)))

    scales = [1e-3, 1e-3, 1e-2, 1e-2, 1e-2]
    fit = least_squares(misses, np.zeros(5), loss="soft_l1", f_scale=3e-4, x_scale=scales)
    return guess @ offset(fit.x), float(np.median(np.abs(fit.fun)))
