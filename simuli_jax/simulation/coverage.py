"""How well the recording covered what each pixel and ray shows, from that direction."""

import functools
from collections.abc import Sequence

import jax
import numpy as np
from jaxtyping import Bool, Float
from scipy import ndimage
from scipy.spatial import KDTree

from simuli_jax.geometry.arrays import normalised
from simuli_jax.geometry.poses import Pose
from simuli_jax.logs.log import Frame
from simuli_jax.sensors.cameras import Camera
from simuli_jax.simulation.readings import Boxes, CameraFrame, LidarFrame, Snapshot
from simuli_jax.simulation.replay import replay
from simuli_jax.simulation.simulator import Simulator, reduced

# The score falls to 1/e when a surface is seen from this many radians beside any recorded view.
_ANGLE = np.radians(25)
# Each recorded sensor's frames that are asked: the nearest to the viewer, and some farther off.
_RANKS = (0, 1, 2, 4, 7, 12, 20)
_KEPT = 128  # recorded frames
# A point was seen if a recorded ray ended within this many metres, plus a share of its range.
_SAME, _SAME_SHARE = 0.2, 0.03
_PIXELS = 140_000  # the most that are scored in an image, or kept of a recorded one
_SKY = 1e4  # metres


class Coverage:
    """Give it the simulator as it was loaded. The frames may be of any edit or rig of that one.

    A score of 1 says that a training frame saw the same surface from the same direction and from
    as near. 0 says that none saw it, so that what is shown is a guess.
    """

    def __init__(self, recorded: Simulator, pixels: int = _PIXELS) -> None:
        """With fewer `pixels` of each recorded image it is quicker and coarser."""
        self._recorded = reduced(recorded, pixels, antialias=False)
        self._view = functools.lru_cache(_KEPT)(self._rendered)

    def of(self, frames: Snapshot) -> dict[str, Float[np.ndarray, "rows columns"]]:
        """By sensor, from 0 to 1. A LiDAR's ray that did not return has 0."""
        readings: dict[str, CameraFrame | LidarFrame] = {**frames.cameras, **frames.lidars}
        return {name: self.of_frame(frame, frames.boxes) for name, frame in readings.items()}

    def of_frame(
        self, frame: CameraFrame | LidarFrame, boxes: Boxes
    ) -> Float[np.ndarray, "rows columns"]:
        (frame, boxes), shape = jax.device_get((frame, boxes)), frame.ranges.shape
        step = int(np.ceil(np.sqrt(frame.ranges.size / _PIXELS)))
        if isinstance(frame, LidarFrame) or step == 1:
            return self._scores(frame, boxes)
        y, x = (np.arange(step // 2, side + step // 2, step).clip(max=side - 1) for side in shape)
        sparse = jax.tree.map(lambda a: a[np.ix_(y, x)] if a.ndim > 1 else a, frame)
        return self._scores(sparse, boxes).repeat(step, 0).repeat(step, 1)[: shape[0], : shape[1]]

    def _scores(
        self, frame: CameraFrame | LidarFrame, boxes: Boxes
    ) -> Float[np.ndarray, "rows columns"]:
        drive = self._recorded.drive
        is_camera, rays, ranges = isinstance(frame, CameraFrame), frame.rays.flat(), frame.ranges
        ends = rays.origins + rays.directions * np.where(ranges > 0, ranges, _SKY).reshape(-1, 1)
        eye, ids = frame.motion.world_from_local.position, frame.actor_ids.ravel()
        points, scores = frame.motion.to_world(ends, rays.times), np.zeros(len(ids))
        # An actor that was added has no recording here.
        open_ = (ids <= len(self._recorded.actors)) & (is_camera | (ranges.ravel() > 0))
        for other in self._witnesses([*(drive.cameras if is_camera else drive.lidars)], eye):
            rows = np.flatnonzero(open_ & (scores < 0.98))
            there, origins, present = self._as_recorded(points[rows], eye, ids[rows], boxes, other)
            seen = present & self._saw(other, there)
            own, theirs = there - origins, there - other.motion.world_from_local.position
            angles = np.arccos((normalised(own) * normalised(theirs)).sum(-1).clip(-1, 1))
            nearness = np.linalg.norm(own, axis=-1) / np.linalg.norm(theirs, axis=-1).clip(1e-6)
            found = seen * np.exp(-((angles / _ANGLE) ** 2)) * np.minimum(nearness, 1)
            scores[rows] = np.maximum(scores[rows], found)
        return scores.reshape(ranges.shape).astype(np.float32)

    def _witnesses(self, sensors: Sequence[str], eye: Float[np.ndarray, "3"]) -> list[Frame]:
        def distance(frame: Frame) -> float:
            return float(np.linalg.norm(frame.motion.world_from_local.position - eye))

        streams = [sorted(self._recorded.drive.select([s], "train"), key=distance) for s in sensors]
        return [own[rank] for rank in _RANKS for own in streams if rank < len(own)]

    def _as_recorded(
        self, points: np.ndarray, eye: np.ndarray, ids: np.ndarray, boxes: Boxes, other: Frame
    ) -> tuple[Float[np.ndarray, "n 3"], Float[np.ndarray, "n 3"], Bool[np.ndarray, " n"]]:
        """Each point, and the viewer, carried with its actor to where that was in `other`."""
        then = jax.device_get(self._recorded.boxes(other.time))
        points, origins, on = points.copy(), eye + 0 * points, np.flatnonzero(ids)
        moves: Pose = then.world_from_box[ids[on] - 1] @ boxes.world_from_box[ids[on] - 1].inverse()
        points[on], origins[on] = moves.apply(points[on]), moves.apply(origins[on])
        return points, origins, np.r_[True, then.present][ids]

    def _rendered(self, frame: Frame) -> KDTree | Float[np.ndarray, "2 height width"]:
        """A sweep's returns; or an image's least and greatest range around each pixel."""
        reading = replay(self._recorded, frame)[0]
        if isinstance(reading, LidarFrame):
            return KDTree(reading.world_points[reading.returned], balanced_tree=False)
        ranges = np.where(reading.ranges > 0, reading.ranges, _SKY)
        return np.stack([ndimage.minimum_filter(ranges, 3), ndimage.maximum_filter(ranges, 3)])

    def _saw(self, frame: Frame, points: Float[np.ndarray, "n 3"]) -> Bool[np.ndarray, " n"]:
        view, pose = self._view(frame), frame.motion.world_from_local
        ranges = np.linalg.norm(points - pose.position, axis=-1)
        slack = _SAME + _SAME_SHARE * ranges
        if isinstance(view, KDTree):
            return view.query(points, distance_upper_bound=slack.max(initial=0))[0] < slack
        camera = self._recorded.rig.sensors[frame.sensor]
        assert isinstance(camera, Camera)
        pixels, seen = camera.project_from(pose, points)
        least, most = view[:, *pixels[seen].round().astype(int).T[::-1]]
        seen[seen] = ((ranges + slack)[seen] > least) & ((ranges - slack)[seen] < most)
        return seen
