"""From a spinning head's cones to its table: the columns, the turn and each beam's lead."""

from collections.abc import Sequence

import numpy as np
from scipy import ndimage

from simuli_jax.sensors.beam_tables import BeamTable, elevations_of, mean_angle, wrapped
from simuli_jax.sensors.lidars import Lidar
from simuli_jax.survey.sensors.cones import MAX_MISS, Cones, misses_of
from simuli_jax.survey.sensors.returns import Returns

_MAX_COLUMNS = 16384
_SPILL = 0.001  # the share of returns that may find their ring full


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


def beam_table_of(clouds: Sequence[Returns], cones: Cones, period: float) -> BeamTable | None:
    """None if these are not the clouds of a spinning head."""
    columns = _columns(clouds, cones)
    if not 16 <= columns <= _MAX_COLUMNS:
        return None

    def headings(spin: float) -> list[np.ndarray]:
        return [cloud.azimuths - spin * cloud.times for cloud in clouds]

    def agreement(spin: float) -> float:
        return sum(abs(np.exp(1j * angles).sum()) for angles in headings(spin))

    spin = max((-2 * np.pi / period, 2 * np.pi / period), key=agreement)
    beams = np.concatenate(cones.beams)
    ahead = np.concatenate([wrapped(angles - mean_angle(angles)) for angles in headings(spin)])
    leads, heard = np.zeros(len(cones.rings)), np.unique(beams[beams >= 0])
    leads[heard] = ndimage.median(ahead, beams, heard)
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
        stray = misses_of(table, cloud) > 3 * MAX_MISS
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
