"""Which pixels show a surface, and which the sky, as far as a LiDAR can tell."""

import numpy as np
from jaxtyping import Float, Int8
from scipy import ndimage

from simuli_jax.geometry.poses import Pose
from simuli_jax.sensors.cameras import Camera

SOLID, UNKNOWN, OPEN = 1, 0, -1
_CELL = 0.01  # radians
_BRIDGED = 2  # cells on each side of a return, so that the gaps between beams close


def cover_of(
    camera: Camera, world_from_camera: Pose, returns: Float[np.ndarray, "n 3"]
) -> Int8[np.ndarray, "height width"]:
    """The edge between the two is left unknown, as the calibration may be a little off."""
    side = max(1, round(_CELL / camera.pixel_angles.mean()))
    pixels, inside = camera.project_from(world_from_camera, returns)
    hit = np.zeros([-(-length // side) for length in camera.shape], bool)
    hit[tuple(((pixels[inside] + 0.5) // side).astype(int).T[::-1])] = True
    rises = world_from_camera.rotate(camera.rays.directions[::side, ::side])[..., 2]

    near = ndimage.maximum_filter(hit, 2 * _BRIDGED + 1)
    solid = ndimage.minimum_filter(near, 2 * _BRIDGED + 3)
    # Higher than the highest return, a LiDAR may not have looked.
    is_open = ~ndimage.maximum_filter(hit, 3) & ~ndimage.minimum_filter(near, 2 * _BRIDGED + 1)
    is_open &= (rises > 0) & (rises < rises.max(initial=0, where=hit))
    cells = np.select([solid | (rises < -0.05), is_open], [SOLID, OPEN], UNKNOWN).astype(np.int8)
    return cells.repeat(side, 0).repeat(side, 1)[: camera.shape[0], : camera.shape[1]]
