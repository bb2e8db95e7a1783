"""A LiDAR: a pattern of rays."""

import dataclasses
import functools
from collections.abc import Sequence

import numpy as np
from jaxtyping import Float
from scipy.spatial import KDTree

from simuli_jax.errors import SimuliError
from simuli_jax.geometry.arrays import normalised, single_precision
from simuli_jax.sensors.lidar_noise import LidarNoise
from simuli_jax.sensors.rays import Rays, Scan
from simuli_jax.sensors.tiling import LidarTiles, tile_spherical

# The share of a beam's divergence that widens each Gaussian, after AAA-Gaussians' 3D filter.
DIVERGENCE_BLUR = 0.3**0.5
MAX_RAYS = 1 << 23


def require_ray_count(count: int) -> None:
    if not 0 < count <= MAX_RAYS:
        raise SimuliError(f"a sweep must have from 1 to {MAX_RAYS} rays, and not {count}")


def directions_of(
    azimuths: Float[np.ndarray, "*rays"], elevations: Float[np.ndarray, "*rays"]
) -> Float[np.ndarray, "*rays 3"]:
    azimuths, elevations = np.broadcast_arrays(azimuths, elevations)
    flat = np.cos(elevations)
    return np.stack([flat * np.cos(azimuths), flat * np.sin(azimuths), np.sin(elevations)], -1)


@dataclasses.dataclass(frozen=True, eq=False)
class Lidar:
    """Axes: x forward, z up. A frame's time is that of the middle of its sweep."""

    rays: Rays  # [beams, columns]
    spin: float = 0.0  # rad/s about z, so negative for a head that turns clockwise
    divergence: float = 0.0  # radians
    rings: Sequence[int] = ()  # each beam's number in a log; with none, they count from the first
    noise: LidarNoise | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "rings", tuple(map(int, self.rings)))
        require_ray_count(self.rays.times.size)
        if self.rays.times.ndim != 2 or not all(
            np.isfinite(a).all() for a in vars(self.rays).values()
        ):
            raise SimuliError("a LiDAR's rays must be finite, in a grid of beams and columns")
        if not 0 <= self.divergence < 0.1:
            raise SimuliError(
                f"a divergence is in radians, from 0 to 0.1, and not {self.divergence}"
            )

    @classmethod
    def spinning(
        cls,
        elevations: Float[np.ndarray, " beams"],
        columns: int,
        *,
        period: float = 0.1,
        clockwise: bool = True,
        azimuth_offsets: Float[np.ndarray, " beams"] | float = 0.0,
        origins: Float[np.ndarray, "beams 3"] | float = 0.0,
        span: float = 2 * np.pi,
        divergence: float = 0.0,
    ) -> Lidar:
        """`span` radians of a turn, facing ahead in the middle. Offsets are anticlockwise.

        `origins` turn with the head: each is along its beam's azimuth, to its left, and up.
        """
        elevations = np.asarray(elevations, float)
        require_ray_count(len(elevations) * columns)
        if np.abs(elevations).max() > np.pi / 2:
            raise SimuliError("elevations are in radians, and these reach beyond 90°")
        if not 0 < period <= 10:
            raise SimuliError(f"a period is in seconds, up to 10, and not {period}")
        spin = (-2 if clockwise else 2) * np.pi / period
        times = span / abs(spin) * ((np.arange(columns) + 0.5) / columns - 0.5)
        azimuths = spin * times + np.broadcast_to(azimuth_offsets, len(elevations))[:, None]
        ahead, left, up = np.broadcast_to(origins, (len(elevations), 3)).T[..., None]
        around = (ahead + 1j * left) * np.exp(1j * azimuths)
        starts = np.stack([around.real, around.imag, up + 0 * azimuths], axis=-1)
        rays = Rays(starts, directions_of(azimuths, elevations[:, None]), times + 0 * azimuths)
        return cls(rays, spin, divergence)

    @classmethod
    def of_rays(
        cls,
        directions: Float[np.ndarray, "rays 3"],
        times: Float[np.ndarray, " rays"] | float = 0.0,
        divergence: float = 0.0,
    ) -> Lidar:
        """Any pattern, as a grid of one row."""
        units = normalised(np.asarray(directions, float))[None]
        return cls(Rays(0 * units, units, times + 0 * units[..., 0]), 0.0, divergence)

    @functools.cached_property
    def spacing(self) -> float:
        """The usual angle from a ray to the next."""
        if self.shape[0] > 1:
            steps = np.linalg.norm(np.diff(self.rays.directions, axis=1), axis=-1)
            return float(np.median(steps.max(0))) if steps.size else 0.01
        directions = np.unique(self.rays.directions[0], axis=0)
        return float(np.median(KDTree(directions).query(directions, 3)[0][:, -1].clip(1e-4, 0.1)))

    @property
    def period(self) -> float:
        """The seconds from one sweep to the next. Zero if all its rays are of one moment."""
        count = self.shape[1]
        lasts = float(np.ptp(self.rays.times)) * count / max(count - 1, 1)
        return 2 * np.pi / abs(self.spin) if self.spin else lasts

    @property
    def shape(self) -> tuple[int, ...]:
        return self.rays.times.shape

    def scan(self, tiles: LidarTiles | None = None) -> Scan:
        rays = single_precision(self.rays.flat())
        blur = np.float32(DIVERGENCE_BLUR * self.divergence)
        return Scan(rays, tile_spherical(rays, self.spin, tiles), blur, self.shape)
