"""Adam, and every learning rate. The paper gives none."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Float, Int

from simuli_jax.geometry.arrays import AnyArray
from simuli_jax.rendering.operations import adam_rows
from simuli_jax.scene.gaussians import Gaussians
from simuli_jax.scene.scene import Scene
from simuli_jax.training.plan import Plan
from simuli_jax.training.state import RowState


@dataclasses.dataclass(frozen=True)
class RowRates:
    means: float  # radians: times the row's range, it is metres
    rotations: float
    log_scales: float
    opacity_logits: float
    features: float
    harmonics: float  # above degree zero


ROW_RATES = {
    "camera": RowRates(3e-4, 5e-3, 2e-2, 5e-2, 1.5e-2, 2e-3),
    "lidar": RowRates(1.5e-4, 6e-3, 2e-2, 5e-2, 5e-3, 5e-4),
}
# A run of a few thousand steps ends far from converged, and starts with so many times those.
SHORT_RUN_GAINS = {
    "camera": RowRates(4.0, 3.0, 2.2, 4.0, 1.5, 2.2),
    "lidar": RowRates(1.0, 1.0, 1.0, 1.0, 2.0, 2.0),
}
# By a run's steps, the share of those gains that it takes. In a few hundred steps, what they stir
# up does not settle, and actors' masks come out ragged.
_GAIN_SHARES = {600: 0, 2000: 1, 4000: 1, 30_000: 0}
# The share of each rate that is left at the last step.
MEANS_DECAY, ROW_DECAY, DENSE_DECAY = 0.03, 0.5, 0.03
# A step sees few of an image's pixels, so its gradient is noisy. Over this last share of a run, the
# rates of all but the means fall further, to this share.
_SETTLING, _LAST_SHARE = 0.35, 0.05
# The rates are set for a run of this many steps; longer runs take smaller ones.
_TUNED_STEPS = 5000
_MIN_RANGE = 3.0
DENSE_RATES = {
    "sky": 1e-2,
    "camera_grids": 1e-3,
    "frame_grids": 3e-4,
    "actors": np.repeat([5e-4, 2e-3], 3),
    "bends": 2e-3,
    "mounts": np.repeat([6e-5, 6e-4], 3),
    "pose_offsets": np.repeat([2e-5, 2e-4], 3),
    "delays": 5e-5,
    "readouts": 2e-3,
    "gains": 3e-4,
    "biases": np.array([2e-5, 1e-5, 3e-4]),
    "return_logits": 2e-2,
}


def _pace(plan: Plan, devices: int) -> float:
    return min(1.0, (_TUNED_STEPS / (plan.steps * devices)) ** 0.5)


def row_rates(kind: str, step: Int[AnyArray, ""], plan: Plan, devices: int = 1) -> RowRates:
    """Before their decay. A gain is gone by the last step, or its noise would blur fine texture."""
    length, lengths = np.log(plan.steps * devices), np.log([*_GAIN_SHARES])
    share = float(np.interp(length, lengths, [*_GAIN_SHARES.values()])) * (1 - step / plan.steps)
    pairs = zip(*map(dataclasses.astuple, (ROW_RATES[kind], SHORT_RUN_GAINS[kind])), strict=True)
    return RowRates(*(_pace(plan, devices) * rate * gain**share for rate, gain in pairs))


def update_rows(
    gaussians: Gaussians,
    rows: RowState,
    gradients: Gaussians,
    views: Float[Array, " rows"],
    rates: RowRates,
    step: Int[Array, ""],
    plan: Plan,
) -> tuple[Gaussians, RowState]:
    """`views` says how many frames saw each row. With none, it keeps its values and its moments."""
    progress = step / plan.steps
    scale = ROW_DECAY**progress * jnp.clip((1 - progress) / _SETTLING + _LAST_SHARE, 0, 1)
    degrees = np.repeat(np.sqrt(np.arange(gaussians.harmonics.shape[1])).astype(int), 3)
    # One more degree joins every thirtieth of the run.
    by_degree = jnp.where(
        degrees == 0, rates.features, rates.harmonics * (30 * progress >= degrees)
    )
    column_rates = {
        "means": jnp.full(3, rates.means * MEANS_DECAY**progress),
        "rotations": jnp.full(4, rates.rotations * scale),
        "log_scales": jnp.full(3, rates.log_scales * scale),
        "opacity_logits": jnp.full(1, rates.opacity_logits * scale),
        "harmonics": by_degree * scale,
    }
    records = [gaussians, rows.first_moments, rows.second_moments]
    for name, columns in column_rates.items():
        by_row = jnp.maximum(rows.ranges, _MIN_RANGE) if name == "means" else views > 0
        tables = [getattr(r, name) for r in (gradients, *records)]
        tables += [views, by_row.astype(jnp.float32), columns.astype(jnp.float32)]
        updated = adam_rows(*tables)
        records = [
            record.replace(**{name: table}) for record, table in zip(records, updated, strict=True)
        ]
    return records[0], rows.replace(first_moments=records[1], second_moments=records[2])


def dense_parameters(scene: Scene) -> dict[str, optax.Params]:
    """All that is learned besides the Gaussians, by the names of `DENSE_RATES`."""
    return {
        "sky": scene.sky,
        "camera_grids": scene.exposure.cameras,
        "frame_grids": scene.exposure.frames,
        "actors": scene.bodies.offsets,
        "mounts": scene.calibration.mounts,
        "pose_offsets": scene.calibration.pose_offsets,
        "delays": scene.calibration.delays,
        "readouts": scene.calibration.readouts,
        "gains": [response.gains for response in scene.responses],
        "biases": [response.biases for response in scene.responses],
        "return_logits": [response.return_logits for response in scene.responses],
    } | ({"bends": scene.bending.offsets} if scene.bending else {})


def with_dense_parameters(scene: Scene, p: dict[str, optax.Params]) -> Scene:
    return scene.replace(
        sky=p["sky"],
        exposure=scene.exposure.replace(cameras=p["camera_grids"], frames=p["frame_grids"]),
        bodies=scene.bodies.replace(offsets=p["actors"]),
        bending=scene.bending and scene.bending.replace(offsets=p["bends"]),
        calibration=scene.calibration.with_pose_offsets(p["pose_offsets"]).replace(
            mounts=p["mounts"], delays=p["delays"], readouts=p["readouts"]
        ),
        responses=tuple(
            response.replace(gains=gains, return_logits=logits, biases=biases)
            for response, gains, logits, biases in zip(
                scene.responses, p["gains"], p["return_logits"], p["biases"], strict=True
            )
        ),
    )


def dense_optimiser(
    plan: Plan, cameras: int, sensors: int, devices: int
) -> optax.GradientTransformation:
    """Its rates and decays follow the number of devices by the rule of `reference.adam_rows`."""
    # The LiDARs' mounts and clocks define the scene's frame, so they stay as the log has them.
    is_camera = np.arange(sensors) < cameras
    fixed: dict[str, Any] = {
        "mounts": is_camera[:, None],
        "delays": is_camera,
        "readouts": is_camera,
    }
    if not plan.config.refine_sensors:
        fixed = dict.fromkeys((*fixed, "pose_offsets", "gains", "biases", "return_logits"), 0)
    rates = {name: np.float32(rate * fixed.get(name, 1)) for name, rate in DENSE_RATES.items()}

    def scale_by_rates(updates: dict[str, optax.Params], _: optax.Params | None) -> optax.Params:
        return {n: jax.tree.map(lambda u, n=n: u * rates[n], part) for n, part in updates.items()}

    warm_up, peak = 1 + plan.steps // 30, _pace(plan, devices) * devices**0.5
    schedule = optax.warmup_cosine_decay_schedule(
        0.0, peak, warm_up, plan.steps + warm_up, peak * DENSE_DECAY
    )
    return optax.chain(
        optax.scale_by_adam(0.9**devices, 0.99**devices, eps=1e-12),
        optax.stateless(scale_by_rates),
        optax.scale_by_learning_rate(schedule),
    )
