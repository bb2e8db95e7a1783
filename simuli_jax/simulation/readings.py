"""What simulated sensors give. An actor's id is 1 + its place in `Simulator.actors`; 0 is none."""

from typing import Any

import jax
import numpy as np
from flax import struct
from jaxtyping import Bool, Float, Int, UInt8

from simuli_jax.errors import SimuliError
from simuli_jax.geometry.arrays import AnyArray
from simuli_jax.geometry.poses import Motion, Pose
from simuli_jax.logs.log import Sweep
from simuli_jax.rendering.photos import Photo, as_bytes
from simuli_jax.sensors.rays import Rays


class CameraFrame(struct.PyTreeNode):
    """An array that was left out of `Simulator.render`'s `outputs` is None."""

    colours: Float[AnyArray, "height width 3"]  # 0 to 1
    ranges: Float[AnyArray, "height width"]  # along each ray; zero for the sky
    actor_ids: Int[AnyArray, "height width"]
    rays: Rays
    motion: Motion  # of the camera
    _pixels: UInt8[AnyArray, "height width 3"] | None = None  # if it has no colours

    @property
    def depths(self) -> Float[AnyArray, "height width"]:
        """Along the optical axis."""
        return self.ranges * self.rays.directions[..., 2]

    @property
    def pixels(self) -> UInt8[np.ndarray, "height width 3"]:
        if self.colours is not None:
            ready = vars(self).get("_ready")
            return np.array(as_bytes(self.colours) if ready is None else ready)
        if self._pixels is None:
            raise SimuliError("this frame's `outputs` named neither pixels nor colours")
        return np.array(self._pixels)


def camera_frame(photo: Photo, rays: Rays, motion: Motion) -> CameraFrame:
    arrays: tuple[Any, Any, Any] = photo.colours, photo.ranges, photo.actor_ids
    if photo.colours is None:
        return CameraFrame(*arrays, rays, motion, photo.pixels)
    frame = CameraFrame(*arrays, rays, motion)
    vars(frame)["_ready"] = photo.pixels  # no field, so a copy with other colours has none
    return frame


class LidarFrame(struct.PyTreeNode):
    """Arrays keep the sensor's grid; index them with `returned` for a cloud."""

    ranges: Float[AnyArray, "beams columns"]  # zero where nothing returned
    intensities: Float[AnyArray, "beams columns"]  # 0 to 1
    actor_ids: Int[AnyArray, "beams columns"]
    rays: Rays
    motion: Motion  # of the LiDAR
    _ring_numbers: tuple[int, ...] = struct.field(pytree_node=False, default=())
    _in_air: Bool[AnyArray, "beams columns"] | None = None

    @property
    def in_air(self) -> Bool[AnyArray, "beams columns"]:
        """The returns that came from fog or rain."""
        return self.returned & (False if self._in_air is None else self._in_air)

    @property
    def returned(self) -> Bool[AnyArray, "beams columns"]:
        return self.ranges > 0

    @property
    def rings(self) -> Int[np.ndarray, "beams columns"]:
        """A recorded LiDAR's are numbered as in its log."""
        numbers = np.array(self._ring_numbers or range(self.ranges.shape[-2]))
        return numbers[:, None] + np.zeros(self.ranges.shape, int)

    @property
    def times(self) -> Float[AnyArray, "beams columns"]:
        """After the frame's time, which is the middle of the sweep."""
        return self.rays.times

    @property
    def points(self) -> Float[AnyArray, "beams columns 3"]:
        """As a driver gives them: in the sensor's frame at each point's own time."""
        along = _compiled_along if isinstance(self.ranges, jax.Array) else _along
        return along(self.rays.origins, self.rays.directions, self.ranges)

    @property
    def world_points(self) -> Float[AnyArray, "beams columns 3"]:
        motion = self.motion
        if self.ranges.ndim > 2:
            motion = jax.tree.map(lambda rows: rows[..., None, None, :], motion)
        return motion.to_world(self.points, self.times)


def _along(origins: AnyArray, directions: AnyArray, ranges: AnyArray) -> AnyArray:
    return origins + directions * ranges[..., None]


_compiled_along = jax.jit(_along)


def as_sweep(frame: LidarFrame) -> Sweep:
    ranges, intensities = np.asarray(frame.ranges), np.asarray(frame.intensities)
    return Sweep(frame.rays, ranges, intensities, np.ones(ranges.shape, bool))


class Boxes(struct.PyTreeNode):
    """One for each of `Simulator.actors`."""

    world_from_box: Pose
    sizes: Float[AnyArray, "actors 3"]  # length, width, height
    velocities: Float[AnyArray, "actors 3"]
    present: Bool[AnyArray, " actors"]


class Snapshot(struct.PyTreeNode):
    cameras: dict[str, CameraFrame]
    lidars: dict[str, LidarFrame]
    boxes: Boxes
