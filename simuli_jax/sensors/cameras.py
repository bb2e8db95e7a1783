"""A camera: a lens, an image size and a shutter."""

import dataclasses
import functools

import numpy as np
from jaxtyping import Float

from simuli_jax.errors import SimuliError
from simuli_jax.geometry.arrays import single_precision
from simuli_jax.sensors.lenses import Pinhole
from simuli_jax.sensors.rays import Rays, Scan
from simuli_jax.sensors.tiling import tile_perspective

# Which way the shutter rolls across the image, as (x, y).
SHUTTERS = {
    "top_to_bottom": (0, 1),
    "bottom_to_top": (0, -1),
    "left_to_right": (1, 0),
    "right_to_left": (-1, 0),
}
# In pixels: the deviation of a pixel's own square. No Gaussian is drawn thinner.
PIXEL_BLUR = 12**-0.5


@dataclasses.dataclass(frozen=True)
class Camera:
    """A frame's time is that of the middle of its image."""

    lens: Pinhole
    width: int
    height: int
    readout: float = 0.0  # seconds from the first line to the last; zero for a global shutter
    shutter: str = "top_to_bottom"
    downscale: int = 1  # frames have one pixel for each square of this side

    def __post_init__(self) -> None:
        if self.shutter not in SHUTTERS:
            raise SimuliError(f"unknown shutter {self.shutter!r}; use one of {', '.join(SHUTTERS)}")
        if self.downscale < 1 or min(self.shape) < 1:
            raise SimuliError(
                f"a {self.width}×{self.height} camera downscaled by {self.downscale} has no pixels"
            )

    @property
    def shape(self) -> tuple[int, int]:
        """Rows and columns of a frame."""
        return self.height // self.downscale, self.width // self.downscale

    def within(self, max_pixels: int) -> "Camera":
        """Downscaled by the least whole number that leaves no more pixels than this."""
        downscale = 1
        while (self.width // downscale) * (self.height // downscale) > max_pixels:
            downscale += 1
        return dataclasses.replace(self, downscale=downscale)

    def project(self, points: Float[np.ndarray, "*batch 3"]) -> Float[np.ndarray, "*batch 2"]:
        """Where in a frame points in the camera's own axes fall, as (x, y)."""
        return (self.lens.project(points) + 0.5) / self.downscale - 0.5

    def rays_at(self, pixels: Float[np.ndarray, "*batch 2"]) -> Rays:
        full_size = (pixels + 0.5) * self.downscale
        directions = self.lens.unproject(full_size - 0.5)
        across = full_size / [self.width, self.height] - 0.5
        return Rays(
            np.zeros_like(directions), directions, self.readout * across @ SHUTTERS[self.shutter]
        )

    def rays(self) -> Rays:
        return self.rays_at(np.moveaxis(np.indices(self.shape, float)[::-1], 0, -1))

    @functools.cached_property
    def pixel_angles(self) -> Float[np.ndarray, "2"]:
        """A pixel's width and height on the optical axis, in radians."""
        step = 1e-4
        moved = self.project(np.array([[0, 0, 1], [step, 0, 1], [0, step, 1]]))
        return step / np.linalg.norm(moved[1:] - moved[0], axis=-1)

    def scan(self) -> Scan:
        rays = self.rays().flat()
        blur = np.float32(PIXEL_BLUR * self.pixel_angles.min())
        tiling = tile_perspective(rays, self.pixel_angles)
        return Scan(single_precision(rays), tiling, blur, self.shape)
