"""Finds the own vehicle in a LiDAR's sweeps: it stays put while the rest goes by."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Bool, Float
from scipy import ndimage

from simuli_jax.geometry.poses import Pose
from simuli_jax.logs.log import Sweep

MIN_FRAMES, MIN_TRAVEL = 6, 3.0
_MIN_COLUMNS = 3
# A ray this far below the level meets the ground so near that it would come back, and move.
DOWN = np.sin(np.radians(8))


def blocked_rays(
    sweeps: Sequence[Sweep], mount: Pose, places: Float[np.ndarray, "n 3"]
) -> Bool[np.ndarray, "beams columns"] | bool:
    """Those that never return although they should. `places` are where the sensor has been."""
    if len(sweeps) < MIN_FRAMES or np.linalg.norm(np.ptp(places, axis=0)) < MIN_TRAVEL:
        return False
    silent = ~np.any([sweep.returned for sweep in sweeps], axis=0)
    down = mount.rotate(sweeps[0].rays.directions)[..., 2] < -DOWN
    blocked = silent & (down | silent.all(0) & down.any(0))
    return ndimage.grey_opening(blocked, (1, _MIN_COLUMNS), mode="wrap")
