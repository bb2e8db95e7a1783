"""A run's folder. docs/runs.md describes the format."""

import dataclasses
import functools
import hashlib
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from simuli_jax.errors import SimuliError
from simuli_jax.finishing.joining import Part, joined
from simuli_jax.finishing.parked import with_bodies
from simuli_jax.finishing.road import road_of
from simuli_jax.io.files import read_json, reading, write_json, writing
from simuli_jax.logs.log import Drive, Frame, Log, Track
from simuli_jax.runs import bonnets, checkpoints, drives, migrations, rays, scenes
from simuli_jax.runs.actors import Actor
from simuli_jax.runs.stretches import Stretch, unfinished
from simuli_jax.scene.scene import Scene
from simuli_jax.sensors.bonnet import Bonnet
from simuli_jax.sensors.rays import Rays
from simuli_jax.survey.survey import Settled

_INDEX, _SUCCESSOR, _TRACKS = "run.json", "further.json", "tracks.json"


@dataclasses.dataclass(frozen=True)
class Run:
    """All that rendering needs, without the log."""

    folder: Path
    data: str  # where the log was
    settings: Mapping[str, Any]  # those that there were when it was made
    drive: Drive
    actors: tuple[Actor, ...]  # of bodies 1, 2, ...; the parked come last
    stretches: tuple[Stretch, ...]
    digests: Mapping[str, str]  # of the files that settings name, as they were
    parked: tuple[Track, ...] = ()
    # It trains the finished run in its folder further, and takes its place once it is finished too.
    is_successor: bool = False
    format_version: int = checkpoints.FORMAT_VERSION

    def folder_of(self, stretch: int) -> Path:
        return self.folder / "stretches" / str(stretch) if len(self.stretches) > 1 else self.folder

    def checkpoints_of(self, stretch: int) -> Path:
        return self.folder_of(stretch) / "checkpoints"

    @property
    def steps(self) -> int:
        return sum(stretch.steps for stretch in self.stretches)

    def progress(self) -> list[int]:
        """Each stretch's latest whole checkpoint, or zero."""
        ends = ((self.checkpoints_of(i), s.steps) for i, s in enumerate(self.stretches))
        return [checkpoints.latest_step(*end) or 0 for end in ends]

    def has_all_steps(self) -> bool:
        """It reads no checkpoint, so it can be asked often."""
        ends = ((self.checkpoints_of(i), s.steps) for i, s in enumerate(self.stretches))
        return all(last in checkpoints.saved_steps(folder) for folder, last in ends)

    def drop_later_checkpoints(self) -> None:
        """Before training goes on: those that are damaged, or of a successor that was given up."""
        for i, step in enumerate(self.progress()):
            checkpoints.keep_only(self.checkpoints_of(i), step.__ge__)

    def step(self) -> int:
        if not (step := sum(self.progress())):
            raise SimuliError(f"{self.folder}: has no checkpoint yet")
        return step

    def scene(self) -> Scene:
        """A run that still trains, or is of an older format, has its scene finished on the spot."""
        path = self._scene_path()
        if lacking := unfinished(self.stretches, self.progress()):
            text = f"{self.folder}: is only partly trained: {lacking}"
            warnings.warn(f"{text}. The command that began it will finish it", stacklevel=2)
        return scenes.read_scene(path) if path.exists() else self._finished_scene()

    def has_scene(self) -> bool:
        return self._scene_path().exists()

    def keep_scene(self) -> None:
        scenes.write_scene(path := self._scene_path(), self._finished_scene())
        if self.is_successor:
            (self.folder / _SUCCESSOR).replace(self.folder / _INDEX)
            _write_flags(self.folder, self.data, self.settings)
        for i, step in enumerate(self.progress()):
            checkpoints.keep_only(self.checkpoints_of(i), step.__le__)
        for older in {*path.parent.glob("*.npz")} - {path}:
            older.unlink()

    def _scene_path(self) -> Path:
        return self.folder / "scene" / f"{self.step()}.npz"

    def _finished_scene(self) -> Scene:
        """From the latest checkpoints. While it trains, those may be of a part of the drive."""
        parts = [
            Part(checkpoints.read_scene(self.checkpoints_of(i), step), s.first, s.last, s.actors)
            for i, (s, step) in enumerate(zip(self.stretches, self.progress(), strict=True))
            if step
        ]
        scene, moving = parts[0].scene, len(self.actors) - len(self.parked)
        if len(self.stretches) > 1:
            scene = joined(parts, moving, self.drive.vehicle)
        return with_bodies(scene, self.parked, road_of(scene, self.drive))

    def bonnets(self) -> dict[str, Bonnet]:
        """What cameras see of the own vehicle. Runs of older formats have none."""
        return bonnets.read_bonnets(self.folder, self.drive)

    def curves(self) -> list[dict[str, float]]:
        """Those of the stretches, end to end."""
        rows, before = [], 0
        for i, step in enumerate(self.progress()):
            own = checkpoints.read_curves(self.checkpoints_of(i), step) if step else []
            rows += [row | {"step": before + row["step"]} for row in own]
            before += step
        return rows

    def rays(self, frame: Frame) -> Rays:
        """Those that a recorded sweep fired."""
        return rays.read_rays(_rays_path(self.folder, self._numbers[frame.sensor, frame.name]))

    @functools.cached_property
    def _numbers(self) -> dict[tuple[str, str], int]:
        return {(frame.sensor, frame.name): i for i, frame in enumerate(self.drive.frames)}

    def settled(self) -> Settled:
        """Format 1 kept no tracks, and had none but those of its log's boxes."""
        tracks: tuple[Track, ...] | None = None
        if (path := self.folder / _TRACKS).exists():
            with reading(path):
                tracks = drives.tracks_from_json(read_json(path))
        moving = tuple(actor.name for actor in self.actors if not actor.parked)
        return Settled(self.drive, tracks, moving, self.parked, self.rays)

    def check_log(self, log: Log, data: str) -> None:
        if not drives.is_same(self.drive, log.drive):
            raise SimuliError(
                f"{self.folder}: was trained on {self.data}, and {data} is not that log"
            )


