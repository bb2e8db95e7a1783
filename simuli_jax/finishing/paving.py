"""Opaque discs that close the road's holes, in the colours of the road around them."""

import functools
from collections.abc import Callable

import jax
import numpy as np
from jaxtyping import Bool, Float
from scipy import ndimage

from simuli_jax.geometry import harmonics, rotations
from simuli_jax.geometry.arrays import single_precision
from simuli_jax.geometry.poses import Motion, Pose
from simuli_jax.ground.heights import ROUGH_ROAD
from simuli_jax.ground.road_surface import RoadSurface
from simuli_jax.rendering.composite import composite
from simuli_jax.rendering.types import View
from simuli_jax.scene.gaussians import BACKGROUND, Gaussians
from simuli_jax.sensors.cameras import Camera
from simuli_jax.sensors.lenses import Pinhole
from simuli_jax.sensors.rays import Scan

# The road is looked at from above in squares of so many cells, with a margin to take colours from.
CELLS, _MARGIN, _PIXELS = 48, 16, 3
_SIDE = CELLS + 2 * _MARGIN
_ALTITUDE = 10  # sides of the square
# A disc's deviation, in cells; its thickness in metres; and its opacity's logit.
_WIDTH, _THICKNESS, _LOGIT = 0.7, 0.005, 6.0
# Gaussians are drawn in the order of their centres, so a disc would cover the colours beside it.
# There it lies this many cells under the road, and it comes up over so many.
_SINKING, _RAMP = 0.45, 3.0

Wanted = Callable[[Float[np.ndarray, "n 2"]], Bool[np.ndarray, " n"]]


def paving(
    rows: Gaussians,
    surface: RoadSurface,
    middle: Float[np.ndarray, "3"],
    cell: float,
    wanted: Wanted,
    is_camera: bool,
) -> Gaussians:
    """For the holes that the background's `rows` leave in a square of `CELLS` about `middle`."""
    opacities, features = _from_above(rows, surface, middle, cell)
    blocks = opacities.reshape(_SIDE, _PIXELS, _SIDE, _PIXELS)
    weights = blocks.mean((1, 3))
    features = features.reshape(_SIDE, _PIXELS, _SIDE, _PIXELS, 3).mean((1, 3))
    # A camera shows the sky through the least gap. A LiDAR only needs half a ray to stop.
    is_hole = blocks.min((1, 3)) < 0.9 if is_camera else weights < 0.5
    x, y = np.nonzero(is_hole[_MARGIN:-_MARGIN, _MARGIN:-_MARGIN] & (weights.max() > 0.5))
    xy = middle[:2] + cell * (np.c_[x, y] - (CELLS - 1) / 2)
    kept = wanted(xy)
    cells, points = (x[kept] + _MARGIN, y[kept] + _MARGIN), np.c_[xy, 0 * x + middle[2]][kept]
    if not len(points):
        return Gaussians.none(rows.degree)

    nearness = 1 - (ndimage.distance_transform_edt(weights < 0.5)[cells] - 1).clip(0) / _RAMP
    depths = cell * _SINKING * nearness.clip(0) * is_camera
    discs = Gaussians(
        means=np.c_[points[:, :2], surface.height_at(points) - depths],
        rotations=rotations.from_z_to(surface.normal_at(points)),
        log_scales=np.tile(np.log([_WIDTH * cell, _WIDTH * cell, _THICKNESS]), (len(points), 1)),
        opacity_logits=np.full(len(points), _LOGIT),
        harmonics=harmonics.from_features(_spread(features, weights)[cells], rows.degree),
        bodies=np.full(len(points), BACKGROUND),
    )
    return single_precision(discs)


@functools.cache
def _scan() -> Scan:
    pixels = _SIDE * _PIXELS
    lens = Pinhole(_ALTITUDE * pixels, _ALTITUDE * pixels, (pixels - 1) / 2, (pixels - 1) / 2)
    return Camera(lens, pixels, pixels).scan()


_composite = jax.jit(composite)


def _from_above(
    rows: Gaussians, surface: RoadSurface, middle: Float[np.ndarray, "3"], cell: float
) -> tuple[Float[np.ndarray, "x y"], Float[np.ndarray, "x y 3"]]:
    """The opacity of what lies on the road, and its features times that."""
    offsets = np.abs(rows.means[:, :2] - middle[:2])
    rows = rows[(rows.bodies == BACKGROUND) & (offsets < cell * _SIDE / 2 + 1).all(-1)]
    rows = rows[np.abs(rows.means[:, 2] - middle[2]) < cell * _SIDE / 2]
    heights = rows.means[:, 2] - surface.height_at(rows.means)
    level = rows.replace(
        means=np.c_[rows.means[:, :2] - middle[:2], heights], harmonics=rows.harmonics[:, :1]
    )[np.abs(heights) < ROUGH_ROAD]
    # Few sizes, as each compiles. The image's rows run along x, and its columns along y.
    level = level.padded(1 << max(16, level.capacity.bit_length()))
    above = np.c_[[[0, 1, 0], [1, 0, 0], [0, 0, -1]], [0, 0, _ALTITUDE * _SIDE * cell]]
    eye, world = Motion.at_rest(Pose.from_matrix(above)), Motion.at_rest(Pose.identity()[None])
    level, world, eye = single_precision((level, world, eye))
    sums, shape = jax.device_get(_composite(level, _view(world, eye), _scan())), _scan().shape
    return sums.opacities.reshape(shape), sums.features.reshape(*shape, 3)


_view = jax.jit(View.of)


def _spread(
    features: Float[np.ndarray, "x y 3"], opacities: Float[np.ndarray, "x y"]
) -> Float[np.ndarray, "x y 3"]:
    """Each cell's own where it is solid, and else a mean over ever wider surroundings."""
    sums = np.dstack([features, opacities]) * opacities[..., None] ** 3
    filled = sums[..., :3].sum((0, 1)) / sums[..., 3].sum()
    for reach in (12, 6, 3):
        near = ndimage.gaussian_filter(sums, (reach, reach, 0))
        filled = (near[..., :3] + 0.3 * filled) / (near[..., 3:] + 0.3)
    own = sums[..., 3:]
    return sums[..., :3] + (1 - own) * filled
