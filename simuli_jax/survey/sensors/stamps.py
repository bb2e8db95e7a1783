"""Finds what a stamp means on a sweep without times, by where its returns fit the images best."""

from collections.abc import Iterable

import numpy as np

from simuli_jax.geometry.clouds import at_most
from simuli_jax.geometry.trajectories import Trajectory
from simuli_jax.logs.recording import STAMPS, Capture
from simuli_jax.logs.skipping import readable
from simuli_jax.survey import agreement
from simuli_jax.survey.sensors.cameras import ImageReader
from simuli_jax.survey.sensors.sweeps import SweepReader

_SWEEPS, _MIN_SWEEPS, _CAMERAS = 16, 3, 2
# Another meaning must gain this much correlation, and this many standard errors over the sweeps.
_MIN_GAIN, _MIN_CERTAINTY = 0.005, 3.0


def best_stamp(
    lidar: SweepReader, cameras: Iterable[ImageReader], path: Trajectory, path_is_its_own: bool
) -> float:
    """The lidar's own guess, unless the images clearly speak for another."""
    guess, rows = STAMPS[lidar.fit.timing.stamp], []
    stamps = [guess, *(stamp for stamp in STAMPS.values() if stamp != guess)]
    for camera in [*cameras][:_CAMERAS]:
        for _, seen in _triplets(lidar, camera, path):
            # A path from these sweeps moves in time with them, so it is the images that slip.
            later = [(guess - stamp) * lidar.period for stamp in stamps]
            slips = [(0, -shift) if path_is_its_own else (shift, 0) for shift in later]
            rows.append([_agreement(seen, camera, path, *slip) for slip in slips])
    scores = np.reshape([row for row in rows if np.isfinite(row).all()], (-1, len(stamps)))
    if len(scores) < _MIN_SWEEPS:
        return guess
    gains = scores[:, (best := int(scores.mean(0).argmax()))] - scores[:, 0]
    error = gains.std(ddof=1) / len(gains) ** 0.5
    return stamps[best] if gains.mean() > max(_MIN_GAIN, _MIN_CERTAINTY * error) else guess


def _triplets(
    lidar: SweepReader, camera: ImageReader, path: Trajectory
) -> Iterable[tuple[int, agreement.Triplet]]:
    times = np.array([capture.time for capture in camera.training])

    def around(sweep: Capture) -> tuple[int, int] | None:
        return agreement.images_around(sweep.time, times, lambda t: path.motion(np.float64(t)))

    def triplet(index: int) -> agreement.Triplet:
        sweep = lidar.training[index]
        pair = [camera.training[i] for i in around(sweep) or ()]
        greys = [agreement.log_grey(i.colours, i.valid) for i in map(camera.read, pair)]
        return agreement.triplet(lidar.cloud(sweep), camera.camera, [c.time for c in pair], greys)

    moving = np.flatnonzero([around(sweep) is not None for sweep in lidar.training if len(times)])
    return readable(triplet, at_most(_SWEEPS, moving))


def _agreement(
    seen: agreement.Triplet, camera: ImageReader, path: Trajectory, sweeps: float, images: float
) -> float:
    """With the sweeps and the images so many seconds later."""
    return agreement.with_images(
        [seen],
        camera.camera,
        lambda time: path.motion(np.float64(time + sweeps)),
        lambda time: path.motion(np.float64(time + images)).carrying(camera.stream.mount),
    )[0]