def _rays_path(folder: Path, number: int, kind: str = "frame") -> Path:
    return folder / "rays" / f"{kind}{number}.npz"


def open_run(folder: str | Path) -> Run:
    folder = Path(folder).expanduser()
    if not (path := folder / _INDEX).is_file():
        raise SimuliError(f"{folder}: is not a run's folder, as it has no {_INDEX}")
    return _run_of(path)


def successor_in(folder: Path) -> Run | None:
    path = folder / _SUCCESSOR
    return dataclasses.replace(_run_of(path), is_successor=True) if path.is_file() else None


def _run_of(path: Path) -> Run:
    folder, index = path.parent, read_json(path)
    with reading(path):
        checkpoints.check_version(path, index["format_version"])
        lidars = enumerate(index["drive"]["lidars"])
        patterns = {name: rays.read_rays(_rays_path(folder, i, "lidar")) for i, name in lidars}
        drive = drives.from_json(index["drive"], patterns)
        index = migrations.index(index, drive)
        parked = drives.tracks_from_json(index["parked"])
        actors = [Actor(**actor) for actor in index["actors"]]
        actors += [Actor(track.name, track.label, True) for track in parked]
        stretches = [Stretch(**s | {"actors": tuple(s["actors"])}) for s in index["stretches"]]
        known = index["data"], index["settings"], drive
        run = Run(folder, *known, tuple(actors), tuple(stretches), index["digests"], parked)
        return dataclasses.replace(run, format_version=index["format_version"])


def started(folder: Path) -> Run | None:
    """The run that is there, if it has trained at all."""
    folders = [folder / "checkpoints", *folder.glob("stretches/*/checkpoints")]
    return open_run(folder) if any(map(checkpoints.saved_steps, folders)) else None


def keep_rays(folder: Path, frame: int, fired: Rays) -> None:
    """`frame` is a sweep's place among the drive's frames."""
    rays.write_compactly(_rays_path(folder, frame), fired)


def renumber_rays(folder: Path, before: Drive, after: Drive) -> None:
    """For a drive that has lost some frames since `keep_rays`."""
    numbers = {frame: number for number, frame in enumerate(before.frames)}
    for number, frame in enumerate(after.frames):
        if frame.sensor in after.lidars:
            _rays_path(folder, numbers[frame]).replace(_rays_path(folder, number))


def digests_of(settings: Mapping[str, Any]) -> dict[str, str]:
    digests = {}
    for name in ("corrections", "boxes"):
        if settings.get(name):
            with reading(path := Path(settings[name])):
                digests[name] = hashlib.sha256(path.read_bytes()).hexdigest()
    return digests


def _write_flags(folder: Path, data: str, settings: Mapping[str, Any]) -> None:
    with writing(folder / "train.flags") as file:
        flags = {"data": data, **settings}
        file.write("".join(f"--{key}={value}\n" for key, value in flags.items()).encode())


def write_index(
    folder: Path, data: str, settings: Mapping[str, Any], log: Log, stretches: Sequence[Stretch]
) -> None:
    """Call it after `keep_rays` for every sweep: the index says that the folder is whole.

    Stretches that go on from earlier steps make a successor.
    """
    for i, lidar in enumerate(log.drive.lidars.values()):
        rays.write_exactly(_rays_path(folder, i, "lidar"), lidar.rays)
    if not (is_successor := any(stretch.earlier_steps for stretch in stretches)):
        (folder / _SUCCESSOR).unlink(missing_ok=True)
        _write_flags(folder, data, settings)
    write_json(folder / _TRACKS, drives.tracks_to_json(log.tracks))
    index = {
        "format_version": checkpoints.FORMAT_VERSION,
        "data": data,
        "settings": settings,
        "digests": digests_of(settings),
        "actors": [{"name": track.name, "label": track.label} for track in log.tracks],
        "parked": drives.tracks_to_json(log.parked),
        "stretches": [dataclasses.asdict(stretch) for stretch in stretches],
        "drive": drives.to_json(log.drive),
    }
    write_json(folder / (_SUCCESSOR if is_successor else _INDEX), index)
