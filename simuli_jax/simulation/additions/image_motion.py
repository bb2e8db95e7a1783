"""How fast each pixel's content moves over the image, for any lens."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from simuli_jax.geometry.arrays import dot
from simuli_jax.rendering.types import View
from simuli_jax.scene.bodies import Bodies
from simuli_jax.simulation.additions.arrays import Arrays, rays_of
from simuli_jax.simulation.sensing import Job

_SKY = 1e4  # metres
_ROOM = 64  # the table of bodies is padded to a multiple, so that few counts compile a program


def pixel_speeds(
    bodies: Bodies, job: Job, time: Array, arrays: Arrays
) -> Float[Array, "height width 2"]:
    """Right and down, in pixels a second. An actor's limbs move with its box."""
    return _speeds(_fields(bodies, job, time), job, arrays)


@jax.jit
def _fields(bodies: Bodies, job: Job, time: Array) -> Float[Array, "room 2 3"]:
    """For each body, v and w such that its point p moves at v + w × p in the camera's frame."""
    view = View.of(bodies.motions(time), job.motion)
    at_origin = view.velocities - jnp.cross(view.angular_velocities, view.positions)
    table = jnp.stack([at_origin, view.angular_velocities - view.spin], 1)
    return jnp.pad(table, [(0, -len(table) % _ROOM), (0, 0), (0, 0)])


@jax.jit
def _speeds(fields: Array, job: Job, arrays: Arrays) -> Array:
    _, ranges, ids = arrays
    ways = rays_of(job, ranges.shape).directions
    turning = fields[ids, 0] / jnp.where(ranges > 0, ranges, _SKY)[..., None]
    turning += jnp.cross(fields[ids, 1], ways)
    # The least-squares steps along the grid of rays that give this turn.
    down, right = jnp.gradient(ways, axis=(0, 1))
    xx, xy, yy = dot(right, right), dot(right, down), dot(down, down)
    x, y = dot(right, turning), dot(down, turning)
    speeds = jnp.stack([yy * x - xy * y, xx * y - xy * x], -1)
    speeds /= jnp.maximum(xx * yy - xy**2, 1e-24)[..., None]
    return jax.lax.stop_gradient(job.bonnet.over(speeds) if job.bonnet else speeds)
