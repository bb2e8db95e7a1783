"""The states that training starts from."""

import dataclasses
from pathlib import Path

import jax
import numpy as np

from simuli_jax.scene.pair import Pair
from simuli_jax.scene.scene import UNCUT, Scene
from simuli_jax.training import optimiser
from simuli_jax.training.batches import TrainingData
from simuli_jax.training.plan import Plan
from simuli_jax.training.start import cache
from simuli_jax.training.start.first_scene import initial_scene
from simuli_jax.training.state import Anchors, RowState, TrainState
from simuli_jax.training.step import dense_optimiser


def initial_state(data: TrainingData, plan: Plan, cache_folder: Path | None = None) -> TrainState:
    options = dataclasses.replace(plan.config.start_options, max_gaussians=plan.gaussians)

    def make() -> cache.Start:
        return initial_scene(data, options)

    scene, ranges = cache.remembered(cache_folder, data, options, make) if cache_folder else make()
    scene = scene.replace(bending=scene.bending if plan.config.complete_scene else None)
    return _fresh_state(scene, plan, ranges)


def further_state(scene: Scene, ranges: Pair[np.ndarray], plan: Plan, step: int) -> TrainState:
    """For a finished scene, with the plan's room for Gaussians, at this step of a new schedule."""
    sizes = scene.gaussians.map(lambda rows: rows.capacity * rows.live.any())
    more = sizes.map(lambda size: max(plan.gaussians - sum(sizes), 0) * size // sum(sizes))
    gaussians = scene.gaussians.map(lambda rows, n: rows.padded(rows.capacity + n), more)
    ranges = ranges.map(lambda own, n: np.pad(own, (0, n)), more)
    state = _fresh_state(scene.replace(gaussians=gaussians, cut_offs=UNCUT), plan, ranges)
    return at_step(state, step)


def at_step(state: TrainState, step: int) -> TrainState:
    """Moved along its schedule. No row has gone unseen for longer by that."""
    (*rest, schedule), later = state.optimiser, step - int(state.step)
    return state.replace(
        step=np.int32(step),
        rows=state.rows.map(lambda rows: rows.replace(last_seen=rows.last_seen + later)),
        optimiser=(*rest, schedule._replace(count=np.int32(step))),
    )


def outline(scene: Scene, plan: Plan) -> TrainState:
    """A state's structure, to restore into."""
    few = jax.tree.map(lambda rows: rows[:1], scene.gaussians)
    return _fresh_state(scene.replace(gaussians=few), plan, Pair(np.zeros(1), np.zeros(1)))


def _fresh_state(scene: Scene, plan: Plan, ranges: Pair[np.ndarray]) -> TrainState:
    return TrainState(
        step=np.int32(0),
        scene=scene,
        rows=scene.gaussians.map(RowState.fresh, ranges),
        anchors=Anchors.none(scene.gaussians.camera.capacity, plan.config.anchor_neighbours),
        optimiser=jax.jit(dense_optimiser(scene, plan).init)(optimiser.dense_parameters(scene)),
    )
