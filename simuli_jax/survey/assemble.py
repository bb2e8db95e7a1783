"""From a recording and its estimates to a survey: one origin, one clock, frames and actors."""

import dataclasses
import functools
from pathlib import Path
from typing import Any

import jax
import numpy as np

from simuli_jax.geometry.poses import Motion
from simuli_jax.geometry.trajectories import Trajectory
from simuli_jax.io.cache import digest, remembered
from simuli_jax.io.files import reading
from simuli_jax.logs import images
from simuli_jax.logs.findings import Finding
from simuli_jax.logs.log import Drive, Frame, ReadOptions, Track
from simuli_jax.logs.pose_files import read_boxes
from simuli_jax.logs.recording import Capture, Recording
from simuli_jax.logs.skipping import tried
from simuli_jax.survey.actors import tracks
from simuli_jax.survey.estimating import estimate
from simuli_jax.survey.path.preparing import prepared
from simuli_jax.survey.selection import Selection, select, time_span
from simuli_jax.survey.sensors import turns
from simuli_jax.survey.sensors.cameras import ImageReader
from simuli_jax.survey.sensors.sweeps import SweepReader
from simuli_jax.survey.survey import Estimates, Settled, Survey
from simuli_jax.survey.vetting import figures, seating
from simuli_jax.survey.vetting.boxes import vetted_boxes
from simuli_jax.survey.vetting.recordings import vetted

_KEPT_SURVEYS = 20
_SHOWN_BY_CONTENT = ("frames", "seconds", "sensors", "corrections", "masks")


def assemble(
    recording: Recording,
    options: ReadOptions,
    settled: Settled | None = None,
    cache: Path | None = None,
) -> Survey:
    if settled and (known := [n for n in settled.drive.mounts if n in recording.streams]):
        options = options.but(sensors=known)
    recording = vetted(recording, options, settled.drive if settled else None)
    joined: list[Finding] = []
    recording = _in_whole_turns(recording, options, settled, joined)
    recording = prepared(recording, options, settled.drive if settled else None)
    if options.boxes:
        table = read_boxes(Path(options.boxes).expanduser())
        recording = dataclasses.replace(recording, boxes=table, boxes_are_swept=False)
    findings = [Finding(note) if isinstance(note, str) else note for note in recording.notes]
    findings += joined
    chosen = select(recording, options, findings)
    make = functools.partial(estimate, chosen, settled)
    cache = None if settled else cache
    found = remembered(cache, _inputs(chosen), make, _KEPT_SURVEYS) if cache else make()

    chosen, path = chosen.keeping(found.frames), found.route.path
    cameras = {
        name: ImageReader.of(chosen, name, options.fit, fit) for name, fit in found.cameras.items()
    }
    lidars = {name: SweepReader.of(chosen, name, path, fit) for name, fit in found.lidars.items()}
    # A deskewed sweep is undone by the path that then places it.
    held_out = {
        name: SweepReader.of(chosen, name, found.route.whole_path, r.fit)
        for name, r in lidars.items()
    }
    drive, captures = _drive(chosen, found, settled, cameras, lidars)
    moving, parked = _actors(chosen, found, settled, drive, findings)
    survey = Survey(
        drive,
        moving,
        lambda frame: cameras[frame.sensor].read(captures[frame.sensor, frame.name]),
        lambda frame: (held_out if frame.held_out else lidars)[frame.sensor].read(
            captures[frame.sensor, frame.name]
        ),
        (*findings, *found.findings),
        parked,
        platform=found.platform,
        estimates=found,
    )
    if settled:
        return survey.as_in(settled.drive)
    doubts = [*figures.findings(survey), *(seating.findings(survey) if chosen.boxes else ())]
    return dataclasses.replace(survey, findings=(*survey.findings, *doubts))


def _in_whole_turns(
    recording: Recording, options: ReadOptions, settled: Settled | None, findings: list[Finding]
) -> Recording:
    """A run that was trained on the parts of turns keeps them."""
    lidars = dict(recording.lidars)
    for name, stream in recording.lidars.items():
        is_chosen = name in options.sensors if options.sensors else stream.by_default
        stored = {frame.name for frame in settled.drive.select([name])} if settled else set()
        if is_chosen and stored.isdisjoint(capture.name for capture in stream.captures):
            lidars[name], said = turns.in_whole_turns(name, stream)
            findings += said
    return dataclasses.replace(recording, lidars=lidars)


