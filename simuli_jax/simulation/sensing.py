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
from jaxtyping import Array, Bool, Float, Int

from simuli_jax.geometry.arrays import AnyArray
from simuli_jax.geometry.poses import Motion, Pose
from simuli_jax.rendering.frames import FrameRequest, render_image, render_sweep
from simuli_jax.scene.scene import Scene
from simuli_jax.sensors.bonnet import Bonnet
from simuli_jax.sensors.rays import Rays, Scan

_SAME_SURFACE = 0.1  # the share by which two ranges in one pixel may differ


class Job(struct.PyTreeNode):
    """One sensor's part."""

    scan: Scan
    motion: Motion  # of the sensor
    mount: Pose
    recorded: Int[AnyArray, ""] | None  # as `FrameRequest.sensor`
    lit: Bool[AnyArray, "height width"] | None = None  # if the scan has several rays a pixel
    bonnet: Bonnet | None = None
    parts: int = struct.field(pytree_node=False, default=1)  # the rays along a pixel's side
    is_lidar: bool = struct.field(pytree_node=False, default=False)
    response: int | None = struct.field(pytree_node=False, default=None)  # among the scene's
    is_aimed: bool = struct.field(pytree_node=False, default=False)  # as `render_sweep` takes it

    @property
    def vehicle(self) -> Float[Array, "3"]:
        return _vehicle(self.motion, self.mount)

    def at(self, time: Float[Array, ""]) -> FrameRequest:
        return FrameRequest(self.scan, self.motion, time, self.recorded)


@jax.jit
def sensed(
    scene: Scene, jobs: Sequence[Job], time: Float[Array, ""]
) -> list[tuple[Array, Array, Array]]:
    """A camera's colours, ranges and actor ids; a LiDAR's ranges, intensities and actor ids."""
    return [(_lidar if job.is_lidar else _camera)(scene, job, time) for job in jobs]


@jax.jit
def corrected(
    scene: Scene, sensor: Int[Array, ""], motion: Motion, mount: Pose, time: Float[Array, ""]
) -> tuple[Motion, Array]:
    """A recorded sensor's true motion, and how late its clock is."""
    true, later = scene.at(_vehicle(motion, mount), time).calibration.corrected(
        sensor, motion, time
    )
    return true, later - time


def _vehicle(motion: Motion, mount: Pose) -> Float[Array, "3"]:
    return (motion.world_from_local @ mount.inverse()).position


def single(tree: Any) -> Any:
    """One type for every call, so that none compiles again."""
    return jax.tree.map(
        lambda a: (jnp if isinstance(a, jax.Array) else np).asarray(a, np.float32), tree
    )


def _actor_ids(picked: Array, ranges: Array) -> Int[Array, "rows columns"]:
    return jnp.where(ranges > 0, picked, 0).astype(jnp.int32)


@jax.jit  # so that like cameras are traced once
def _camera(scene: Scene, job: Job, time: Array) -> tuple[Array, Array, Array]:
    image = _blended(scene, job, time)
    colours, ranges, ids = image if job.lit is None else _pooled(*image, job.lit, job.parts)
    if own := job.bonnet:
        return own.over(colours, own.colours_at(time)), own.over(ranges), own.over(ids)
    return colours, ranges, ids


def _pooled(
    colours: Array, ranges: Array, ids: Array, lit: AnyArray, parts: int
) -> tuple[Array, Array, Array]:
    """Colours are means. A range and an id are those of a pixel's middle, and never a blend."""
    rows, columns = lit.shape

    def part(image: Array, y: int, x: int) -> Array:
        return image[y : rows * parts : parts, x : columns * parts : parts]

    mean = sum(part(colours, y, x) for y in range(parts) for x in range(parts)) / parts**2
    # With an even number, the middle is between two rays. On a plane, inverse ranges are linear.
    a, b = (part(ranges, k, k) for k in (parts // 2, (parts - 1) // 2))
    is_one_surface = jnp.abs(a - b) < _SAME_SURFACE * a
    middle = jnp.where(is_one_surface, 2 * a * b / jnp.maximum(a + b, 1e-6), a)
    return mean * lit[..., None], middle * lit, part(ids, parts // 2, parts // 2) * lit


def _blended(scene: Scene, job: Job, time: Array) -> tuple[Array, Array, Array]:
    """Between two stretches, a camera fades from one to the other."""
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
