"""Recovers what a LiDAR fired from the points that came back."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from simuli_jax.geometry.arrays import lengths, normalised, single_precision
from simuli_jax.geometry.clouds import at_most
from simuli_jax.logs.log import Sweep
from simuli_jax.sensors.beam_tables import BeamTable, elevations_of, mean_angle, wrapped
from simuli_jax.sensors.rays import Rays

_ECHO = 0.05  # columns


class Returns(NamedTuple):
    points: Float[np.ndarray, "returns 3"]  # in the sensor's frame at each point's own time
    times: Float[np.ndarray, " returns"]  # after the frame's time
    intensities: Float[np.ndarray, " returns"]
    rings: Int[np.ndarray, " returns"] | None = None

    def among(self, rows: np.ndarray) -> "Returns":
        rings = None if self.rings is None else self.rings[rows]
        return Returns(self.points[rows], self.times[rows], self.intensities[rows], rings)

    @property
    def azimuths(self) -> Float[np.ndarray, " returns"]:
        return np.arctan2(self.points[:, 1], self.points[:, 0])


def _beams(table: BeamTable, returns: Returns) -> Int[np.ndarray, " n"]:
    if table.rings is not None and returns.rings is not None:
        order = np.argsort(table.rings)
        beams = order[np.searchsorted(table.rings[order], returns.rings).clip(0, len(order) - 1)]
        unknown = table.rings[beams] != returns.rings
        beams[unknown] = table.nearest_beam(elevations_of(returns.points[unknown]))
        return beams
    if table.heights is not None:  # the nearest cone
        x, y, z = returns.points.astype(np.float32).T[..., None]
        cones = np.hypot(x, y) * np.tan(table.elevations, dtype="f4") + table.heights.astype("f4")
        return np.abs(cones - z).argmin(1)

    # Allows for a roll and pitch that drift through the sweep, as poses are coarse in time.
    elevations, azimuths = elevations_of(returns.points), returns.azimuths
    around = np.stack([np.cos(azimuths), np.sin(azimuths)], axis=-1)
    tilts = np.c_[around, around * returns.times[:, None] * table.spin]
    sample = slice(None, None, 1 + len(tilts) // 5000)
    tilt = np.zeros(4)
    for _ in range(8):
        misses = table.misses(elevations[sample] - tilts[sample] @ tilt)
        weights = 1 / np.sqrt(np.abs(misses) + 1e-4)
        tilt += np.linalg.lstsq(tilts[sample] * weights[:, None], misses * weights)[0]
    return table.nearest_beam(elevations - tilts @ tilt)


def _claim_cells(
    table: BeamTable, beams: Int[np.ndarray, " n"], places: Float[np.ndarray, " n"]
) -> Int[np.ndarray, "beams columns"]:
    """Each cell's return, or -1. Where a head fires unevenly, returns make room for each other.

    That moves no return, as each keeps its own direction and time.
    """
    owners = np.full((len(table.leads), table.kept or table.columns), -1)
    places = (places + 0.5) % table.columns - 0.5
    order = np.argsort(beams * (table.columns + 1) + places, kind="stable")
    # A second echo of one ray has the same azimuth, and no claim on a cell.
    order = order[
        (np.diff(places[order], prepend=-9) > _ECHO) | (np.diff(beams[order], prepend=-1) > 0)
    ]
    order = order[places[order] < owners.shape[1] + 1]
    ends = np.searchsorted(beams[order], np.arange(1, len(owners)))
    for cells, rows in zip(owners, np.split(order, ends), strict=True):
        rows = at_most(len(cells), rows)
        ranks = np.arange(len(rows))
        gaps = np.round(places[rows]).astype(int) - ranks  # the empty cells before each
        pushed_on, pushed_back = (
            np.maximum.accumulate(gaps),
            np.minimum.accumulate(gaps[::-1])[::-1],
        )
        cells[ranks + np.clip((pushed_on + pushed_back + 1) // 2, 0, len(cells) - len(rows))] = rows
    return owners


def recover_sweep(table: BeamTable, returns: Returns, own_vehicle_range: float) -> Sweep:
    """Gives each return its cell of the grid, and its own direction and time. The rest dropped."""
    azimuths, beams = returns.azimuths, _beams(table, returns)
    places = wrapped(azimuths - table.facing) / table.step + table.middle_column
    sines, cosines = (
        np.bincount(beams, f(2 * np.pi * places), len(table.leads)) for f in (np.sin, np.cos)
    )
    phases = np.arctan2(sines, cosines) / (2 * np.pi)
    heading = mean_angle(azimuths - table.leads[beams] - table.spin * returns.times)
    rays = table.grid(phases * table.step, heading)

    owners = _claim_cells(table, beams, places - phases[beams])
    hit, kept = owners >= 0, owners[owners >= 0]
    arms = returns.points[kept] - rays.origins[hit]
    ranges, intensities = np.zeros((2, *hit.shape), np.float32)
    ranges[hit], intensities[hit] = lengths(arms), returns.intensities[kept]
    rays.directions[hit], rays.times[hit] = arms / ranges[hit, None], returns.times[kept]
    # A head that fires unevenly skips a cell now and then, with no ray there to be dropped.
    spans = lengths(np.roll(rays.directions, 1, 1) - np.roll(rays.directions, -1, 1))
    fired = spans > 1.5 * abs(table.step) * np.cos(table.elevations)[:, None]
    fired |= ~(np.roll(hit, 1, 1) & np.roll(hit, -1, 1))
    valid = np.where(hit, ranges >= own_vehicle_range, fired)
    spare = np.bincount(kept, minlength=len(beams)) == 0
    lost = _without_a_ray(table, rays, returns.points[spare], beams[spare], places[spare])
    return Sweep(single_precision(rays), ranges, intensities, valid, lost)


def _without_a_ray(
    table: BeamTable,
    rays: Rays,
    points: Float[np.ndarray, "n 3"],
    beams: Int[np.ndarray, " n"],
    places: Float[np.ndarray, " n"],
) -> int:
    """How many of these returns are not the second echo of a nearby cell's ray."""
    columns = (np.round(places).astype(int)[:, None] + np.arange(-2, 3)) % table.columns
    cells = beams[:, None], columns.clip(0, rays.times.shape[1] - 1)
    apart = normalised(points[:, None] - rays.origins[cells]) - rays.directions[cells]
    return int((np.linalg.norm(apart, axis=-1).min(1) > abs(table.step) / 4).sum())


def listed_sweep(count: int, returns: Returns, own_vehicle_range: float) -> Sweep:
    """For a pattern with no grid: `count` rays in a row, repeating or skipping returns evenly."""
    picks = np.arange(count) * len(returns.points) // count
    points = returns.points[None, picks]
    ranges = np.linalg.norm(points, axis=-1)
    rays = single_precision(
        Rays(0 * points, points / ranges[..., None], returns.times[None, picks])
    )
    valid = rays.distinct & (ranges >= own_vehicle_range)
    intensities, lost = returns.intensities[None, picks], max(0, len(returns.points) - count)
    return Sweep(rays, ranges.astype("f4"), intensities.astype("f4"), valid, lost)
