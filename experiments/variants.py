"""Changes to the method that only the ablations make. Each lasts for the rest of its process."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from simuli_jax.geometry import harmonics, rotations
from simuli_jax.geometry.arrays import normalised
from simuli_jax.logs.log import Log
from simuli_jax.rendering import frames
from simuli_jax.scene.pair import Pair
from simuli_jax.scene.scene import Scene
from simuli_jax.training import optimiser, replicas, step
from simuli_jax.training.events import densification
from simuli_jax.training.start import first_scene, states


def _wrap(module: Any, name: str, wrapper: Callable[..., Any]) -> None:
    original = getattr(module, name)
    setattr(module, name, lambda *arguments, **options: wrapper(original, *arguments, **options))


def _start_from(change: Callable[[Scene], Scene]) -> None:
    def start(original: Any, *arguments: Any) -> Any:
        scene, ranges = original(*arguments)
        return change(scene), ranges

    _wrap(states, "initial_scene", start)


def without_grids() -> None:
    optimiser.DENSE_RATES.update(camera_grids=0, frame_grids=0)
    _wrap(first_scene, "camera_gains", lambda original, *inputs: original(*inputs) ** 0)


def without_sky() -> None:
    optimiser.DENSE_RATES.update(sky=0)
    _start_from(lambda scene: scene.replace(sky=0 * scene.sky + scene.sky.mean((0, 1))))


def relocating_by_opacity() -> None:
    def relocate(original: Any, gaussians: Any, rows: Any, *rest: Any) -> Any:
        return original(
            gaussians, rows.replace(errors=jax.nn.sigmoid(gaussians.opacity_logits)), *rest
        )

    _wrap(densification, "relocate", relocate)


def with_sensors(log: Log, kind: str, **changes: float) -> Log:
    sensors = {n: dataclasses.replace(s, **changes) for n, s in getattr(log.drive, kind).items()}
    return dataclasses.replace(log, drive=dataclasses.replace(log.drive, **{kind: sensors}))  # type: ignore[arg-type]


def compensating_opacity() -> None:
    """The beam filter then keeps each LiDAR Gaussian's integral across the ray, not its peak."""

    def composite(original: Any, g: Any, view: Any, scan: Any, **options: Any) -> Any:
        if "aim_slack" not in options:  # a camera
            return original(g, view, scan, **options)
        eyes = -jnp.einsum("bji,bj->bi", view.rotations, jnp.nan_to_num(view.positions, posinf=1e3))
        sight = jax.lax.stop_gradient(g.means - eyes[g.bodies])
        along = (
            rotations.rotate(rotations.conjugate(normalised(g.rotations)), normalised(sight)) ** 2
        )

        def area(variances: jax.Array) -> jax.Array:
            return jnp.sum(along * jnp.roll(variances, 1, 1) * jnp.roll(variances, 2, 1), axis=1)

        own = jnp.exp(2 * g.log_scales)
        widened = own + scan.blur**2 * jnp.sum(sight**2, axis=1, keepdims=True)
        opacities = jax.nn.sigmoid(g.opacity_logits) * jnp.sqrt(
            (area(own) + 1e-20) / (area(widened) + 1e-20)
        )
        logits = jax.scipy.special.logit(jnp.clip(opacities, 1e-6, 1 - 1e-6))
        return original(g.replace(opacity_logits=logits), view, scan, **options)

    _wrap(frames, "composite", composite)


def as_two_sets(scene: Scene) -> Scene:
    """One shared set keeps colour in its first harmonic and the LiDAR's features in its second."""
    rows = scene.camera_gaussians
    camera, lidar = (rows.replace(harmonics=rows.harmonics[:, k : k + 1]) for k in (0, 1))
    return scene.replace(gaussians=Pair(camera, lidar))


def sharing_one_set() -> None:
    def start(scene: Scene) -> Scene:
        returning = harmonics.from_features(jnp.array([[0.1, 0.7, 0.3]]), 0)
        scene.camera_gaussians.harmonics[:, 1] = returning[0, 0]
        return scene

    attribution = []  # both sensors' errors go to the one set's tags

    def image(original: Any, scene: Scene, *rest: Any, tags: jax.Array, **options: Any) -> Any:
        attribution.append(tags)
        return original(as_two_sets(scene), *rest, tags=tags, **options)

    # Both sensors must be in one program to share their tags.
    whole = jax.jit(step.train_step, static_argnums=2, donate_argnums=0)
    _start_from(start)
    _wrap(replicas.Replicas, "step", lambda _, own, *inputs: whole(*inputs, own.plan))
    _wrap(step, "render_image", image)
    _wrap(
        step,
        "render_sweep",
        lambda f, scene, *rest, tags: f(as_two_sets(scene), *rest, tags=attribution[-1]),
    )
    rates = optimiser.ROW_RATES
    rates["camera"] = dataclasses.replace(rates["camera"], harmonics=rates["lidar"].features)
