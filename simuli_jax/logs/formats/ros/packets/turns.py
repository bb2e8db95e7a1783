"""Cuts a stream of packets into turns of the head, wherever its driver cut the messages."""

import dataclasses
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy import ndimage

from simuli_jax.logs.formats.ros.packets.firings import Firings, turned
from simuli_jax.logs.recording import RangeImage
from simuli_jax.sensors.lidars import Lidar, require_ray_count
from simuli_jax.sensors.rays import Rays

_PERIODS = (0.02, 1.0)  # seconds; every head turns within these
_CLOCK_STEP = 5.0  # seconds; no recorder falls so far behind at once
_UNIX_TIMES, _SAME_CLOCK = 1e9, 0.5
_LATENCY_SWEEPS = 21  # over which the sensor's clock keeps pace with the host's
_SAME_SPEED, _SAME_CUT = 0.05, 0.02


class Heads(NamedTuple):
    """A row for each packet, in the order of their arrival."""

    angles: Float[np.ndarray, " n"]  # in turns
    clocks: Float[np.ndarray, " n"]  # the sensor's; NaN if it has none
    stamps: Float[np.ndarray, " n"]  # the driver's, or the recorder's
    is_stamped: Bool[np.ndarray, " n"]  # and not only given its message's stamp
    opens: Bool[np.ndarray, " n"]  # it is the first of its message


class Turn(NamedTuple):
    number: int
    time: float  # of its middle
    packets: Int[np.ndarray, " n"]
    starts: Float[np.ndarray, " n"]  # each packet's angle after the cut
    delays: Float[np.ndarray, " n"]  # each packet's time after the middle


@dataclasses.dataclass(frozen=True)
class Grid:
    """A sweep's columns are its firings in order. A head that runs slow fires a few more."""

    period: float
    step: float  # the usual angle from one packet to the next
    per_packet: int
    span: float  # the part of a turn in which it fires
    columns: int

    @property
    def pitch(self) -> float:
        return self.span / self.columns

    def range_image(self, turn: Turn, firings: Firings) -> RangeImage:
        """A column whose packet was lost has rays too, and they are marked as not recorded."""
        columns = self._places(turn)[1]
        kept = np.flatnonzero((columns >= 0) & firings.fired)
        if not len(kept):
            raise ValueError("it holds no firings")
        cells = np.arange(self.columns)
        nearest = kept[np.round(np.interp(cells, columns[kept], range(len(kept)))).astype(int)]
        away = (cells - columns[nearest]) * self.step / self.per_packet
        own = firings.rays
        times = (own.times + turn.delays.repeat(self.per_packet))[:, nearest] + away * self.period
        if not np.abs(times).max() < self.period:
            raise ValueError("the sensor's clock jumps within it")
        rays = turned(Rays(own.origins[:, nearest], own.directions[:, nearest], times), away)
        recorded = np.broadcast_to(away == 0, times.shape)
        ranges, strengths = (
            a[:, nearest] * recorded for a in (firings.ranges, firings.intensities)
        )
        return RangeImage(ranges, strengths, None, rays, recorded)

    def lidar(self, turn: Turn, firings: Firings) -> Lidar:
        """With the beams of one firing, all the way round."""
        require_ray_count(len(firings.ranges) * self.columns)
        index = int(np.argmax(firings.fired))
        rays, angles = firings.rays, self.pitch * (np.arange(self.columns) + 0.5)
        delays = rays.times[:, [index]] - rays.times[:, index].mean()
        times = delays + self.period * (angles - self.span / 2)
        beams = Rays(rays.origins[:, [index]], rays.directions[:, [index]], times)
        return Lidar(turned(beams, angles - self._places(turn)[0][index]), -2 * np.pi / self.period)

    def _places(self, turn: Turn) -> tuple[np.ndarray, np.ndarray]:
        """Each firing's angle after the cut, and its column; -1 if it is another sweep's."""
        within = np.arange(self.per_packet)
        angles = (turn.starts[:, None] + within * self.step / self.per_packet).ravel()
        steps = np.maximum(1, np.round(np.diff(turn.starts) / self.step))
        ranks = (np.r_[0, np.cumsum(steps)][:, None] * self.per_packet + within).ravel().astype(int)
        if not (is_own := (angles >= 0) & (angles < 1)).any():
            return angles, np.full_like(ranks, -1)
        first, last = ranks[is_own][[0, -1]]
        before = min(int(angles[is_own][0] / self.pitch), self.columns - 1 - (last - first))
        columns = ranks - first + max(before, 0)
        return angles, np.where(is_own & (columns < self.columns), columns, -1)


