"""The cones that a spinning head's beams sweep out, and which of them each return lies on."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy import ndimage

from simuli_jax.logs.recording import Cloud
from simuli_jax.sensors.beam_tables import BeamTable
from simuli_jax.survey.sensors import sway
from simuli_jax.survey.sensors.returns import Returns

# Points of a real ring lie on its cone to well within this, in radians.
MAX_MISS = np.radians(0.05)
_MIN_BEAMS, _MAX_BEAMS = 4, 512
# Nearer points tell little about angles, and count only for a ring that has few others.
_NEAR, _FEW = 2.0, 20
_BIN, _WIDEST_RING = np.radians(0.01), np.radians(1)
_RUN = 301  # returns in a row, which in a merged cloud are nearly always of one LiDAR


class Cones(NamedTuple):
    """z = hypot(x, y) tan(elevation) + height, for each ring."""

    rings: Int[np.ndarray, " beams"]
    elevations: Float[np.ndarray, " beams"]
    heights: Float[np.ndarray, " beams"]
    miss: float  # the median, in radians
    beams: list[Int[np.ndarray, " n"]]  # of each cloud's points
    were_numbered: bool = False

    @property
    def share(self) -> float:
        """Of the points, that lie on any."""
        return float(np.mean(np.concatenate(self.beams) >= 0))


def fitted(clouds: Sequence[Returns], rings: Sequence[np.ndarray], rounds: int = 5) -> Cones | None:
    points, numbers = np.concatenate([c.points for c in clouds]), np.concatenate(rings)
    flat = np.hypot(points[:, 0], points[:, 1])
    is_far, used = flat > _NEAR, (numbers >= 0) & (flat > 1e-3)
    names, ring = np.unique(numbers, return_inverse=True)
    used &= is_far | (np.bincount(ring, is_far) < _FEW)[ring]
    names, beam = np.unique(numbers[used], return_inverse=True)
    if not 2 <= len(names) <= _MAX_BEAMS:
        return None
    x, y, weights = 1 / flat[used], points[used, 2] / flat[used], np.ones(used.sum())
    for _ in range(rounds):
        n, sx, sy, sxx, sxy = (np.bincount(beam, weights * v) for v in (1, x, y, x * x, x * y))
        # The small term keeps the height at zero for a ring that only ever meets level ground.
        heights = (n * sxy - sx * sy) / (n * sxx - sx * sx + 1e-7 * n * n)
        slopes = (sy - heights * sx) / n
        misses = np.abs(y - slopes[beam] - heights[beam] * x) / (1 + y * y)
        weights = 1 / (misses + 1e-5)
    beams = [np.where(np.isin(r, names), np.searchsorted(names, r), -1) for r in rings]
    miss = float(np.median(misses[is_far[used]] if is_far[used].any() else misses))
    return Cones(names, np.arctan(slopes), heights, miss, beams)


def ring_numbers(clouds: Sequence[Cloud] | Sequence[Returns]) -> list[np.ndarray] | None:
    """Their own. Or else, as in KITTI's, by an order in which each ring starts straight ahead."""
    if len(numbers := [c.rings for c in clouds if c.rings is not None]) == len(clouds):
        return numbers
    numbers = []
    for cloud in clouds:
        azimuths = np.arctan2(cloud.points[:, 1], cloud.points[:, 0])
        starts = np.diff(azimuths % (2 * np.pi), prepend=0) < -np.pi
        places = np.flatnonzero(starts)
        starts[places[np.diff(places, prepend=0) < 50]] = False  # jitter at the crossing
        numbers.append(np.cumsum(starts))
        if np.mean(np.abs(np.diff(azimuths) - 0.05) < 0.05) < 0.8 if len(azimuths) > 1 else True:
            return None
    usual = np.sort([rings[-1] for rings in numbers])[len(numbers) // 2]
    numbers = [rings if rings[-1] == usual else np.full_like(rings, -1) for rings in numbers]
    return numbers if usual >= _MIN_BEAMS else None


def by_elevation(clouds: Sequence[Returns]) -> Cones | None:
    """Returns at elevations where few others lie are on no cone."""
    bins = [((cloud.elevations + np.pi / 2) / _BIN).astype(int) for cloud in clouds]
    counts = np.bincount(np.concatenate(bins))
    floor = 2 * ndimage.percentile_filter(counts, 30, round(_WIDEST_RING / _BIN), mode="constant")
    labels, count = ndimage.label(counts > np.maximum(floor, max(2, 2e-4 * counts.sum())))
    if not _MIN_BEAMS <= count <= 4 * _MAX_BEAMS:
        return None
    middles = _BIN * np.array(ndimage.mean(np.arange(len(labels)), labels, np.arange(count) + 1))
    return fitted(clouds, _rejoined(clouds, [labels[b] - 1 for b in bins], middles))


def _rejoined(
    clouds: Sequence[Returns], rings: list[np.ndarray], elevations: Float[np.ndarray, " rings"]
) -> list[np.ndarray]:
    """Two beams both return from one azimuth. The pieces of a bent ring take turns."""
    cells = max(8, max(np.bincount(r + 1, minlength=2)[1:].max() for r in rings) // 3)
    seen = np.zeros((len(elevations) + 1, len(clouds), cells), bool)
    for index, (cloud, ring) in enumerate(zip(clouds, rings, strict=True)):
        seen[ring, index, (cloud.azimuths / (2 * np.pi) * cells // 1).astype(int) % cells] = True
    names, so_far = [0], seen[0]
    for own, gap in zip(seen[1:-1], np.diff(elevations), strict=True):
        is_piece = gap < _WIDEST_RING / 2 and 2 * (own & so_far).sum() < min(
            own.sum(), so_far.sum()
        )
        names.append(names[-1] + (not is_piece))
        so_far = own | (so_far & is_piece)
    return [np.array([*names, -1])[ring] for ring in rings]


def without_sway(clouds: Sequence[Returns]) -> list[Returns]:
    """With no beams to go by, they are laid on those of one slice, and then on those of all."""
    slices = [(c, sway.slices_of(c.times)[0]) for c in clouds]
    parts = [cloud.among(own == np.bincount(own).argmax()) for cloud, own in slices]
    level, found = [*clouds], by_elevation([max(parts, key=lambda part: len(part.times))])
    for heights in (0, 1):
        if not found:
            break
        level = [sway.straightened(c, found.elevations, heights * found.heights) for c in clouds]
        found = by_elevation(level)
    # That slice was bent too, and on average the sweeps are not.
    bend = np.mean(
        [np.mean(a.elevations - b.elevations) for a, b in zip(level, clouds, strict=True)]
    )
    return [cloud.lowered(bend) for cloud in level]


def of_table(table: BeamTable, clouds: Sequence[Returns]) -> Cones:
    miss = float(np.median(np.concatenate([misses_of(table, cloud) for cloud in clouds])))
    heights = 0 * table.elevations if table.heights is None else table.heights
    beams = [beams_of(table, cloud) for cloud in clouds]
    return Cones(np.arange(len(heights)), table.elevations, heights, miss, beams)


def on_table(table: BeamTable, returns: Returns, sways: bool) -> Returns:
    """As it is best sorted into the table's beams."""
    if not sways or (table.rings is not None and returns.rings is not None):
        return returns
    return sway.straightened(
        returns, table.elevations, 0 if table.heights is None else table.heights
    )


def beams_of(table: BeamTable, returns: Returns) -> Int[np.ndarray, " n"]:
    if table.rings is not None and returns.rings is not None:
        order = np.argsort(table.rings)
        beams = order[np.searchsorted(table.rings[order], returns.rings).clip(0, len(order) - 1)]
        unknown = table.rings[beams] != returns.rings
        beams[unknown] = table.nearest_beam(returns.among(unknown).elevations)
        return beams
    if table.heights is None:
        return table.nearest_beam(returns.elevations)
    x, y, z = returns.points.astype(np.float32).T[..., None]
    cones = np.hypot(x, y) * np.tan(table.elevations, dtype="f4") + table.heights.astype("f4")
    return np.abs(cones - z).argmin(1)


def misses_of(table: BeamTable, returns: Returns) -> Float[np.ndarray, " n"]:
    """The angle from each return to the nearest cone."""
    beams, (x, y, z) = beams_of(table, returns._replace(rings=None)), returns.points.T
    heights = 0 if table.heights is None else table.heights[beams]
    return np.abs(np.arctan2(z - heights, np.hypot(x, y)) - table.elevations[beams])


def are_own(misses: Float[np.ndarray, " n"]) -> Bool[np.ndarray, " n"]:
    """Of a merged cloud. Another LiDAR's returns meet a cone only here and there."""
    is_on = misses < 2 * MAX_MISS
    around = ndimage.uniform_filter1d(is_on.astype(float), _RUN)
    if not is_on.any() or np.mean(around[is_on] > 0.9) < 0.5:  # they are mixed
        return is_on
    is_at_an_end = ndimage.maximum_filter1d(around, _RUN + 1) > 0.9
    return (around > 0.8) | (is_at_an_end & ndimage.binary_opening(is_on, np.ones(_RUN // 20)))
