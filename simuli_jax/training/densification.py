"""Densification, between steps: relocation, the order of rows, and the search for anchors."""

import dataclasses
import functools
import math
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from simuli_jax.rendering import backend
from simuli_jax.scene.gaussians import DEAD, FINE, CutOffs, Gaussians
from simuli_jax.scene.pair import Pair
from simuli_jax.scene.scene import UNCUT, Scene
from simuli_jax.training import anchoring, completing, floaters, morton_search, optimiser
from simuli_jax.training.batches import TrainingData
from simuli_jax.training.config import Config
from simuli_jax.training.relocation import draws_for, relocate
from simuli_jax.training.start import cache
from simuli_jax.training.start.first_scene import initial_scene
from simuli_jax.training.state import Anchors, RowState, TrainState
from simuli_jax.training.step import dense_optimiser

# Shares of the run.
RELOCATION_START, RELOCATION_END = 1 / 60, 5 / 6
# A row dies when this many passes over the frames have not seen it.
_PATIENCE_EPOCHS = 3
_CLEARING_EVERY = 4  # relocations
# Rows this little above the cut-off are dropped too, as only their very middles would show.
_FAINTEST = 1.25
# The coarsest cut-offs of a LiDAR. Without the hits that are fainter still, ranges come out long.
_LIDAR_ALPHA, _LIDAR_TRANSMITTANCE = 0.025, 0.1


def initial_state(
    data: TrainingData, config: Config, cache_folder: Path | None = None
) -> TrainState:
    options = config.start_options

    def make() -> cache.Start:
        return initial_scene(data, options)

    scene, ranges = cache.remembered(cache_folder, data, options, make) if cache_folder else make()
    scene = scene.replace(bending=scene.bending if config.complete_scene else None)
    return _fresh_state(scene, config, ranges)


