"""Finds a road user's shape among a sweep's points. Points are x, y and height over the ground."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.spatial import KDTree

from simuli_jax.geometry.clouds import at_most, one_per_voxel

Points = Float[np.ndarray, "n 3"]

_VOXEL, _NEIGHBOURS, _NOISE = 0.1, 8, 0.04
# Beams meet a thing at other heights from sweep to sweep, so height counts for less.
_SQUASH = np.array([1, 1, 0.4])
_VOTERS, _CANDIDATES, _SAME_HEIGHT = 100, 800, 0.35


class Place(NamedTuple):
    """A pose on the ground."""

    xy: Float[np.ndarray, "2"]
    yaw: float

    def to_world(self, points: Points) -> Points:
        return turned(points, self.yaw) + np.r_[self.xy, 0]

    def to_body(self, points: Points) -> Points:
        return turned(points - np.r_[self.xy, 0], -self.yaw)


def turned(points: Points, yaw: float) -> Points:
    c, s = np.cos(yaw), np.sin(yaw)
    return points @ np.array([[c, s, 0], [-s, c, 0], [0, 0, 1]])


class Shape:
    """Points in a road user's own frame."""

    def __init__(self, points: Points) -> None:
        self.points = points[one_per_voxel(points, _VOXEL)]
        self.radius = float(np.linalg.norm(self.points[:, :2], axis=-1).max())
        self.extent = float(np.linalg.norm(np.ptp(self.points[:, :2], axis=0)))
        self._tree = KDTree(self.points * _SQUASH, balanced_tree=False)

    def distances(self, place: Place, points: Points) -> Float[np.ndarray, " n"]:
        return self._tree.query(place.to_body(points) * _SQUASH)[0]

    def fitted(self, place: Place, points: Points, reach: float, yaw_deviation: float) -> Place:
        """Iterative closest points. One on a flat side may slide along it at little cost."""
        points, start = at_most(300, points), place
        stiffness = np.array([reach, reach, yaw_deviation]) ** -2.0
        ranks = range(1, min(_NEIGHBOURS, len(self.points)) + 1)
        for _ in range(4):
            own = place.to_body(points)
            distances, nearest = self._tree.query(own * _SQUASH, ranks)
            around = self.points[nearest, :2]
            offsets = around - around.mean(1, keepdims=True)
            spreads = offsets.swapaxes(1, 2) @ offsets / len(ranks) + _NOISE**2 * np.eye(2)
            information, misses = np.linalg.inv(spreads), own[:, :2] - around.mean(1)
            squares = np.einsum("ni,nij,nj->n", misses, information, misses)
            # Neighbouring points err together, so many count for little more than a few.
            weights = (distances[:, 0] < reach) / (1 + squares / 4) / np.sqrt(len(points))
            slopes = np.zeros((len(own), 2, 3))
            slopes[:, :, :2], slopes[:, :, 2] = np.eye(2), own[:, 1::-1] * [-1, 1]
            weighted = slopes.swapaxes(1, 2) @ (information * weights[:, None, None])
            gradient = (weighted @ misses[..., None]).sum(0)[:, 0]
            gradient[2] += stiffness[2] * (start.yaw - place.yaw)
            step = np.linalg.solve((weighted @ slopes).sum(0) + np.diag(stiffness), gradient)
            place = Place(place.to_world(np.r_[step[:2], 0])[:2], place.yaw + step[2])
        return place


def votes(
    shape: Points, points: Points, step: float, cells: int
) -> Float[np.ndarray, "2*cells+1 2*cells+1"]:
    """For each shift by whole steps, the share of `shape` that it lays on some of `points`."""
    shape, points, side = at_most(_VOTERS, shape), at_most(_CANDIDATES, points), 2 * cells + 1
    voters, met = np.nonzero(np.abs(shape[:, None, 2] - points[:, 2]) < _SAME_HEIGHT)
    corners = np.floor((points[met, :2] - shape[voters, :2]) / step).astype(int) + cells
    near = ((corners >= -1) & (corners < side)).all(-1)
    marked = np.zeros((len(shape), side + 2, side + 2), bool)
    for x, y in np.ndindex(2, 2):
        marked[voters[near], corners[near, 0] + 1 + x, corners[near, 1] + 1 + y] = True
    return marked[:, 1:-1, 1:-1].sum(0, np.int16) / len(shape)
