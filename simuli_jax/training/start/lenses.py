"""Corrects a camera's focal length and radial distortion, where the LiDAR shows them to be off."""

import dataclasses

import numpy as np
from jaxtyping import Float

from simuli_jax.logs.findings import Finding
from simuli_jax.logs.log import Log
from simuli_jax.sensors.cameras import Camera
from simuli_jax.sensors.lenses import Fisheye, Pinhole
from simuli_jax.training.start.mounts import lens_offsets
from simuli_jax.training.training_frames import TrainingFrames

# A term is corrected if it is so many deviations from zero, and turns the rays at the image's side
# by so many radians. The Gaussians take up a smaller error, and the owner's figures then stand.
_DEVIATIONS, _LEAST_TURN = 3.0, 0.003
# Programs take rectified images to have no distortion, so that needs this much more evidence.
_RECTIFIED = 2.0


def with_refined_lenses(log: Log, data: TrainingFrames) -> tuple[Log, list[Finding]]:
    """The log itself if no lens changes. `data` is of that log."""
    cameras, findings = dict(log.drive.cameras), []
    for name, *estimate in zip(cameras, *lens_offsets(data, data.bodies()), strict=True):
        if not isinstance(lens := cameras[name].lens, Pinhole | Fisheye):
            continue
        longer, k1 = _supported(cameras[name], lens, *estimate)
        if not (longer or k1):
            continue
        terms = lens.distortion or (0.0,) * 4
        distortion = (terms[0] + k1, *terms[1:]) if k1 else lens.distortion
        fx, fy = np.multiply([lens.fx, lens.fy], 1 + longer)
        lens = dataclasses.replace(lens, fx=fx, fy=fy, distortion=distortion)
        cameras[name] = dataclasses.replace(cameras[name], lens=lens)
        text = f"its images fit the sweeps better with a focal length {longer:+.1%} from its own"
        text += f" and k1 {k1:+.3f} from its own" * bool(k1) + ", so the run has that lens"
        findings.append(Finding(text, name, ("--norefine_sensors",)))
    drive = dataclasses.replace(log.drive, cameras=cameras)
    return (dataclasses.replace(log, drive=drive) if findings else log), findings


def _supported(
    camera: Camera,
    lens: Pinhole | Fisheye,
    offset: Float[np.ndarray, "2"],
    covariance: Float[np.ndarray, "2 2"],
) -> tuple[float, float]:
    """Both terms; or the focal length's, given that the distortion is right; or neither."""
    side = camera.width / 2 / lens.fx
    turn = side / (1 + side**2) if isinstance(lens, Pinhole) else side

    def counts(value: float, variance: float, radians: float) -> bool:
        return value**2 > _DEVIATIONS**2 * variance and abs(value) * radians > _LEAST_TURN

    doubt = 1 if any(lens.distortion) else _RECTIFIED
    if counts(offset[1] / doubt, covariance[1, 1], turn * side**2):
        return float(offset[0]), float(offset[1])
    slope = covariance[0, 1] / covariance[1, 1]
    longer, variance = offset[0] - slope * offset[1], covariance[0, 0] - slope * covariance[0, 1]
    return (float(longer) if counts(longer, variance, turn) else 0.0), 0.0
