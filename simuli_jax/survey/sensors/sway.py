"""How far a cloud's rings are bent, moment by moment.

A driver deskews with its own poses, which know how the vehicle rocked within a sweep. Undoing a
steady motion leaves that in the cloud, often by more than one beam is from the next.
"""

import numpy as np
from jaxtyping import Float, Int
from scipy import ndimage

from simuli_jax.survey.sensors.returns import Returns

_SLICES, _VOTERS = 48, 4000
_BIN, _BINS = np.radians(0.02), 101
_BENDS = _BIN * (np.arange(_BINS) - _BINS // 2)
# What a bend of a degree costs, and such a change from one slice to the next, in slices' votes.
_BEND_COST, _CHANGE_COST = (cost / np.radians(1) ** 2 for cost in (0.02, 15))


def straightened(
    returns: Returns, elevations: Float[np.ndarray, " beams"], heights: np.ndarray | float = 0.0
) -> Returns:
    """Each return is raised or lowered with the others of its moment, to lie on these beams."""
    rows = np.random.default_rng(0).integers(len(returns.times), size=_VOTERS)
    slices, moments = slices_of(returns.times)
    bins = np.round(returns.among(rows).misses(elevations, heights) / _BIN).astype(int) + _BINS // 2
    cells = (slices[rows, None] * _BINS + bins)[(bins >= 0) & (bins < _BINS)]
    votes = np.bincount(cells, minlength=_SLICES * _BINS).reshape(_SLICES, _BINS)
    votes = ndimage.convolve1d(votes.astype(float), [0.3, 0.7, 1, 0.7, 0.3], mode="constant")
    shares = votes / np.bincount(slices[rows], minlength=_SLICES).clip(20)[:, None]
    bends = ndimage.gaussian_filter1d(_likeliest(shares), 0.7, mode="nearest")
    return returns.lowered(np.interp(returns.times, moments, bends))


def slices_of(
    times: Float[np.ndarray, " n"],
) -> tuple[Int[np.ndarray, " n"], Float[np.ndarray, " slices"]]:
    """Parts of a sweep that are too short to bend in, and their middles."""
    length = (np.ptp(times) or 1) / _SLICES
    slices = ((times - times.min()) / length).astype(int).clip(0, _SLICES - 1)
    return slices, times.min() + length * (np.arange(_SLICES) + 0.5)


def _likeliest(shares: Float[np.ndarray, "slices bins"]) -> Float[np.ndarray, " slices"]:
    """By Viterbi's algorithm. One slice alone could as well be a whole beam off."""
    changes = _CHANGE_COST * (_BENDS[:, None] - _BENDS) ** 2
    totals, sources = np.zeros(_BINS), []
    for row in shares - _BEND_COST * _BENDS**2:
        sources.append((options := totals - changes).argmax(1))
        totals = row + options.max(1)
    chosen = [totals.argmax()]
    for source in sources[:0:-1]:
        chosen.append(source[chosen[-1]])
    return _BENDS[chosen[::-1]]
