"""Follows one road user through the sweeps, both ways from where it was seen to move.

It is followed by its shape and not by clusters, so it is kept while it waits or passes close to
something else.
"""

import collections
import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from simuli_jax.geometry.clouds import voxel_keys
from simuli_jax.io.spool import Spool
from simuli_jax.survey.actors.moving_points import CLUSTERED, Obstacles
from simuli_jax.survey.actors.shape_matching import Place, Points, Shape, votes

MAX_SPEED, MIN_SPEED, _FAST = 45.0, 0.3, 10.0
_ACCELERATION, _UNSEEN_SECONDS, _REMEMBERED = 5.0, 1.05, 8
# A track is given up after so many sightings each way, unless so large a share of it has moved.
_TRIAL, MOVED_SHARE, _MIN_TRIAL_TRAVEL = 4, 0.25, 0.4
_STEP, _MIN_POINTS, _FEW = 0.2, 3, 30
# The shape of something smaller, in metres across, does not tell which way it faces.
RIGID_EXTENT = 2.4
# Under these speeds a large thing, or a small one, may be among the points that stay.
_WAITING_SPEEDS = {True: 2.5, False: 0.5}
_LARGE, _SETTLING = 1.4, 0.5  # metres across; and metres that one goes before its points have moved
_BRAKING, _DRIVING_SPEED, _BONNET = 3.0, 3.0, 1.5

Free = Sequence[Bool[np.ndarray, " n"]]  # of each sweep's points: no other road user has it


class Sighting(NamedTuple):
    sweep: int
    rows: Int[np.ndarray, " n"]
    place: Place  # at the middle of the sweep
    waits: bool = False  # as a vehicle does, with all of its points among those that stay


def points_of(sweep: Obstacles, rows: np.ndarray, velocity: Float[np.ndarray, "2"]) -> Points:
    """Where they were at the middle of the sweep."""
    return sweep.points[rows] - sweep.delays[rows, None] * np.r_[velocity, 0]


def follow(sweeps: Spool[Obstacles], free: Free, index: int, rows: np.ndarray) -> list[Sighting]:
    """In order of time. `rows` are a cluster of the sweep at `index`."""
    velocity = _first_velocity(sweeps, free, index, rows)
    if np.linalg.norm(velocity) < MIN_SPEED:
        return []
    sightings = _both_ways(sweeps, free, index, rows, velocity)
    if len(sightings) > _TRIAL and np.linalg.norm(velocity) > _FAST:
        # One that flashes past shows other sides from sweep to sweep, which misleads a first guess.
        times = np.array([sweeps[s.sweep].time for s in sightings])
        steps = np.diff([s.place.xy for s in sightings], axis=0) / np.diff(times)[:, None]
        usual = np.median(steps[np.argsort(np.abs(times[1:] - sweeps[index].time))[:9]], axis=0)
        if np.linalg.norm(usual - velocity) > 1:
            sightings = _both_ways(sweeps, free, index, rows, usual)
    return sightings


def _both_ways(
    sweeps: Spool[Obstacles], free: Free, index: int, rows: np.ndarray, velocity: np.ndarray
) -> list[Sighting]:
    points = points_of(sweeps[index], rows, velocity)
    first = Sighting(index, rows, Place(points[:, :2].mean(0), 0.0))
    ways = [_onwards(sweeps, free, first, velocity, way) for way in (-1, 1)]
    earlier, later = ([*itertools.islice(way, _TRIAL)] for way in ways)
    if moved_share(sweeps, [*earlier[::-1], first, *later]) >= MOVED_SHARE:
        earlier, later = [*earlier, *ways[0]], [*later, *ways[1]]
    return [*earlier[::-1], first, *later]


def with_low_parts(
    sweeps: Spool[Obstacles], free: Free, sightings: Sequence[Sighting]
) -> list[Sighting]:
    """Adds what goes along low in front or behind: few beams meet a bonnet apart from a cabin."""
    times = np.array([sweeps[s.sweep].time for s in sightings])
    velocities = np.gradient([s.place.xy for s in sightings], times, axis=0)
    if np.median(np.hypot(*velocities.T)) < _DRIVING_SPEED:
        return [*sightings]
    near = []
    for (index, rows, place, _), velocity in zip(sightings, velocities, strict=True):
        sweep, way = sweeps[index], Place(place.xy, np.arctan2(velocity[1], velocity[0]))
        loose = np.setdiff1d(np.flatnonzero(free[index] & (sweep.clusters >= 0)), rows)
        own, others = (way.to_body(points_of(sweep, r, velocity)) for r in (rows, loose))
        low, high = (
            own.min(0) - [_BONNET, 0.5, np.inf],
            own.max(0) + np.array([_BONNET, 0.5, -0.25]),
        )
        inside = ((low < others) & (others < high)).all(-1)
        near.append((loose[inside], voxel_keys(others[inside, :2], 0.5)))
    keys, counts = np.unique(np.concatenate([np.unique(k) for _, k in near]), return_counts=True)
    usual = keys[counts > len(sightings) / 3]
    return [
        s._replace(rows=np.r_[s.rows, rows[np.isin(own, usual)]])
        for s, (rows, own) in zip(sightings, near, strict=True)
    ]


