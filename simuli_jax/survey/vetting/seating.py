"""Boxes, against the sweeps: a box stands on the ground, and stops the rays that go into it."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from simuli_jax.geometry.arrays import lengths
from simuli_jax.geometry.boxes import crossing
from simuli_jax.geometry.clouds import one_per_voxel
from simuli_jax.ground.fitting import fit_ground
from simuli_jax.logs.findings import Finding
from simuli_jax.logs.log import Frame, Log, Track
from simuli_jax.logs.skipping import sampled

_SWEEPS, _BOXES, _REACH, _MIN_RAYS = 4, 30, 40.0, 10
# The part of a box that a car's body fills, below its windows: its middle, and its half sides.
_CORE_AT, _CORE = np.array([0, 0, -0.1]), np.array([0.3, 0.3, 0.15])
_MARGIN, _KERB = 0.3, 0.2  # metres
_POOR, _EMPTY, _OFF_THE_GROUND = 0.6, 0.05, 0.3


class _Seat(NamedTuple):
    name: str
    weight: float  # one if enough rays go into it
    stopped: float  # the share of the rays into it that end on something in it
    lift: float  # of its floor above the ground, in its own heights


def findings(log: Log) -> Iterator[Finding]:
    if not (log.drive.lidars and (log.tracks or log.parked)):
        return
    frames = log.drive.select([name := next(iter(log.drive.lidars))], "train")
    found = sampled(lambda frame: [*_seats(log, frame)], frames, _SWEEPS)
    seats = [seat for _, own in found for seat in own]
    if sum(weights := [seat.weight for seat in seats]) < 1:
        return
    fit = np.average([seat.stopped for seat in seats], weights=weights)
    lift = np.median([seat.lift for seat in seats])
    text = f"the boxes stop {fit:.0%} of the rays of {name} that go into them"
    if abs(lift) > _OFF_THE_GROUND:
        where = f"{abs(lift):.0%} of their height {'above' if lift > 0 else 'below'} the ground"
        cause = f"the boxes' floors are {where}: z must be that of a box's middle"
        yield Finding(f"{cause}, in the frame that its table names", is_warning=True)
    elif fit < _POOR:
        cause = "are they in another frame, on another clock, or placed by a corner or an end?"
        yield Finding(f"{text} only, so they miss their objects; {cause}", is_warning=True)
    else:
        yield Finding(text, fit=float(fit))
        filled = {seat.name for seat in seats if seat.stopped > _EMPTY}
        names = [seat.name for seat in seats if seat.weight == 1]
        if empty := sorted({n for n in names if n not in filled and names.count(n) > 1}):
            text = f"the rays of {name} go straight through the boxes of {', '.join(empty)}"
            yield Finding(f"{text}: is nothing there?", is_warning=True)


def _seats(log: Log, frame: Frame) -> Iterator[_Seat]:
    """Of the nearest boxes that are not hidden."""
    sensor, time = frame.motion.world_from_local.position, np.float64(frame.time)
    present = [t for t in log.tracks if t.path.times[0] <= time <= t.path.times[-1]]
    placed = [(t, lengths(t.path.at(time).position - sensor)) for t in (*present, *log.parked)]
    if not (near := sorted((p for p in placed if p[1] < _REACH), key=lambda p: p[1])[:_BOXES]):
        return
    sweep = log.read_sweep(frame)
    if not len(ends := sweep.points(frame.motion).astype(float)):
        return
    delays = sweep.rays.times[sweep.returned]
    origins = np.broadcast_to(sweep.rays.origins, (*sweep.ranges.shape, 3))[sweep.returned]
    starts = frame.motion.to_world(origins, delays)
    ground = fit_ground(ends[one_per_voxel(ends, 0.2)], sensor)
    is_standing = ends[:, 2] > ground.height_at(ends[:, :2]) + _KERB
    ways = (ends - starts) / lengths(ends - starts)[:, None]
    for track, reach in near:
        middle = track.path.at(time).position
        widest = np.arctan2(lengths(track.size) / 2 + 2, reach)
        rows = np.flatnonzero(ways @ (middle - sensor) > reach * np.cos(widest))
        start, end = (_in_box(track, time, delays[rows], p[rows]) for p in (starts, ends))
        enters, leaves = crossing(start - _CORE_AT * track.size, end - start, _CORE * track.size)
        is_within = (np.abs(end) < track.size / 2 + _MARGIN).all(-1)
        goes_in = (enters < leaves) & (leaves > 0) & ((enters < 1) | is_within)
        if weight := min(goes_in.sum() / _MIN_RAYS, 1):
            lift = (middle[2] - ground.height_at(middle[None, :2])[0]) / track.size[2] - 0.5
            yield _Seat(track.name, weight, (is_within & is_standing[rows])[goes_in].mean(), lift)


def _in_box(
    track: Track, time: np.float64, delays: Float[np.ndarray, " n"], points: np.ndarray
) -> Float[np.ndarray, "n 3"]:
    return track.path.motion(time).to_local(points, delays)
