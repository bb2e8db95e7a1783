"""What a LiDAR's clouds leave unsaid is settled by letting the likely answers compete."""

import dataclasses
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np

from simuli_jax.geometry.arrays import lengths
from simuli_jax.logs.recording import Capture, Cloud, Points
from simuli_jax.sensors.lidars import Lidar
from simuli_jax.survey.sensors import judges
from simuli_jax.survey.sensors.cameras import ImageReader
from simuli_jax.survey.sensors.sweep_timing import Timing
from simuli_jax.survey.sensors.sweeps import SweepReader

_CERTAINTY = 2.5  # standard errors, by which a reading must be beaten
_LEAST_SKEW = 0.03  # metres travelled in a sweep


def readings(
    reader: SweepReader, timings: Sequence[Timing], is_odometer: bool
) -> list[SweepReader]:
    """The likeliest first. The path of an odometer is `reader`'s own, and moves with its clock."""
    stated, found = reader.stream.points, []
    for points in (Points.RAW, Points.COMPENSATED) if stated == Points.UNKNOWN else (stated,):
        for timing in timings:
            # Odometry places a raw cloud at its middle, and a deskewed one at its stamp.
            later = is_odometer * ((points == Points.RAW) * timing.delay - reader.delay)
            path = reader.path.shifted(later, np.zeros(3)) if later else reader.path
            found.append(dataclasses.replace(reader, path=path).but(points=points, timing=timing))
    return found


def best_of(rivals: Sequence[SweepReader], cameras: Iterable[ImageReader]) -> SweepReader:
    """Each judge in turn strikes out those that are clearly beaten. The likeliest left wins."""
    evidence, moving = [], _moving(rivals[0])

    def judged(
        rivals: Sequence[SweepReader], make: Callable[..., judges.Judge], *more: Any
    ) -> Sequence[SweepReader]:
        if len(rivals) < 2 or not moving:
            return rivals
        left = _unbeaten(rivals, judge := make(rivals[0], moving, *more))
        evidence.extend([judge.evidence] * (len(left) < len(rivals)))
        return left

    rivals = judged(judged(rivals, judges.by_rings), judges.by_sweeps)
    # To a camera, another period or start looks just like a clock that is a little off.
    turns = [(rival.period, rival.fit.timing.start_azimuth) for rival in rivals]
    rivals = [rival for rival, turn in zip(rivals, turns, strict=True) if turn == turns[0]]
    return judged(rivals, judges.by_images, cameras)[0].but(evidence=tuple(evidence))


def as_stored(timings: Sequence[Timing], lidar: Lidar, delay: float) -> Timing:
    """The one that gave a run this LiDAR, with its frames `delay` after their stamps."""
    rays = lidar.rays.flat()
    if not np.ptp(rays.times):
        return Timing(timings[0].period, 0.0, is_instant=True)

    def misfit(timing: Timing) -> float:
        times = rays.times
        if timing.start_azimuth is not None:
            times = timing.times_of(Cloud(rays.directions, rays.times))
        off = abs(timing.period - lidar.period) + abs(timing.delay - delay)
        return round(off + float(np.median(np.abs(times - rays.times))), 4)

    return min(timings, key=misfit)


def _moving(reader: SweepReader) -> list[Capture]:
    """The sweeps that are skewed at least half as much as any. At rest all readings are alike."""
    motion = reader.path.motion(np.array([capture.time for capture in reader.training]))
    skews = reader.period * (lengths(motion.velocity) + 10 * lengths(motion.angular_velocity))
    least = max(_LEAST_SKEW, np.percentile(skews, 90) / 2)
    return [capture for capture, skew in zip(reader.training, skews, strict=True) if skew > least]


def _unbeaten(rivals: Sequence[SweepReader], judge: judges.Judge) -> Sequence[SweepReader]:
    scores = np.array([judge.scores(rival) for rival in rivals])
    scores = scores[:, np.isfinite(scores).all(0)]
    if (count := scores.shape[1]) < judge.fewest:
        return rivals
    losses = scores[scores.mean(1).argmax()] - scores
    errors = losses.std(1) / max(count - 1, 1) ** 0.5
    is_beaten = losses.mean(1) > np.maximum(judge.margin, _CERTAINTY * errors)
    return [rival for rival, beaten in zip(rivals, is_beaten, strict=True) if not beaten]
