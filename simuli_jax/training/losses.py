"""The paper's losses, and the priors on what we learn beyond it."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from simuli_jax.rendering.frames import SimulatedImage, SimulatedSweep
from simuli_jax.rendering.operations import add_penalties, add_smoothing, mean_ssim
from simuli_jax.scene.gaussians import Gaussians
from simuli_jax.scene.scene import Scene
from simuli_jax.sensors.cameras import CLIPPED
from simuli_jax.training.batches import ImageExample, SweepExample
from simuli_jax.training.config import Config
from simuli_jax.training.plan import Plan
from simuli_jax.training.sky_mask import OPEN, SOLID
from simuli_jax.training.state import Anchors

Terms = dict[str, Float[Array, ""]]

SKY_SMOOTHNESS = 0.3
# No return is weaker evidence than a return: glass and dark paint give none either.
_OPEN_SHARE = 0.15
# What every camera clips could be any tint that their gains brighten to white. So it is drawn
# towards white in the scene too, too weakly to overrule a camera that shows its colour.
_WHITENING = 0.1
_GRID_SMOOTHNESS = 0.1
_FRAME_GRID_PRIOR = 0.1
_ACTOR_SMOOTHNESS, _STIFFNESS = 1e-3, 3e-6
# A radian counts as much as this many metres.
_LEVER = 10.0
_POSE_OFFSET_PRIOR = 0.01
# In metres. Relocation is steered by errors up to this, or rays that graze an edge would take all.
_MAX_ATTRIBUTED_ERROR = 0.5
# The close-range loss is L1 up to about this many metres, and fades for rays that met another
# surface. It can then be strong enough that geometry follows ranges and not noise in intensity.
_CLOSE = 0.05


def _mean(values: Array, mask: Bool[Array, "..."]) -> Float[Array, ""]:
    return jnp.sum(jnp.where(mask, values, 0)) / jnp.maximum(jnp.sum(mask), 1)


def _norm(vectors: Float[Array, "*batch n"]) -> Float[Array, "*batch"]:
    return jnp.sqrt(jnp.sum(vectors**2, axis=-1) + 1e-8)


def image_terms(
    image: SimulatedImage, example: ImageExample, config: Config
) -> tuple[Terms, Float[Array, "height width"]]:
    """Also gives each pixel's error."""
    target = example.colours / jnp.float32(255)
    # A clipped pixel is a bound, which any brighter colour meets.
    is_clipped = target >= CLIPPED
    colours = jnp.where(is_clipped & (image.colours > target), target, image.colours)
    # XLA sums over a last axis of three many times more slowly than it adds three slices.
    misses = jnp.abs(colours - target)
    errors = (misses[..., 0] + misses[..., 1] + misses[..., 2]) / 3
    greyness = is_clipped * jnp.maximum(target - image.true_colours, 0)
    photo = config.photo_weight * (misses + _WHITENING * greyness)
    photo += config.squared_weight * misses**2
    terms = {
        "photo": _mean(photo, jnp.broadcast_to(example.valid[..., None], target.shape)),
        "ssim": config.ssim_weight * (1 - mean_ssim(colours, target, example.windows)),
    }
    if config.cover_weight:
        wrong = (example.sky_mask == SOLID) * (1 - image.opacities)
        wrong += _OPEN_SHARE * (example.sky_mask == OPEN) * image.opacities
        terms["cover"] = config.cover_weight * _mean(wrong, example.valid)
    # By the loss's slope, so that relocation too favours edges, lettering and marks over noise.
    return terms, errors * (1 + 2 * config.squared_weight * errors)


