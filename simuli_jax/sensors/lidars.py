"""A LiDAR: a pattern of rays."""

import dataclasses

import numpy as np
from jaxtyping import Float

from simuli_jax.geometry.arrays import single_precision
from simuli_jax.sensors.rays import Rays, Scan
from simuli_jax.sensors.tiling import LidarTiles, tile_spherical

# The share of a beam's divergence that widens each Gaussian, after AAA-Gaussians' 3D filter.
DIVERGENCE_BLUR = 0.3**0.5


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

    @classmethod
    def spinning(
        cls,
        elevations: Float[np.ndarray, " beams"],
        columns: int,
        *,
        period: float = 0.1,
        clockwise: bool = True,
        divergence: float = 0.0,
    ) -> "Lidar":
        """One whole turn, which starts and ends facing backwards."""
        spin = (-2 if clockwise else 2) * np.pi / period
        times = period * ((np.arange(columns) + 0.5) / columns - 0.5)
        directions = directions_of(spin * times, np.asarray(elevations)[:, None])
        times = np.broadcast_to(times, directions.shape[:-1])
        return cls(Rays(np.zeros_like(directions), directions, times), spin, divergence)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.rays.times.shape

    def scan(self, tiles: LidarTiles | None = None) -> Scan:
        rays = single_precision(self.rays.flat())
        blur = np.float32(DIVERGENCE_BLUR * self.divergence)
        return Scan(rays, tile_spherical(rays, self.spin, tiles), blur, self.shape)
