"""One training step: a pure function of the state and a batch."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Float, Int

from simuli_jax.rendering.frames import SimulatedImage, render_image, render_sweep
from simuli_jax.rendering.types import MAX_ALPHA
from simuli_jax.scene.gaussians import Gaussians
from simuli_jax.scene.pair import Pair
from simuli_jax.scene.scene import Scene
from simuli_jax.training import exchange, losses, optimiser
from simuli_jax.training.batches import Batch, ImageExample, SweepExample
from simuli_jax.training.config import Config
from simuli_jax.training.plan import Plan
from simuli_jax.training.state import RowState, TrainState

DenseGradients = dict[str, Any]  # by the names of `optimiser.dense_parameters`

# Added to every ray's error, so that a Gaussian with no error is still known to be seen.
_SEEN = 1e-6
# Else the sky behind a wall learns the wall's colour, and shows it from another lane.
_OPEN_SKY = 0.3
# Gaussians on one surface are drawn in another order from another lane. So an image is trained in
# the order of a point up to this many metres beside its camera, and comes to depend less on it.
_ASIDE = 1.5
_ONLY_IMAGES_TEACH = ("sky", "camera_grids", "frame_grids")


def dense_optimiser(scene: Scene, plan: Plan, devices: int = 1) -> optax.GradientTransformation:
    sensors = len(scene.calibration.mounts)
    return optimiser.dense_optimiser(plan, sensors - len(scene.responses), sensors, devices)


def _attribution(tags: Array, errors: Array, valid: Array) -> Float[Array, ""]:
    """Zero, as the tags are; but the gradient of a row's tag is its share of the error."""
    return jnp.sum(tags * jax.lax.stop_gradient(errors + _SEEN) * valid)


def _rendered(
    scene: Scene, example: ImageExample, config: Config, **options: Any
) -> SimulatedImage:
    request = example.request
    if example.shift:
        scan, options["aim_slack"] = example.shift.applied(request.scan)
        request = request.replace(scan=scan)
    return render_image(scene, request, _OPEN_SKY if config.cover_weight else 0, **options)


def _gradients(
    scene: Scene, batch: Batch, config: Config, order_from: Any = None, with_priors: bool = True
) -> tuple[Any, losses.Terms]:
    sets = scene.gaussians._asdict()

    def loss(learned: Any) -> tuple[Float[Array, ""], losses.Terms]:
        dense, rows, tags = learned
        own = {kind: r.replace(bodies=sets[kind].bodies) for kind, r in rows.items()}
        varied = optimiser.with_dense_parameters(scene, dense).replace(gaussians=Pair(**sets | own))
        terms = {"poses": losses.pose_priors(varied)} if with_priors else {}
        attribution = jnp.float32(0)
        if picture := batch.image:
            image = _rendered(varied, picture, config, tags=tags["camera"], order_from=order_from)
            image_terms, errors = losses.image_terms(image, picture, config)
            terms |= image_terms | losses.exposure_priors(varied, picture, config)
            attribution += _attribution(image.tags, errors, picture.valid)
        if scan := batch.sweep:
            sweep = render_sweep(
                varied, scan.request, varied.responses[scan.lidar], tags=tags["lidar"]
            )
            sweep_terms, errors = losses.sweep_terms(sweep, scan, config)
            terms |= sweep_terms
            attribution += _attribution(sweep.tags, errors, scan.valid)
        return sum(terms.values()) + attribution, terms

    drawn = [kind for kind, part in zip(sets, (batch.image, batch.sweep), strict=True) if part]
    learned = (
        optimiser.dense_parameters(scene),
        {kind: sets[kind].replace(bodies=None) for kind in drawn},
        {kind: jnp.zeros(sets[kind].capacity, jnp.float32) for kind in drawn},
    )
    return jax.grad(loss, has_aux=True)(learned)


def _beside(step: Int[Array, ""]) -> Float[Array, "3"]:
    """A point beside the camera. Irrational strides spread those of a run evenly."""
    x, z = (2 * jnp.modf(step * jnp.float32(stride))[0] - 1 for stride in (0.8191725, 0.6710436))
    return _ASIDE * jnp.stack([x, 0 * x, z / 2])


