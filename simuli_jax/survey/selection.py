"""Which sensors and frames of a recording are used."""

import dataclasses
import functools
import itertools
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from simuli_jax.errors import SimuliError
from simuli_jax.geometry.trajectories import Trajectory
from simuli_jax.logs.findings import Finding
from simuli_jax.logs.images import Masks
from simuli_jax.logs.log import ReadOptions
from simuli_jax.logs.recording import Box, Capture, Recording, boxes_on_vehicle

# A pose is carried on this far past either end of the trajectory, in seconds.
_OVERHANG = 0.25
# Poses have a gap where two are this many seconds apart, and this many usual steps.
_GAP_SECONDS, _GAP_STEPS = 0.5, 4


@dataclasses.dataclass(frozen=True)
class Selection:
    recording: Recording
    options: ReadOptions
    captures: Mapping[str, list[Capture]]  # by sensor, cameras first, with its delay added
    given: Trajectory | None = None  # the log's own path around them
    masks: Sequence[Masks] = ()
    left_out: tuple[str, ...] = ()  # why, for each sensor that is

    @property
    def cameras(self) -> list[str]:
        return [name for name in self.captures if name in self.recording.cameras]

    @property
    def lidars(self) -> list[str]:
        return [name for name in self.captures if name in self.recording.lidars]

    @property
    def is_lenient(self) -> bool:
        """Nobody chose the sensors, so one that cannot be used is only left out."""
        return self.recording.sensors_are_discovered and not self.options.sensors

    @property
    def polishes(self) -> bool:
        """Whether the path is to come from registering sweeps."""
        is_rough = {"auto": self.recording.poses_are_rough, "yes": True, "no": False}
        return bool(self.lidars) and (not self.given or is_rough[self.options.register_sweeps])

    @functools.cached_property
    def boxes(self) -> Sequence[Box]:
        recording = self.recording
        return boxes_on_vehicle(recording, self.given) if self.polishes else recording.boxes

    def training(self, name: str) -> list[Capture]:
        return [c for c in self.captures[name] if not self.options.holds_out(c.index)]

    def keeping(self, indices: Mapping[str, list[int]]) -> Selection:
        wanted = {name: {*rows} for name, rows in indices.items()}
        kept = {n: [c for c in self.captures[n] if c.index in wanted[n]] for n in wanted}
        return dataclasses.replace(self, captures=kept)

    def with_lidar(self, name: str, **changes: Any) -> Selection:
        lidars = dict(self.recording.lidars)
        lidars[name] = dataclasses.replace(lidars[name], **changes)
        recording = dataclasses.replace(self.recording, lidars=lidars)
        return dataclasses.replace(self, recording=recording)

    def each[R](
        self, work: Callable[[str], R], names: Iterable[str], findings: list[Finding]
    ) -> tuple[Selection, dict[str, R]]:
        """The selection without the sensors for which it fails, and its results for the rest."""
        results, captures, left_out = {}, dict(self.captures), [*self.left_out]
        for name in names:
            try:
                results[name] = work(name)
            except SimuliError as error:
                if not self.is_lenient:
                    raise
                findings.append(Finding(f"going on without {name}: {error}"))
                left_out.append(str(error))
                captures.pop(name, None)
        return dataclasses.replace(self, captures=captures, left_out=tuple(left_out)), results

    def within_sweeps(self, findings: list[Finding]) -> Selection:
        """For a log without poses, whose path is known only while its first LiDAR ran."""
        sweeps, by = self.captures[self.lidars[0]], f"{self.lidars[0]}'s sweeps"
        span = sweeps[0].time, sweeps[-1].time
        chosen, captures = self.each(
            lambda name: _covered(self.recording, name, self.captures[name], *span, by, findings),
            self.captures,
            findings,
        )
        return dataclasses.replace(chosen, captures=captures)


def select(recording: Recording, options: ReadOptions, findings: list[Finding]) -> Selection:
    start, _ = time_span(recording, options)
    chosen, captures = Selection(recording, options, {}).each(
        lambda name: _usable(recording, name, options, start, findings),
        _names(recording, options),
        findings,
    )
    times, given = [c.time for rows in captures.values() for c in (rows[0], rows[-1])], None
    if (path := recording.vehicle) and times:
        findings += map(Finding, _gap_note(recording, captures))
        first, end = np.searchsorted(path.times, [min(times) - 1, max(times) + 1])
        rows = slice(max(0, first - 1), end + 1)
        given = Trajectory(path.times[rows], path.world_from_local[rows])
    masks = _masks(recording, options)
    return dataclasses.replace(chosen, captures=captures, given=given, masks=masks)


def _masks(recording: Recording, options: ReadOptions) -> list[Masks]:
    folders = (recording.masks, Path(options.masks).expanduser() if options.masks else None)
    masks = [Masks(folder, list(recording.cameras)) for folder in folders if folder]
    for folder in masks:
        for name, stream in recording.cameras.items():
            folder.check_frames(name, [capture.name for capture in stream.captures])
    return masks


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
    recording: Recording, name: str, options: ReadOptions, start: float, findings: list[Finding]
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
        if before.name == after.name:
            raise SimuliError(f"{after.source}: has the same name as the frame before")
    findings += [Finding(guess, name) for guess in stream.guesses.values()]
    if not recording.vehicle:
        return chosen
    first, last = recording.vehicle.times[[0, -1]]
    return _covered(recording, name, chosen, first, last, "the poses", findings)


def _covered(
    recording: Recording,
    name: str,
    captures: list[Capture],
    first: float,
    last: float,
    by: str,
    findings: list[Finding],
) -> list[Capture]:
    posed = [c for c in captures if first - _OVERHANG <= c.time <= last + _OVERHANG]
    if not posed:
        raise SimuliError(
            f"{recording.source}: {name}'s times start {captures[0].time - first:+.6g} s from "
            f"those of {by} and never meet them: a clock offset, which `delay` in --corrections "
            "takes out, or another unit?"
        )
    if len(posed) < len(captures):
        text = f"going on without {len(captures) - len(posed)} frames from outside the time that "
        findings.append(Finding(f"{text}{by} cover; is there a clock offset?", name))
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
