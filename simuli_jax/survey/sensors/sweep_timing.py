"""When each point of a cloud was measured, where the cloud does not say or says only in part."""

import dataclasses
import itertools
from collections.abc import Iterable, Sequence

import numpy as np
from jaxtyping import Float

from simuli_jax.logs.recording import STAMPS, USUAL_PERIOD, Cloud, LidarStream, Points
from simuli_jax.sensors.beam_tables import mean_angle, wrapped

_RATES = (5, 10, 15, 20)  # in Hz, that heads can be set to
_CUTS = (np.pi, 0.0, np.pi / 2, -np.pi / 2)
_BLOCKS = 48
_SAME_START, _NEAR_START = np.radians(3), np.radians(30)


@dataclasses.dataclass(frozen=True)
class Timing:
    period: float  # of one turn of the head
    delay: float  # from a capture's time to the middle of its sweep
    # The rest is for clouds without times.
    clockwise: bool = True
    start_azimuth: float | None = np.pi  # None where it differs from sweep to sweep
    is_instant: bool = False  # all of a cloud is of one moment

    @property
    def stamp(self) -> str:
        return min(STAMPS, key=lambda name: abs((0.5 - STAMPS[name]) * self.period - self.delay))

    def stamped(self, stamp: float) -> Timing:
        return dataclasses.replace(self, delay=(0.5 - stamp) * self.period)

    def times_of(self, cloud: Cloud) -> Float[np.ndarray, " n"]:
        """After the middle of its sweep."""
        if cloud.times is not None:
            return cloud.times - (_middle(cloud.times) if cloud.own_clock else self.delay)
        if self.is_instant:
            return np.zeros(len(cloud.points))
        azimuths = _azimuths(cloud)
        unwound, facing = _unwound(azimuths), np.pi + (self.start_azimuth or 0)
        turned = wrapped(azimuths - facing)
        # At the cut an azimuth may be the sweep's first or its last, and only the order tells.
        if unwound is not None and (unwound[-1] < unwound[0]) == self.clockwise:
            middle = _facing(unwound)
            if self.start_azimuth is None:
                turned = unwound - middle
            elif abs(off := wrapped(np.array(middle - facing))) < _NEAR_START:
                turned = unwound - middle + off
        return turned / (2 * np.pi) * self.period * (-1 if self.clockwise else 1)

    def retimed(
        self,
        times: Float[np.ndarray, " n"],
        points: Float[np.ndarray, "n 3"],
        moved: Float[np.ndarray, "n 3"],
    ) -> Float[np.ndarray, " n"]:
        """For points whose `times` came from their azimuths, and which were really at `moved`."""
        (x, y, _), (u, v, _) = points.T, moved.T
        turned = np.arctan2(x * v - y * u, x * u + y * v) * (not self.is_instant)
        later = turned / (2 * np.pi) * self.period * (-1 if self.clockwise else 1)
        return np.clip(times + later, -0.55 * self.period, 0.55 * self.period)


def likely_timings(stream: LidarStream, clouds: Sequence[Cloud]) -> list[Timing]:
    """The likeliest first. What the stream states stands, and what these samples of it show."""
    first, interval = clouds[0], _interval(stream)
    stamps = _first(stream.stamp, STAMPS.values() if stream.stamp_is_guessed else ())
    if first.times is not None:
        timing = Timing(stream.period or _timed_period(first, interval), _middle(first.times))
        if stream.points == Points.WORLD:
            return [timing.stamped(0.5)]
        return [timing.stamped(stamp) for stamp in stamps] if first.own_clock else [timing]
    turn = _turn(clouds)
    ways, starts = ([turn[0]], [turn[1]]) if turn else ([True, False], [*_CUTS])
    choices = itertools.product(
        [stream.period] if stream.period else _periods(interval or USUAL_PERIOD),
        ways if stream.clockwise is None else [stream.clockwise],
        starts if stream.start_azimuth is None else [stream.start_azimuth],
        stamps,
    )
    return [Timing(period, 0.0, way, start).stamped(stamp) for period, way, start, stamp in choices]


def _first(likeliest: float, others: Iterable[float]) -> list[float]:
    return [likeliest, *(other for other in others if other != likeliest)]