def moved_share(sweeps: Spool[Obstacles], sightings: Sequence[Sighting]) -> float:
    """Of its points, weighted by how far it goes at each sighting. Zero if it goes nowhere."""
    xy = np.array([sighting.place.xy for sighting in sightings])
    if len(xy) < 3 or np.linalg.norm(np.ptp(xy, axis=0)) < _MIN_TRIAL_TRAVEL:
        return 0.0
    steps = np.linalg.norm(np.gradient(xy, axis=0), axis=-1)
    # Jitter would add up over a long wait.
    steps *= [not s.waits for s in sightings]
    shares = [sweeps[s.sweep].moved[s.rows].mean() for s in sightings]
    return steps @ shares / max(steps.sum(), _MIN_TRIAL_TRAVEL)


def _first_velocity(
    sweeps: Spool[Obstacles], free: Free, index: int, rows: np.ndarray
) -> Float[np.ndarray, "2"]:
    """The one that lays the cluster on loose points in both of the nearest sweeps."""
    own = sweeps[index]
    others = [i for i in (index + 1, index - 1, index + 2, index - 2) if 0 <= i < len(sweeps)][:2]
    waits = [sweeps[i].time - own.time for i in others]
    if not waits or abs(waits[0]) > _UNSEEN_SECONDS:
        return np.zeros(2)
    middle = own.points[rows, :2].mean(0)
    radius = np.linalg.norm(own.points[rows, :2] - middle, axis=-1).max()

    def best(guess: np.ndarray, step: float, cells: int) -> Float[np.ndarray, "2"]:
        shape, score = points_of(own, rows, guess), np.zeros((2 * cells + 1,) * 2)
        for i, wait in zip(others, waits, strict=True):
            other, reach = sweeps[i], radius + (step * cells + 1) * abs(wait) + 1
            near = np.linalg.norm(other.points[:, :2] - middle - guess * wait, axis=-1) < reach
            near &= free[i] & (other.clusters >= 0)
            # Something that goes far between sweeps is sure to have been seen through.
            near &= np.isin(other.clusters, other.clusters[near & other.moved])
            points = points_of(other, np.flatnonzero(near), guess) - np.r_[guess * wait, 0]
            found = votes(shape, points, step * abs(wait), cells)
            score += np.sqrt(found if wait > 0 else found[::-1, ::-1])
        shifts = step * (np.moveaxis(np.indices(score.shape), 0, -1) - cells)
        score *= 1 - 0.1 * np.linalg.norm(shifts, axis=-1) / (step * cells)
        return guess + shifts.reshape(-1, 2)[score.argmax()] if score.any() else guess

    step = _STEP / abs(waits[0])
    coarse = best(np.zeros(2), 2 * step, int(MAX_SPEED / (2 * step)) + 1)
    return best(coarse, step / 2, 8)


