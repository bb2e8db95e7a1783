"""Masks in COCO's compressed run-length form."""

from typing import Any

import numpy as np
from jaxtyping import Int


def run_lengths(places: Int[np.ndarray, " n"], shape: tuple[int, ...]) -> dict[str, Any]:
    """Of some places in a flat image. COCO's runs go down the columns, and start with a gap."""
    rows, columns = np.divmod(places, shape[1])
    order = np.sort(columns * shape[0] + rows)
    breaks = np.flatnonzero(np.diff(order) > 1)
    edges = np.c_[order[np.r_[0, breaks + 1]], order[np.r_[breaks, -1]] + 1].ravel()
    runs = np.trim_zeros(np.diff(np.r_[0, edges, shape[0] * shape[1]]), "b")
    # From the fourth on, each is stored as its difference from the last of its own kind.
    numbers = np.r_[runs[:3], runs[3:] - runs[1:-2]]
    return {"size": [*shape], "counts": "".join(map(_letters, numbers.tolist()))}


def _letters(number: int) -> str:
    """Five bits a letter, lowest first, in two's complement. A sixth bit says that more follow."""
    count = (number if number >= 0 else ~number).bit_length() // 5 + 1
    return "".join(chr(48 + (number >> 5 * k & 31) + 32 * (k < count - 1)) for k in range(count))
