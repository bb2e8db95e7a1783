"""A camera: a lens, an image size and a shutter."""

import dataclasses
import functools

import numpy as np
from jaxtyping import Bool, Float
from scipy import ndimage

from simuli_jax.errors import SimuliError
from simuli_jax.geometry.poses import Motion, Pose
from simuli_jax.sensors.lenses import Lens, matrix_of
from simuli_jax.sensors.rays import Rays, Scan, cycled
from simuli_jax.sensors.squares import tile_squares
from simuli_jax.sensors.tiling import TILE_PIXELS, LidarTiles, tile_perspective, tile_spherical

# Which way the shutter rolls across the image, as (x, y).
SHUTTERS = {
    "top_to_bottom": (0, 1),
    "bottom_to_top": (0, -1),
    "left_to_right": (1, 0),
    "right_to_left": (-1, 0),
}
MAX_PIXELS = 1 << 27
CLIPPED = 0.98  # a colour from here up may have been brighter; JPEG leaves white a little lower
# In pixels: the deviation of a pixel's own square. No Gaussian is drawn thinner.
PIXEL_BLUR = 12**-0.5
# A flat chart serves while it is no more than this many times the image's area.
_MAX_CHART_AREA = 2.5
_BAND_PIXELS = 1 << 14  # rays are found so many at a time, which stay in the processor's cache


