"""A LiDAR sees behind things that a camera does not. Those points would take their colour."""

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy import ndimage

_HIDDEN = 1.3  # times the range of the nearest point around it


def nearest_ranges(
    shape: tuple[int, ...], cells: Int[np.ndarray, "n 2"], ranges: Float[np.ndarray, " n"]
) -> Float[np.ndarray, "rows columns"]:
    """Of the points in each cell of a view. `cells` are x, y."""
    nearest = np.full(shape, np.inf)
    np.minimum.at(nearest, tuple(cells.T[::-1]), ranges)
    return nearest


def are_shown(
    nearest: Float[np.ndarray, "rows columns"],
    cells: Int[np.ndarray, "n 2"],
    ranges: Float[np.ndarray, " n"],
    window: int = 1,
) -> Bool[np.ndarray, " n"]:
    return ranges < _HIDDEN * ndimage.minimum_filter(nearest, window)[tuple(cells.T[::-1])]
