"""Makes whole turns of a LiDAR whose driver sends a cloud for each part of one."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from simuli_jax.errors import SimuliError
from simuli_jax.io.files import reading
from simuli_jax.logs.findings import Finding
from simuli_jax.logs.recording import Capture, Cloud, LidarStream, Points
from simuli_jax.logs.skipping import sampled
from simuli_jax.sensors.beam_tables import wrapped

_WHOLE, _LEAST_STEP = np.radians(300), np.radians(1)
_FIRST_PARTS, _MOST_PARTS, _TURNS = 5, 400, 4
_PERIODS = (0.02, 0.5)


class _Part(NamedTuple):
    time: float  # of its middle
    heading: float  # then
    arc: float  # negative if it is clockwise


def in_whole_turns(name: str, stream: LidarStream) -> tuple[LidarStream, list[Finding]]:
    """The same stream, unless one cloud goes on round from where the last one ended."""
    is_plain = stream.points in (Points.RAW, Points.UNKNOWN) and not stream.is_on_vehicle
    if stream.pattern or not is_plain or len(stream.captures) < _FIRST_PARTS:
        return stream, []
    parts: Sequence[Capture] = stream.captures
    step = float(np.median(np.diff([capture.time for capture in parts])))
    try:
        spin = _spin(parts, step, stream.stamp)
    except SimuliError:  # reading it says why
        spin = None
    if not spin:
        return stream, []
    period = 2 * np.pi / abs(spin)
    turns = _turns(parts, step, stream.stamp, spin)
    text = (
        f"each of its clouds is {360 * step / period:.0f}° of a turn, so they are joined into "
        f"{len(turns)} turns of {period:.3g} s"
    )
    joined = dataclasses.replace(stream, captures=turns, points=Points.RAW, period=period)
    return (joined, [Finding(text, name)]) if turns else (stream, [])


def _spin(captures: Sequence[Capture], step: float, stamp: float) -> float | None:
    """In rad/s. A LiDAR that only sees a sector has none, as its clouds all face one way."""
    part = functools.partial(_part, step=step, stamp=stamp)
    if abs(sampled(part, captures[:10], 1)[0][1].arc) > _WHOLE:
        return None
    count, spin = _FIRST_PARTS, None
    for _ in range(2):
        times, headings, arcs = np.array([p for _, p in sampled(part, captures[:count], count)]).T
        waits, arc = np.diff(times), np.median(arcs)
        expected = spin * waits if spin else arc * np.round(waits / step)
        turned = expected + wrapped(np.diff(headings) - expected)
        if len(waits) < _FIRST_PARTS - 1 or np.abs(turned).min() < _LEAST_STEP:
            return None
        spin = float(np.polyfit(times - times[0], np.r_[0, turned.cumsum()], 1)[0])
        is_steady = np.median(np.abs(turned / waits - spin)) < 0.15 * abs(spin)
        is_next = abs(spin * step) < min(1.3 * abs(arc), _WHOLE)
        if not (is_steady and is_next and _PERIODS[0] < 2 * np.pi / abs(spin) < _PERIODS[1]):
            return None
        count = int(np.clip(_TURNS * 2 * np.pi / abs(spin * step), _FIRST_PARTS, _MOST_PARTS))
    return spin


def _real(capture: Capture) -> Cloud:
    with reading(capture.source):
        cloud: Cloud = capture.load()
    kept = np.isfinite(cloud.points).all(-1) & cloud.points.any(-1)
    return cloud.among(kept if cloud.times is None else kept & np.isfinite(cloud.times))


def _around(cloud: Cloud) -> tuple[float, np.ndarray]:
    """The middle of its arc, and each point's azimuth from there."""
    azimuths = np.arctan2(cloud.points[:, 1], cloud.points[:, 0]).astype(float)
    ordered = np.sort(azimuths)
    gaps = np.diff(ordered, append=ordered[0] + 2 * np.pi)
    heading = float(ordered[gaps.argmax()] + gaps.max() / 2 - np.pi)
    return heading, wrapped(azimuths - heading)


def _is_timed(cloud: Cloud) -> bool:
    return cloud.times is not None and not cloud.own_clock


def _part(capture: Capture, step: float, stamp: float) -> _Part:
    if not len((cloud := _real(capture)).points):
        raise SimuliError(f"{capture.source}: holds no points")
    heading, turned = _around(cloud)
    order = np.arange(len(turned)) if cloud.times is None else cloud.times
    middle = (order.min() + order.max()) / 2 if _is_timed(cloud) else (0.5 - stamp) * step
    way = np.sign((order - order.mean()) @ turned)
    return _Part(capture.time + float(middle), heading, way * np.ptp(turned))


def _turns(parts: Sequence[Capture], step: float, stamp: float, spin: float) -> list[Capture]:
    """Cut by time. A turn that lacks a part is left out, as those rays would count as dropped."""
    capture, first = sampled(functools.partial(_part, step=step, stamp=stamp), parts[:10], 1)[0]
    starts = np.array([c.time for c in parts]) + first.time - capture.time - step / 2
    period, turns = 2 * np.pi / abs(spin), []
    for index in range(int((starts[-1] + 1.01 * step - starts[0]) / period)):
        start = starts[0] + index * period
        low, high = np.searchsorted(starts, [start - step, start + period])
        edges = np.r_[start - step, starts[low:high], start + period]
        if high > low and np.diff(edges).max() < 1.5 * step + 0.01 * period:
            own, middle = parts[max(0, low - 1) : high + 1], float(start + period / 2)
            load = functools.partial(_joined, own, middle, step, stamp, spin)
            turns.append(Capture(index, f"turn{index:06d}", middle, parts[low].source, load))
    return turns


def _joined(
    parts: Sequence[Capture], middle: float, step: float, stamp: float, spin: float
) -> Cloud:
    clouds = []
    for capture in parts:
        if len((cloud := _real(capture)).points):
            times = (
                cloud.times if _is_timed(cloud) else _around(cloud)[1] / spin + (0.5 - stamp) * step
            )
            times = np.asarray(times, float) + (capture.time - middle)
            clouds.append(cloud._replace(times=times).among(np.abs(times) < np.pi / abs(spin)))
    if not clouds:
        raise ValueError("it holds no points")
    columns = zip(*(cloud[:4] for cloud in clouds), strict=True)
    joined = (
        None if any(a is None for a in column) else np.concatenate(column) for column in columns
    )
    return Cloud(*joined)  # type: ignore[arg-type]