@dataclasses.dataclass(frozen=True)
class Camera:
    """A frame's time is that of the middle of its image."""

    lens: Lens
    width: int
    height: int
    readout: float = 0.0  # seconds from the first line to the last; zero for a global shutter
    shutter: str = "top_to_bottom"
    downscale: int = 1  # frames have one pixel for each square of this side

    def __post_init__(self) -> None:
        if self.shutter not in SHUTTERS:
            raise SimuliError(f"unknown shutter {self.shutter!r}; use one of {', '.join(SHUTTERS)}")
        if not 0 <= self.readout < 1:
            raise SimuliError(f"a readout is in seconds, from 0 to under 1, and not {self.readout}")
        if self.width * self.height > MAX_PIXELS:
            raise SimuliError(
                f"{self.width}×{self.height} is over the limit of {MAX_PIXELS} pixels"
            )
        if self.downscale < 1 or min(self.shape) < 1:
            raise SimuliError(
                f"a {self.width}×{self.height} camera downscaled by {self.downscale} has no pixels"
            )

    @property
    def shape(self) -> tuple[int, int]:
        """Rows and columns of a frame."""
        return self.height // self.downscale, self.width // self.downscale

    def within(self, max_pixels: int) -> Camera:
        """Downscaled by the least whole number that leaves no more pixels than this."""
        downscale = 1
        while (self.width // downscale) * (self.height // downscale) > max_pixels:
            downscale += 1
        return dataclasses.replace(self, downscale=downscale)

    def resized(self, scale: float) -> Camera:
        """With frames of `scale` times its width and height, whatever its `downscale` was."""
        if not 0 < scale < np.inf:
            raise SimuliError(f"an image's scale must be above zero, and is {scale}")
        if abs(scale * round(1 / scale) - 1) < 1e-3:
            return dataclasses.replace(self, downscale=round(1 / scale))
        width, height = (max(1, round(scale * side)) for side in (self.width, self.height))
        lens = self.lens.scaled(width / self.width, height / self.height)
        return dataclasses.replace(self, lens=lens, width=width, height=height, downscale=1)

    def subdivided(self, parts: int) -> Camera:
        """With each pixel cut into so many rows and columns. A few more may lie past its edges."""
        if self.downscale % parts == 0:
            return self if parts == 1 else self.resized(parts / self.downscale)
        return dataclasses.replace(self.resized(parts), downscale=self.downscale)

    @property
    def matrix(self) -> Float[np.ndarray, "3 3"] | None:
        """OpenCV's camera matrix of its frames, if its lens has one."""
        return matrix_of(self.lens.scaled(1 / self.downscale, 1 / self.downscale))

    def project(self, points: Float[np.ndarray, "*batch 3"]) -> Float[np.ndarray, "*batch 2"]:
        """Where in a frame points in the camera's own axes fall, as (x, y)."""
        return (self.lens.project(points) + 0.5) / self.downscale - 0.5

    def project_from(
        self, world_from_camera: Pose, points: Float[np.ndarray, "*batch 3"]
    ) -> tuple[Float[np.ndarray, "*batch 2"], Bool[np.ndarray, "*batch"]]:
        """The pixels of points in the world, with no rolling shutter; and which it sees."""
        pixels = self.project(world_from_camera.inverse().apply(points))
        x, y = np.moveaxis(pixels, -1, 0)
        return pixels, (x >= 0) & (y >= 0) & (x <= self.shape[1] - 1) & (y <= self.shape[0] - 1)

    def project_moving(
        self, motion: Motion, points: Float[np.ndarray, "n 3"]
    ) -> Float[np.ndarray, "n 2"]:
        """The pixels of points in the world, each seen when the shutter is there."""
        pixels = self.project(motion.world_from_local.inverse().apply(points))
        if not self.readout:
            return pixels
        delays = self.times_at(np.clip(np.nan_to_num(pixels), 0, self.shape[::-1]))
        return self.project(motion.to_local(points, delays))

    def times_at(self, pixels: Float[np.ndarray, "*batch 2"]) -> Float[np.ndarray, "*batch"]:
        across = (pixels + 0.5) * self.downscale / [self.width, self.height] - 0.5
        return self.readout * across @ SHUTTERS[self.shutter]

    def rays_at(self, pixels: Float[np.ndarray, "*batch 2"]) -> Rays:
        directions = self.lens.unproject((pixels + 0.5) * self.downscale - 0.5)
        return Rays(np.zeros_like(directions), directions, self.times_at(pixels))

    @functools.cached_property
    def _filled(self) -> tuple[Rays, Bool[np.ndarray, "height width"]]:
        rays = Rays(*(np.zeros((*self.shape, *axes), np.float32) for axes in ((3,), (3,), ())))
        x, step = np.arange(float(self.shape[1])), max(1, _BAND_PIXELS // self.shape[1])
        for top in range(0, self.shape[0], step):
            y = np.arange(top, min(top + step, self.shape[0]))
            band = self.rays_at(np.stack(np.meshgrid(x, y), axis=-1))
            rays.directions[y], rays.times[y] = band.directions, band.times
        lit = np.isfinite(rays.directions @ np.ones(3, np.float32))
        if not lit.any():
            raise SimuliError(f"no ray of this {type(self.lens).__name__} lens reaches the image")
        if not lit.all():
            y, x = ndimage.distance_transform_edt(~lit, return_distances=False, return_indices=True)
            rays = Rays(rays.origins[y, x], rays.directions[y, x], rays.times[y, x])
        return rays, lit

    @property
    def rays(self) -> Rays:
        """A pixel outside the image circle repeats the nearest ray, and is drawn black."""
        return self._filled[0]

    @property
    def lit(self) -> Bool[np.ndarray, "height width"]:
        """The pixels that a ray reaches."""
        return self._filled[1]

    @functools.cached_property
    def pixel_angles(self) -> Float[np.ndarray, "2"]:
        """A pixel's width and height, in radians, where the rays are nearest the optical axis."""
        last = np.array(self.shape[::-1]) - 1
        steps = np.array([[0, 0], [1, 0], [-1, 0], [0, 1], [0, -1]])
        axis = np.nan_to_num(self.project(np.array([0, 0, 1.0]))).clip(0, last)
        tried = np.vstack([axis, last * np.indices((33, 33)).reshape(2, -1).T / 32]).round()
        nearest = tried[np.nan_to_num(self.rays_at(tried).directions[:, 2], nan=-2).argmax()]
        near = self.rays_at(nearest + 0.1 * steps).directions
        return 10 * np.fmin(*np.linalg.norm(near[1:] - near[0], axis=-1).reshape(2, 2).T)

    @property
    def blur(self) -> float:
        """In radians, of a scene that is trained on its frames."""
        return float(PIXEL_BLUR * self.pixel_angles.min())

    def scan(self, squares: bool = False) -> Scan:
        """`squares` asks for the tiles that suit a CPU's finished frames, if the lens allows."""
        rays, lit = self.rays.flat(), None if self.lit.all() else self.lit
        blur = np.float32(self.blur)
        if rays.directions[:, 2].min() > 0.1:
            extent = [np.ptp(rays.directions[:, k] / rays.directions[:, 2]) for k in (0, 1)]
            if np.prod(extent / self.pixel_angles) <= _MAX_CHART_AREA * rays.times.size:
                is_grid = squares and lit is None and min(self.shape) > 1
                if is_grid and (found := tile_squares(self.rays, self.pixel_angles)):
                    return Scan(rays, found[0], blur, self.shape, planes=found[1])
                return Scan(rays, tile_perspective(rays, self.pixel_angles), blur, self.shape, lit)
        # A wide view is tiled on the sphere, with the poles above and below it.
        upright = rays.replace(directions=cycled(rays.directions))
        tiles = LidarTiles(rows=min(200, -(-self.shape[0] // TILE_PIXELS)), max_rays=TILE_PIXELS**2)
        return Scan(
            rays, tile_spherical(upright, 0.0, tiles), blur, self.shape, lit, is_cycled=True
        )
