"""Warnings of an edit whose frames would teach something false."""

import contextlib
import contextvars
import warnings
from collections.abc import Iterable, Iterator

import jax
import numpy as np

from simuli_jax.geometry.arrays import lengths
from simuli_jax.geometry.boxes import Upright, overlap, yaw_of
from simuli_jax.runs.actors import short_names
from simuli_jax.sensors.cameras import Camera
from simuli_jax.simulation.recorded.sightings import SIDES
from simuli_jax.simulation.schedule import end_of
from simuli_jax.simulation.simulator import Simulator

_STEP, _MOST_TIMES = 0.2, 300
_CORE = 0.8  # labelled boxes of a crowd or a queue touch, so only this much of each must be clear
_FAR = 60.0  # metres, from which no side shows much
_is_silent = contextvars.ContextVar("is_silent", default=False)


class EditWarning(UserWarning):
    """An actor shows a side that no camera recorded, or is inside another."""


@contextlib.contextmanager
def silenced() -> Iterator[None]:
    """Around steps whose result alone matters."""
    token = _is_silent.set(True)
    try:
        yield
    finally:
        _is_silent.reset(token)


def warn_of(simulator: Simulator, bodies: Iterable[int]) -> Simulator:
    for doubt in () if _is_silent.get() else doubts(simulator, bodies):
        warnings.warn(doubt, EditWarning, stacklevel=3)
    return simulator


def doubts(simulator: Simulator, chosen: Iterable[int]) -> Iterator[str]:
    """About these bodies, while the vehicle follows its path."""
    if not (chosen := [*chosen]):
        return
    first, last, bodies = (
        simulator.span[0],
        end_of(simulator),
        jax.device_get(simulator.scene.bodies),
    )
    times = np.linspace(first, last, min(int((last - first) / _STEP) + 2, _MOST_TIMES))
    poses, names = bodies.world_from_bodies(times)[1:], short_names(simulator.actors)
    present = (bodies.lifetimes[1:, :1] <= times) & (times <= bodies.lifetimes[1:, 1:])
    boxes = Upright(poses.position, yaw_of(poses), _CORE * bodies.sizes[1:, None])
    reaches, vehicle = lengths(bodies.sizes[1:]) / 2, simulator.path.at(times)
    for own in np.array(chosen) - 1:
        is_near = lengths(poses.position - poses.position[own]) < (reaches + reaches[own])[:, None]
        is_near &= present & present[own] & (np.arange(len(present)) != own)[:, None]
        for other in np.flatnonzero(is_near.any(1)):
            pair = (Upright(*(rows[index] for rows in boxes)) for index in (own, other))
            if (is_inside := is_near[other] & overlap(*pair)).any():
                yield f"{names[own]} is inside {names[other]} at {times[is_inside][0]:.1f} s"
                break
        sighting, unseen = simulator.additions.sighting(own + 1), np.zeros(len(SIDES), bool)
        for name, sensor in simulator.rig.sensors.items() if max(sighting) else ():
            if isinstance(sensor, Camera):
                eye = vehicle @ simulator.rig.mounts[name]
                eyes = poses[own].inverse().apply(eye.position)
                is_shown = sensor.project_from(eye, poses.position[own])[1] & present[own]
                is_shown &= lengths(eyes) < _FAR
                unseen |= sighting.unseen(eyes[is_shown], bodies.sizes[own + 1]).any(0)
        if unseen.any():
            sides = " and ".join(np.array(SIDES)[unseen])
            yield (
                f"{names[own]} shows its {sides}, which no camera saw from near enough, so it may "
                f"be a smear there and its label is marked to be ignored. It {sighting}"
            )
