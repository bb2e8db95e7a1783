"""The ground around one sweep, as a smooth field of heights that carries on under things."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from scipy import ndimage, sparse
from scipy.spatial import KDTree

from simuli_jax.geometry.arrays import normalised
from simuli_jax.geometry.clouds import one_per_voxel
from simuli_jax.ground.heights import ROAD

REACH = 100.0
_CELL, _PLANE_REACH, _TRIES = 1.0, 30.0, 96
_MIN_UPRIGHTNESS = np.cos(np.radians(35))
# Each pass's smoothing, and how far from the surface so far a point may lie. In metres.
_PASSES = ((12.0, 0.4), (8.0, 0.3), (4.0, 0.25), (4.0, 0.2), (2.0, 0.15))
# The steepest ramp or bank that is followed; the widest gap between rings that it is followed over.
STEEPEST, _GAP, _NEIGHBOURS = 0.25, 4.0, 12
_CAR_CELLS = 15  # a rise that has no more cells may be the top of a car
_HEADROOM = 2.0  # metres: what is higher than this may hang over bare ground


class Ground(NamedTuple):
    centre: Float[np.ndarray, "2"]
    heights: Float[np.ndarray, "side side"]
    seen: Bool[np.ndarray, "side side"]  # the cells near a return on the ground
    normal: Float[np.ndarray, "3"]  # of the plane that fits it near the sensor

    def height_at(self, xy: Float[np.ndarray, "n 2"]) -> Float[np.ndarray, " n"]:
        places = ((xy - self.centre + REACH) / _CELL).T
        return ndimage.map_coordinates(self.heights, places, order=1, mode="nearest")

    def samples(self) -> Float[np.ndarray, "n 3"]:
        """An even grid on what was seen, with none of the rings that a LiDAR draws on it."""
        xy = np.argwhere(self.seen) * _CELL - REACH + self.centre
        return np.c_[xy, self.heights[self.seen]]


def fit_ground(points: Float[np.ndarray, "n 3"], sensor: Float[np.ndarray, "3"]) -> Ground:
    """The frame's z must point up to within 35°."""
    arms = points - sensor
    arms = arms[(np.abs(arms[:, 0]) < REACH) & (np.abs(arms[:, 1]) < REACH)]
    arms = arms[np.argsort(arms[:, 2])]
    lows = arms[one_per_voxel(arms[:, :2] + _CELL / 2, _CELL)]
    plane = _plane(lows[np.hypot(lows[:, 0], lows[:, 1]) < _PLANE_REACH])
    axis, cells = np.arange(-REACH, REACH + _CELL, _CELL), _cells(lows)
    above = lows[:, 2] - lows[:, :2] @ plane[:2] - plane[2]
    # A ramp or a bank soon leaves any tolerance about the plane, but it joins what is on the plane.
    joined = _joined(lows, _is_bare(lows, arms), np.abs(above) < ROAD)
    bumps = np.zeros((len(axis), len(axis)), np.float32)
    for smoothing, tolerance in _PASSES:
        misses = above - bumps[cells]
        sums = np.zeros((2, *bumps.shape), np.float32)
        sums[0][cells] = on = joined | (misses < tolerance) & (misses > -3 * tolerance)
        sums[1][cells] = on * misses
        hits, side = sums[0] > 0, 2 * round(smoothing / _CELL) + 1
        for _ in range(2):
            sums = ndimage.uniform_filter(sums, (0, side, side), mode="constant")
        bumps += sums[1] / (np.maximum(sums[0], 0) + 0.3 / side**2)
    heights = bumps + plane[0] * axis[:, None] + plane[1] * axis + plane[2] + sensor[2]
    seen, normal = ndimage.maximum_filter(hits, 3), normalised(np.r_[-plane[:2], 1])
    return Ground(sensor[:2], heights.astype(np.float32), seen, normal)