def cut_into_turns(
    heads: Heads, per_packet: int, clock_wraps: float, window: tuple[float, float] | None
) -> tuple[Grid, list[Turn]]:
    """Also those turns of which only a part is there."""
    clocks, advances = _steady_clock(heads, clock_wraps), np.diff(heads.angles) % 1
    period, step = _pace(advances, np.diff(clocks))
    whole = np.round(np.diff(clocks) / period - advances)
    cut, span = window or _window(heads, step)
    # Half a firing early, so that rounding puts none on the wrong side of the cut.
    first = (heads.angles[0] - cut + step / per_packet / 2) % 1
    angles = first + np.r_[0, np.cumsum(advances + whole)]
    order = np.argsort(angles, kind="stable")
    order = order[np.diff(angles[order], prepend=-np.inf) > step / 4]  # without repeats
    angles, clocks = angles[order], clocks[order]
    lags = np.where(heads.is_stamped[order], heads.stamps[order] - clocks, np.inf)

    turns, least_lags, reach = [], [], step * (1 - 1 / per_packet)
    for number in np.unique(np.floor(angles)):
        rows = slice(*np.searchsorted(angles, [number - reach, number + 1]))
        starts = angles[rows] - number
        middle = clocks[rows][0] + np.mean(clocks[rows] - clocks[rows][0] - starts * period)
        middle += span / 2 * period
        turns.append(Turn(int(number), middle, order[rows], starts, clocks[rows] - middle))
        least_lags.append(lags[rows].min())
    turns = [
        turn._replace(time=float(turn.time + lag))
        for turn, lag in zip(turns, _lags(np.array(least_lags), clocks[0]), strict=True)
    ]
    firings = span * per_packet / (step if window else _least_step(turns, step))
    columns = round(firings) if window else int(np.ceil(firings)) + 1
    return Grid(period, step, per_packet, span, columns), turns


def _steady_clock(heads: Heads, wraps: float) -> Float[np.ndarray, " n"]:
    """The sensor's, without its wraps and steps, which the host's clock shows up."""
    on_host = np.diff(heads.stamps)
    ahead = np.nan_to_num(np.diff(heads.clocks) - on_host)
    if np.isfinite(wraps):
        ahead = (ahead + wraps / 2) % wraps - wraps / 2
    steps = on_host + np.where(np.abs(ahead) < _CLOCK_STEP, ahead, 0)
    return np.nan_to_num(heads.clocks[0]) + np.r_[0, np.cumsum(steps)]


def _pace(advances: np.ndarray, seconds: np.ndarray) -> tuple[float, float]:
    """The seconds of a turn, and the angle from a packet to the next."""
    usual = np.median(advances) if len(advances) else 0
    is_usual = (np.abs(advances - usual) < usual / 4) & (np.abs(seconds) < _PERIODS[0])
    if not (is_usual.any() and usual < 0.25):
        raise ValueError("its packets do not show a head that turns")
    period = float(seconds[is_usual].sum() / advances[is_usual].sum())
    if not _PERIODS[0] < period < _PERIODS[1]:
        raise ValueError(f"by its packets' times, its head takes {period:.3g} s for a turn")
    return period, float(advances[is_usual].mean())


def _window(heads: Heads, step: float) -> tuple[float, float]:
    """It starts after the sector in which it never fires, or where its driver starts a message."""
    angles = np.unique(heads.angles)
    gaps = np.diff(angles, append=angles[0] + 1)
    if gaps.max() > max(4 * step, _SAME_CUT):
        return float(np.roll(angles, -1)[gaps.argmax()]), float(1 - gaps.max() + step)
    starts = heads.angles[heads.opens]
    usual = np.angle(np.exp(2j * np.pi * starts).sum()) / (2 * np.pi)
    offsets = (starts - usual + 0.5) % 1 - 0.5
    alike = offsets[np.abs(offsets - np.median(offsets)) < _SAME_CUT]
    return float(usual + alike.min() if 2 * len(alike) > len(starts) else starts[0]), 1.0


def _least_step(turns: list[Turn], usual: float) -> float:
    """The mean angle between packets in the slowest turn, of those that are near the usual."""
    steps = [np.diff(turn.starts) for turn in turns if len(turn.starts) * usual > 0.1]
    means = [own[is_next].mean() for own in steps if (is_next := own < 1.5 * usual).any()]
    return min([usual, *(mean for mean in means if mean > usual * (1 - _SAME_SPEED))])


def _lags(least: np.ndarray, clock: float) -> np.ndarray:
    """From the sensor's clock to the log's, by the packets that were quickest on their way."""
    is_known = np.isfinite(least)
    least = np.interp(np.arange(len(least)), np.flatnonzero(is_known), least[is_known])
    if clock > _UNIX_TIMES and abs(np.median(least)) < _SAME_CLOCK:
        return 0 * least  # PTP or GNSS keeps it
    return ndimage.minimum_filter1d(least, _LATENCY_SWEEPS, mode="nearest")
