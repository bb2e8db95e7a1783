"""Densification, between steps: relocation, the order of rows, and the search for anchors."""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from simuli_jax.rendering import backend
from simuli_jax.scene.gaussians import DEAD, FINE, CutOffs, Gaussians
from simuli_jax.scene.pair import Pair
from simuli_jax.training.batches import TrainingData
from simuli_jax.training.config import relocation_period
from simuli_jax.training.events import anchoring, completing, floaters, morton_search
from simuli_jax.training.events.relocation import draws_for, relocate, worthless
from simuli_jax.training.plan import Plan
from simuli_jax.training.state import RowState, TrainState

# Shares of the run.
RELOCATION_START, RELOCATION_END = 1 / 60, 5 / 6
_RECYCLING_END = 5 / 8  # later, the new rows of a drive with few views do not settle
# A row dies when this many passes over the frames have not seen it.
_PATIENCE_EPOCHS = 3
_RECYCLED = Pair(camera=1.0, lidar=0.5)  # of `Config.recycle`
_WORTH_KEPT = 0.55  # over a pass
_CLEARING_EVERY = 4  # relocations
# Rows this little above the cut-off are dropped too, as only their very middles would show.
_FAINTEST = 1.25
# The coarsest cut-offs of a LiDAR. Without the hits that are fainter still, ranges come out long.
_LIDAR_ALPHA, _LIDAR_TRANSMITTANCE = 0.025, 0.1


def _period(plan: Plan, devices: int) -> int:
    """The steps between relocations: as many frames go by as on one device."""
    return max(1, round(relocation_period(plan.steps * devices) / devices))


def is_due(step: int, plan: Plan, devices: int = 1) -> bool:
    return step % _period(plan, devices) == 0 or step % plan.config.anchor_every == 0


def due_among(steps: range, plan: Plan, devices: int = 1) -> list[int]:
    """Of steps that are passed at once: the last that is due, and the one that ends relocation."""
    due = [step for step in steps if is_due(step, plan, devices)]
    return [step for step in due if step in (due[-1], _last_relocation(plan, devices))]


def _last_relocation(plan: Plan, devices: int) -> int:
    period = _period(plan, devices)
    return period * math.ceil(RELOCATION_END * plan.steps / period)


def densify(
    state: TrainState, plan: Plan, data: TrainingData, is_fresh: bool = False, devices: int = 1
) -> TrainState:
    """Call it before each step that `is_due`, and on a state that `is_fresh`, with no anchors."""
    config, step, on_device = plan.config, int(state.step), backend.is_cuda()
    stale = np.zeros(state.scene.gaussians.camera.capacity, bool)
    has_anchors = bool(config.anchor_weight + config.surface_weight and data.images and data.sweeps)
    in_season = RELOCATION_START * plan.steps < step < RELOCATION_END * plan.steps
    period, completes = _period(plan, devices), config.complete_scene
    if in_season and step % period == 0 and not is_fresh:
        images, sweeps = (-(-len(frames) // devices) for frames in (data.images, data.sweeps))
        epochs = Pair(images, sweeps * config.sweep_every)
        turn, wait = divmod(step // period, _CLEARING_EVERY)
        if completes and has_anchors and not wait:
            stale = floaters.in_free_space(state.scene.gaussians.camera, state.anchors, data, turn)
        reserved = completing.RESERVED if completes else (0.0, 0.0)
        normals = draws_for(config.seed, step)
        recycling = epochs.map(functools.partial(_recycling, step, period, plan), _RECYCLED)
        patience = _PATIENCE_EPOCHS * max(epochs)
        state, moved = _relocate(state, stale, normals, recycling, patience, reserved)
        stale = np.asarray(moved)
    if is_last := step == _last_relocation(plan, devices):
        state = _pruned(state, plan.cut_off) if plan.cut_off else state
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

    scene = state.scene.replace(cut_offs=Pair(_cut_offs(alpha).camera, FINE))
    return state.replace(scene=scene.replace(gaussians=scene.gaussians.map(kept)))


def after_last_step(state: TrainState, plan: Plan) -> TrainState:
    """The LiDARs' cut-offs come only after the last step, as training under them spoils ranges."""
    lidar = _cut_offs(plan.cut_off).lidar if plan.cut_off else FINE
    cut_offs = state.scene.cut_offs._replace(lidar=lidar)
    return state.replace(scene=state.scene.replace(cut_offs=cut_offs))


def _recycling(
    step: int, period: int, plan: Plan, steps: int, part: float
) -> Float[np.ndarray, "2"]:
    """The share of a set's rows that die for their worth, and the share of worth that stays.

    Only a whole pass over its frames, of so many `steps`, tells what each row is worth.
    """
    passes, is_on = min(period / max(steps, 1), 1), steps <= step < _RECYCLING_END * plan.steps
    return np.array([is_on * part * plan.config.recycle * passes, _WORTH_KEPT**passes], "f4")


@functools.partial(jax.jit, static_argnums=(4, 5), donate_argnums=0)
def _relocate(
    state: TrainState,
    floats: Bool[Array, " camera_rows"],
    normals: Float[Array, "draws 3"],
    recycling: Pair[Float[Array, "2"]],
    patience: int,
    reserved: tuple[float, float],
) -> tuple[TrainState, Array]:
    spent = state.scene.gaussians.map(
        lambda g, rows, own: worthless(g, rows, own[0]), state.rows, recycling
    )
    camera, lidar = state.rows.map(
        lambda rows, own: rows.replace(worth=own[1] * rows.worth), recycling
    )
    # Much of an image's error is grain and leaves, which would take every new row by plain shares.
    state = state.replace(rows=Pair(camera.replace(errors=jnp.sqrt(camera.errors)), lidar))

    def one(gaussians: Gaussians, rows: RowState, patience: int, *rest: Any) -> Any:
        return relocate(gaussians, rows, state.scene.bodies, state.step, patience, normals, *rest)

    # Another path needs the LiDAR rows between the recorded beams, so none dies for going unseen.
    patiences, are_sound = (patience, 2**31 - 1), (~floats & ~spent.camera, ~spent.lidar)
    sets = state.scene.gaussians.map(one, state.rows, patiences, are_sound, reserved)
    lost_anchor = state.anchors.held & sets.lidar[2][state.anchors.nearest]
    return state.with_sets(sets), sets.camera[2] | lost_anchor


@functools.partial(jax.jit, donate_argnums=0)
def _reorder(state: TrainState, orders: Pair[Array]) -> TrainState:
    def ordered(order: Array, *tables: Any) -> Any:
        return jax.tree.map(lambda array: array[order], tables)

    return state.with_sets(orders.map(ordered, state.scene.gaussians, state.rows))
