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
from simuli_jax.scene.scene import Scene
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
    return _fresh_state(scene, config, *ranges)


def further_state(scene: Scene, ranges: list[np.ndarray], config: Config, step: int) -> TrainState:
    """For a finished scene, with `config`'s room for Gaussians, at this step of a new schedule."""
    sets = (scene.camera_gaussians, scene.lidar_gaussians)
    sizes = [rows.capacity * rows.live.any() for rows in sets]
    more = np.maximum(config.max_gaussians - sum(sizes), 0) * np.array(sizes) // sum(sizes)
    camera, lidar = (rows.padded(rows.capacity + n) for rows, n in zip(sets, more, strict=True))
    ranges = [np.pad(own, (0, n)) for own, n in zip(ranges, more, strict=True)]
    scene = scene.replace(camera_cut_offs=FINE, lidar_cut_offs=FINE)
    state = _fresh_state(
        scene.replace(camera_gaussians=camera, lidar_gaussians=lidar), config, *ranges
    )
    *rest, schedule = state.optimiser
    return state.replace(
        step=np.int32(step),
        camera_rows=state.camera_rows.replace(last_seen=state.camera_rows.last_seen + step),
        optimiser=(*rest, schedule._replace(count=np.int32(step))),
    )


def outline(scene: Scene, config: Config) -> TrainState:
    """A state's structure, to restore into."""
    few = jax.tree.map(lambda rows: rows[:1], (scene.camera_gaussians, scene.lidar_gaussians))
    scene = scene.replace(camera_gaussians=few[0], lidar_gaussians=few[1])
    return _fresh_state(scene, config, np.zeros(1), np.zeros(1))


def _fresh_state(
    scene: Scene, config: Config, camera_ranges: np.ndarray, lidar_ranges: np.ndarray
) -> TrainState:
    return TrainState(
        step=np.int32(0),
        scene=scene,
        camera_rows=RowState.fresh(scene.camera_gaussians, camera_ranges),
        lidar_rows=RowState.fresh(scene.lidar_gaussians, lidar_ranges),
        anchors=Anchors.none(scene.camera_gaussians.capacity, config.anchor_neighbours),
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
    stale = np.zeros(state.scene.camera_gaussians.capacity, bool)
    has_anchors = bool(config.anchor_weight + config.surface_weight and data.images and data.sweeps)
    in_season = RELOCATION_START * config.steps < step < RELOCATION_END * config.steps
    period, completes = _period(config, devices), config.complete_scene
    if in_season and step % period == 0 and not is_fresh:
        images, sweeps = (-(-len(frames) // devices) for frames in (data.images, data.sweeps))
        epoch = max(images, sweeps * config.sweep_every)
        turn, wait = divmod(step // period, _CLEARING_EVERY)
        if completes and has_anchors and not wait:
            stale = floaters.in_free_space(state.scene.camera_gaussians, state.anchors, data, turn)
        reserved = completing.RESERVED if completes else (0.0, 0.0)
        normals = draws_for(config.seed, step)
        state, moved = _relocate(state, stale, normals, _PATIENCE_EPOCHS * epoch, reserved)
        stale = np.asarray(moved)
    if is_last := step == period * math.ceil(RELOCATION_END * config.steps / period):
        state = _pruned(state, config.cut_off) if config.cut_off else state
        state = completing.completed(state, data) if completes else state
    if is_fresh or is_last or step % config.anchor_every == 0:
        sets = (state.scene.camera_gaussians, state.scene.lidar_gaussians)
        order = morton_search.spatial_order if on_device else Gaussians.spatial_order
        state, stale = _reorder(state, *map(order, sets)), np.ones_like(stale)
    if not has_anchors:
        return state
    camera, lidar = state.scene.camera_gaussians, state.scene.lidar_gaussians
    neighbours = state.anchors.neighbours
    if stale.any():
        neighbours = anchoring.search(camera, lidar, state.anchors, stale, on_device)
    return state.replace(anchors=_nearest(camera, lidar, neighbours))


_nearest = jax.jit(anchoring.nearest, donate_argnums=2)


def _cut_offs(alpha: float) -> tuple[CutOffs, CutOffs]:
    """A range is a median, which is settled long before its ray ends."""
    lidar = min(alpha, _LIDAR_ALPHA), min(4 * alpha, _LIDAR_TRANSMITTANCE)
    return CutOffs(*np.array([alpha, alpha / 2], "f4")), CutOffs(*np.array(lidar, "f4"))


@functools.partial(jax.jit, static_argnums=1, donate_argnums=0)
def _pruned(state: TrainState, alpha: float) -> TrainState:
    """Sooner in a run, Gaussians would only grow to make up for a cut-off."""

    def kept(rows: Gaussians) -> Gaussians:
        shows = jax.nn.sigmoid(rows.opacity_logits) > _FAINTEST * alpha
        return rows.replace(bodies=jnp.where(shows, rows.bodies, DEAD))

    scene = state.scene
    scene = scene.replace(
        camera_gaussians=kept(scene.camera_gaussians),
        lidar_gaussians=kept(scene.lidar_gaussians),
        camera_cut_offs=_cut_offs(alpha)[0],
    )
    return state.replace(scene=scene)


def finished(state: TrainState, config: Config) -> TrainState:
    """The LiDARs' cut-offs come only after the last step, as training under them spoils ranges."""
    cut_offs = _cut_offs(config.cut_off)[1] if config.cut_off else FINE
    return state.replace(scene=state.scene.replace(lidar_cut_offs=cut_offs))


def _with_sets(state: TrainState, camera: Any, lidar: Any) -> TrainState:
    """Each of those is a set's Gaussians and its row state."""
    scene = state.scene.replace(camera_gaussians=camera[0], lidar_gaussians=lidar[0])
    return state.replace(scene=scene, camera_rows=camera[1], lidar_rows=lidar[1])


@functools.partial(jax.jit, static_argnums=(3, 4), donate_argnums=0)
def _relocate(
    state: TrainState,
    floats: Bool[Array, " camera_rows"],
    normals: Float[Array, "draws 3"],
    patience: int,
    reserved: tuple[float, float],
) -> tuple[TrainState, Array]:
    scene, shared = state.scene, (state.scene.bodies, state.step)

    rows, never = scene.camera_gaussians, 2**31 - 1
    camera = relocate(rows, state.camera_rows, *shared, patience, normals, ~floats, reserved[0])
    # LiDAR rows between the recorded beams are never seen, and another path needs them.
    rows = scene.lidar_gaussians
    lidar = relocate(rows, state.lidar_rows, *shared, never, normals, True, reserved[1])
    lost_anchor = state.anchors.held & lidar[2][state.anchors.nearest]
    return _with_sets(state, camera, lidar), camera[2] | lost_anchor


@functools.partial(jax.jit, donate_argnums=0)
def _reorder(state: TrainState, camera_order: Array, lidar_order: Array) -> TrainState:
    camera = (state.scene.camera_gaussians, state.camera_rows)
    lidar = (state.scene.lidar_gaussians, state.lidar_rows)
    return _with_sets(
        state,
        jax.tree.map(lambda array: array[camera_order], camera),
        jax.tree.map(lambda array: array[lidar_order], lidar),
    )
