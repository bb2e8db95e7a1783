"""Whittaker's smoother: near the samples, with little acceleration, and so straight beyond them."""

import numpy as np
from jaxtyping import Float
from scipy import sparse
from scipy.sparse.linalg import splu


def whittaker(
    knots: Float[np.ndarray, " knots"],
    places: Float[np.ndarray, " n"],
    values: Float[np.ndarray, "n ..."],
    stiffness: float,
    weights: Float[np.ndarray, " n"] | None = None,
) -> Float[np.ndarray, "knots ..."]:
    """At the knots, from values at any places. `stiffness` is (jitter / usual acceleration)²."""
    steps, count, rows = np.diff(knots), len(knots), np.arange(len(places))
    knot = np.clip(np.searchsorted(knots, places, "right") - 1, 0, count - 2)
    share = (places - knots[knot]) / steps[knot]
    cells = np.r_[rows, rows], np.r_[knot, knot + 1]
    sample = sparse.csr_array((np.r_[1 - share, share], cells), (len(rows), count))
    before, after = 2 / (steps[1:] + steps[:-1]) / [steps[:-1], steps[1:]]
    bend = sparse.diags_array(
        [before, -before - after, after], offsets=[0, 1, 2], shape=(count - 2, count)
    )
    trusted = sample.T if weights is None else sample.T @ sparse.diags_array(weights)
    return splu((trusted @ sample + stiffness * bend.T @ bend).tocsc()).solve(trusted @ values)
