"""From what a reader found to a Log: the choice of frames, the origin, poses, sweeps and actors."""

import dataclasses
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np

from simuli_jax.geometry.poses import Motion
from simuli_jax.geometry.trajectories import Trajectory
from simuli_jax.logs.log import Drive, Frame, Log, ReadOptions, Track
from simuli_jax.logs.pose_files import read_boxes
from simuli_jax.logs.recording import Box, Capture, Points, Recording
from simuli_jax.survey import selection
from simuli_jax.survey.actors import tracks
from simuli_jax.survey.estimates import Survey, survey
from simuli_jax.survey.readers import Readers
from simuli_jax.survey.sensors import stamps
from simuli_jax.survey.sensors.cameras import ImageReader
from simuli_jax.survey.sensors.sweeps import SweepReader


class Settled(NamedTuple):
    """What an earlier reading of the same log worked out, so that it is not estimated again."""

    drive: Drive
    tracks: tuple[Track, ...] | None  # None to take the log's own boxes
    actors: tuple[str, ...] = ()  # and then only these
    parked: tuple[Track, ...] = ()


class Assembly(NamedTuple):
    """A log, and the readers that know what was guessed of each sensor."""

    log: Log
    cameras: dict[str, ImageReader]
    lidars: dict[str, SweepReader]


def assemble(recording: Recording, options: ReadOptions, settled: Settled | None = None) -> Log:
    return assembly_of(recording, options, settled).log


def assembly_of(
    recording: Recording, options: ReadOptions, settled: Settled | None = None
) -> Assembly:
    if options.boxes:
        table = read_boxes(Path(options.boxes).expanduser())
        recording = dataclasses.replace(recording, boxes=table, boxes_are_swept=False)
    if settled and (known := [n for n in settled.drive.mounts if n in recording.streams]):
        options = dataclasses.replace(options, sensors=tuple(known))
    notes = list(recording.notes)
    readers = Readers(
        recording, options, selection.chosen_captures(recording, options, notes), notes
    )
    if settled:
        readers.stamp_as_in(settled.drive)
    given, captures = readers.given, readers.captures
    is_rough = {"auto": recording.poses_are_rough, "yes": True, "no": False}
    polishes = bool(readers.lidars) and (not given or is_rough[options.register_sweeps])
    boxes = tracks.on_vehicle(recording, given) if polishes else recording.boxes
    if settled:
        drive = settled.drive
        path = given if given and not polishes else drive.vehicle.shifted(drive.epoch, drive.origin)
        paths = Survey(path, path, [], [])
    else:
        paths = _surveyed(recording, options, readers, boxes, polishes)

    lidars = {name: readers.lidar_on(name, paths.path) for name in readers.lidars}
    stored = settled.drive.lidars if settled else {}
    patterns = {name: reader.finish(stored.get(name)) for name, reader in lidars.items()}
    for camera in readers.cameras.values():
        camera.find_own_vehicle(paths.path)
    for name, reader in {**readers.cameras, **lidars}.items():
        notes += [f"{name}: {note}" for note in reader.notes()]  # type: ignore[attr-defined]

    epoch = min(chosen[0].time for chosen in captures.values())
    origin = paths.path.at(np.float64(epoch)).position
    earlier = settled.drive if settled and polishes else None
    origin = earlier.origin if earlier else origin
    training_path, vehicle = (path.shifted(-epoch, -origin) for path in paths[:2])
    mounts = {name: recording.streams[name].mount for name in captures}
    motions = {(f.sensor, f.name): f.motion for f in earlier.frames} if earlier else {}
    by_frame = {}
    for name, mount in mounts.items():
        delay = lidars[name].delay if name in lidars else 0.0
        times = np.array([capture.time - epoch + delay for capture in captures[name]])
        both = [path.motion(times).carrying(mount) for path in (training_path, vehicle)]
        for i, capture in enumerate(captures[name]):
            held_out = options.holds_out(capture.index)
            motion = jax.tree.map(lambda rows, i=i: rows[i], both[held_out])
            if given and capture.motion:
                motion = _own_motion(capture, given, paths.path, origin)
            motion = motions.get((name, capture.name), motion)
            by_frame[Frame(name, capture.name, float(times[i]), motion, held_out)] = capture

    cameras = {name: reader.camera for name, reader in readers.cameras.items()}
    drive = Drive(origin, epoch, cameras, patterns, tuple(by_frame), vehicle, mounts)
    if settled and settled.tracks is not None:
        actors = settled.tracks
    else:
        named = settled.actors if settled else None
        actors = tracks.tracks_of(boxes, paths.path, drive, recording.boxes_are_swept, named)
        actors += tracks.tracks_of(paths.found, paths.path, drive, are_swept=False)
    standing = [*boxes, *paths.found]
    log = Log(
        drive,
        actors,
        lambda frame: readers.cameras[frame.sensor].read(by_frame[frame]),
        lambda frame: lidars[frame.sensor].read(by_frame[frame]),
        (*notes, *paths.notes),
        settled.parked if settled else tracks.parked_of(standing, paths.path, drive, actors),
    )
    return Assembly(log.keeping(settled.drive.frames) if settled else log, readers.cameras, lidars)


def _surveyed(
    recording: Recording,
    options: ReadOptions,
    readers: Readers,
    boxes: Sequence[Box],
    polishes: bool,
) -> Survey:
    """The first LiDAR is the one that is surveyed."""
    lidar, given = next(iter(readers.lidars), ""), readers.given
    is_unlabelled = not (boxes or options.boxes)
    finds = bool(lidar) and {"auto": is_unlabelled, "yes": True, "no": False}[options.find_actors]

    def run() -> Survey:
        if given and not (polishes or finds):
            return Survey(given, given, [], [])
        held_out = [c for c in readers.captures[lidar] if options.holds_out(c.index)]
        return survey(
            lambda on: readers.lidar_on(lidar, on), held_out, given, boxes, polishes, finds
        )

    result = run()
    if lidar and readers.cameras and recording.lidars[lidar].stamp_is_guessed:
        reader = readers.lidar_on(lidar, result.path)
        if reader.needs_stamp and reader.points == Points.RAW:
            stamp = stamps.best_stamp(reader, readers.cameras.values(), result.path, not given)
            if later := (reader.stream.stamp - stamp) * reader.period:
                readers.restamp(lidar, stamp, is_guessed=True)
                result = run() if given else result.later(later)
    if finds:
        result.notes.append(
            f"moving road users found in the sweeps of {lidar}: "
            f"{len({box.name for box in result.found if box.moves})}, and parked cars: "
            f"{sum(not box.moves for box in result.found)}; --boxes=FILE takes a corrected table "
            "of them, and --find_actors=no looks for none"
        )
    elif is_unlabelled:
        result.notes.append(f"{recording.source}: has no boxes, so the scene is taken as static")
    return result


def _own_motion(
    capture: Capture, given: Trajectory, path: Trajectory, origin: np.ndarray
) -> Motion:
    """Where a log places a sensor by itself, that pose moves with the vehicle's correction."""
    assert capture.motion
    pose, time = capture.motion.world_from_local, np.float64(capture.time)
    if path is not given:
        pose = path.at(time) @ (given.at(time).inverse() @ pose)
    return capture.motion.replace(world_from_local=pose.replace(position=pose.position - origin))
