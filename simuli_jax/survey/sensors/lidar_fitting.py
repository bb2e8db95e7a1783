"""Learns how to read a LiDAR's clouds, from its training captures alone."""

import dataclasses
import functools
from collections.abc import Iterable, Sequence

import numpy as np

from simuli_jax.errors import SimuliError
from simuli_jax.geometry.trajectories import Trajectory
from simuli_jax.logs.recording import Capture, Cloud, Points
from simuli_jax.logs.skipping import readable, sampled
from simuli_jax.sensors.beam_tables import BeamTable
from simuli_jax.sensors.lidars import Lidar
from simuli_jax.survey.selection import Selection
from simuli_jax.survey.sensors import beam_fitting, cones, guesses, own_vehicle, sweep_timing
from simuli_jax.survey.sensors.cameras import ImageReader
from simuli_jax.survey.sensors.cones import MAX_MISS
from simuli_jax.survey.sensors.returns import Returns
from simuli_jax.survey.sensors.sweep_timing import Timing
from simuli_jax.survey.sensors.sweeps import LidarFit, SweepReader, least_range

Samples = Sequence[tuple[Capture, Cloud]]

_SAMPLED_SWEEPS, _BLOCKED_SWEEPS, _PROBES = 3, 10, 3000
_LIST_HEADROOM = 1.15
# A sweep with this much more of its returns off the beams than usual is fitted too.
_STRAY_SHARE, _REFITS = 0.002, 6
# Undoing a compensation with other poses than the driver's leaves points this much further off.
_UNDONE_SLACK = 3
# The shares of its returns that lie on the beams of a LiDAR alone, and of one among others.
_ALONE, _AMONG_OTHERS = 0.9, 0.3
_RING_RETURNS = 50  # fewer to a ring and sweep can share an elevation by chance


def first_reader(chosen: Selection, name: str, path: Trajectory) -> SweepReader:
    """With the likeliest guesses and no beams, which is enough for odometry."""
    stream = chosen.recording.lidars[name]
    points = Points.RAW if stream.points == Points.UNKNOWN else stream.points
    fit = LidarFit(Timing(0.1, 0.0), points, own_vehicle_range=least_range(stream))
    reader = SweepReader.of(chosen, name, path, fit)
    if not reader.training:
        raise SimuliError(f"{chosen.recording.source}: {name} has only held-out sweeps")
    if isinstance(stream.pattern, Lidar):
        return reader.but(timing=Timing(float(np.ptp(stream.pattern.rays.times)) or 0.1, 0.0))
    samples = _samples(reader)
    clouds = [cloud for _, cloud in samples]
    timings = sweep_timing.likely_timings(stream, clouds)
    is_a_turn = stream.points == Points.RAW or stream.start_azimuth is not None
    is_a_turn |= stream.stamp != 0.5 and not stream.stamp_is_guessed
    reader = reader.but(
        timing=timings[0],
        timings=tuple(timings),
        intensity_scale=stream.intensity_scale or _full_intensity(clouds),
        table=stream.pattern,
        count=int(_LIST_HEADROOM * max(len(cloud.points) for cloud in clouds)),
        has_times=clouds[0].times is not None,
        has_intensities=any(np.ptp(cloud.intensities) for cloud in clouds),
        shows_a_turn=is_a_turn or sweep_timing.shows_a_turn(clouds),
        is_all_round=all(sweep_timing.is_all_round(cloud) for cloud in clouds),
        own_clock=clouds[0].own_clock,
        guess=clouds[0].guess,
    )
    if not stream.pattern:
        sampled(lambda pair: reader.returns(*pair), samples, 1)  # fails if none can be read
    return _with_own_vehicle(reader)


def _with_own_vehicle(reader: SweepReader) -> SweepReader:
    """Unless the log says how far that reaches."""
    if reader.stream.own_vehicle_range is not None:
        return reader
    clouds = [cloud.points for _, cloud in sampled(reader.cloud, reader.training, _BLOCKED_SWEEPS)]
    reach = own_vehicle.own_range(clouds, reader.mount)
    return reader.but(own_vehicle_range=max(reach, reader.fit.own_vehicle_range))


def decided(reader: SweepReader, cameras: Iterable[ImageReader], is_odometer: bool) -> SweepReader:
    """With the best of its readings, and its beams. An odometer's path moves with the choice."""
    if reader.stream.pattern:
        return reader
    best = with_beams(
        guesses.best_of(guesses.readings(reader, reader.fit.timings, is_odometer), cameras)
    )
    fit = best.fit
    if (
        fit.table
        or fit.has_times
        or fit.shows_a_turn
        or (fit.evidence and fit.points == Points.RAW)
    ):
        return best
    return guesses.instant(reader, is_odometer)


