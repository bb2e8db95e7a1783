"""Rigid transforms, and a frame's motion about one moment."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from flax import struct
from jaxtyping import Float
from scipy.spatial.transform import Rotation

from simuli_jax.geometry import rotations
from simuli_jax.geometry.arrays import AnyArray, namespace, normalised


class Pose(struct.PyTreeNode):
    """A rigid transform. Name it for both frames: `a_from_c = a_from_b @ b_from_c`."""

    wxyz: Float[AnyArray, "*batch 4"]
    position: Float[AnyArray, "*batch 3"]

    @classmethod
    def identity(cls) -> Pose:
        return cls(np.array([1.0, 0, 0, 0]), np.zeros(3))

    @classmethod
    def upright(cls, position: Float[AnyArray, "*batch 3"], yaw: AnyArray = 0.0) -> Pose:
        """Level, and turned to the left by `yaw`."""
        xp = namespace(position, yaw)
        position = xp.asarray(position) * 1.0
        half = yaw / 2 + 0 * position[..., 0]
        return cls(xp.stack([xp.cos(half), 0 * half, 0 * half, xp.sin(half)], axis=-1), position)

    @classmethod
    def from_matrix(cls, matrix: Float[np.ndarray, "*batch 3+ 4"]) -> Pose:
        matrix = np.asarray(matrix, float)
        xyzw = Rotation.from_matrix(matrix[..., :3, :3]).as_quat()
        return cls(np.roll(xyzw, 1, axis=-1), matrix[..., :3, 3])

    @classmethod
    def from_offset(cls, offset: Float[AnyArray, "*batch 6"]) -> Pose:
        """From a rotation vector followed by a translation."""
        return cls(rotations.from_rotation_vector(offset[..., :3]), offset[..., 3:])

    @classmethod
    def stack(cls, poses: Sequence[Pose]) -> Pose:
        return cls(np.stack([p.wxyz for p in poses]), np.stack([p.position for p in poses]))

    @classmethod
    def from_roll_pitch_yaw(
        cls, position: Float[np.ndarray, "*batch 3"], angles: Float[np.ndarray, "*batch 3"]
    ) -> Pose:
        """As in ROS: turns about the fixed x, y and z axes, in that order."""
        return cls(np.roll(Rotation.from_euler("xyz", angles).as_quat(), 1, axis=-1), position)

    def roll_pitch_yaw(self) -> Float[np.ndarray, "*batch 3"]:
        return Rotation.from_quat(np.roll(self.wxyz, -1, axis=-1)).as_euler("xyz")

    def apply(self, points: Float[AnyArray, "*batch 3"]) -> Float[AnyArray, "*batch 3"]:
        return self.rotate(points) + self.position

    def rotate(self, vectors: Float[AnyArray, "*batch 3"]) -> Float[AnyArray, "*batch 3"]:
        if self.wxyz.ndim == 1 and namespace(self.wxyz, vectors) is np:
            return vectors @ rotations.as_matrix(self.wxyz).T  # many times faster for a cloud
        return rotations.rotate(self.wxyz, vectors)

    def inverse(self) -> Pose:
        wxyz = rotations.conjugate(self.wxyz)
        return Pose(wxyz, -rotations.rotate(wxyz, self.position))

    def median(self) -> Pose:
        """Of a row of poses that are all much the same."""
        wxyz = self.wxyz * np.sign(self.wxyz @ self.wxyz[0])[:, None]
        return Pose(normalised(np.median(wxyz, axis=0)), np.median(self.position, axis=0))

    def __matmul__(self, other: Pose) -> Pose:
        return Pose(rotations.multiply(self.wxyz, other.wxyz), self.apply(other.position))

    def __getitem__(self, index: Any) -> Pose:
        return Pose(self.wxyz[index], self.position[index])


class Motion(struct.PyTreeNode):
    """Where a frame is at one moment, and its rates then, both along the world's axes."""

    world_from_local: Pose
    velocity: Float[AnyArray, "*batch 3"]
    angular_velocity: Float[AnyArray, "*batch 3"]

    @classmethod
    def at_rest(cls, world_from_local: Pose) -> Motion:
        zero = world_from_local.position * 0
        return cls(world_from_local, zero, zero)

    @classmethod
    def between(cls, before: Pose, now: Pose, after: Pose, duration: AnyArray) -> Motion:
        """At `now`, with the mean rates from `before` to `after`."""
        turned = rotations.multiply(after.wxyz, rotations.conjugate(before.wxyz))
        return cls(
            now,
            (after.position - before.position) / duration,
            rotations.as_rotation_vector(turned) / duration,
        )

    @classmethod
    def since(cls, before: Pose, now: Pose, duration: AnyArray) -> Motion:
        """For poses that come one at a time: at `now`, with the mean rates since `before`."""
        return cls.between(before, now, now, duration)

    def carrying(self, local_from_part: Pose) -> Motion:
        """The motion of a part that is fixed to this frame, such as a sensor to a vehicle."""
        arm = self.world_from_local.rotate(local_from_part.position)
        swing = namespace(arm, self.angular_velocity).cross(self.angular_velocity, arm)
        return Motion(
            self.world_from_local @ local_from_part, self.velocity + swing, self.angular_velocity
        )

    def to_world(
        self, points: Float[AnyArray, "*batch 3"], delays: Float[AnyArray, "*batch"]
    ) -> Float[AnyArray, "*batch 3"]:
        """Points given in this frame as it is `delays` seconds later. The renderer's own model."""
        delays, pose = delays[..., None], self.world_from_local
        arms = rotations.spun(pose.rotate(points), self.angular_velocity, delays)
        return pose.position + self.velocity * delays + arms

    def to_local(
        self, points: Float[AnyArray, "*batch 3"], delays: Float[AnyArray, "*batch"]
    ) -> Float[AnyArray, "*batch 3"]:
        delays, pose = delays[..., None], self.world_from_local
        arms = points - pose.position - self.velocity * delays
        return pose.inverse().rotate(rotations.spun(arms, self.angular_velocity, -delays))
