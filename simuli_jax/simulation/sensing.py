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
from simuli_jax.rendering.frames import FrameRequest, render_sweep
from simuli_jax.rendering.photos import Photo, as_bytes, draw
from simuli_jax.scene.scene import Scene
from simuli_jax.sensors.bonnet import Bonnet
from simuli_jax.sensors.rays import Rays, Scan

# What a caller may ask for. A frame's pixels can be made from its colours, so those are enough.
OUTPUTS = frozenset({"colours", "pixels", "ranges", "intensities", "actor_ids"})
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
    outputs: frozenset[str] = struct.field(pytree_node=False, default=OUTPUTS)

    @property
    def vehicle(self) -> Float[Array, "3"]:
        return _vehicle(self.motion, self.mount)

    def at(self, time: Float[Array, ""]) -> FrameRequest:
        return FrameRequest(self.scan, self.motion, time, self.recorded)


@jax.jit
def sensed(scene: Scene, jobs: Sequence[Job], time: Float[Array, ""]) -> list[Any]:
    """A camera's `Photo`; a LiDAR's ranges, intensities and actor ids."""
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


@jax.jit  # so that like cameras are traced once
def _camera(scene: Scene, job: Job, time: Array) -> Photo:
    if job.lit is None and not scene.joins:
        photo = draw(scene, job.at(time), job.outputs)
    else:
        outputs = job.outputs - {"pixels"} if "colours" in job.outputs else job.outputs
        photo = _blended(scene, job, time, outputs - {"pixels"} | {"colours"})
        photo = (photo if job.lit is None else _pooled(photo, job.lit, job.parts)).only(outputs)
    if not (bonnet := job.bonnet):
        return photo
    colours = bonnet.colours_at(time)
    own: dict[str, Any] = {"colours": colours, "pixels": as_bytes(colours)}
    images = {name: image for name, image in vars(photo).items() if image is not None}
    return Photo(**{name: bonnet.over(image, own.get(name, 0)) for name, image in images.items()})


def _pooled(photo: Photo, lit: AnyArray, parts: int) -> Photo:
    """Colours are means. A range and an id are those of a pixel's middle, and never a blend."""
    rows, columns = lit.shape

    def part(image: Array, y: int, x: int) -> Array:
        return image[y : rows * parts : parts, x : columns * parts : parts]

    def mean(colours: Array) -> Array:
        total = sum(part(colours, y, x) for y in range(parts) for x in range(parts))
        return total / parts**2 * lit[..., None]

    def middle(ranges: Array) -> Array:
        # With an even number it is between two rays. On a plane, inverse ranges are linear.
        a, b = (part(ranges, k, k) for k in (parts // 2, (parts - 1) // 2))
        is_one_surface = jnp.abs(a - b) < _SAME_SURFACE * a
        return jnp.where(is_one_surface, 2 * a * b / jnp.maximum(a + b, 1e-6), a) * lit

    return Photo(
        colours=jax.tree.map(mean, photo.colours),
        ranges=jax.tree.map(middle, photo.ranges),
        actor_ids=jax.tree.map(lambda i: part(i, parts // 2, parts // 2) * lit, photo.actor_ids),
    )


def _blended(scene: Scene, job: Job, time: Array, outputs: frozenset[str]) -> Photo:
    """Between two stretches, a camera fades from one to the other."""
    request = job.at(time)
    if not scene.joins:
        return draw(scene, request, outputs)
    axis = job.motion.world_from_local.rotate(jnp.array([0.0, 0.0, 1.0]))
    blend = scene.joins.blend_at(job.vehicle, time, axis)
    nearer = jnp.round(blend)
    photo = draw(scene.stretch(nearer.astype(jnp.int32)), request, outputs)
    colours: Any = photo.colours

    def faded() -> Array:
        other = scene.stretch((nearer + jnp.sign(blend - nearer)).astype(jnp.int32))
        theirs = draw(other, request, ["colours"]).colours
        return colours + jnp.abs(blend - nearer) * (theirs - colours)

    return photo.replace(colours=jax.lax.cond(blend == nearer, lambda: colours, faded))


def _lidar(whole: Scene, job: Job, time: Array) -> tuple[Array, Array | None, Array | None]:
    """Ranges cannot be faded, so a sweep comes from one stretch."""
    scene, rays = whole.at(job.vehicle, time), job.scan.rays
    response = None if job.response is None else scene.responses[job.response]
    sweep = render_sweep(scene, job.at(time), response, job.is_aimed, pick_bodies=True)
    returned = sweep.returned
    if len(returned) == 1:
        returned &= Rays(rays.origins[None], rays.directions[None], rays.times[None]).distinct
    ranges, intensities = returned * sweep.ranges, returned * jnp.clip(sweep.intensities, 0, 1)
    ids = jnp.where(ranges > 0, sweep.tags, 0).astype(jnp.int32)
    return (
        ranges,
        intensities if "intensities" in job.outputs else None,
        ids if "actor_ids" in job.outputs else None,
    )
