"""Puts actors at random on free road, where a camera looks."""

import warnings
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from simuli_jax.geometry.arrays import lengths
from simuli_jax.geometry.boxes import Upright, overlap, yaw_of
from simuli_jax.geometry.poses import Pose
from simuli_jax.geometry.trajectories import Trajectory
from simuli_jax.sensors.cameras import Camera
from simuli_jax.simulation.assets.asset import Asset
from simuli_jax.simulation.chassis import Chassis
from simuli_jax.simulation.doubts import EditWarning, silenced
from simuli_jax.simulation.inserting import put_on_road, with_assets
from simuli_jax.simulation.objects import objects_at
from simuli_jax.simulation.recorded.ground_map import CELL, GroundMap
from simuli_jax.simulation.simulator import Simulator

_TRIES = 2000
_ROOM = np.array([1.0, 0.6, 0])  # that is kept free about each, in all
_OWN_LANE = 2.0  # metres to either side of the path. Beyond them traffic may come either way
_FARTHEST = 60.0  # metres that one goes, before or after


class Stray(NamedTuple):
    """An actor that is yet to be placed."""

    name: str
    asset: Asset
    distances: tuple[float, float]  # from the vehicle
    turn: float  # from the road's direction
    speed: float


def scattered(
    simulator: Simulator,
    strays: Sequence[Stray],
    time: float,
    sensors: Sequence[str],
    rng: np.random.Generator,
) -> Simulator:
    """At this time each is clear of all else, and in the view of one of these sensors."""
    vehicle, objects = simulator.path.at(np.float64(time)), objects_at(simulator, time)
    ground = simulator.additions.recorded.ground_near(vehicle.position)
    own, poses = Chassis.of(simulator).box(vehicle), objects.motions.world_from_local
    taken = [own, *map(Upright, poses.position, yaw_of(poses), objects.sizes, strict=True)]
    paths = {}
    for stray in strays:
        boxes = _candidates(simulator, stray, ground, vehicle, rng)
        is_good = _fits(ground, boxes) & _are_watched(simulator, sensors, vehicle, boxes.centres)
        others = Upright(*map(np.array, zip(*taken, strict=True)))
        good = (Upright(*(rows[index] for rows in boxes)) for index in np.flatnonzero(is_good))
        free = (b for b in good if not overlap(b._replace(sizes=b.sizes + _ROOM), others).any())
        if box := next(free, None):
            taken.append(box)
            paths[stray.name] = _path(ground, box, stray.speed, time, simulator.span)
        else:
            warnings.warn("there is no free road for some actors", EditWarning, stacklevel=2)
    simulator = with_assets(simulator, {s.name: s.asset for s in strays if s.name in paths})
    with silenced():
        for name, path in paths.items():
            simulator = put_on_road(simulator, name, path)
    return simulator


def _candidates(
    simulator: Simulator, stray: Stray, ground: GroundMap, vehicle: Pose, rng: np.random.Generator
) -> Upright:
    bearings, metres = rng.uniform(0, 2 * np.pi, _TRIES), rng.uniform(*stray.distances, _TRIES)
    xy = vehicle.position[:2] + metres[:, None] * np.c_[np.cos(bearings), np.sin(bearings)]
    xy = xy[ground.is_road.take(ground.cells(xy))]
    path = simulator.drive.vehicle.at(np.linspace(*simulator.drive.span, 100))
    nearest = path[lengths(xy[:, None] - path.position[:, :2]).argmin(1)]
    centres = np.c_[xy, ground.heights.take(ground.cells(xy)) + stray.asset.size[2] / 2]
    is_oncoming = (np.abs(nearest.inverse().apply(centres)[:, 1]) > _OWN_LANE) & (
        rng.random() < 0.5
    )
    yaws = yaw_of(nearest) + stray.turn + np.pi * is_oncoming
    return Upright(centres, yaws, stray.asset.size + 0 * centres)


def _fits(ground: GroundMap, boxes: Upright) -> Bool[np.ndarray, " boxes"]:
    """Whether all that is under each is free road."""
    size = boxes.sizes.max(0, initial=0)[:2]
    steps = (np.linspace(-side / 2, side / 2, int(side / CELL) + 2) for side in size)
    feet = (
        np.stack(np.meshgrid(*steps), -1).reshape(-1, 2) @ boxes.axes[:, :2]
        + boxes.centres[:, None]
    )
    return (ground.is_road & ground.is_free).take(ground.cells(feet)).all(-1)


def _are_watched(
    simulator: Simulator, sensors: Sequence[str], vehicle: Pose, points: Float[np.ndarray, "n 3"]
) -> Bool[np.ndarray, " n"]:
    """By a camera; or, if there is none among them, at all."""
    views = [
        sensor.project_from(vehicle @ simulator.rig.mounts[name], points)[1]
        for name, sensor in simulator.rig.sensors.items()
        if isinstance(sensor, Camera) and (name in sensors or not sensors)
    ]
    return np.any(views, axis=0) if views else np.ones(len(points), bool)


def _path(
    ground: GroundMap, box: Upright, speed: float, time: float, span: tuple[float, float]
) -> Trajectory:
    """Straight through that place, from where the free road starts to where it ends."""
    metres, ends = np.arange(0, _FARTHEST, CELL), []
    for sign in (-1, 1):
        centres = box.centres + sign * metres[:, None] * box.axes[0]
        is_free = _fits(ground, Upright(centres, box.yaws + 0 * metres, box.sizes + 0 * centres))
        # A metre at least, so that it has its speed at that time.
        ends.append(sign * max(metres[np.r_[is_free[1:], False].argmin()], 1.0))
    times = np.arange(min(span[0], time) - 0.3, max(span[1], time) + 0.4, 0.1)
    along = np.clip(speed * (times - time), ends[0], ends[1])
    return Trajectory(times, Pose.upright(box.centres + along[:, None] * box.axes[0], box.yaws))
