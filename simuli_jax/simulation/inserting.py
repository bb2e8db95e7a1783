"""Edits that bring in an actor from outside the recording."""

import dataclasses
from collections.abc import Mapping, Sequence
from pathlib import Path

import jax
import numpy as np

from simuli_jax.errors import SimuliError
from simuli_jax.geometry import rotations
from simuli_jax.geometry.boxes import yaw_of
from simuli_jax.geometry.poses import Pose
from simuli_jax.geometry.trajectories import Trajectory
from simuli_jax.runs.actors import Actor, body_of
from simuli_jax.scene.bodies import KNOT_SECONDS, Bodies
from simuli_jax.scene.classes import class_of
from simuli_jax.simulation import edits
from simuli_jax.simulation.assets.asset import Asset
from simuli_jax.simulation.assets.loading import load_asset
from simuli_jax.simulation.simulator import Simulator


def insert(
    simulator: Simulator,
    asset: str | Path | Asset,
    name: str,
    path: Pose | Trajectory | None = None,
    *,
    colour: str | Sequence[float] | None = None,
) -> Simulator:
    """Adds a stock actor, a file's, or what `load_asset` gave.

    It stands on the road at a pose's x, y and heading, or goes along a trajectory's. With neither,
    it is absent until it is rerouted.
    """
    if isinstance(asset, Asset) and colour is not None:
        raise SimuliError(f"{name}: give the colour to load_asset")
    asset = asset if isinstance(asset, Asset) else load_asset(asset, colour=colour)
    simulator = with_assets(simulator, {name: asset})
    return simulator if path is None else put_on_road(simulator, name, path)


def with_assets(simulator: Simulator, assets: Mapping[str, Asset]) -> Simulator:
    """By their new names. They are absent until they get paths."""
    edits.require_new(simulator, assets)
    if not assets:
        return simulator
    old: Bodies = jax.device_get(simulator.scene.bodies)
    sizes, first = np.array([asset.size for asset in assets.values()]), len(old.sizes)
    bodies = old.with_parked(Pose.upright(0 * sizes), sizes)
    bodies.lifetimes[first:] = np.inf, -np.inf
    cast = simulator.additions.cast
    inserted = {**cast.inserted, **dict(enumerate(assets.values(), first))}
    return dataclasses.replace(
        simulator.adding(cast=dataclasses.replace(cast, inserted=inserted)),
        scene=simulator.scene.replace(bodies=jax.device_put(bodies)),
        actors=(*simulator.actors, *(Actor(name, own.label) for name, own in assets.items())),
    )


def put_on_road(simulator: Simulator, actor: str, path: Pose | Trajectory) -> Simulator:
    """A path's z only chooses between two levels of road."""
    if isinstance(path, Pose):
        path = Trajectory(np.zeros(1), jax.tree.map(lambda a: np.asarray(a, float)[None], path))
    first, last = float(path.times[0]), float(path.times[-1])
    times = np.linspace(first, last, int(np.ceil((last - first) / KNOT_SECONDS)) + 1)
    poses, body = jax.device_get(path.at(times)), body_of(simulator.actors, actor)
    if np.shape(poses.position) != (len(times), 3) or not np.isfinite(poses.position).all():
        raise SimuliError(f"{actor}'s place must be three finite numbers")
    ground = np.c_[poses.position[:, :2], simulator.road.height_at(poses.position)]
    level = Pose.upright(0 * ground, yaw_of(poses))
    is_upright = class_of(simulator.actors[body - 1].label).name in ("person", "cyclist")
    normals = np.array([0, 0, 1.0]) + 0 * ground if is_upright else simulator.road.normal_at(ground)
    middles = ground + normals * float(np.asarray(simulator.scene.bodies.sizes)[body, 2]) / 2
    standing = Pose(rotations.from_z_to(normals), middles) @ level
    return edits.reroute(simulator, actor, Trajectory(times, standing))