def _inputs(chosen: Selection) -> Any:
    """All that the estimates depend on. Measurements count by content, not by name or date."""
    recording, streams = chosen.recording, {}

    def content(is_image: bool, capture: Capture) -> str:
        with reading(capture.source):
            return digest(images.content(capture) if is_image else capture.load())

    for name, captures in chosen.captures.items():
        contents = tried(functools.partial(content, name in recording.cameras), captures)
        rows = [(c.index, c.name, c.time, c.motion, str(content)) for c, content in contents]
        streams[name] = vars(recording.streams[name]) | {"captures": rows, "calibrated": None}
    apart = dict.fromkeys(("source", "cameras", "lidars", "notes", "masks"))
    options = chosen.options.but(max_pixels=0, **dict.fromkeys(_SHOWN_BY_CONTENT, ""))
    masks = [folder.contents() for folder in chosen.masks]
    options = options.but(boxes=bool(options.boxes))
    return streams, vars(recording) | apart, options, masks, chosen.is_lenient


def _drive(
    chosen: Selection,
    found: Estimates,
    settled: Settled | None,
    cameras: dict[str, ImageReader],
    lidars: dict[str, SweepReader],
) -> tuple[Drive, dict[tuple[str, str], Capture]]:
    route, given = found.route, chosen.given
    epoch = min(captures[0].time for captures in chosen.captures.values())
    earlier = settled.drive if settled and chosen.polishes else None
    origin = earlier.origin if earlier else route.path.at(np.float64(epoch)).position
    training_path, vehicle = (path.shifted(-epoch, -origin) for path in route[:2])
    mounts = {name: chosen.recording.streams[name].mount for name in chosen.captures}
    motions = {(f.sensor, f.name): f.motion for f in earlier.frames} if earlier else {}
    frames, by_name = [], {}
    for name, captures in chosen.captures.items():
        delay = lidars[name].delay if name in lidars else 0.0
        times = np.array([capture.time - epoch + delay for capture in captures])
        both = [path.motion(times).carrying(mounts[name]) for path in (training_path, vehicle)]
        for i, capture in enumerate(captures):
            held_out = chosen.options.holds_out(capture.index)
            motion = jax.tree.map(lambda rows, i=i: rows[i], both[held_out])
            if given and capture.motion:
                motion = _own_motion(
                    capture, given, route.path if chosen.polishes else None, origin
                )
            motion = motions.get((name, capture.name), motion)
            frames.append(Frame(name, capture.name, float(times[i]), motion, held_out))
            by_name[name, capture.name] = capture
    lenses = {name: reader.camera for name, reader in cameras.items()}
    patterns = {name: reader.lidar() for name, reader in lidars.items()}
    return Drive(origin, epoch, lenses, patterns, tuple(frames), vehicle, mounts), by_name


def _own_motion(
    capture: Capture, given: Trajectory, corrected: Trajectory | None, origin: np.ndarray
) -> Motion:
    """Where a log places a sensor by itself, that pose moves with the vehicle's correction."""
    assert capture.motion
    pose, time = capture.motion.world_from_local, np.float64(capture.time)
    if corrected:
        pose = corrected.at(time) @ (given.at(time).inverse() @ pose)
    return capture.motion.replace(world_from_local=pose.replace(position=pose.position - origin))


def _actors(
    chosen: Selection,
    found: Estimates,
    settled: Settled | None,
    drive: Drive,
    findings: list[Finding],
) -> tuple[tuple[Track, ...], tuple[Track, ...]]:
    """Those that move, and those that are parked."""
    if settled and settled.tracks is not None:
        return settled.tracks, settled.parked
    route, are_swept = found.route, chosen.recording.boxes_are_swept
    if settled:
        moving = tracks.tracks_of(chosen.boxes, route.path, drive, are_swept, settled.actors)
        return moving, settled.parked
    span = drive.epoch + drive.span[0], drive.epoch + drive.span[1]
    whole = time_span(chosen.recording, chosen.options)
    boxes, said = vetted_boxes(chosen.boxes, route.path, span, whole)
    findings += said
    moving = tracks.tracks_of(boxes, route.path, drive, are_swept)
    moving += tracks.tracks_of(route.found, route.path, drive, are_swept=False)
    return moving, tracks.parked_of([*boxes, *route.found], route.path, drive, moving)
