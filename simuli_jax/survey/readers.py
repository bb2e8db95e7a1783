"""A reader for each chosen sensor of a recording that can be read at all."""

import dataclasses
from pathlib import Path

import numpy as np

from simuli_jax.errors import SimuliError
from simuli_jax.geometry.trajectories import Trajectory
from simuli_jax.logs.images import Masks
from simuli_jax.logs.log import Drive, ReadOptions
from simuli_jax.logs.recording import Capture, Recording
from simuli_jax.logs.skipping import each_sensor
from simuli_jax.survey import selection
from simuli_jax.survey.estimates import AT_REST
from simuli_jax.survey.sensors.cameras import ImageReader
from simuli_jax.survey.sensors.sweeps import SweepReader


class Readers:
    def __init__(
        self,
        recording: Recording,
        options: ReadOptions,
        captures: dict[str, list[Capture]],
        notes: list[str],
    ) -> None:
        self._recording, self._options, self.captures = recording, options, captures
        self._streams = dict(recording.lidars)
        self._latest: dict[str, tuple[Trajectory, SweepReader]] = {}
        times = [c.time for chosen in captures.values() for c in (chosen[0], chosen[-1])]
        path = recording.vehicle
        self.given = _around(path, min(times), max(times)) if path and times else None
        lenient = selection.may_leave_out(recording, options)

        names = [name for name in captures if name in recording.lidars]
        self.lidars = [*each_sensor(lambda n: self.lidar_on(n, AT_REST), names, notes, lenient)]
        self._leave_out({*names} - {*self.lidars})
        if self.lidars and not self.given:
            self.captures = selection.within_sweeps(recording, options, self.captures, notes)
            self.lidars = [name for name in self.lidars if name in self.captures]
            self._latest.clear()

        masks, names = (
            _masks(recording, options),
            [n for n in self.captures if n in recording.cameras],
        )
        self.cameras = each_sensor(lambda n: self._camera(n, masks), names, notes, lenient)
        self._leave_out({*names} - {*self.cameras})
        causes = [note.partition(": ")[2] for note in notes if note.startswith("going on without ")]
        if not self.captures:
            raise SimuliError(". ".join(causes))
        if not (self.given or self.lidars):
            problem = (
                f"{recording.source}: has no poses, and no LiDAR to estimate them from. Give the "
                "vehicle's trajectory, from GNSS or visual SLAM; docs/data.md says how"
            )
            raise SimuliError(". ".join([problem, *causes]))

    def lidar_on(self, name: str, path: Trajectory) -> SweepReader:
        """A driver that deskewed a cloud did so with the log's own poses, if it has any."""
        path, stream = self.given or path, self._streams[name]
        if name not in self._latest or self._latest[name][0] is not path:
            if not (training := self._training(name)):
                raise SimuliError(f"{self._recording.source}: {name} has only held-out sweeps")
            reader = SweepReader(
                name, stream, training, lambda t: path.motion(np.float64(t)).carrying(stream.mount)
            )
            self._latest[name] = path, reader
        return self._latest[name][1]

    def restamp(self, name: str, stamp: float, is_guessed: bool) -> None:
        stream = self._streams[name]
        self._streams[name] = dataclasses.replace(stream, stamp=stamp, stamp_is_guessed=is_guessed)
        self._latest.pop(name, None)

    def stamp_as_in(self, drive: Drive) -> None:
        """A run's frames say what its sweeps' stamps were taken to mean."""
        for name in self.lidars:
            times = {frame.name: frame.time + drive.epoch for frame in drive.select([name])}
            delays = [times[c.name] - c.time for c in self.captures[name] if c.name in times]
            if delays and self._streams[name].stamp_is_guessed:
                self.restamp(name, 0.5 - np.sign(round(delays[0], 3)) / 2, is_guessed=False)

    def _camera(self, name: str, masks: list[Masks]) -> ImageReader:
        stream = self._recording.cameras[name]
        camera = self._options.fit(stream.camera)
        return ImageReader(name, stream, self._training(name), camera, masks)

    def _training(self, name: str) -> list[Capture]:
        return [c for c in self.captures[name] if not self._options.holds_out(c.index)]

    def _leave_out(self, names: set[str]) -> None:
        self.captures = {name: rows for name, rows in self.captures.items() if name not in names}


def _around(path: Trajectory, first: float, last: float) -> Trajectory:
    start, end = np.searchsorted(path.times, [first - 1, last + 1])
    rows = slice(max(0, start - 1), end + 1)
    return Trajectory(path.times[rows], path.world_from_local[rows])


def _masks(recording: Recording, options: ReadOptions) -> list[Masks]:
    folders = (recording.masks, Path(options.masks).expanduser() if options.masks else None)
    masks = [Masks(folder, list(recording.cameras)) for folder in folders if folder]
    for folder in masks:
        for name, stream in recording.cameras.items():
            folder.check_frames(name, [capture.name for capture in stream.captures])
    return masks
