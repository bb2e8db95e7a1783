"""The frames of all the sensors that fire at one time, as one compiled program.

They then share what does not depend on the view, such as bending the actors. And while one sensor's
small serial steps run, another's kernels keep the other cores busy.
"""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from flax import struct
from jaxtyping import Array, Float, Int

from simuli_jax.geometry.arrays import AnyArray
from simuli_jax.geometry.poses import Motion, Pose
from simuli_jax.rendering.frames import FrameRequest, render_image, render_sweep
from simuli_jax.scene.scene import Scene
from simuli_jax.sensors.rays import Rays, Scan


class Job(struct.PyTreeNode):
    """One sensor's part."""

    scan: Scan
    motion: Motion  # of the sensor
    mount: Pose
    recorded: Int[AnyArray, ""] | None  # as `FrameRequest.sensor`
    is_lidar: bool = struct.field(pytree_node=False)
    response: int | None = struct.field(pytree_node=False)  # a recorded LiDAR's, among the scene's
    is_aimed: bool = struct.field(pytree_node=False)  # as `render_sweep` takes it

    @property
    def vehicle(self) -> Float[Array, "3"]:
        return (self.motion.world_from_local @ self.mount.inverse()).position

    def at(self, time: Float[Array, ""]) -> FrameRequest:
        return FrameRequest(self.scan, self.motion, time, self.recorded)


@jax.jit
def sensed(
    scene: Scene, jobs: Sequence[Job], time: Float[Array, ""]
) -> list[tuple[Array, Array, Array]]:
    """A camera's colours, ranges and actor ids; a LiDAR's ranges, intensities and actor ids."""
    return [(_lidar if job.is_lidar else _camera)(scene, job, time) for job in jobs]


@jax.jit
def corrected(scene: Scene, job: Job, time: Float[Array, ""]) -> tuple[Motion, Array]:
    """A recorded sensor's true motion, and how late its clock is."""
    assert job.recorded is not None
    calibration = scene.at(job.vehicle, time).calibration
    true, later = calibration.corrected(job.recorded, job.motion, time)
    return true, later - time


def single(tree: Any) -> Any:
    """One type for every call, so that none compiles again."""
    return jax.tree.map(
        lambda a: (jnp if isinstance(a, jax.Array) else np).asarray(a, np.float32), tree
    )


def _actor_ids(picked: Array, ranges: Array) -> Int[Array, "rows columns"]:
    return jnp.where(ranges > 0, picked, 0).astype(jnp.int32)


@jax.jit  # so that like cameras are traced once
def _camera(scene: Scene, job: Job, time: Array) -> tuple[Array, Array, Array]:
    request = job.at(time)
    if not scene.joins:
        return _image(scene, request)
    axis = job.motion.world_from_local.rotate(jnp.array([0.0, 0.0, 1.0]))
    blend = scene.joins.blend_at(job.vehicle, time, axis)
    nearer = jnp.round(blend)
    colours, ranges, ids = _image(scene.stretch(nearer.astype(jnp.int32)), request)

    def faded() -> Array:
        other = scene.stretch((nearer + jnp.sign(blend - nearer)).astype(jnp.int32))
        return colours + jnp.abs(blend - nearer) * (_image(other, request)[0] - colours)

    return jax.lax.cond(blend == nearer, lambda: colours, faded), ranges, ids


def _image(scene: Scene, request: FrameRequest) -> tuple[Array, Array, Array]:
    image = render_image(scene, request, pick_bodies=True)
    return jnp.clip(image.colours, 0, 1), image.ranges, _actor_ids(image.tags, image.ranges)


def _lidar(whole: Scene, job: Job, time: Array) -> tuple[Array, Array, Array]:
    """Ranges cannot be faded, so a sweep comes from one stretch."""
    scene, rays = whole.at(job.vehicle, time), job.scan.rays
    response = None if job.response is None else scene.responses[job.response]
    sweep = render_sweep(scene, job.at(time), response, job.is_aimed, pick_bodies=True)
    returned = sweep.returned
    if len(returned) == 1:
        returned &= Rays(rays.origins[None], rays.directions[None], rays.times[None]).distinct
    ranges, intensities = returned * sweep.ranges, returned * jnp.clip(sweep.intensities, 0, 1)
    return ranges, intensities, _actor_ids(sweep.tags, ranges)
