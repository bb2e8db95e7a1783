"""What has no box, as the LiDAR's Gaussians hold it: walls and poles to hit, and kerbs."""

import weakref

import jax
import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.spatial import KDTree
from scipy.special import expit

from simuli_jax.geometry import rotations
from simuli_jax.geometry.arrays import normalised
from simuli_jax.geometry.poses import Pose
from simuli_jax.ground.heights import ROUGH_ROAD
from simuli_jax.ground.road_surface import RoadSurface
from simuli_jax.scene.gaussians import BACKGROUND
from simuli_jax.simulation.chassis import Chassis, Road
from simuli_jax.simulation.simulator import Simulator

_FAINTEST, _WIDEST = 0.1, 1.0  # a Gaussian's least opacity; the most metres of a deviation
# A Gaussian stands as nine points over its two long axes, with its own variance.
_SPREAD = 1.22 * np.array([(a, b) for a in (-1, 0, 1) for b in (-1, 0, 1)])
_SOLID = 0.05  # square metres, opaque: a post of 5 cm has this over one metre
_SWEPT_STEP, _SWEPT_MARGIN = 0.5, 0.25
# A kerb or a ditch is a step of this many metres, between two strips of ground of this size.
_KERB, _STRIP_WIDTH, _STRIP_LENGTH, _STRIP_PIECES = 0.08, 0.4, 3.0, 3
_DEEPEST = 3.0
_kept: "weakref.WeakKeyDictionary[RoadSurface, Solids]" = weakref.WeakKeyDictionary()


class Solids:
    """Wherever the recorded vehicle went is free, and is road."""

    def __init__(self, simulator: Simulator) -> None:
        rows = jax.device_get(simulator.additions.recorded.scene.gaussians.lidar)
        opacities = expit(rows.opacity_logits)
        kept = (rows.bodies == BACKGROUND) & (opacities > _FAINTEST)
        kept &= np.isfinite(rows.means).all(-1)
        self._means, order = rows.means[kept], np.argsort(-rows.log_scales[kept])[:, :2]
        scales = np.exp(np.take_along_axis(rows.log_scales[kept], order, 1)).clip(max=_WIDEST)
        axes = np.swapaxes(rotations.as_matrix(normalised(rows.rotations[kept])), 1, 2)
        self._axes = np.take_along_axis(axes, order[..., None], 1) * scales[..., None]
        self._areas = 2 * np.pi * opacities[kept] * scales.prod(-1) / len(_SPREAD)
        self._tree = KDTree(self._means[:, :2], balanced_tree=False, compact_nodes=False)
        self._route = Road(simulator).recorded
        self._carrier = Chassis.recorded(simulator)
        metres = np.r_[np.arange(0, self._route.length, _SWEPT_STEP), self._route.length]
        self._swept = self._route.at(metres) @ self._carrier.vehicle_from_box

    @classmethod
    def of(cls, simulator: Simulator) -> Solids:
        """No edit changes it, so a run's simulators share one, as they share their road."""
        if simulator.road not in _kept:
            _kept[simulator.road] = cls(simulator)
        return _kept[simulator.road]

    def around(self, place: Float[np.ndarray, "3"], reach: float) -> Float[np.ndarray, "n 3"]:
        return self._means[self._near(place, reach)]

    def struck(self, chassis: Chassis, pose: Pose) -> Float[np.ndarray, "3"] | None:
        """The middle of what is inside the vehicle's body there, in the world."""
        size, box = chassis.size, pose @ chassis.vehicle_from_box
        near = self._near(box.position, np.hypot(*size[:2]) / 2 + 2 * _WIDEST)
        low, high = -size / 2 + [0, 0, min(ROUGH_ROAD + 0.05, size[2] / 3)], size / 2
        box_from_world, reach = box.inverse(), np.abs(self._axes[near]).sum(1) * _SPREAD.max()
        near = near[box_from_world.apply(self._means[near])[:, 2] + reach[:, 2] > low[2] - 0.1]
        points = (self._means[near, None] + _SPREAD @ self._axes[near]).reshape(-1, 3)
        local = box_from_world.apply(points)
        inside = np.flatnonzero(((local > low) & (local < high)).all(-1))
        inside = inside[~self._was_swept(points[inside])]
        areas = self._areas[near[inside // len(_SPREAD)]]
        return np.average(points[inside], 0, areas) if areas.sum() > _SOLID else None

    def is_off_road(self, chassis: Chassis, pose: Pose) -> bool:
        """Whether a kerb, a ditch or a bank lies between a wheel and the recorded path."""
        corners = np.array([(x, y, 0) for x in (-0.5, 0.5) for y in (-0.5, 0.5)])
        track = np.array([chassis.wheelbase, chassis.vehicle.width, 0])
        wheels = (pose @ chassis.vehicle_from_box).apply(corners * track)
        return any(map(self._is_past_an_edge, wheels[~self._was_swept(wheels)]))

    def _near(self, place: Float[np.ndarray, "3"], reach: float) -> Int[np.ndarray, " n"]:
        return np.array(self._tree.query_ball_point(place[:2], reach, return_sorted=True), int)

    def _was_swept(self, points: Float[np.ndarray, "n 3"]) -> Bool[np.ndarray, " n"]:
        if not len(points):
            return np.zeros(0, bool)
        size = self._carrier.size
        reach = np.linalg.norm(size) + np.linalg.norm(np.ptp(points, axis=0))
        boxes = self._swept[np.linalg.norm(self._swept.position - points[0], axis=-1) < reach]
        local = boxes[:, None].inverse().apply(points)
        return (np.abs(local) < size / 2 + _SWEPT_MARGIN).all(-1).any(0)

    def _is_past_an_edge(self, wheel: Float[np.ndarray, "3"]) -> bool:
        box = self._swept[np.linalg.norm(self._swept.position - wheel, axis=-1).argmin()]
        (x, y, _), size = box.inverse().apply(wheel), self._carrier.size
        if abs(x) > size[0]:  # past the recording's end, nothing says where the road goes
            return False
        points = box.inverse().apply(self.around(wheel, abs(y) + _STRIP_LENGTH))
        across, heights = points[:, 1] * np.sign(y), points[:, 2] + size[2] / 2
        is_ground = (heights < ROUGH_ROAD + 0.1 * across) & (heights > -_DEEPEST)
        is_ground &= np.abs(points[:, 0] - x) < _STRIP_LENGTH / 2
        across, heights = across[is_ground], heights[is_ground]
        pieces = (points[is_ground, 0] - x) // _STRIP_WIDTH

        def level(start: float) -> float:
            """Each piece of the strip has one say, or a pole's many Gaussians would be a kerb."""
            inside = (across >= start) & (across < start + _STRIP_WIDTH)
            own = [heights[inside & (pieces == piece)].mean() for piece in {*pieces[inside]}]
            return float(np.median(own)) if len(own) >= _STRIP_PIECES else np.nan

        edges = np.arange(size[1] / 2 + _SWEPT_MARGIN, abs(y), _STRIP_WIDTH / 4)
        return any(abs(level(edge) - level(edge - _STRIP_WIDTH)) > _KERB for edge in edges)
