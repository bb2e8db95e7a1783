"""How high over the ground a point must be, in metres, to count as standing on it."""

import numpy as np
from jaxtyping import Bool, Float

# Over a floor that is well known, such as a box's: the road's own grain and the sensor's noise.
ROAD = 0.12
# Over a fitted ground, which also rounds off kerbs and ruts.
ROUGH_ROAD = 0.25


def is_over_floor(
    heights: Float[np.ndarray, "*batch"], box_height: float
) -> Bool[np.ndarray, "*batch"]:
    """Of heights from a box's middle. Its lowest part holds the road."""
    return heights > min(ROAD, box_height / 4) - box_height / 2
