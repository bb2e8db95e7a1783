"""Poses over time."""

from flax import struct
from jaxtyping import Float

from simuli_jax.geometry import rotations
from simuli_jax.geometry.arrays import AnyArray, namespace
from simuli_jax.geometry.poses import Motion, Pose


class Trajectory(struct.PyTreeNode):
    """Poses at rising times: at a steady rate between them, and carried on past either end."""

    times: Float[AnyArray, " knots"]
    world_from_local: Pose

    def at(self, time: Float[AnyArray, "*batch"]) -> Pose:
        xp = namespace(self.times, time)
        time, last = xp.asarray(time), len(self.times) - 1
        if last == 0:
            return self.world_from_local[xp.zeros(time.shape, int)]
        poses = self.world_from_local
        steps = Motion.between(poses[:-1], poses[:-1], poses[1:], xp.diff(self.times)[:, None])
        knot = xp.clip(xp.searchsorted(self.times, time, side="right") - 1, 0, last - 1)
        delay, start = (time - self.times[knot])[..., None], poses[knot]
        turned = rotations.from_rotation_vector(steps.angular_velocity[knot] * delay)
        return Pose(
            rotations.multiply(turned, start.wxyz), start.position + steps.velocity[knot] * delay
        )

    def motion(self, time: Float[AnyArray, "*batch"], duration: float = 0.1) -> Motion:
        """With the mean rates over `duration` about `time`."""
        before, after = self.at(time - duration / 2), self.at(time + duration / 2)
        return Motion.between(before, self.at(time), after, duration)
