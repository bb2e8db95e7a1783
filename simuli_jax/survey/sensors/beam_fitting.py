"""Finds a spinning head's beams from its clouds."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy import ndimage

from simuli_jax.sensors.beam_tables import BeamTable, elevations_of, mean_angle, wrapped
from simuli_jax.sensors.lidars import Lidar
from simuli_jax.survey.sensors.range_images import Returns

# Points of a real ring lie on its cone to well within this, in radians.
MAX_MISS = np.radians(0.05)
_MAX_BEAMS, _MAX_COLUMNS = 512, 16384
# Nearer points tell little about angles, and count only for a ring that has few others.
_NEAR, _FEW = 2.0, 20
_SPILL = 0.001  # the share of returns that may find their ring full
_BIN = np.radians(0.01)


class Cones(NamedTuple):
    """z = hypot(x, y) tan(elevation) + height, for each ring."""

    rings: Int[np.ndarray, " beams"]
    elevations: Float[np.ndarray, " beams"]
    heights: Float[np.ndarray, " beams"]
    miss: float  # the median, in radians
    beams: list[Int[np.ndarray, " n"]]  # of each cloud's points
    were_numbered: bool


def _rings_by_order(clouds: Sequence[Returns]) -> list[np.ndarray] | None:
    """For points stored ring by ring, each a turn that starts straight ahead, as KITTI's are."""
    found = []
    for cloud in clouds:
        starts = np.diff(cloud.azimuths % (2 * np.pi), prepend=0) < -np.pi
        places = np.flatnonzero(starts)
        starts[places[np.diff(places, prepend=0) < 50]] = False  # jitter at the crossing
        found.append(np.cumsum(starts))
    usual = np.median([rings[-1] for rings in found])
    return [rings if rings[-1] == usual else np.full_like(rings, -1) for rings in found]


def _rings_by_elevation(clouds: Sequence[Returns]) -> list[np.ndarray] | None:
    bins = [((elevations_of(c.points) + np.pi / 2) / _BIN).astype(int) for c in clouds]
    counts = np.bincount(np.concatenate(bins))
    labels, count = ndimage.label(counts > max(2, 2e-4 * counts.sum()))
    rings = [labels[b] - 1 for b in bins]
    return rings if count >= 4 and np.mean(np.concatenate(rings) >= 0) > 0.9 else None


def _fit(clouds: Sequence[Returns], rings: list[np.ndarray], were_numbered: bool) -> Cones | None:
    points, numbers = np.concatenate([c.points for c in clouds]), np.concatenate(rings)
    flat = np.hypot(points[:, 0], points[:, 1])
    is_far, used = flat > _NEAR, (numbers >= 0) & (flat > 1e-3)
    names, ring = np.unique(numbers, return_inverse=True)
    used &= is_far | (np.bincount(ring, is_far) < _FEW)[ring]
    names, beam = np.unique(numbers[used], return_inverse=True)
    if not 2 <= len(names) <= _MAX_BEAMS:
        return None
    x, y, weights = 1 / flat[used], points[used, 2] / flat[used], np.ones(used.sum())
    for _ in range(5):
        n, sx, sy, sxx, sxy = (np.bincount(beam, weights * v) for v in (1, x, y, x * x, x * y))
        # The small term keeps the height at zero for a ring that only ever meets level ground.
        heights = (n * sxy - sx * sy) / (n * sxx - sx * sx + 1e-7 * n * n)
        slopes = (sy - heights * sx) / n
        misses = np.abs(y - slopes[beam] - heights[beam] * x) / (1 + y * y)
        weights = 1 / (misses + 1e-5)
    beams = [np.where(np.isin(r, names), np.searchsorted(names, r), -1) for r in rings]
    miss = float(np.median(misses[is_far[used]] if is_far[used].any() else misses))
    return Cones(names, np.arctan(slopes), heights, miss, beams, were_numbered)


def find_cones(clouds: Sequence[Returns]) -> Cones | None:
    """By the clouds' ring numbers, or else by the order or the elevations of their points."""
    numbers = [cloud.rings for cloud in clouds if cloud.rings is not None]
    if len(numbers) == len(clouds):
        return _fit(clouds, numbers, True)
    guesses = (guess(clouds) for guess in (_rings_by_elevation, _rings_by_order))
    fits = (_fit(clouds, rings, False) for rings in guesses if rings)
    return min(filter(None, fits), key=lambda cones: cones.miss, default=None)


