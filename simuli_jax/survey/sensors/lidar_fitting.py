"""Learns how to read a LiDAR's clouds, from its training captures alone."""

import functools
from collections.abc import Iterator, Sequence

import numpy as np

from simuli_jax.errors import SimuliError
from simuli_jax.geometry.trajectories import Trajectory
from simuli_jax.logs.recording import STAMPS, Capture, Cloud, Points
from simuli_jax.logs.skipping import readable, sampled
from simuli_jax.sensors.beam_tables import BeamTable
from simuli_jax.sensors.lidars import Lidar
from simuli_jax.survey.selection import Selection
from simuli_jax.survey.sensors import beam_fitting, own_vehicle, sweep_timing
from simuli_jax.survey.sensors.sweep_timing import Timing
from simuli_jax.survey.sensors.sweeps import LidarFit, SweepReader

Samples = Sequence[tuple[Capture, Cloud]]

_SAMPLED_SWEEPS, _BLOCKED_SWEEPS, _PROBES = 3, 10, 3000
_LIST_HEADROOM = 1.15
# A sweep with this much more of its returns off the beams than usual is fitted too.
_STRAY_SHARE, _REFITS = 0.002, 6
# How much better a less likely reading of the clouds must fit the beams.
_HANDICAP = 1.5
# Undoing a compensation with other poses than the driver's leaves points this much further off.
_UNDONE_SLACK = 3


def fitted(chosen: Selection, name: str, path: Trajectory) -> SweepReader:
    stream = chosen.recording.lidars[name]
    reader = SweepReader.of(chosen, name, path, LidarFit(Timing(0.1, 0.0), stream.points))
    if not reader.training:
        raise SimuliError(f"{chosen.recording.source}: {name} has only held-out sweeps")
    if isinstance(stream.pattern, Lidar):
        return reader.but(timing=Timing(float(np.ptp(stream.pattern.rays.times)) or 0.1, 0.0))
    samples = _samples(reader)
    clouds = [cloud for _, cloud in samples]
    reader = reader.but(
        timing=sweep_timing.find_timing(stream, clouds),
        intensity_scale=stream.intensity_scale or _full_intensity(clouds),
        table=stream.pattern,
        count=int(_LIST_HEADROOM * max(len(cloud.points) for cloud in clouds)),
        has_times=clouds[0].times is not None,
        own_clock=clouds[0].own_clock,
        guess=clouds[0].guess,
    )
    return reader if stream.pattern else _best_reading(reader, samples)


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
    sweeps = [sweep for _, sweep in sampled(reader.read, reader.training, _BLOCKED_SWEEPS)]
    places = [reader.motion_at(c.time).world_from_local.position for c in reader.training]
    return reader.but(blocked=own_vehicle.blocked_rays(sweeps, reader.mount, np.array(places)))


def _samples(reader: SweepReader) -> Samples:
    return sampled(reader.load, reader.training, 1 if reader.stream.pattern else _SAMPLED_SWEEPS)


def _full_intensity(clouds: Sequence[Cloud]) -> float:
    values = np.concatenate([cloud.intensities for cloud in clouds])
    return float(next((s for s in (1, 255) if values.max() <= s), np.percentile(values, 99.5))) or 1


def _readings(reader: SweepReader) -> Iterator[tuple[SweepReader, float]]:
    """The ways to take the clouds, with handicaps. Raw wins a tie, as at a standstill."""
    if reader.points != Points.UNKNOWN:
        yield reader, 1
    else:
        yield reader.but(points=Points.RAW), 1
        yield reader.but(points=Points.COMPENSATED), _HANDICAP
    if reader.points != Points.RAW and reader.fit.needs_stamp and reader.stream.stamp_is_guessed:
        for stamp in sorted({*STAMPS.values()} - {reader.stream.stamp}):
            timing = reader.fit.timing.stamped(stamp)
            yield reader.but(points=Points.COMPENSATED, timing=timing), _HANDICAP**2


def _best_reading(reader: SweepReader, samples: Samples) -> SweepReader:
    fits = []
    for reading, handicap in _readings(reader):
        miss, table = _beams(reading, samples)
        fits.append(((miss + 1e-6) * handicap, reading.but(table=table)))
    if (best := min(fits, key=lambda fit: fit[0])[1]).fit.table:
        return best
    stream = reader.stream
    is_a_turn = stream.points == Points.RAW or stream.start_azimuth is not None
    is_a_turn |= stream.stamp != 0.5 and not stream.stamp_is_guessed
    is_a_turn |= sweep_timing.shows_a_turn([cloud for _, cloud in samples])
    if reader.fit.has_times or is_a_turn:
        return reader.but(points=Points.RAW if stream.points == Points.UNKNOWN else stream.points)
    return reader.but(timing=Timing(reader.period, 0.0, is_instant=True), points=Points.COMPENSATED)


def _beams(reader: SweepReader, samples: Samples) -> tuple[float, BeamTable | None]:
    """Also gives how far the returns miss the beams."""
    returns = [found for _, found in readable(lambda pair: reader.returns(*pair), samples)]
    if not (cones := beam_fitting.find_cones(returns)):
        return np.inf, None
    limit = beam_fitting.MAX_MISS * (1 if reader.points == Points.RAW else _UNDONE_SLACK)
    return cones.miss, beam_fitting.beam_table_of(returns, cones, reader.period, limit)


def _widened(reader: SweepReader) -> SweepReader:
    """A beam or a sector may be silent in the samples, and a list's samples may be short."""
    if not (table := reader.fit.table):
        counts = readable(lambda c: len(reader.returns(c, reader.load(c)).points), reader.training)
        return reader.but(count=max(reader.fit.count, int(1.02 * max(n for _, n in counts))))

    def strays(table: BeamTable, capture: Capture) -> float:
        returns = reader.returns(capture, reader.load(capture))
        rows = np.random.default_rng(0).integers(len(returns.points), size=_PROBES)
        return beam_fitting.strays(table, returns.among(rows))

    shares, samples = (
        [*readable(functools.partial(strays, table), reader.training)],
        _samples(reader),
    )
    limit = min(share for _, share in shares) + _STRAY_SHARE
    for _ in range(_REFITS):
        if not (suspects := [c for c, s in sorted(shares, key=lambda s: -s[1]) if s > limit]):
            break
        samples = [*samples, (suspects[0], reader.load(suspects[0]))]
        if not (wider := _beams(reader, samples)[1]) or wider.size <= table.size:
            break
        table = wider
        shares = [*readable(functools.partial(strays, table), suspects[1:])]
    return reader.but(table=table)
