"""Poses over time."""

import jax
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
        xp = namespace(self.times, time, *jax.tree.leaves(self.world_from_local))
        time, last = xp.asarray(time), len(self.times) - 1
        if last == 0:
            return self.world_from_local[xp.zeros(time.shape, int)]
        knot = xp.clip(xp.searchsorted(self.times, time, side="right") - 1, 0, last - 1)
        times, poses = xp.asarray(self.times), jax.tree.map(xp.asarray, self.world_from_local)
        start, delay = poses[knot], (time - times[knot])[..., None]
        step = Motion.since(start, poses[knot + 1], (times[knot + 1] - times[knot])[..., None])
        turned = rotations.from_rotation_vector(step.angular_velocity * delay)
        return Pose(rotations.multiply(turned, start.wxyz), start.position + step.velocity * delay)

    def shifted(self, delay: float, offset: Float[AnyArray, "3"]) -> Trajectory:
        """The same, that much later and moved along the world's axes."""
        poses = self.world_from_local
        return Trajectory(self.times + delay, poses.replace(position=poses.position + offset))

    def motion(self, time: Float[AnyArray, "*batch"], duration: float = 0.1) -> Motion:
        """With the mean rates over `duration` about `time`."""
        before, after = self.at(time - duration / 2), self.at(time + duration / 2)
        return Motion.between(before, self.at(time), after, duration)
