"""Which pixels show a surface, and which the sky, as far as a LiDAR can tell."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int8
from scipy import ndimage

from simuli_jax.geometry.poses import Motion, Pose
from simuli_jax.logs.log import Sweep
from simuli_jax.sensors.cameras import Camera

SOLID, UNKNOWN, OPEN = 1, 0, -1
_CELL = 0.01  # radians
_BRIDGED = 2  # cells on each side of a ray, so that the gaps between close beams fill
_FAR = 1e3


class RayEnds(NamedTuple):
    """In the world."""

    returns: Float[np.ndarray, "n 3"]
    misses: Float[np.ndarray, "m 3"]  # far along the rising rays that did not return

    @classmethod
    def of(cls, sweep: Sweep, motion: Motion) -> RayEnds:
        missed = sweep.rays.directions[sweep.valid & ~sweep.returned][::2]
        missed = motion.world_from_local.rotate(missed)
        misses = motion.world_from_local.position + _FAR * missed[missed[:, 2] > 0]
        return cls(sweep.points(motion)[::2].astype(np.float32), misses.astype(np.float32))


def sky_mask_of(
    camera: Camera, world_from_camera: Pose, sweeps: Sequence[RayEnds]
) -> Int8[np.ndarray, "height width"]:
    """The edge between the two is left unknown, as the calibration may be a little off.

    So is a wide gap between beams, where the LiDAR did not look.
    """
    side = max(1, round(_CELL / camera.pixel_angles.mean()))

    def cells_of(points: Sequence[Float[np.ndarray, "n 3"]]) -> Bool[np.ndarray, "rows columns"]:
        pixels, inside = camera.project_from(world_from_camera, np.concatenate(points))
        marked = np.zeros([-(-length // side) for length in camera.shape], bool)
        marked[tuple(((pixels[inside] + 0.5) // side).astype(int).T[::-1])] = True
        return marked

    hit, missed = map(cells_of, zip(*sweeps, strict=True))
    rises = world_from_camera.rotate(camera.rays.directions[::side, ::side])[..., 2]
    near = ndimage.maximum_filter(hit, 2 * _BRIDGED + 1)
    solid = ndimage.minimum_filter(near, 2 * _BRIDGED + 3)
    is_open = ndimage.maximum_filter(missed, 2 * _BRIDGED + 1) & ~near
    cells = np.select([solid | (rises < -0.05), is_open], [SOLID, OPEN], UNKNOWN).astype(np.int8)
    return cells.repeat(side, 0).repeat(side, 1)[: camera.shape[0], : camera.shape[1]]