def _worth(gradients: Gaussians, gaussians: Gaussians) -> Float[Array, " rows"]:
    """The size of the loss's slope along the logarithm of each opacity."""
    odds = jnp.exp(jnp.minimum(gaussians.opacity_logits, np.log(MAX_ALPHA / (1 - MAX_ALPHA))))
    return jnp.abs(gradients.opacity_logits) * (1 + odds)


def _over_devices(
    gradients: Gaussians, errors: Float[Array, " rows"], views: Float[Array, " rows"], axis: str
) -> tuple[Gaussians, Float[Array, " rows"], Float[Array, " rows"]]:
    """A row gets the mean over the devices that saw it; a mean over all would let penalties win."""
    gradients, errors, views = exchange.sum_of_rows((gradients, errors, views), views > 0, axis)
    shares = 1 / jnp.maximum(views, 1)
    gradients = jax.tree.map(lambda d: d * shares.reshape(-1, *[1] * (d.ndim - 1)), gradients)
    return gradients, errors * (views > 0), views


def train_step(
    state: TrainState,
    batch: Batch,
    plan: Plan,
    axis_name: str | None = None,
    of_sweep: DenseGradients | None = None,
) -> tuple[TrainState, losses.Terms]:
    """Under pmap, `axis_name` is the axis over which gradients are averaged.

    `of_sweep` is what `sweep_first` left, for a batch without its sweep.
    """
    state, d_dense, terms = _with_rows_updated(state, batch, plan, axis_name)
    for name, more in (of_sweep or {}).items():
        d_dense[name] = jax.tree.map(jnp.add, d_dense[name], more)
    scene, devices = state.scene, jax.lax.axis_size(axis_name) if axis_name else 1
    d_dense["sky"] = losses.smoothed(d_dense["sky"], scene.sky, plan.config)
    updates, moments = dense_optimiser(scene, plan, devices).update(d_dense, state.optimiser)
    dense: Any = optax.apply_updates(optimiser.dense_parameters(scene), updates)
    scene = optimiser.with_dense_parameters(scene, dense)
    return state.replace(step=state.step + 1, scene=scene, optimiser=moments), terms


def sweep_first(
    state: TrainState, sweep: SweepExample, plan: Plan
) -> tuple[TrainState, DenseGradients, losses.Terms]:
    """A sweep's part of a step. Steps with and without one can then share a compiled rest."""
    state, d_dense, terms = _with_rows_updated(state, Batch(None, sweep), plan, with_priors=False)
    return state, taught_by_sweeps(d_dense), terms


def taught_by_sweeps(dense: DenseGradients) -> DenseGradients:
    return {name: part for name, part in dense.items() if name not in _ONLY_IMAGES_TEACH}


def _with_rows_updated(
    state: TrainState,
    batch: Batch,
    plan: Plan,
    axis_name: str | None = None,
    with_priors: bool = True,
) -> tuple[TrainState, DenseGradients, losses.Terms]:
    scene, devices = state.scene, jax.lax.axis_size(axis_name) if axis_name else 1
    order_from = _beside(state.step) if plan.config.complete_scene else None
    gradients, terms = _gradients(scene, batch, plan.config, order_from, with_priors)
    d_dense, d_rows, all_errors = gradients
    if axis_name:
        d_dense, terms = exchange.mean_of_dense(d_dense, axis_name), jax.lax.pmean(terms, axis_name)

    def updated(gaussians: Gaussians, rows: RowState, kind: str) -> tuple[Gaussians, RowState]:
        if kind not in d_rows:
            return gaussians, rows
        d_gaussians, errors = d_rows[kind], all_errors[kind]
        views = (errors > 0).astype(jnp.float32)
        if axis_name:
            d_gaussians, errors, views = _over_devices(d_gaussians, errors, views, axis_name)
        seen = views > 0
        rows = rows.replace(
            errors=rows.errors + errors,
            last_seen=jnp.where(seen, state.step, rows.last_seen),
            worth=rows.worth + _worth(d_gaussians, gaussians) * seen,
        )
        anchors = state.anchors if kind == "camera" else None
        d_gaussians = losses.penalised(d_gaussians, gaussians, anchors, seen, plan)
        rates = optimiser.row_rates(kind, state.step, plan, devices)
        return optimiser.update_rows(gaussians, rows, d_gaussians, views, rates, state.step, plan)

    return state.with_sets(scene.gaussians.map(updated, state.rows, Pair._fields)), d_dense, terms
