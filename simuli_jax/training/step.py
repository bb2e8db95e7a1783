"""One training step: a pure function of the state and a batch."""

from typing import Any

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Float

from simuli_jax.rendering.frames import render_image, render_sweep
from simuli_jax.scene.gaussians import Gaussians
from simuli_jax.scene.scene import Scene
from simuli_jax.training import losses, optimiser
from simuli_jax.training.config import Config
from simuli_jax.training.data import Batch
from simuli_jax.training.state import RowState, TrainState

# Added to every ray's error, so that a Gaussian with no error is still known to be seen.
_SEEN = 1e-6


def dense_optimiser(scene: Scene, config: Config) -> optax.GradientTransformation:
    cameras, sensors = len(scene.exposure.cameras), len(scene.calibration.mounts)
    return optimiser.dense_optimiser(config, cameras, sensors)


def _gradients(state: TrainState, batch: Batch, config: Config) -> tuple[Any, losses.Terms]:
    sets = (state.scene.camera_gaussians, state.scene.lidar_gaussians)

    def loss(learned: Any) -> tuple[Float[Array, ""], losses.Terms]:
        dense, rows, tags = learned
        camera, lidar = (r.replace(bodies=s.bodies) for r, s in zip(rows, sets, strict=True))
        scene = optimiser.with_dense_parameters(state.scene, dense)
        scene = scene.replace(camera_gaussians=camera, lidar_gaussians=lidar)
        image = render_image(scene, batch.image.shot, tags[0])
        sweep = render_sweep(scene, batch.sweep.shot, scene.responses[batch.sweep.lidar], tags[1])
        image_terms, pixel_errors = losses.image_terms(image, batch.image, config)
        sweep_terms, ray_errors = losses.sweep_terms(sweep, batch.sweep, config)
        terms = image_terms | sweep_terms | losses.prior_terms(scene, batch.image, config)
        terms |= losses.gaussian_terms(scene, state.anchors, config)
        # The tags are zero, so this adds nothing; their gradient is each row's share of the error.
        blame = jnp.sum(image.tags * jax.lax.stop_gradient(pixel_errors + _SEEN) * batch.image.valid)
        blame += jnp.sum(sweep.tags * jax.lax.stop_gradient(ray_errors + _SEEN) * batch.sweep.valid)
        return sum(terms.values()) + blame, terms

    learned = (
        optimiser.dense_parameters(state.scene),
        [s.replace(bodies=None) for s in sets],
        [jnp.zeros(s.capacity, jnp.float32) for s in sets],
    )
    return jax.grad(loss, has_aux=True)(learned)


def train_step(
    state: TrainState, batch: Batch, config: Config, axis_name: str | None = None
) -> tuple[TrainState, losses.Terms]:
    """Under pmap, `axis_name` is the axis over which gradients are averaged."""
    gradients, terms = _gradients(state, batch, config)
    if axis_name is not None:
        gradients, terms = jax.lax.pmean((gradients, terms), axis_name)
    d_dense, d_rows, errors = gradients

    def update(
        index: int, gaussians: Gaussians, rows: RowState, rates: optimiser.RowRates
    ) -> tuple[Gaussians, RowState]:
        seen = errors[index] > 0
        rows = rows.replace(
            errors=rows.errors + errors[index], last_seen=jnp.where(seen, state.step, rows.last_seen)
        )
        return optimiser.update_rows(gaussians, rows, d_rows[index], seen, rates, state.step, config)

    scene = state.scene
    camera, camera_rows = update(0, scene.camera_gaussians, state.camera_rows, optimiser.CAMERA_RATES)
    lidar, lidar_rows = update(1, scene.lidar_gaussians, state.lidar_rows, optimiser.LIDAR_RATES)
    updates, moments = dense_optimiser(scene, config).update(d_dense, state.optimiser)
    dense: Any = optax.apply_updates(optimiser.dense_parameters(scene), updates)
    scene = optimiser.with_dense_parameters(scene, dense)
    return state.replace(
        step=state.step + 1,
        scene=scene.replace(camera_gaussians=camera, lidar_gaussians=lidar),
        camera_rows=camera_rows,
        lidar_rows=lidar_rows,
        optimiser=moments,
    ), terms
