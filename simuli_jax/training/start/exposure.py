"""Each camera's gain against the others', from LiDAR returns that two of them see.

Training alone would only match neighbouring cameras where they overlap, and leave the rest of their
difference in the scene.
"""

import itertools

import numpy as np
from jaxtyping import Float

from simuli_jax.geometry.clouds import at_most
from simuli_jax.geometry.occlusion import are_shown, nearest_ranges
from simuli_jax.logs.log import Frame
from simuli_jax.sensors.cameras import CLIPPED
from simuli_jax.training.start.camera_points import Poses
from simuli_jax.training.training_frames import TrainingFrames

_SWEEPS, _THINNING, _LEAST_SHARED = 4, 3, 30
_CELL = 0.02  # radians, in which occlusion is judged
_DARKEST, _BRIGHTEST = 20, 235  # a gain does not hold where a sensor clips


def camera_gains(data: TrainingFrames, poses: Poses) -> Float[np.ndarray, "cameras 3"]:
    """For red, green and blue. Their product over the cameras is one."""
    if (count := len(data.drive.cameras)) < 2:
        return np.ones((count, 3))
    equations, ratios = [1e-2 * np.eye(count)], [np.zeros((count, 3))]
    streams = [data.drive.select([name], "train") for name in data.drive.cameras]
    for index in at_most(_SWEEPS, np.arange(len(data.sweeps))):
        sweep = data.sweeps[index]
        points = data.sweep(sweep).points(sweep.motion)[::_THINNING]
        frames = [min(own, key=lambda frame: abs(frame.time - sweep.time)) for own in streams]
        logs = [_log_colours(data, frame, poses, points) for frame in frames]
        for a, b in itertools.combinations(range(count), 2):
            shared = (logs[a] - logs[b])[np.isfinite(logs[a] - logs[b]).all(-1)]
            if len(shared) >= _LEAST_SHARED:
                equations.append(np.eye(count)[[a]] - np.eye(count)[[b]])
                ratios.append(np.median(shared, axis=0, keepdims=True))
    return np.exp(np.linalg.lstsq(np.vstack(equations), np.vstack(ratios))[0])


def true_colours(
    colours: Float[np.ndarray, "*n 3"], gain: Float[np.ndarray, "3"]
) -> Float[np.ndarray, "*n 3"]:
    """A clipped white over a gain would be a tinted grey, so it stays at least white."""
    return np.where(colours >= CLIPPED, np.maximum(colours / gain, 1), colours / gain)


def _log_colours(
    data: TrainingFrames, frame: Frame, poses: Poses, points: Float[np.ndarray, "n 3"]
) -> Float[np.ndarray, "n 3"]:
    """NaN where the image does not show a point well."""
    camera, image = data.drive.cameras[frame.sensor], data.image(frame)
    pixels, inside = camera.project_from(poses[frame], points)
    x, y = pixels[inside].round().astype(int).T
    ranges = np.linalg.norm(points[inside] - poses[frame].position, axis=-1)
    side = max(1, round(_CELL / camera.pixel_angles.mean()))
    shape, cells = tuple(length // side + 1 for length in camera.shape), np.c_[x, y] // side
    colours = image.colours[y, x].astype(float)
    shown = are_shown(nearest_ranges(shape, cells, ranges), cells, ranges, 3)
    shown &= image.valid[y, x] & ((colours > _DARKEST) & (colours < _BRIGHTEST)).all(-1)
    logs = np.full((len(points), 3), np.nan)
    logs[np.flatnonzero(inside)[shown]] = np.log(colours[shown])
    return logs