def further_state(scene: Scene, ranges: Pair[np.ndarray], config: Config, step: int) -> TrainState:
    """For a finished scene, with `config`'s room for Gaussians, at this step of a new schedule."""
    sizes = scene.gaussians.map(lambda rows: rows.capacity * rows.live.any())
    more = sizes.map(lambda size: max(config.max_gaussians - sum(sizes), 0) * size // sum(sizes))
    gaussians = scene.gaussians.map(lambda rows, n: rows.padded(rows.capacity + n), more)
    ranges = ranges.map(lambda own, n: np.pad(own, (0, n)), more)
    state = _fresh_state(scene.replace(gaussians=gaussians, cut_offs=UNCUT), config, ranges)
    *rest, schedule = state.optimiser
    return state.replace(
        step=np.int32(step),
        rows=state.rows.map(lambda rows: rows.replace(last_seen=rows.last_seen + step)),
        optimiser=(*rest, schedule._replace(count=np.int32(step))),
    )


def outline(scene: Scene, config: Config) -> TrainState:
    """A state's structure, to restore into."""
    few = jax.tree.map(lambda rows: rows[:1], scene.gaussians)
    return _fresh_state(scene.replace(gaussians=few), config, Pair(np.zeros(1), np.zeros(1)))


def _fresh_state(scene: Scene, config: Config, ranges: Pair[np.ndarray]) -> TrainState:
    return TrainState(
        step=np.int32(0),
        scene=scene,
        rows=scene.gaussians.map(RowState.fresh, ranges),
        anchors=Anchors.none(scene.gaussians.camera.capacity, config.anchor_neighbours),
        optimiser=jax.jit(dense_optimiser(scene, config).init)(optimiser.dense_parameters(scene)),
    )


def _period(config: Config, devices: int) -> int:
    """The steps between relocations: as many frames go by as on one device."""
    alone = dataclasses.replace(config, steps=config.steps * devices)
    return max(1, round(alone.relocate_every / devices))


def is_due(step: int, config: Config, devices: int = 1) -> bool:
    return step % _period(config, devices) == 0 or step % config.anchor_every == 0


def densify(
    state: TrainState, config: Config, data: TrainingData, is_fresh: bool = False, devices: int = 1
) -> TrainState:
    """Call it before each step that `is_due`, and on a state that `is_fresh`, with no anchors."""
    step, on_device = int(state.step), backend.is_cuda()
    stale = np.zeros(state.scene.gaussians.camera.capacity, bool)
    has_anchors = bool(config.anchor_weight + config.surface_weight and data.images and data.sweeps)
    in_season = RELOCATION_START * config.steps < step < RELOCATION_END * config.steps
    period, completes = _period(config, devices), config.complete_scene
    if in_season and step % period == 0 and not is_fresh:
        images, sweeps = (-(-len(frames) // devices) for frames in (data.images, data.sweeps))
        epoch = max(images, sweeps * config.sweep_every)
        turn, wait = divmod(step // period, _CLEARING_EVERY)
        if completes and has_anchors and not wait:
            stale = floaters.in_free_space(state.scene.gaussians.camera, state.anchors, data, turn)
        reserved = completing.RESERVED if completes else (0.0, 0.0)
        normals = draws_for(config.seed, step)
        state, moved = _relocate(state, stale, normals, _PATIENCE_EPOCHS * epoch, reserved)
        stale = np.asarray(moved)
    if is_last := step == period * math.ceil(RELOCATION_END * config.steps / period):
        state = _pruned(state, config.cut_off) if config.cut_off else state
        state = completing.completed(state, data) if completes else state
    if is_fresh or is_last or step % config.anchor_every == 0:
        order = morton_search.spatial_order if on_device else Gaussians.spatial_order
        state, stale = _reorder(state, state.scene.gaussians.map(order)), np.ones_like(stale)
    if not has_anchors:
        return state
    camera, lidar = state.scene.gaussians
    neighbours = state.anchors.neighbours
    if stale.any():
        neighbours = anchoring.search(camera, lidar, state.anchors, stale, on_device)
    return state.replace(anchors=_nearest(camera, lidar, neighbours))


_nearest = jax.jit(anchoring.nearest, donate_argnums=2)


def _cut_offs(alpha: float) -> Pair[CutOffs]:
    """A range is a median, which is settled long before its ray ends."""
    lidar = min(alpha, _LIDAR_ALPHA), min(4 * alpha, _LIDAR_TRANSMITTANCE)
    return Pair((alpha, alpha / 2), lidar).map(lambda own: CutOffs(*np.array(own, "f4")))


@functools.partial(jax.jit, static_argnums=1, donate_argnums=0)
def _pruned(state: TrainState, alpha: float) -> TrainState:
    """Sooner in a run, Gaussians would only grow to make up for a cut-off."""

    def kept(rows: Gaussians) -> Gaussians:
        shows = jax.nn.sigmoid(rows.opacity_logits) > _FAINTEST * alpha
        return rows.replace(bodies=jnp.where(shows, rows.bodies, DEAD))

    scene, cut_offs = state.scene, state.scene.cut_offs._replace(camera=_cut_offs(alpha).camera)
    return state.replace(
        scene=scene.replace(gaussians=scene.gaussians.map(kept), cut_offs=cut_offs)
    )


def finished(state: TrainState, config: Config) -> TrainState:
    """The LiDARs' cut-offs come only after the last step, as training under them spoils ranges."""
    lidar = _cut_offs(config.cut_off).lidar if config.cut_off else FINE
    cut_offs = state.scene.cut_offs._replace(lidar=lidar)
    return state.replace(scene=state.scene.replace(cut_offs=cut_offs))


@functools.partial(jax.jit, static_argnums=(3, 4), donate_argnums=0)
def _relocate(
    state: TrainState,
    floats: Bool[Array, " camera_rows"],
    normals: Float[Array, "draws 3"],
    patience: int,
    reserved: tuple[float, float],
) -> tuple[TrainState, Array]:
    def one(gaussians: Gaussians, rows: RowState, patience: int, *rest: Any) -> Any:
        return relocate(gaussians, rows, state.scene.bodies, state.step, patience, normals, *rest)

    # LiDAR rows between the recorded beams are never seen, and another path needs them.
    patiences, are_sound = (patience, 2**31 - 1), (~floats, True)
    sets = state.scene.gaussians.map(one, state.rows, patiences, are_sound, reserved)
    lost_anchor = state.anchors.held & sets.lidar[2][state.anchors.nearest]
    return state.with_sets(sets), sets.camera[2] | lost_anchor


@functools.partial(jax.jit, donate_argnums=0)
def _reorder(state: TrainState, orders: Pair[Array]) -> TrainState:
    def ordered(order: Array, *tables: Any) -> Any:
        return jax.tree.map(lambda array: array[order], tables)

    return state.with_sets(orders.map(ordered, state.scene.gaussians, state.rows))
