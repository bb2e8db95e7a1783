"""Recovers what a LiDAR fired from the points that came back."""

import numpy as np
from jaxtyping import Float, Int

from simuli_jax.geometry.arrays import lengths, normalised, single_precision
from simuli_jax.geometry.clouds import at_most
from simuli_jax.logs.log import Sweep
from simuli_jax.sensors.beam_tables import BeamTable, mean_angle, wrapped
from simuli_jax.sensors.rays import Rays
from simuli_jax.survey.sensors.returns import Returns

_ECHO = 0.05  # columns


def _one_echo_each(
    table: BeamTable,
    beams: Int[np.ndarray, " n"],
    places: Float[np.ndarray, " n"],
    ranks: Float[np.ndarray, " n"],
) -> Int[np.ndarray, " rays"]:
    """By beam and place. The echoes of one ray have the same azimuth, and the lowest rank stays."""
    order = np.argsort(beams * (table.columns + 1) + places, kind="stable")
    is_new = (np.diff(places[order], prepend=-9) > _ECHO) | (np.diff(beams[order], prepend=-1) > 0)
    return order[np.lexsort((ranks[order], is_new.cumsum()))[is_new]] if not is_new.all() else order


def _claim_cells(
    table: BeamTable,
    beams: Int[np.ndarray, " n"],
    places: Float[np.ndarray, " n"],
    ranks: Float[np.ndarray, " n"],
) -> Int[np.ndarray, "beams columns"]:
    """Each cell's return, or -1. Where a head fires unevenly, returns make room for each other.

    That moves no return, as each keeps its own direction and time.
    """
    owners = np.full((len(table.leads), table.kept or table.columns), -1)
    places = (places + 0.5) % table.columns - 0.5
    order = _one_echo_each(table, beams, places, ranks)
    order = order[places[order] < owners.shape[1] + 1]
    ends = np.searchsorted(beams[order], np.arange(1, len(owners)))
    for cells, rows in zip(owners, np.split(order, ends), strict=True):
        rows = at_most(len(cells), rows)
        counts = np.arange(len(rows))
        gaps = np.round(places[rows]).astype(int) - counts  # the empty cells before each
        pushed_on, pushed_back = (
            np.maximum.accumulate(gaps),
            np.minimum.accumulate(gaps[::-1])[::-1],
        )
        cells[counts + np.clip((pushed_on + pushed_back + 1) // 2, 0, len(cells) - len(rows))] = (
            rows
        )
    return owners


def recover_sweep(
    table: BeamTable, returns: Returns, beams: Int[np.ndarray, " n"], own_vehicle_range: float
) -> Sweep:
    """Gives each return its cell of the grid, and its own direction and time. The rest dropped."""
    azimuths, reaches = returns.azimuths, lengths(returns.points)
    places = wrapped(azimuths - table.facing) / table.step + table.middle_column
    sines, cosines = (
        np.bincount(beams, f(2 * np.pi * places), len(table.leads)) for f in (np.sin, np.cos)
    )
    phases = np.arctan2(sines, cosines) / (2 * np.pi)
    heading = mean_angle(azimuths - table.leads[beams] - table.spin * returns.times)
    rays = table.grid(phases * table.step, heading)

    # The nearest echo is what a camera sees too, unless it is of the own vehicle.
    ranks = np.where(reaches < own_vehicle_range, np.inf, reaches)
    owners = _claim_cells(table, beams, places - phases[beams], ranks)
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
