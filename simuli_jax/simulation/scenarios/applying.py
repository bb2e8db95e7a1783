"""A scenario's keys, as edits of a simulator."""

import dataclasses
import functools
from collections.abc import Sequence
from pathlib import Path

import jax
import numpy as np

from simuli_jax.geometry.boxes import Upright, overlap, yaw_of
from simuli_jax.geometry.poses import Pose
from simuli_jax.geometry.trajectories import Trajectory
from simuli_jax.io.files import reading
from simuli_jax.io.yaml_json import Fields
from simuli_jax.logs.recording import checked_path
from simuli_jax.runs.actors import body_of
from simuli_jax.scene.bodies import Bodies
from simuli_jax.simulation import acting, edits
from simuli_jax.simulation.assets.asset import Asset
from simuli_jax.simulation.doubts import silenced, warn_of
from simuli_jax.simulation.inserting import with_assets
from simuli_jax.simulation.scattering import scattered
from simuli_jax.simulation.scenarios import extras, roles
from simuli_jax.simulation.scenarios.files import Scenario, load_scenario
from simuli_jax.simulation.schedule import end_of
from simuli_jax.simulation.simulator import Simulator, load
from simuli_jax.simulation.staging import Role

_PATH_KEYS = ("path", "delay", "speed", "move", "shift", "yaw_degrees")
# By the version that brought them.
_KEYS: dict[int, tuple[str, ...]] = {
    1: ("version", "path", "lane_shift", "actors"),
    2: ("parameters", "vehicle", "route_metres", "seconds", "traffic", *extras.KEYS),
}
_ACTOR_KEYS: dict[int, tuple[str, ...]] = {
    1: ("copy_of", "from_run", *_PATH_KEYS, "remove"),
    2: (*extras.ASSET_KEYS, "start", "actions", "yields"),
}


def apply_scenario(
    simulator: Simulator,
    path: str | Path | Scenario,
    time: float | None = None,
    sensors: Sequence[str] = (),
) -> Simulator:
    """`path` is a file, a shipped scenario's name, or what `load_scenario` gave.

    What it scatters is in the view of these `sensors` at this `time`: by default any, at the start.
    """
    scenario = path if isinstance(path, Scenario) else load_scenario(path)
    f = scenario.fields()
    _allow(f, _KEYS, scenario.version)
    actors = f.named_parts("actors")
    for part in actors.values():
        _allow(part, _ACTOR_KEYS, scenario.version)
        for key in () if "asset" in part else filter(part.__contains__, extras.ASSET_KEYS):
            part.fail("needs an asset", key)
    with reading(f.path), silenced():
        if "path" in f:
            simulator = edits.follow(simulator, _waypoints(f))
        if "lane_shift" in f:
            simulator = edits.shift_lane(simulator, f.number("lane_shift"))
        simulator = roles.with_course(simulator, f)
        # Copies come first, so that each is of the actor as it was recorded.
        simulator = edits.with_copies(simulator, _originals(simulator, actors))
        assets = {name: _asset(part) for name, part in actors.items() if "asset" in part}
        simulator = with_assets(simulator, assets)
        bodies = {name: body_of(simulator.actors, name) for name in actors}
        if cast := {bodies[n]: _role(part) for n, part in actors.items() if _has_role(part)}:
            simulator = acting.played(simulator, cast)
        for name, part in actors.items():
            simulator = _edit_actor(simulator, name, part)
        if not f.choice("traffic", {"recorded": True, "none": False}, "recorded"):
            simulator = _cleared(simulator, [*bodies.values()])
        rng, time = (
            np.random.default_rng(scenario.seed),
            simulator.span[0] if time is None else time,
        )
        if strays := [*extras.strays_of(f, rng)]:
            simulator = scattered(simulator, strays, time, sensors, rng)
        simulator = extras.with_conditions(simulator, f, scenario.seed)
    warn_of(simulator, bodies.values())
    told = {bodies[name]: part.flag("yields", False) for name, part in actors.items()}
    yields = {**simulator.staging.yields, **(told if scenario.version > 1 else {})}
    source = {"file": scenario.source, **scenario.draw}
    staging = dataclasses.replace(simulator.staging, yields=yields, source=source)
    return dataclasses.replace(simulator, staging=staging)


def _allow(f: Fields, keys: dict[int, tuple[str, ...]], version: int) -> None:
    for since, own in keys.items():
        for key in own:
            if since > version and key in f:
                f.fail(f"needs `version: {since}`", key)
    f.allow(*(key for since, own in keys.items() if since <= version for key in own))


def _asset(f: Fields) -> Asset:
    if "start" not in f and "path" not in f:
        f.fail("needs a start or a path")
    return extras.asset_of(f)


def _has_role(f: Fields) -> bool:
    return "start" in f or "actions" in f


def _role(f: Fields) -> Role:
    for key in _PATH_KEYS:
        if key in f:
            f.fail("cannot be given with a start, which says where the actor goes", key)
    return roles.role_of(f)


def _cleared(simulator: Simulator, named: list[int]) -> Simulator:
    """Without the other actors that move, and the parked ones that these would run through."""
    bodies: Bodies = jax.device_get(simulator.scene.bodies)
    is_parked = np.array([False, *(actor.parked for actor in simulator.actors)])
    others = np.setdiff1d(np.arange(1, len(is_parked)), named)
    lifetimes, parked = bodies.lifetimes.copy(), others[is_parked[others]]
    lifetimes[others[~is_parked[others]]] = np.inf, -np.inf
    simulator = edits.with_bodies(simulator, bodies.replace(lifetimes=lifetimes))
    poses = bodies.world_from_bodies(np.arange(simulator.span[0], end_of(simulator) + 0.2, 0.2))
    boxes = Upright(poses.position, yaw_of(poses), bodies.sizes[:, None])
    still = Upright(*(rows[parked, :1] for rows in boxes))
    met = [overlap(still, Upright(*(rows[body] for rows in boxes))).any(1) for body in named]
    for body in parked[np.any(met, axis=0)] if met else ():
        simulator = edits.remove(simulator, simulator.actors[body - 1].name)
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
