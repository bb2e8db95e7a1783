"""Says what was guessed of a LiDAR, and what is doubtful."""

import dataclasses
from collections.abc import Iterator

import numpy as np

from simuli_jax.logs.findings import Finding
from simuli_jax.logs.recording import LidarStream, Points
from simuli_jax.sensors.lidars import Lidar
from simuli_jax.survey.sensors.sweeps import LidarFit, SweepReader, least_range

_RATES = (0.9, 45)  # in Hz; the heads that are sold turn well within these
_POOR_SHARE, _MANY_ECHOES = 0.9, 0.02


def lidar_findings(reader: SweepReader) -> list[Finding]:
    if isinstance(reader.stream.pattern, Lidar):
        return []
    found = (f for of in (_values, _timing, _beams) for f in of(reader.stream, reader.fit))
    return [dataclasses.replace(finding, sensor=reader.name) for finding in found]


def _values(stream: LidarStream, fit: LidarFit) -> Iterator[Finding]:
    if fit.guess:
        yield Finding(fit.guess)
    if fit.own_vehicle_range > least_range(stream):
        text = f"returns within {fit.own_vehicle_range:g} m are taken as the own vehicle"
        yield Finding(text, keys=("own_vehicle_range",))
    if not fit.has_intensities:
        yield Finding("its points have no intensities, so the simulated ones will mean nothing")
    elif not stream.intensity_scale:
        text = f"an intensity of {fit.intensity_scale:g} is taken as full"
        yield Finding(text, keys=("intensity_scale",))


def _timing(stream: LidarStream, fit: LidarFit) -> Iterator[Finding]:
    timing, start = fit.timing, fit.timing.start_azimuth
    if timing.is_instant:
        text = "its points have no times and show no turning head, so each cloud is taken as "
        yield Finding(text + "deskewed to its stamp", keys=("compensated",))
        return
    if stream.points == Points.UNKNOWN and fit.points == Points.COMPENSATED:
        text = "its sweeps were already motion-compensated, which is undone"
        yield Finding(text, keys=("compensated",))
    if not fit.has_times and stream.start_azimuth is None:
        text = (
            f"its points have no times, so each sweep is taken as one "
            f"{'anti' * (not timing.clockwise)}clockwise turn of {timing.period:.3g} s from "
            + ("its first point" if start is None else f"{round(np.degrees(start)) % 360}°")
        )
        yield Finding(text, keys=("clockwise", "period", "start_degrees"))
    if fit.needs_stamp and stream.stamp_is_guessed:
        text = f"its stamps are taken as the {timing.stamp} of each sweep"
        yield Finding(text, keys=("stamp",))
    if len(fit.timings) > 1:
        yield Finding(
            f"other timings are ruled out by {' and '.join(fit.evidence)}"
            if fit.evidence
            else "nothing in these frames tells one timing from another, so that is the usual one"
        )
    if fit.table and not _RATES[0] < 1 / timing.period < _RATES[1]:
        text = f"its head would turn at {1 / timing.period:.3g} Hz: are its times in another unit?"
        yield Finding(text, keys=("period",), is_warning=True)


def _beams(stream: LidarStream, fit: LidarFit) -> Iterator[Finding]:
    if not fit.table:
        text = "no spinning beams fit its clouds, so its rays are a list with no drops"
        # A head that turns should have beams; merged LiDARs or a wrong frame or timing hide them.
        yield Finding(text, keys=("model",), is_warning=fit.is_all_round and not stream.model)
        return
    count, share = len(fit.table.leads), fit.on_beams
    if fit.is_merged:
        text = (
            f"its clouds seem merged from several LiDARs. The {share:.0%} of the points that lie "
            f"on {count} beams from its mount are kept; the others' rays start elsewhere"
        )
        yield Finding(text, keys=("mount", "model"), fit=share, is_warning=True)
    elif share < _POOR_SHARE:
        text = f"only {share:.0%} of its returns lie on its {count} beams, at best"
        keys = ("model", "compensated", "period", "stamp")
        yield Finding(text, keys=keys, fit=share, is_warning=True)
    elif fit.table.rings is None and not (stream.pattern or stream.model):
        text = f"its points have no rings; {count} beams fit {share:.0%} of them"
        yield Finding(text, fit=share)
    if fit.echoes > _MANY_ECHOES:
        text = f"{fit.echoes:.0%} of its returns are further echoes; each ray keeps its nearest"
        yield Finding(f"{text} beyond the vehicle", keys=("own_vehicle_range",))
