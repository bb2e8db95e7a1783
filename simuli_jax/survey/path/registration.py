"""Polishes a rough path, by registering all its sweeps to each other at once.

Each sweep is matched, point to plane, with several before it. The path has a few knots in every
sweep, so the vehicle's sway within a sweep is found too. That needs a time for each point, which
no registration library takes.
"""

import functools
from collections.abc import Callable, Iterable, Sequence

import numpy as np
from jaxtyping import Float
from scipy.interpolate import CubicSpline

from simuli_jax.geometry.trajectories import Trajectory
from simuli_jax.survey.path import bending
from simuli_jax.survey.path.bending import Block, Knots
from simuli_jax.survey.path.rings import Tilts
from simuli_jax.survey.path.surfaces import (
    Excluded,
    Placed,
    matches,
    placed,
)
from simuli_jax.survey.path.sweeps import Sweeps

# Each round's gaps between sweeps, and the miss in metres beyond which a match counts less.
Rounds = Sequence[tuple[tuple[int, ...], float]]
ROUGH: Rounds = (((1,), 0.5), ((1, 2), 0.2), ((1, 2, 4), 0.1), ((1, 2, 4, 8), 0.06))
FINE: Rounds = (((1, 2, 4, 8), 0.04), ((1, 2, 4, 8), 0.03))
_KNOTS_A_SWEEP = 2
# In radians and metres. It holds the world's frame, and any axis that the scene does not fix.
_HOLD = np.repeat([0.03, 0.7], 3)
_PLACING, _NEAREST = (0.15, 0.06, 0.03), 4
_CARRIED_SECONDS = 0.3


def polished(
    path: Trajectory,
    sweeps: Sweeps,
    rounds: Rounds,
    turns: Trajectory | None = None,
    excluded: Excluded | None = None,
) -> Trajectory:
    """`turns` is the log's own path, or its gyroscope's. Its quick turns are kept, as a gyroscope
    is good at those; its positions are not, as a satellite fix jumps by centimetres.

    `excluded` says which world points at a time lie on something that moves.
    """
    if len(sweeps.times) < 2:
        return path
    knots = _knots(sweeps, sweeps.times)
    path = path if turns else Trajectory(knots, path.at(knots))
    for gaps, scale in rounds:
        at = _placing(sweeps, path, excluded)
        blocks = (_block(knots, at(i), at(j), scale) for i, j in _pairs(sweeps, gaps))
        terms = _terms(knots, path, blocks, sweeps.tilts, turns)
        path = _smooth_between(bending.bent(path, knots, terms), knots)
    return path


def with_sweeps(
    path: Trajectory,
    sweeps: Sweeps,
    others: Sweeps,
    turns: Trajectory | None = None,
    excluded: Excluded | None = None,
) -> Trajectory:
    """The path, bent to place `others` among the sweeps that it was made from, which stay put."""
    knots, at = _knots(sweeps, np.r_[sweeps.times, others.times]), _placing(sweeps, path, excluded)
    pins, tilts = bending.pinned(knots, sweeps.times), [*sweeps.tilts, *others.tilts]
    for scale in _PLACING:
        other = _placing(others, path, excluded)
        blocks = (
            _block(knots, other(i), at(j), scale, is_fixed=True)
            for i, time in enumerate(others.times)
            for j in np.argsort(np.abs(sweeps.times - time))[:_NEAREST]
        )
        path = bending.bent(path, knots, [pins, *_terms(knots, path, blocks, tilts, turns)])
    return path


def _knots(sweeps: Sweeps, times: Float[np.ndarray, " n"]) -> Knots:
    """In step with the first sweep, and to a whole turn beyond these times."""
    step = sweeps.period / _KNOTS_A_SWEEP
    first, last = (np.array([times.min(), times.max()]) - sweeps.times[0]) / step
    steps = np.arange(round(first) - _KNOTS_A_SWEEP, round(last) + _KNOTS_A_SWEEP + 1)
    return sweeps.times[0] + step * steps


def _terms(
    knots: Knots,
    path: Trajectory,
    blocks: Iterable[Block | None],
    tilts: Sequence[Tilts],
    turns: Trajectory | None,
) -> list[bending.Terms]:
    return [
        bending.held(knots, _HOLD),
        bending.summed(knots, filter(None, blocks)),
        bending.sway_terms(knots, path, turns),
        bending.tilt_terms(knots, path, tilts),
    ]


def _placing(
    sweeps: Sweeps, path: Trajectory, excluded: Excluded | None
) -> Callable[[int], Placed]:
    return functools.lru_cache(32)(lambda index: placed(sweeps.surfaces[index], path, excluded))


def _pairs(sweeps: Sweeps, gaps: tuple[int, ...]) -> list[tuple[int, int]]:
    # Sweeps that follow each other at once are paired as far apart in time as every other one.
    stride = 2 if np.median(np.diff(sweeps.times)) < 1.5 * sweeps.period and len(gaps) > 1 else 1
    gaps = tuple({1, *(stride * gap for gap in gaps)})
    near = [(i, i - gap) for i in range(len(sweeps.times)) for gap in gaps if gap <= i]
    return [*near, *sweeps.revisits]


def _block(
    knots: Knots, source: Placed, target: Placed, scale: float, is_fixed: bool = False
) -> Block | None:
    own, theirs, normals, misses, weights = matches(source, target, scale)
    if not len(own):
        return None
    # Both turn about one point, or a turn of the whole world would seem to change the miss.
    half = (target.points[theirs] - source.points[own]) / 2
    parts = [
        (source.times[own], np.c_[np.cross(source.arms[own] + half, normals), normals]),
        (target.times[theirs], -np.c_[np.cross(target.arms[theirs] - half, normals), normals]),
    ]
    return bending.block_of(knots, parts[:1] if is_fixed else parts, misses, weights)


def _smooth_between(path: Trajectory, knots: Knots) -> Trajectory:
    """With its positions on a spline through those at the knots, and straight for a little more."""
    spline, poses = CubicSpline(knots, path.at(knots).position), path.world_from_local
    inner = np.clip(path.times, knots[0], knots[-1])
    beyond = (path.times - inner)[:, None]
    ends = Trajectory(knots, path.at(knots)).at(path.times).position
    position = np.where(np.abs(beyond) > _CARRIED_SECONDS, poses.position, ends)
    return Trajectory(path.times, poses.replace(position=np.where(beyond, position, spline(inner))))
