"""The road's surface along a drive, fitted to a scene's Gaussians. It carries on under things."""

import functools

import jax
import numpy as np
from jaxtyping import Float
from scipy.spatial import KDTree

from simuli_jax.geometry import rotations
from simuli_jax.geometry.arrays import normalised
from simuli_jax.geometry.clouds import at_most
from simuli_jax.geometry.poses import Pose
from simuli_jax.ground.fitting import REACH, Ground, fit_ground, recentred
from simuli_jax.ground.heights import ROAD, ROUGH_ROAD
from simuli_jax.scene.gaussians import BACKGROUND, Gaussians

# From one patch to the next, along the path and in height. So none holds two decks.
_PATCH = np.array([40.0, 40.0, 1.5])
_SAMPLES = 100_000
_OVER = np.array([0, 0, 1.0])  # where over its own level a point that stands on it usually is
_FOOT = 1.5  # metres to either side, over which a slope is taken: the fit has nothing finer
# The fit is no surer than this, in metres and radians, so a smaller change is not made.
_SURE_RISE, _SURE_TILT = 0.03, np.radians(0.6)


class RoadSurface:
    """Patches along the path are fitted when they are first needed, and fade into each other."""

    def __init__(self, rows: Gaussians, path: Float[np.ndarray, "n 3"], top: float) -> None:
        """`path` is the vehicle's, and its highest sensor is `top` metres over that."""
        self._rows, self._path, self._top, self._patches = rows, path, top, dict[int, Ground]()
        steps = np.linalg.norm(np.diff(path, axis=0, prepend=path[:1]) / _PATCH, axis=-1)
        self._places = np.cumsum(steps)
        for gap in np.flatnonzero(steps > 0.5):  # no patch fades across a gap in the recording
            self._places[gap:] += np.ceil(self._places[gap - 1]) + 1 - self._places[gap]

    @functools.cached_property
    def _points(self) -> Float[np.ndarray, "n 3"]:
        rows = jax.device_get(self._rows)
        return rows.means[(rows.bodies == BACKGROUND) & (rows.opacity_logits > 0)]

    @functools.cached_property
    def _track(self) -> Float[np.ndarray, "n 3"]:
        """The path, lowered to the one layer of points that lies under most of it."""
        points = at_most(_SAMPLES, self._points)
        gaps, nearest = KDTree(self._path[:, :2]).query(points[:, :2], distance_upper_bound=1.0)
        depths = np.sort(self._path[nearest[gaps < 1], 2] - points[gaps < 1, 2])
        if not len(depths := depths[depths > ROAD - self._top]):
            return self._path
        ends = np.searchsorted(depths, depths + ROAD)
        first = (ends - np.arange(len(depths))).argmax()
        return self._path - [0, 0, np.median(depths[first : ends[first]])]

    def _patch(self, index: int) -> Ground:
        if index not in self._patches:
            self._patches[index] = self._fitted(np.abs(self._places - index))
        return self._patches[index]

    def _fitted(self, distances: Float[np.ndarray, " n"]) -> Ground:
        """Of the piece of the path that is less than one patch away."""
        sensor = self._path[distances.argmin()] + [0, 0, self._top]
        near = self._points[(np.abs(self._points[:, :2] - sensor[:2]) < REACH).all(-1)]
        ground, track = _ground(near, sensor), self._track[distances < 1]
        if not (ground.height_at(track[:, :2]) < track[:, 2] - ROUGH_ROAD).any():
            return ground
        # The lowest points are those of another level, under a deck or beside a bridge.
        levels = track[KDTree(track[:, :2]).query(near[:, :2])[1], 2]
        upper = _ground(near[near[:, 2] > levels - ROUGH_ROAD], sensor)
        return min(ground, upper, key=lambda g: abs(g.height_at(track[:, :2]) - track[:, 2]).mean())

    def height_at(self, points: Float[np.ndarray, "*batch axes"]) -> Float[np.ndarray, "*batch"]:
        """Of x and y. A z chooses between two levels of a drive that passes over itself."""
        flat = np.reshape(points, (-1, np.shape(points)[-1])).astype(float)
        places = self._places[KDTree((self._track + _OVER)[:, : flat.shape[1]]).query(flat)[1]]
        places, heights = np.minimum(places, round(self._places[-1])), np.zeros(len(flat))
        for index in np.unique(np.r_[np.floor(places), np.ceil(places)]).astype(int).tolist():
            shares = 1 - np.abs(places - index)
            own = shares > 0
            heights[own] += shares[own] * self._patch(index).height_at(flat[own, :2])
        return heights.reshape(np.shape(points)[:-1])

    def normal_at(self, points: Float[np.ndarray, "*batch axes"]) -> Float[np.ndarray, "*batch 3"]:
        steps = _FOOT * np.eye(2, points.shape[-1])
        heights = self.height_at(points[..., None, :] + np.r_[steps, -steps])
        slopes = (heights[..., :2] - heights[..., 2:]) / (2 * _FOOT)
        return normalised(np.concatenate([-slopes, np.ones_like(slopes[..., :1])], axis=-1))

    def settled(self, before: Pose, after: Pose, lift: float = 0.0) -> Pose:
        """`after`, standing on the road as `before` does, and `lift` metres higher."""
        old, new = places = np.array(np.broadcast_arrays(before.position, after.position))
        heights, normals = self.height_at(places), self.normal_at(places)
        rise = old[..., 2] + lift + heights[1] - heights[0] - new[..., 2]
        rise = _sure(rise[..., None], _SURE_RISE)
        tilt = _sure(np.cross(*normals), _SURE_TILT)
        wxyz = rotations.multiply(rotations.from_rotation_vector(tilt), after.wxyz)
        return Pose(wxyz, new + rise * np.array([0, 0, 1]))


def _ground(points: Float[np.ndarray, "n 3"], sensor: Float[np.ndarray, "3"]) -> Ground:
    points = points if len(points) else sensor[None]
    return recentred(fit_ground(points, sensor), points)


def _sure(change: Float[np.ndarray, "*batch n"], least: float) -> Float[np.ndarray, "*batch n"]:
    """None of a change below `least`, and all of one that is twice that."""
    return change * (np.linalg.norm(change, axis=-1, keepdims=True) / least - 1).clip(0, 1)
