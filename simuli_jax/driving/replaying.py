"""A drive's report holds every path that depended on the drive, so it can be shown again."""

from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np

from simuli_jax.driving.verdicts import Report
from simuli_jax.errors import SimuliError
from simuli_jax.geometry.poses import Pose
from simuli_jax.geometry.trajectories import Trajectory
from simuli_jax.io.files import read_json, reading
from simuli_jax.runs.actors import body_of, short_names
from simuli_jax.scene.bodies import Bodies
from simuli_jax.simulation import edits
from simuli_jax.simulation.acting import lasting
from simuli_jax.simulation.chassis import sized
from simuli_jax.simulation.simulator import Simulator

FORMAT_VERSION = 2  # of the report


def read_report(path: Path) -> dict[str, Any]:
    """One of version 1 has no tilt, and knows nothing of the traffic."""
    report = read_json(path)
    with reading(path):
        if report["format_version"] > FORMAT_VERSION:
            raise SimuliError("was written by a newer simuli-jax")
        for step in report["steps"]:
            step.setdefault("wxyz", Pose.upright(np.zeros(3), step["yaw"]).wxyz.tolist())
        return {"actors": {}, "scenario": None, "vehicle": {}} | report


def path_of(steps: Sequence[Report]) -> Trajectory:
    times, wxyz, places = (
        np.array([s[key] for s in steps]) for key in ("time", "wxyz", "position")
    )
    return Trajectory(times, Pose(wxyz, places))


def tracks_of(simulator: Simulator, bodies: Iterable[int], times: np.ndarray) -> dict[str, Any]:
    """These actors' poses at each step, as wxyz and a position; and when each is last there."""
    own: Bodies = jax.device_get(simulator.scene.bodies)
    poses, names = own.world_from_bodies(times), short_names(simulator.actors)
    return {
        names[body - 1]: {
            "poses": np.c_[poses.wxyz[body], poses.position[body]].round(4).tolist(),
            "until": float(np.clip(own.lifetimes[body, 1], times[0] - 1, times[-1] + 1)),
        }
        for body in bodies
    }


def replayed(simulator: Simulator, report: Report) -> Simulator:
    """`simulator` has the drive's scenario. It gains the vehicle's and the traffic's paths."""
    path = path_of(report["steps"])
    bodies = lasting(jax.device_get(simulator.scene.bodies), path.times[0], path.times[-1])
    for name, track in report["actors"].items():
        body, rows = body_of(simulator.actors, name), np.array(track["poses"])
        own = Trajectory(path.times, Pose(rows[:, :4], rows[:, 4:]))
        lifetime = np.array([bodies.lifetimes[body, 0], track["until"]])
        bodies = bodies.with_path(body, own.at(bodies.knot_times), lifetime)
    return sized(edits.follow(edits.with_bodies(simulator, bodies), path), report["vehicle"])
