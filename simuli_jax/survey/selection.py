"""Which sensors and frames of a recording are used."""

import dataclasses
import itertools

import numpy as np

from simuli_jax.errors import SimuliError
from simuli_jax.logs.log import ReadOptions
from simuli_jax.logs.recording import Capture, Recording
from simuli_jax.logs.skipping import each_sensor

# A pose is carried on this far past either end of the trajectory, in seconds.
_OVERHANG = 0.25
# Poses have a gap where two are this many seconds apart, and this many usual steps.
_GAP_SECONDS, _GAP_STEPS = 0.5, 4


def may_leave_out(recording: Recording, options: ReadOptions) -> bool:
    return recording.sensors_are_discovered and not options.sensors


def chosen_captures(
    recording: Recording, options: ReadOptions, notes: list[str]
) -> dict[str, list[Capture]]:
    """By sensor, cameras first, with each sensor's delay added."""
    start, _ = time_span(recording, options)
    captures = each_sensor(
        lambda name: _usable(recording, name, options, start, notes),
        _names(recording, options),
        notes,
        may_leave_out(recording, options),
    )
    if recording.vehicle:
        notes += _gap_note(recording, captures)
    return captures


def within_sweeps(
    recording: Recording, options: ReadOptions, captures: dict[str, list[Capture]], notes: list[str]
) -> dict[str, list[Capture]]:
    """For a log without poses, whose path is known only while its first LiDAR ran."""
    lidar = next(name for name in captures if name in recording.lidars)
    span, by = (captures[lidar][0].time, captures[lidar][-1].time), f"{lidar}'s sweeps"
    return each_sensor(
        lambda name: _covered(recording, name, captures[name], *span, by, notes),
        captures,
        notes,
        may_leave_out(recording, options),
    )


def time_span(recording: Recording, options: ReadOptions) -> tuple[float, float]:
    """Of the chosen sensors' frames, whichever of them are chosen."""
    streams = [recording.streams[name] for name in _names(recording, options)]
    times = [c.time + s.delay for s in streams if not s.lacks for c in s.captures]
    return min(times, default=0.0), max(times, default=0.0)


def shared_span(recording: Recording, options: ReadOptions) -> tuple[float, float]:
    """In which all the chosen sensors record. It ends before it starts if there is none."""
    streams = [recording.streams[name] for name in _names(recording, options)]
    times = [[c.time + s.delay for c in s.captures] for s in streams if s.captures and not s.lacks]
    return max(map(min, times), default=0.0), min(map(max, times), default=0.0)


def _names(recording: Recording, options: ReadOptions) -> list[str]:
    usual = [name for name, stream in recording.streams.items() if stream.by_default]
    return options.chosen([*recording.streams], usual, recording.source)


def _usable(
    recording: Recording, name: str, options: ReadOptions, start: float, notes: list[str]
) -> list[Capture]:
    stream = recording.streams[name]
    if stream.lacks:
        raise SimuliError(f"{recording.source}: {'; '.join(stream.lacks.values())}")
    captures: list[Capture] = [*stream.captures]
    if stream.delay:
        captures = [dataclasses.replace(c, time=c.time + stream.delay) for c in captures]
    chosen = [c for c in captures if options.keeps(c.index) and options.keeps_time(c.time - start)]
    if not chosen:
        flags = (f" among --{k}={v}" for k in ("frames", "seconds") if (v := getattr(options, k)))
        raise SimuliError(f"{recording.source}: {name} has no frames{''.join(flags)}")
    for before, after in itertools.pairwise(chosen):
        if not before.time < after.time or before.name == after.name:
            raise SimuliError(
                f"{after.source}: must come later than the frame before, by another name"
            )
    notes += [f"{name}: {guess}" for guess in stream.guesses.values()]
    if not recording.vehicle:
        return chosen
    first, last = recording.vehicle.times[[0, -1]]
    return _covered(recording, name, chosen, first, last, "the poses", notes)


def _covered(
    recording: Recording,
    name: str,
    captures: list[Capture],
    first: float,
    last: float,
    by: str,
    notes: list[str],
) -> list[Capture]:
    posed = [c for c in captures if first - _OVERHANG <= c.time <= last + _OVERHANG]
    if not posed:
        raise SimuliError(
            f"{recording.source}: {name}'s times start {captures[0].time - first:+.6g} s from "
            f"those of {by} and never meet them: a clock offset, which `delay` in --corrections "
            "takes out, or another unit?"
        )
    if len(posed) < len(captures):
        notes.append(
            f"{name}: going on without {len(captures) - len(posed)} frames from outside the time "
            f"that {by} cover; is there a clock offset?"
        )
    return posed


def _gap_note(recording: Recording, captures: dict[str, list[Capture]]) -> list[str]:
    assert recording.vehicle
    times, steps = recording.vehicle.times, np.diff(recording.vehicle.times)
    if not (len(steps) and captures):
        return []
    frames = np.array([capture.time for chosen in captures.values() for capture in chosen])
    step = (np.searchsorted(times, frames) - 1).clip(0, len(steps) - 1)
    is_gap = steps > max(_GAP_SECONDS, _GAP_STEPS * np.percentile(steps, 25))
    adrift = is_gap[step] & (np.minimum(frames - times[step], times[step + 1] - frames) > 0.05)
    if not adrift.any():
        return []
    return [
        f"{adrift.sum()} frames lie in a gap of the poses, of up to {steps[step[adrift]].max():.1f}"
        " s, and are placed on a straight line across it; `trajectory: estimate` in --corrections "
        "takes the path from the LiDAR instead"
    ]
