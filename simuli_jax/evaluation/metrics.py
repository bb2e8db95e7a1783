"""One frame's figures. docs/results.md defines each."""

from typing import Any

import jax
import numpy as np
from jaxtyping import Bool
from scipy.spatial import KDTree

from simuli_jax.evaluation import lpips
from simuli_jax.geometry.poses import Motion
from simuli_jax.logs.log import Image, Sweep
from simuli_jax.rendering.operations import mean_ssim, whole_windows

_mean_ssim = jax.jit(mean_ssim)


def _psnr(errors: np.ndarray) -> float:
    return -10 * np.log10(max(np.mean(errors**2, dtype=float), 1e-10))


def image_metrics(
    recorded: Image, simulated: Image, layers: list[lpips.Layer] | None = None
) -> dict[str, float]:
    """A figure that this frame cannot give, as it is masked or too small, is left out."""
    valid, figures = recorded.valid, {}
    real, fake = (image.colours / np.float32(255) for image in (recorded, simulated))
    if valid.any():
        figures["psnr"] = _psnr((real - fake)[valid])
    if (windows := whole_windows(valid)).any():
        figures["ssim"] = float(_mean_ssim(fake, real, windows))
    crop = np.ix_(valid.any(1), valid.any(0))
    if layers and min(valid[crop].shape) >= lpips.MIN_SIDE:
        figures["lpips"] = float(
            lpips.distance(layers, *((i * valid[..., None])[crop] for i in (real, fake)))
        )
    return figures


def sweep_metrics(recorded: Sweep, simulated: Sweep, motion: Motion) -> dict[str, float]:
    """A figure that this frame cannot give, for lack of returns, is left out."""
    real, fake = recorded.returned, simulated.returned
    # A list of rays holds only those that returned, so it says nothing about drops.
    is_grid = len(real) > 1 and recorded.valid.any()
    figures = {"drop_accuracy": np.mean((real == fake)[recorded.valid])} if is_grid else {}
    both = real & fake
    if not both.any():
        return figures
    misses = np.abs(simulated.ranges - recorded.ranges)
    # A return that the simulation drops is missed by its whole range, so dropping cannot help.
    errors = np.where(fake, misses, recorded.ranges)[real]
    a, b = recorded.points(motion), simulated.points(motion)
    a_to_b, b_to_a = KDTree(b).query(a, workers=-1)[0], KDTree(a).query(b, workers=-1)[0]
    return figures | {
        "range_median": np.median(errors),
        "range_median_squared": np.median(errors**2),
        "range_within_10cm": np.mean(errors < 0.1),
        "range_relative_l2": np.mean((misses[both] / recorded.ranges[both]) ** 2),
        "intensity_rmse": np.sqrt(
            np.mean((simulated.intensities - recorded.intensities)[both] ** 2)
        ),
        "chamfer": a_to_b.mean() + b_to_a.mean(),
        "chamfer_squared": (np.sum(a_to_b**2) + np.sum(b_to_a**2)) / len(a),
    }


def actor_metrics(
    recorded: Image | Sweep, simulated: Any, on_actors: Bool[np.ndarray, "rows columns"]
) -> dict[str, tuple[float, int]]:
    """Each figure, and the number of pixels or returns that it is over."""
    if not (count := int((chosen := on_actors & recorded.valid).sum())):
        return {}
    if isinstance(recorded, Image):
        errors = (recorded.colours[chosen].astype(np.float32) - simulated.colours[chosen]) / 255
        return {"actor_psnr": (_psnr(errors), count)}
    errors = np.abs(simulated.ranges - recorded.ranges)[chosen]
    return {
        "actor_range_median": (float(np.median(errors)), count),
        "actor_within_10cm": (float(np.mean(errors < 0.1)), count),
    }