def _periods(interval: float) -> list[float]:
    """Perhaps only every so many sweeps were kept. Most heads turn at 10 Hz."""
    usual = interval / max(1, round(interval / USUAL_PERIOD))
    whole = {interval / max(1, round(interval * rate)) for rate in _RATES}
    return _first(usual, sorted(whole, reverse=True))


def is_all_round(cloud: Cloud) -> bool:
    return bool(np.histogram(_azimuths(cloud), 12, (-np.pi, np.pi))[0].all())


def shows_a_turn(clouds: Sequence[Cloud]) -> bool:
    return _turn(clouds) is not None


def _azimuths(cloud: Cloud) -> Float[np.ndarray, " n"]:
    return np.arctan2(cloud.points[:, 1], cloud.points[:, 0])


def _middle(times: Float[np.ndarray, " n"]) -> float:
    return float(times.min() + times.max()) / 2


def _interval(stream: LidarStream) -> float | None:
    """From one sweep to the next, where none is missing between them."""
    if len(stream.captures) < 2:
        return None
    indices, times = np.diff([(c.index, c.time) for c in stream.captures], axis=0).T
    steps = times / indices
    return float(np.median(steps[steps <= 1.5 * abs(np.percentile(steps, 20))]))


def _timed_period(cloud: Cloud, interval: float | None) -> float:
    """Stamps give it best, once the points' own rate of turn has said how many lie between two."""
    assert cloud.times is not None
    order, duration = np.argsort(cloud.times), float(np.ptp(cloud.times))
    unwound, turn = _unwound(_azimuths(cloud)[order]), duration
    if unwound is not None:
        turn = 2 * np.pi / abs(np.polyfit(cloud.times[order], unwound, 1)[0])
    period = interval / max(1, round(interval / turn)) if interval else turn
    return period if abs(period - turn) < (0.5 if unwound is None else 0.05) * turn else turn


def _unwound(azimuths: Float[np.ndarray, " n"]) -> Float[np.ndarray, " n"] | None:
    """Without the jump of a whole turn, if they are in the order in which a head fired them."""
    if len(azimuths) < 4 * _BLOCKS:
        return None
    blocks = np.arange(len(azimuths)) * _BLOCKS // len(azimuths)
    sines, cosines = (np.bincount(blocks, f(azimuths)) for f in (np.sin, np.cos))
    heads = np.unwrap(np.arctan2(sines, cosines))
    turned, are_bunched = heads[-1] - heads[0], np.hypot(sines, cosines) > 0.9 * np.bincount(blocks)
    is_steady = np.mean(np.diff(heads) * turned > 0) > 0.9 and are_bunched.mean() > 0.7
    if not (is_steady and 0.3 < abs(turned) < 2.4 * np.pi):
        return None
    return heads[blocks] + wrapped(azimuths - heads[blocks])


def _facing(unwound: Float[np.ndarray, " n"]) -> float:
    """Where the head points in mid-sweep. Beams lead and lag it, so each end is a median."""
    count = len(unwound) // 100 + 1
    return float(np.median(unwound[:count]) + np.median(unwound[-count:])) / 2


def _turn(clouds: Sequence[Cloud]) -> tuple[bool, float | None] | None:
    """Whether the head turns clockwise and where it starts, if the points' order shows it."""
    ordered = [angles for cloud in clouds if (angles := _unwound(_azimuths(cloud))) is not None]
    if ordered:
        starts = np.array([_facing(angles) - np.pi for angles in ordered])
        start = mean_angle(starts)
        is_fixed = np.abs(wrapped(starts - start)).max() < _SAME_START
        return bool(ordered[0][-1] < ordered[0][0]), start if is_fixed else None
    # Ring by ring. One of the outer rings lies on the ground, and so reaches the cut.
    azimuths = _azimuths(clouds[0])
    steps = wrapped(np.diff(azimuths))
    if np.mean((steps < 0) & (steps > -0.1)) < 0.8 if len(steps) else True:
        return None
    for cut in _CUTS:
        if np.abs(wrapped(azimuths[[0, -1]] - cut)).min() < _SAME_START:
            return True, float(cut)
    return True, np.pi
