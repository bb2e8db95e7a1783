"""Edits from a file. docs/simulation.md describes the format."""

import functools
from pathlib import Path

import numpy as np

from simuli_jax.geometry.poses import Pose
from simuli_jax.geometry.trajectories import Trajectory
from simuli_jax.io.files import reading
from simuli_jax.io.yaml_json import Fields, read_document
from simuli_jax.logs.recording import checked_path
from simuli_jax.runs.actors import body_of
from simuli_jax.simulation import edits
from simuli_jax.simulation.simulator import Simulator, load

FORMAT_VERSION = 1
_COPY_KEYS = ("copy_of", "from_run")
_EDIT_KEYS = ("path", "delay", "speed", "move", "shift", "yaw_degrees", "remove")


def apply_scenario(simulator: Simulator, path: str | Path) -> Simulator:
    f = read_document(Path(path).expanduser())
    f.require_version(FORMAT_VERSION)
    f.allow("version", "path", "lane_shift", "actors")
    with reading(f.path):
        if "path" in f:
            simulator = edits.follow(simulator, _waypoints(f))
        if "lane_shift" in f:
            simulator = edits.shift_lane(simulator, f.number("lane_shift"))
        actors = f.named_parts("actors")
        # Copies come first, so that each is of the actor as it was recorded.
        for part in actors.values():
            part.allow(*_COPY_KEYS, *_EDIT_KEYS)
        simulator = edits.with_copies(simulator, _originals(simulator, actors))
        for name, part in actors.items():
            simulator = _edit_actor(simulator, name, part)
    return simulator


def _originals(simulator: Simulator, actors: dict[str, Fields]) -> dict[str, tuple[Simulator, str]]:
    originals, loaded = dict[str, tuple[Simulator, str]](), functools.cache(load)
    for name, part in actors.items():
        if "from_run" in part:
            originals[name] = loaded(part.file("from_run")), part.text("copy_of")
        elif "copy_of" in part:  # which may name an earlier copy
            originals[name] = originals.get(actor := part.text("copy_of"), (simulator, actor))
    return originals


def _edit_actor(simulator: Simulator, name: str, f: Fields) -> Simulator:
    body_of(simulator.actors, name)
    if "path" in f:
        simulator = edits.reroute(simulator, name, _waypoints(f))
    if "delay" in f or "speed" in f:
        simulator = edits.retime(simulator, name, f.number("delay", 0), f.number("speed", 1))
    if "shift" in f:
        simulator = edits.move(simulator, name, f.numbers("shift", 3).tolist(), own_axes=True)
    if "move" in f or "yaw_degrees" in f:
        offset = f.numbers("move", 3, [0, 0, 0]).tolist()
        yaw = np.radians(f.number("yaw_degrees", 0))
        simulator = edits.move(simulator, name, offset, yaw)
    return edits.remove(simulator, name) if f.flag("remove", False) else simulator


def _waypoints(f: Fields) -> Trajectory:
    points = f.parts("path")
    for point in points:
        point.allow("time", "position", "yaw_degrees")
    times = np.array([point.number("time") for point in points])
    if not len(times) or (np.diff(times) <= 0).any() or np.abs(times).max() > 3600:
        f.fail("needs rising times, in seconds from the start of the recording", "path")
    positions = np.array([point.numbers("position", 3) for point in points])
    # Unless told, it faces the way that it goes; and while it waits, the way that it last went.
    steps = np.gradient(positions, axis=0) if len(points) > 1 else 0 * positions
    has_waited = np.r_[False, np.hypot(*np.diff(positions, axis=0).T[:2]) < 1e-6]
    moving = np.flatnonzero(np.hypot(steps[:, 0], steps[:, 1]) > 1e-6)
    if len(arriving := moving[~has_waited[moving]] if (~has_waited[moving]).any() else moving):
        last = np.searchsorted(arriving, range(len(points)), "right") - 1
        steps = steps[np.where(last < 0, moving[0], arriving[last])]
    headings = np.degrees(np.arctan2(steps[:, 1], steps[:, 0]))
    yaws = [p.number("yaw_degrees", heading) for p, heading in zip(points, headings, strict=True)]
    level = np.hypot(steps[:, 0], steps[:, 1])
    pitches = -np.arctan2(steps[:, 2], level) * (level > 1e-6) * np.cos(np.radians(yaws - headings))
    angles = np.c_[0 * pitches, pitches, np.radians(yaws)]
    return checked_path(f.path, times, Pose.from_roll_pitch_yaw(positions, angles))
