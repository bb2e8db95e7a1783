"""The stretches of a drive. Each is trained as a scene of its own, and neighbours overlap."""

import dataclasses
from collections.abc import Sequence

import numpy as np

from simuli_jax.geometry.trajectories import Trajectory
from simuli_jax.logs.log import Frame, Log, Track

# An actor belongs to a stretch if it has a box this near to that stretch's time.
_MARGIN_SECONDS = 0.5
_NAMED = 4


@dataclasses.dataclass(frozen=True)
class Stretch:
    first: float  # the times between which its frames lie
    last: float
    actors: tuple[int, ...]  # the places among the run's actors of its bodies 1, 2, ...
    steps: int
    gaussians: int
    earlier_steps: int = 0  # of those, how many it had finished before it was trained further

    def of(self, log: Log) -> Log:
        """A sensor with no training frame in it brings its nearest one, so that it is learned."""
        drive = log.drive
        if self.first <= drive.span[0] and drive.span[1] <= self.last:
            return log
        kept: set[Frame] = {f for f in drive.frames if self.first <= f.time <= self.last}
        for sensor in drive.mounts:
            if not kept & {*(frames := drive.select([sensor], "train"))}:
                kept.add(min(frames, key=lambda frame: abs(frame.time - self.first)))
        drive = dataclasses.replace(drive, frames=tuple(f for f in drive.frames if f in kept))
        tracks = tuple(self._clipped(log.tracks[index]) for index in self.actors)
        return dataclasses.replace(log, drive=drive, tracks=tracks)

    def _clipped(self, track: Track) -> Track:
        rows = _within(track, self.first, self.last)
        path = Trajectory(track.path.times[rows], track.path.world_from_local[rows])
        return dataclasses.replace(track, path=path)


def unfinished(stretches: Sequence[Stretch], done: Sequence[int]) -> str:
    """What they lack after so many steps each, in words. Nothing if they are finished."""
    short = [
        f"{stretch.first:.1f} to {stretch.last:.1f} s of the drive "
        + (f"has had {had} of {stretch.steps} steps" if had else "is missing")
        + f" (stretch {number} of {len(stretches)})" * (len(stretches) > 1)
        for number, (stretch, had) in enumerate(zip(stretches, done, strict=True), 1)
        if had < stretch.steps
    ]
    return "; ".join(short[:_NAMED] + [f"and {len(short) - _NAMED} more"] * (len(short) > _NAMED))


def actors_between(tracks: Sequence[Track], first: float, last: float) -> tuple[int, ...]:
    return tuple(i for i, track in enumerate(tracks) if _within(track, first, last).any())


def _within(track: Track, first: float, last: float) -> np.ndarray:
    times = track.path.times
    return (times >= first - _MARGIN_SECONDS) & (times <= last + _MARGIN_SECONDS)
