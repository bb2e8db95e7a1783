"""What a LiDAR's clouds leave unsaid is settled by letting the likely answers compete."""

import dataclasses
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from simuli_jax.geometry.arrays import lengths, normalised
from simuli_jax.logs.recording import Capture, Points
from simuli_jax.logs.skipping import sampled
from simuli_jax.sensors.rays import Rays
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


def as_stored(reader: SweepReader, delay: float, rays_of: Callable[[Capture], Rays]) -> SweepReader:
    """The reading that gave a run its rays, and frames that are `delay` after their stamps."""
    rivals = readings(reader, reader.fit.timings, False)
    rivals += [] if reader.fit.has_times else [instant(reader, False)]
    nearest = min(abs(rival.delay - delay) for rival in rivals)
    rivals = [rival for rival in rivals if abs(rival.delay - delay) < nearest + 1e-4]
    ((capture, cloud),) = sampled(reader.load, _moving(reader) or reader.training, 1)
    rays, cloud = rays_of(capture).flat(), judges.thinned(cloud, 3000)
    tree = KDTree(np.c_[rays.directions, rays.times], balanced_tree=False)

    def misfit(rival: SweepReader) -> float:
        points, times, *_ = rival.measured(capture, cloud)
        if rival.fit.timing.is_instant and np.ptp(rays.times):
            return np.inf
        apart = tree.query(np.c_[normalised(points), times], distance_upper_bound=0.02)[0]
        return round(float(apart.clip(0, 0.02).mean()), 4)

    return min(rivals, key=misfit)


def instant(reader: SweepReader, is_odometer: bool) -> SweepReader:
    """Each cloud as deskewed to its stamp by a LiDAR of which nothing more is known."""
    timing = Timing(reader.period, 0.0, is_instant=True)
    return readings(reader, [timing], is_odometer)[0].but(points=Points.COMPENSATED)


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