def _columns(clouds: Sequence[Returns], cones: Cones) -> int:
    places = [
        np.sort((c.azimuths + 10 * b)[b >= 0]) for c, b in zip(clouds, cones.beams, strict=True)
    ]
    steps = np.concatenate([np.diff(p) for p in places])
    steps = steps[steps > np.pi / _MAX_COLUMNS]
    if not steps.size:
        return 0
    usual = np.median(steps)
    # Short steps count, as the HDL-64E takes a half step now and then. Long ones span a drop.
    columns = round(2 * np.pi / steps[(steps > usual / 4) & (steps < 1.5 * usual)].mean())
    # Some drivers cut a sweep at a whole packet, a little after a whole turn.
    rays = [p[np.diff(p, prepend=-9) > usual / 20] for p in places]
    counts = np.concatenate([np.bincount(np.round(p / 10).astype(int)) for p in rays])
    wider = range(columns, columns + 2 + columns // 20)
    return next((n for n in wider if (counts - n).clip(0).sum() < _SPILL * counts.sum()), columns)


def beam_table_of(
    clouds: Sequence[Returns], cones: Cones, period: float, max_miss: float = MAX_MISS
) -> BeamTable | None:
    """None if these are not the clouds of a spinning head."""
    columns = _columns(clouds, cones)
    if cones.miss > max_miss or not 16 <= columns <= _MAX_COLUMNS:
        return None

    def headings(spin: float) -> list[np.ndarray]:
        return [cloud.azimuths - spin * cloud.times for cloud in clouds]

    def agreement(spin: float) -> float:
        return sum(abs(np.exp(1j * angles).sum()) for angles in headings(spin))

    spin = max((-2 * np.pi / period, 2 * np.pi / period), key=agreement)
    beams = np.concatenate(cones.beams)
    ahead = np.concatenate([wrapped(angles - mean_angle(angles)) for angles in headings(spin)])
    leads = np.array(ndimage.median(ahead, beams, np.arange(len(cones.rings))))
    facing, kept = mean_angle(headings(spin)[0]), 0

    azimuths = np.sort(np.concatenate([cloud.azimuths for cloud in clouds]))
    gaps = np.diff(azimuths, append=azimuths[0] + 2 * np.pi)
    if gaps.max() > np.radians(30):  # part of a turn
        facing = azimuths[gaps.argmax()] + gaps.max() / 2 - np.pi
        kept = round(columns * (1 - gaps.max() / (2 * np.pi))) + 1
    order = np.argsort(-cones.elevations)
    return BeamTable(
        cones.elevations[order],
        leads[order],
        columns,
        spin,
        heights=cones.heights[order] if np.median(np.abs(cones.heights)) > 2e-3 else None,
        rings=cones.rings[order] if cones.were_numbered else None,
        facing=facing,
        kept=kept,
    )


def strays(table: BeamTable, cloud: Returns) -> float:
    """The share of a cloud's returns that lie on no beam of the table, or outside its sector."""
    if table.rings is not None and cloud.rings is not None:
        stray = ~np.isin(cloud.rings, table.rings)
    else:
        x, y, z = cloud.points.T[..., None]
        cones = np.arctan2(z - (0 if table.heights is None else table.heights), np.hypot(x, y))
        stray = np.abs(cones - table.elevations).min(1) > 3 * MAX_MISS
    if table.kept:
        stray |= np.abs(wrapped(cloud.azimuths - table.facing) / table.step) > table.kept / 2 + 1
    return float(stray.mean())


def table_behind(lidar: Lidar) -> BeamTable:
    """The one that gave this LiDAR."""
    rays, count = lidar.rays, lidar.shape[1]
    azimuths = np.unwrap(np.arctan2(*rays.directions[0, :, 1::-1].T.astype(float)))
    columns = round(2 * np.pi * (count - 1) / np.ptp(azimuths))
    facing, heights = azimuths.mean(), rays.origins[:, 0, 2].astype(float)
    return BeamTable(
        elevations_of(rays.directions[:, 0].astype(float)),
        azimuths[count // 2] - facing - lidar.spin * rays.times[:, count // 2],
        columns,
        lidar.spin,
        lidar.divergence,
        heights if heights.any() else None,
        np.array(lidar.rings) if lidar.rings else None,
        facing=float(facing),
        kept=count * (count != columns),
    )