def _onwards(
    sweeps: Spool[Obstacles], free: Free, first: Sighting, velocity: np.ndarray, way: int
) -> Iterator[Sighting]:
    last, turn_rate, rest = first, 0.0, None
    waiting: list[Sighting] = []
    view = first.place.to_body(points_of(sweeps[first.sweep], first.rows, velocity))
    views = collections.deque([view], _REMEMBERED)
    shape, last_time = Shape(view), sweeps[first.sweep].time
    for index in range(first.sweep + way, len(sweeps) if way > 0 else -1, way):
        sweep = sweeps[index]
        if abs(wait := sweep.time - last_time) > _UNSEEN_SECONDS:
            break
        expected = Place(last.place.xy + velocity * wait, last.place.yaw + turn_rate * wait)
        slack = min(0.35 + _ACCELERATION * wait**2 / 2 + 0.05 * np.hypot(*velocity * wait), 2.0)
        is_rigid = shape.extent > RIGID_EXTENT or np.hypot(*velocity) > _DRIVING_SPEED
        is_large = shape.extent > _LARGE
        may_wait = np.hypot(*velocity) < _WAITING_SPEEDS[is_large] + is_large * _BRAKING * abs(wait)
        usable = free[index] & (sweep.points[:, 2] < CLUSTERED) & (may_wait | ~sweep.stays)
        located = _located(sweep, usable, shape, views[-1], expected, velocity, slack, is_rigid)
        if located is None:
            if rest and sweep.sees_through(rest.to_world(shape.points)).mean() < MOVED_SHARE:
                last_time = sweep.time  # it waits, hidden
            continue
        sighting = Sighting(index, *located)
        if is_large and _is_still(sweep, sighting, rest is not None):
            # A flat side, or one that comes into view only now, would let the shape slide.
            rest = rest or sighting.place
            has_slid = np.hypot(*sighting.place.xy - rest.xy) > _SETTLING
            sighting = sighting._replace(place=rest if has_slid else sighting.place, waits=True)
            last, last_time, velocity, turn_rate = sighting, sweep.time, np.zeros(2), 0.0
            yield from (*waiting, sighting)
            waiting = []
            continue
        velocity = velocity + 0.6 * ((sighting.place.xy - last.place.xy) / wait - velocity)
        turn_rate += 0.4 * (sighting.place.yaw - last.place.yaw) / wait - 0.5 * turn_rate
        last, last_time = sighting, sweep.time
        waiting.append(sighting)
        if is_clear(sweep, sighting):
            loose = sighting.rows[~sweep.stays[sighting.rows]]
            views.append(sighting.place.to_body(points_of(sweep, loose, velocity)))
            shape = Shape(np.concatenate(views))
        if sweep.stays[sighting.rows].mean() < 0.5 or sweep.moved[sighting.rows].mean() > 0.15:
            yield from waiting
            waiting, rest = [], None
        elif np.hypot(*sighting.place.xy - waiting[0].place.xy) > 0.4 + shape.extent / 4:
            return  # it is sliding along something that stays, such as a fence
    yield from waiting


def _is_still(sweep: Obstacles, sighting: Sighting, was_still: bool) -> bool:
    """Far away, returns are too sparse to be met again, so only those that moved end a wait."""
    moved, stays = sweep.moved[sighting.rows].mean(), sweep.stays[sighting.rows].mean()
    return bool(moved < 0.05 and (stays > 0.75 or (was_still and len(sighting.rows) < _FEW)))


def is_clear(sweep: Obstacles, sighting: Sighting) -> bool:
    """Whether its shape can be learned from this. Points that stay may be a wall's or a pole's."""
    moved, stays = sweep.moved[sighting.rows].mean(), sweep.stays[sighting.rows].mean()
    return bool(stays < 0.05 or (moved > MOVED_SHARE and moved > stays))


def _located(
    sweep: Obstacles,
    usable: Bool[np.ndarray, " n"],
    shape: Shape,
    last_view: Points,
    expected: Place,
    velocity: Float[np.ndarray, "2"],
    slack: float,
    is_rigid: bool,
) -> tuple[np.ndarray, Place] | None:
    """The road user's rows and place, unless it is hidden or gone."""
    reach = shape.radius + slack + 3 + 0.05 * np.hypot(*velocity)
    gaps = sweep.points[:, :2] - expected.xy
    rows = np.flatnonzero(usable & (gaps[:, 0] ** 2 + gaps[:, 1] ** 2 < reach**2))
    points = points_of(sweep, rows, velocity)
    close = 0.25 + 0.005 * float(np.linalg.norm(expected.xy - sweep.sensor[:2]))
    candidates = points[shape.distances(expected, points) < slack + close]
    if len(candidates) < _MIN_POINTS:
        return None
    cells = int(np.ceil(slack / _STEP))
    score = votes(expected.to_world(last_view), candidates, _STEP, cells)
    shifts = _STEP * (np.moveaxis(np.indices(score.shape), 0, -1) - cells)
    score *= np.exp(-0.3 * (shifts**2).sum(-1) / slack**2)
    if score.max() < 0.15:
        return None
    start = Place(expected.xy + shifts.reshape(-1, 2)[score.argmax()], expected.yaw)
    place = shape.fitted(start, candidates, close + 0.1, 0.05 if is_rigid else 1e-4)
    distances = shape.distances(place, points)
    on, clusters = distances < close, sweep.clusters[rows]
    # A cluster that is largely on the shape brings its newly seen parts along. One that only
    # touches it is something else, such as a hedge.
    counts = np.bincount(sweep.clusters + 1)
    shares = (np.bincount(clusters[on] + 1, minlength=len(counts)) / counts.clip(1))[clusters + 1]
    is_own = (clusters >= 0) & (shares > 0.3)
    new = is_own & ((distances < 0.6) | sweep.moved[rows] & (distances < (3 if is_rigid else 0.8)))
    if (on & (is_own | (clusters < 0) | sweep.moved[rows])).sum() < max(_MIN_POINTS, on.sum() / 2):
        return None
    return rows[on | new], place