def recentred(ground: Ground, points: Float[np.ndarray, "n 3"]) -> Ground:
    """Through the middle of the points on it. The first fit follows the lowest of them."""
    for tolerance in (0.2, 0.15, 0.1, 0.06):
        misses = points[:, 2] - ground.height_at(points[:, :2])
        on = (np.abs(misses) < tolerance) & (np.abs(points[:, :2] - ground.centre) < REACH).all(-1)
        cells = _cells(points[on, :2] - ground.centre)
        sums = np.zeros((2, *ground.heights.shape))
        np.add.at(sums[0], cells, 1)
        np.add.at(sums[1], cells, misses[on])
        # Each cell counts once, however many points it has.
        sums, rises = sums / np.maximum(sums[0], 1), 0.0
        for reach in (6.0, 1.0):
            weights, near = ndimage.gaussian_filter(sums, (0, reach / _CELL, reach / _CELL))
            rises = (near + 0.05 * rises) / (weights + 0.05)
        ground = ground._replace(heights=(ground.heights + rises).astype(np.float32))
    return ground


def _cells(arms: Float[np.ndarray, "n axes"]) -> tuple[np.ndarray, ...]:
    return tuple(np.round((arms[:, :2] + REACH) / _CELL).astype(int).T)


def _is_bare(
    lows: Float[np.ndarray, "cells 3"], arms: Float[np.ndarray, "n 3"]
) -> Bool[np.ndarray, " cells"]:
    """Whether nothing stands in each low point's cell."""
    floors, own, every = np.zeros((round(2 * REACH / _CELL) + 1,) * 2), _cells(lows), _cells(arms)
    floors[own] = lows[:, 2]
    over = arms[:, 2] - floors[every]
    floors[_cells(arms[(over > ROAD + STEEPEST * _CELL) & (over < _HEADROOM)])] = np.nan
    return np.isfinite(floors[own])


def _joined(
    lows: Float[np.ndarray, "n 3"], bare: Bool[np.ndarray, " n"], starts: Bool[np.ndarray, " n"]
) -> Bool[np.ndarray, " n"]:
    """The bare points that can be reached from `starts` with no steep step."""
    gaps, others = KDTree(lows[:, :2]).query(lows[:, :2], _NEIGHBOURS, distance_upper_bound=_GAP)
    drops = lows[:, 2:] - np.r_[lows[:, 2], np.nan][others]
    limits = ROAD / 2 + STEEPEST * gaps
    free = bare & ~(drops > limits).any(1)
    links = (np.abs(drops) < limits) & free[:, None] & np.r_[free, False][others]

    def groups_by(links: Bool[np.ndarray, "n neighbours"]) -> np.ndarray:
        pairs = np.nonzero(links)[0], others[links]
        graph = sparse.coo_array((links[links], pairs), (len(lows),) * 2)
        return sparse.csgraph.connected_components(graph, directed=False)[1]

    # Across the blind ring around the sensor, the step up to a car's bonnet is not steep either.
    groups, rises = (
        groups_by(links),
        groups_by(links & ~starts[:, None] & ~np.r_[starts, True][others]),
    )
    free &= starts | (np.bincount(rises)[rises] > _CAR_CELLS)
    return free & np.isin(groups, groups[starts & free & (np.hypot(*lows.T[:2]) < _PLANE_REACH)])


def _plane(lows: Float[np.ndarray, "n 3"]) -> Float[np.ndarray, "3"]:
    """z = a x + b y + c by RANSAC: below the sensor, with most points on it and few under it."""
    if not len(lows):
        return np.zeros(3)
    a, b, c = lows[np.random.default_rng(0).integers(len(lows), size=(3, _TRIES))]
    normals = normalised(np.cross(b - a, c - a))
    upright = np.abs(normals[:, 2]) > _MIN_UPRIGHTNESS
    slopes = -normals[upright, :2] / normals[upright, 2:]
    planes = np.c_[slopes, a[upright, 2] - (slopes * a[upright, :2]).sum(-1)]
    planes = np.r_[planes[planes[:, 2] < 0], [[0, 0, np.percentile(lows[:, 2], 5)]]]
    terms = np.c_[lows[:, :2], np.ones(len(lows))]
    misses = lows[:, 2] - planes @ terms.T
    plane = planes[((np.abs(misses) < 0.1).sum(1) - (misses < -0.3).sum(1)).argmax()]
    for _ in range(3):
        misses = lows[:, 2] - terms @ plane
        weighted = terms.T / (1 + (misses / 0.05) ** 2) ** 2
        plane = plane + np.linalg.solve(weighted @ terms + np.eye(3), weighted @ misses)
    return plane
