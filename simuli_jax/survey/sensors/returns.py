"""What came back to a LiDAR in one sweep."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from simuli_jax.sensors.beam_tables import elevations_of


class Returns(NamedTuple):
    points: Float[np.ndarray, "returns 3"]  # in the sensor's frame at each point's own time
    times: Float[np.ndarray, " returns"]  # after the frame's time
    intensities: Float[np.ndarray, " returns"]
    rings: Int[np.ndarray, " returns"] | None = None

    def among(self, rows: np.ndarray) -> Returns:
        rings = None if self.rings is None else self.rings[rows]
        return Returns(self.points[rows], self.times[rows], self.intensities[rows], rings)

    @property
    def azimuths(self) -> Float[np.ndarray, " returns"]:
        return np.arctan2(self.points[:, 1], self.points[:, 0])

    @property
    def elevations(self) -> Float[np.ndarray, " returns"]:
        return elevations_of(self.points)

    def misses(
        self, elevations: Float[np.ndarray, " beams"], heights: np.ndarray | float = 0.0
    ) -> Float[np.ndarray, "returns beams"]:
        """The angles above the cones of beams that start at these heights."""
        x, y, z = self.points.astype("f4").T[..., None]
        return np.arctan2(z - np.asarray(heights, "f4"), np.hypot(x, y)) - elevations.astype("f4")

    def lowered(self, angles: Float[np.ndarray, " returns"] | float) -> Returns:
        flat = np.hypot(self.points[:, 0], self.points[:, 1])
        heights = flat * np.tan(np.arctan2(self.points[:, 2], flat) - angles)
        return self._replace(points=np.c_[self.points[:, :2], heights])
