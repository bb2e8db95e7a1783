"""Finds where a path does what nothing on a road can."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from scipy import ndimage

_ACCELERATION = 8.0  # m/s², as on dry asphalt
_STEPS = 9  # around each, that give its usual velocity
_NOISES = 8.0
_LONGEST_STRAY, _STRAY_SHARE = 1.0, 0.2  # seconds; and of a path, at either end


class Jumps(NamedTuple):
    strays: Bool[np.ndarray, " n"]  # places that it leaps to, and comes straight back from
    leaps: Float[np.ndarray, " n"]  # how far off each place is, if it stays off; else zero
    noise: float  # the usual miss of a step, beyond what braking explains


def jumps_of(
    times: Float[np.ndarray, " n"],
    places: Float[np.ndarray, "n axes"],
    slack: float,
    top_speed: float = np.inf,
) -> Jumps:
    """Times must rise. A step may miss by `slack` metres, or by more if all the steps do."""
    strays, leaps = np.zeros(len(times), bool), np.zeros(len(times))
    if len(times) < 2:
        return Jumps(strays, leaps, 0.0)
    waits, steps = np.diff(times), np.diff(places, axis=0)
    velocities = ndimage.median_filter(steps / waits[:, None], (_STEPS, 1), mode="mirror")
    # Near either end, that is the velocity of another moment.
    beat, starts = np.median(waits), times[:-1]
    ages = beat + np.abs(ndimage.median_filter(starts, _STEPS, mode="mirror") - starts)

    def misses(start: np.ndarray, end: np.ndarray, lead: int = 0) -> np.ndarray:
        """Standing still is always possible, and stamps that come in bursts can look like it."""
        step, wait = places[end] - places[start], times[end] - times[start]
        way = np.linalg.norm(step, axis=-1)
        expected = velocities[start - lead] * wait[..., None]
        miss = np.minimum(way, np.linalg.norm(step - expected, axis=-1))
        return np.where(way > top_speed * wait + slack, way, miss)

    def are_possible(start: np.ndarray, end: np.ndarray) -> np.ndarray:
        wait = times[end] - times[start]
        return misses(start, end) < leeway + _ACCELERATION * wait * (wait / 4 + ages[start])

    rows = np.arange(len(waits))
    # By the step before, as the median of a zigzag is the zigzag itself.
    noise = float(np.median(misses(rows, rows + 1, 1))) if len(rows) >= _STEPS / 2 else 0.0
    leeway = max(slack, _NOISES * noise)
    cuts, number = rows[~are_possible(rows, rows + 1)], 0
    while number < len(cuts):
        cut, later = cuts[number], cuts[number + 1 : number + 1 + 2 * _STEPS]
        later = later[times[later] - times[cut + 1] <= _LONGEST_STRAY]
        if len(returns := later[are_possible(cut, later + 1)]):
            strays[cut + 1 : returns[0] + 1] = True
            number = int(np.searchsorted(cuts, returns[0]))
        else:
            leaps[cut + 1] = misses(cut, cut + 1)
        number += 1
    for place in np.flatnonzero(leaps):
        for end in (slice(None, place), slice(place, None)):
            is_few = len(times[end]) <= _STRAY_SHARE * len(times)
            if is_few and np.ptp(times[end]) <= _LONGEST_STRAY:
                strays[end], leaps[place] = True, 0
    return Jumps(strays, leaps, max(0.0, noise - _ACCELERATION * beat**2))