def with_beams(reader: SweepReader, samples: Samples = ()) -> SweepReader:
    """With no table, if these are not the clouds of a spinning head."""
    samples, model = samples or _samples(reader), reader.stream.model
    if reader.stream.pattern or reader.fit.timing.is_instant or (model and not model.spin):
        return reader
    pairs = [*readable(lambda pair: reader.returns(*pair), samples)]
    clouds, sways = [returns for _, returns in pairs], reader.points != Points.RAW
    found, level = _cones(clouds, sways, model)
    table = beam_fitting.beam_table_of(level, found, reader.period) if found else None
    if not (found and table):
        return reader.but(table=None)
    share = np.mean(np.concatenate([cones.misses_of(table, c) for c in level]) < 3 * MAX_MISS)
    is_merged = len(np.concatenate(found.beams)) < _ALONE * sum(len(c.times) for c in clouds)
    table = dataclasses.replace(table, divergence=model.divergence if model else 0.0)
    kept = len(np.concatenate(found.beams)) / sum(len(c.times) for c in clouds)
    return reader.but(table=table, on_beams=float(share * kept), is_merged=is_merged)


def _cones(
    clouds: Sequence[Returns], sways: bool, model: Lidar | None
) -> tuple[cones.Cones | None, Sequence[Returns]]:
    """Also gives the returns that they are of, without their sway and those of other LiDARs."""
    limit = MAX_MISS * (_UNDONE_SLACK if sways else 1)
    numbers = cones.ring_numbers(clouds)
    if numbers and (found := cones.fitted(clouds, numbers)) and found.miss < limit:
        found = found._replace(were_numbered=clouds[0].rings is not None)
        if not model or len(found.rings) == model.shape[0]:
            return found, clouds
    clouds = [cloud._replace(rings=None) for cloud in clouds]
    if model:
        table = beam_fitting.table_behind(model)
        level = [cones.on_table(table, cloud, sways) for cloud in clouds]
        return cones.of_table(table, level), level
    level = cones.without_sway(clouds) if sways else clouds
    found = cones.by_elevation(level)
    is_long = found and found.share * len(clouds[0].times) > _RING_RETURNS * len(found.rings)
    if found and is_long and _AMONG_OTHERS < found.share < _ALONE:
        level = [
            cloud.among(cones.are_own(np.where(beams < 0, np.inf, 0)))
            for cloud, beams in zip(level, found.beams, strict=True)
        ]
        found = cones.by_elevation(level)
    return found if found and found.share >= _ALONE and found.miss < limit else None, level


def finished(reader: SweepReader, stored: Lidar | None = None) -> SweepReader:
    """With room for the returns of every training sweep, or else a run's `stored` shape."""
    if isinstance(reader.stream.pattern, Lidar):
        return reader
    if not reader.stream.pattern and not (stored and stored.shape == reader.lidar().shape):
        reader = _widened(reader)
    if stored and stored.shape != reader.lidar().shape:
        table = beam_fitting.table_behind(stored) if stored.spin else None
        reader = reader.but(table=table, count=stored.shape[1])
    if not reader.fit.table:
        return reader
    captures, sweeps = zip(*sampled(reader.read, reader.training, _BLOCKED_SWEEPS), strict=True)
    if not (reader.fit.is_merged or reader.stream.pattern):
        rays = np.count_nonzero(sweeps[0].ranges) + sweeps[0].lost
        reader = reader.but(echoes=float(1 - rays / len(reader.load(captures[0]).points)))
    places = [reader.motion_at(c.time).world_from_local.position for c in reader.training]
    return reader.but(blocked=own_vehicle.blocked_rays(sweeps, reader.mount, np.array(places)))


def _samples(reader: SweepReader) -> Samples:
    return sampled(reader.load, reader.training, 1 if reader.stream.pattern else _SAMPLED_SWEEPS)


def _full_intensity(clouds: Sequence[Cloud]) -> float:
    values = np.concatenate([cloud.intensities for cloud in clouds])
    return float(next((s for s in (1, 255) if values.max() <= s), np.percentile(values, 99.5))) or 1


def _widened(reader: SweepReader) -> SweepReader:
    """A beam or a sector may be silent in the samples, and a list's samples may be short."""
    if not (table := reader.fit.table):
        counts = readable(lambda c: len(reader.returns(c, reader.load(c)).points), reader.training)
        return reader.but(count=max(reader.fit.count, int(1.02 * max(n for _, n in counts))))

    sways = reader.points != Points.RAW

    def strays(table: BeamTable, capture: Capture) -> float:
        returns = reader.returns(capture, reader.load(capture))
        rows = np.random.default_rng(0).integers(len(returns.points), size=_PROBES)
        return beam_fitting.strays(table, cones.on_table(table, returns.among(rows), sways))

    shares, samples = (
        [*readable(functools.partial(strays, table), reader.training)],
        _samples(reader),
    )
    limit = min(share for _, share in shares) + _STRAY_SHARE
    for _ in range(_REFITS):
        if not (suspects := [c for c, s in sorted(shares, key=lambda s: -s[1]) if s > limit]):
            break
        samples = [*samples, (suspects[0], reader.load(suspects[0]))]
        if not (wider := with_beams(reader, samples).fit.table) or wider.size <= table.size:
            break
        table = wider
        shares = [*readable(functools.partial(strays, table), suspects[1:])]
    return reader.but(table=table)
