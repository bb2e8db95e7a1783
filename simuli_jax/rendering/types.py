"""What compositing takes and gives, shared by the kernels and the reference."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from flax import struct
from jaxtyping import Array, Float

from simuli_jax.geometry import rotations
from simuli_jax.geometry.arrays import AnyArray
from simuli_jax.geometry.poses import Motion

# The fixed cut-offs. xla_ffi/core/frame.h holds the same.
MAX_ALPHA = 0.99
MAX_DISTANCE_SQUARED = 9.0
NEAR = 0.2
MAX_LOG_SCALE = 12.0
# In deviations: how far off a photo may have a ray's distance from a Gaussian. core/conics.h too.
FIT_TOLERANCE = 0.01
# An actor's mask, in metres: how far along a ray its surface may lie outside its box, and the
# height that is still road. xla_ffi/core/masks.h holds the same.
ALONG_RAY, ON_ROAD = 0.5, 0.1


class View(struct.PyTreeNode):
    """The rigid bodies as a sensor sees them, at the time that sorting and harmonics use.

    A body whose position is not finite is not drawn.
    """

    rotations: Float[Array, "bodies 3 3"]  # sensor_from_body
    positions: Float[Array, "bodies 3"]
    velocities: Float[Array, "bodies 3"]  # less the sensor's own
    angular_velocities: Float[Array, "bodies 3"]
    spin: Float[Array, "3"]  # the sensor's angular velocity, which turns its rays

    @classmethod
    def of(cls, bodies: Motion, sensor: Motion) -> View:
        bodies, sensor = jax.tree.map(jnp.asarray, (bodies, sensor))
        origin, pose = sensor.world_from_local, bodies.world_from_local
        back = rotations.conjugate(origin.wxyz)
        return cls(
            rotations.as_matrix(rotations.multiply(back, pose.wxyz)),
            rotations.rotate(back, pose.position - origin.position),
            rotations.rotate(back, bodies.velocity - sensor.velocity),
            rotations.rotate(back, bodies.angular_velocity),
            rotations.rotate(back, sensor.angular_velocity),
        )

    def rows(self) -> Float[Array, "bodies 18"]:
        """As the kernels read a body."""
        rates = (self.velocities, self.angular_velocities)
        return jnp.concatenate([self.rotations.reshape(-1, 9), self.positions, *rates], axis=1)


class Finish(NamedTuple):
    """What makes a camera's finished frame of its sums."""

    sky: Float[AnyArray, "size size 3"]
    sky_motion: Float[AnyArray, "12"]  # as `add_sky` takes it
    cells: Float[AnyArray, "rows columns levels 4 3"] | None  # of its exposure, unless it is ideal
    sizes: Float[AnyArray, "bodies 3"]  # of the actors' boxes


class Sums(struct.PyTreeNode):
    """Per ray, sums over Gaussians weighted by alpha times transmittance; and the median range."""

    features: Float[Array, "rays 3"]
    tags: Float[Array, " rays"]
    ranges: Float[Array, " rays"]  # not divided by the opacity
    opacities: Float[Array, " rays"]
    median_ranges: Float[Array, " rays"]  # where transmittance falls to a half; else zero