def sweep_terms(
    sweep: SimulatedSweep, example: SweepExample, config: Config
) -> tuple[Terms, Float[Array, "beams columns"]]:
    """Also gives each ray's error."""
    returned = example.valid & (example.ranges > 0)
    # The mean reaches every Gaussian on the ray; the median is what gets rendered.
    mean_error = jnp.where(sweep.mean_ranges > 0, jnp.abs(sweep.mean_ranges - example.ranges), 0)
    median_error = jnp.where(sweep.ranges > 0, jnp.abs(sweep.ranges - example.ranges), 0)
    range_error = (mean_error + median_error) / 2
    close_error = _CLOSE / 2 * (jnp.log1p(mean_error / _CLOSE) + jnp.log1p(median_error / _CLOSE))
    intensity_error = jnp.abs(sweep.intensities - example.intensities)
    surprise = -jnp.log(1e-2 + jnp.where(returned, sweep.return_chances, 1 - sweep.return_chances))
    terms = {
        "range": config.range_weight * _mean(range_error, returned),
        "close_range": config.close_range_weight * _mean(close_error, returned),
        "intensity": config.intensity_weight * _mean(intensity_error, returned),
        "drop": config.drop_weight * _mean(surprise + jnp.log1p(1e-2), example.valid),
    }
    errors = returned * (jnp.minimum(range_error, _MAX_ATTRIBUTED_ERROR) + intensity_error)
    return terms, errors + 0.1 * jnp.maximum(surprise, 0)


def penalised(
    gradients: Gaussians,
    gaussians: Gaussians,
    anchors: Anchors | None,
    seen: Bool[Array, " rows"],
    plan: Plan,
) -> Gaussians:
    """Adds the penalties, each a mean over the live rows. Only the camera set has anchors."""
    config = plan.config
    own = (
        (0, config.anchor_weight, config.surface_weight)
        if anchors
        else (config.entropy_weight, 0, 0)
    )
    scale_weight = config.scale_weight + (plan.camera_scale_weight if anchors else 0)
    weights = jnp.array([scale_weight, config.opacity_weight, *own], jnp.float32)
    targets, normals = (anchors.targets, anchors.normals) if anchors else (gaussians.means,) * 2
    weights /= gaussians.live.sum() + 1
    return add_penalties(gradients, gaussians, targets, normals, seen, weights)


def _variation(values: Array, axes: int) -> Float[Array, ""]:
    """The mean squared difference of neighbours, summed over the first so many axes."""
    return jnp.stack([jnp.mean(jnp.diff(values, axis=axis) ** 2) for axis in range(axes)]).sum()


def smoothed(
    gradient: Float[Array, "size size 3"], sky: Float[Array, "size size 3"], config: Config
) -> Float[Array, "size size 3"]:
    """Adds the penalty on the sky's `_variation`."""
    return add_smoothing(
        gradient, sky, jnp.array([config.smoothness_weight * SKY_SMOOTHNESS], "f4")
    )


def _gain(grids: Float[Array, "*cells 4 3"]) -> Float[Array, "3"]:
    """Less one, for red, green and blue."""
    return jnp.diagonal(grids.reshape(-1, 4, 3).mean(0))


def exposure_priors(scene: Scene, example: ImageExample, config: Config) -> Terms:
    request, calibration = example.request, scene.calibration
    assert request.sensor is not None
    grid = scene.exposure.departure(calibration, request.sensor, request.time)
    own_part = grid - scene.exposure.cameras[request.sensor]
    smoothness = _GRID_SMOOTHNESS * _variation(grid, 3)
    smoothness += _variation(own_part, 3) + _FRAME_GRID_PRIOR * jnp.mean(own_part**2)
    # The grids could undo any tint of the scene. So each is held near a plain gain, and the
    # cameras' gains near one on average.
    plain = jax.lax.stop_gradient(_gain(grid)) * jnp.eye(4, 3, dtype=jnp.float32)
    tint = _norm((grid - plain).reshape(-1, 12)).mean() + _norm(_gain(scene.exposure.cameras))
    return {
        "tint": config.tint_weight * tint,
        "smoothness": config.smoothness_weight * smoothness,
        "drift": config.drift_weight * _norm(grid.reshape(-1, 12)).mean(),
    }


def pose_priors(scene: Scene) -> Float[Array, ""]:
    levers = jnp.repeat(jnp.array([_LEVER, 1]), 3)
    pose_offset = jnp.sum((scene.calibration.pose_offsets * levers) ** 2, axis=-1)
    actors = _ACTOR_SMOOTHNESS * scene.bodies.roughness()
    actors += _STIFFNESS * scene.bending.energy() if scene.bending else 0
    return actors + _POSE_OFFSET_PRIOR * pose_offset.mean()
