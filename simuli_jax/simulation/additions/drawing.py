"""Lays a cast over a sensor's frame of the scene.

Inserted actors are composited on their own, and then hide or are hidden by range. Among the scene's
Gaussians they would be drawn in the order of centres, and the large ones there would show through.
"""

import itertools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from simuli_jax.geometry import harmonics
from simuli_jax.geometry.arrays import dot, normalised
from simuli_jax.geometry.poses import Motion
from simuli_jax.rendering.composite import composite
from simuli_jax.rendering.frames import exposure_cells, view_of
from simuli_jax.rendering.operations import slice_grid
from simuli_jax.rendering.types import View
from simuli_jax.scene.bodies import Bodies
from simuli_jax.scene.gaussians import Gaussians
from simuli_jax.scene.scene import Scene
from simuli_jax.sensors.rays import Rays
from simuli_jax.simulation.additions import lighting
from simuli_jax.simulation.additions.arrays import Arrays, middles, part_of, rays_of
from simuli_jax.simulation.additions.cast import Limbs, Troupe
from simuli_jax.simulation.assets.asset import Surfels
from simuli_jax.simulation.recorded.daylight import Daylight
from simuli_jax.simulation.sensing import Job

_SKY = 1e4  # metres
_SOLID = 0.9  # the opacity from which nothing shows through the gaps between surfels
_SLACK = 0.1  # metres by which the scene must be nearer, to hide an actor
_ROAD = (
    0.15  # scene this low over an actor's floor is the road that it stands on, and hides nothing
)
_MOST_SHADED = 600_000  # pixels. A larger image's shadows are found for every second row and column
# Opaque surfels pile up where the blur widens them, so all of it would swell a far actor.
_BLUR_SHARE = 0.5


class _Moment(NamedTuple):
    scene: Scene  # one stretch, with the troupe's bodies
    view: View
    motion: Motion  # of the sensor, as corrected
    bodies: Motion
    limbs: Limbs

    @classmethod
    def of(cls, whole: Scene, bodies: Bodies, troupe: Troupe, job: Job, time: Array) -> "_Moment":
        scene = whole.at(job.vehicle, time).replace(bodies=bodies)
        limbs = Limbs.at(troupe.gaits, bodies, time)
        return cls(scene, *view_of(scene, job.at(time)), bodies.motions(time), limbs)

    def are_in_front(self, layer: Array, slots: Array, ranges: Array, points: Array) -> Array:
        floors = self.bodies.world_from_local.position[:, 2] - self.scene.bodies.sizes[:, 2] / 2
        is_road = (points[..., 2] < floors[slots] + _ROAD) & (layer < 1.2 * ranges)
        return (ranges == 0) | (layer < ranges + _SLACK) | is_road

    def to_eye(self, rows: Surfels, slots: Array) -> Float[Array, "rows 3"]:
        """Along each row's own body's axes."""
        eyes = self.bodies.world_from_local.inverse().apply(self.motion.world_from_local.position)
        return eyes[slots] - rows.means


def _gaussians(rows: Surfels, features: Float[Array, "rows 3"], slots: Array) -> Gaussians:
    shape = rows.means, rows.rotations, rows.log_scales, rows.opacity_logits
    return Gaussians(*shape, harmonics.from_features(features, 0), slots)


def _world_points(motion: Motion, rays: Rays, ranges: Array) -> Float[Array, "rows columns 3"]:
    """Without the turn during the frame, which is too small to move a shadow."""
    arms = motion.world_from_local.apply(rays.origins + rays.directions * ranges[..., None])
    return arms + motion.velocity * rays.times[..., None]


@jax.jit
def over_sweep(
    scene: Scene, bodies: Bodies, troupe: Troupe, job: Job, time: Array, arrays: Arrays
) -> Arrays:
    (ranges, intensities, ids), slots = arrays, troupe.slots
    now, rays = _Moment.of(scene, bodies, troupe, job, time), rays_of(job, arrays[0].shape)
    assert troupe.surfels is not None and slots is not None
    rows = now.limbs.posed(troupe.surfels, slots)
    facing = jnp.abs(dot(rows.normals, normalised(now.to_eye(rows, slots))))
    features = (rows.intensities * (0.3 + 0.7 * facing))[:, None] * jnp.ones(3)
    scan = job.scan.replace(blur=jnp.float32(0))
    sums = composite(_gaussians(rows, features, slots), now.view, scan, pick_bodies=True)
    sums = jax.tree.map(lambda a: a.reshape(*ranges.shape, *a.shape[1:]), sums)
    found, picked = sums.median_ranges, sums.tags.astype(jnp.int32)
    points = _world_points(now.motion, rays, ranges)
    is_hit = (found > 0) & rays.distinct & now.are_in_front(found, picked, ranges, points)
    if job.response is not None:  # a ray that hardly ever returns is blocked by the own vehicle
        is_hit &= (ranges > 0) | (now.scene.responses[job.response].return_logits > -4)
    return (
        jnp.where(is_hit, found, ranges),
        jnp.where(is_hit, sums.features[..., 0] / jnp.maximum(sums.opacities, 0.01), intensities),
        jnp.where(is_hit, troupe.bodies[picked], ids),
    )


@jax.jit
def over_image(
    scene: Scene,
    bodies: Bodies,
    troupe: Troupe,
    daylight: Daylight,
    job: Job,
    time: Array,
    arrays: Arrays,
) -> Arrays:
    (colours, ranges, ids), now = arrays, _Moment.of(scene, bodies, troupe, job, time)
    points = _world_points(
        now.motion, rays_of(job, ranges.shape), jnp.where(ranges > 0, ranges, _SKY)
    )
    sun, sky, sunlight = _shadows(now, troupe, daylight, points, ids, time)
    colours = lighting.darkened(colours, sun, sky, as_exposed(daylight, now.scene, job, time))
    if troupe.surfels is None:
        return colours, ranges, ids
    fine, *rest = _layer(now, troupe, daylight, sunlight, job)
    found, slots = (middles(own, job, ids.shape) for own in rest)
    places = itertools.product(range(job.parts), repeat=2)
    layer = jnp.stack([part_of(fine, job, ids.shape, y, x) for y, x in places]).mean(0)
    own = layer[..., :3] / jnp.maximum(layer[..., 3:], 1e-3)
    if job.recorded is not None:
        own = slice_grid(exposure_cells(now.scene, job.at(time)), own)
    cover = jnp.minimum(layer[..., 3] / _SOLID, 1) * now.are_in_front(found, slots, ranges, points)
    is_hit = (slots > 0) & (cover > 0)
    return (
        colours + cover[..., None] * (jnp.clip(own, 0, 1) - colours),
        jnp.where(is_hit, found, ranges),
        jnp.where(is_hit, troupe.bodies[slots], ids),
    )


def as_exposed(daylight: Daylight, stretch: Scene, job: Job, time: Array) -> Daylight:
    """With its colours as this camera shows them: the road's low in the image, the sky's high."""
    if job.recorded is None:
        return daylight
    cells = exposure_cells(stretch, job.at(time))
    image = jnp.stack([daylight.sky] * 11 + [daylight.sunlit] + [daylight.shaded] * 5)[:, None]
    sky, sunlit, shaded = jnp.clip(slice_grid(cells, image)[np.array([3, 11, 12]), 0], 0.02, 1)
    is_overcast = (daylight.shaded == daylight.sunlit).all()
    shaded = jnp.where(is_overcast, sunlit, jnp.minimum(shaded, sunlit))
    return daylight._replace(sky=sky, sunlit=sunlit, shaded=shaded)


def _shadows(
    now: _Moment, troupe: Troupe, daylight: Daylight, points: Array, ids: Array, time: Array
) -> tuple[Array, Array, Array]:
    """The shares of the sun and the sky that each pixel keeps; and of the sun, each actor."""
    poses, bodies = now.bodies.world_from_local, now.scene.bodies
    slots, own = jnp.arange(len(troupe.bodies))[:, None], troupe.outlines
    outlines = poses[:, None].apply(now.limbs.placed(own.points, slots, own.limbs))
    ups, who = poses.rotate(jnp.eye(3)[2]), (troupe.bodies, bodies.present(time), troupe.count)
    step = 1 + (ids.size > _MOST_SHADED)
    few = ids[::step, ::step]
    lights = lighting.shadows(
        jnp.concatenate([points[::step, ::step].reshape(-1, 3), poses.position]),
        jnp.concatenate([few.ravel(), troupe.bodies]),
        now.motion.world_from_local.position,
        lighting.Casters(outlines, poses.position, ups, bodies.sizes, *who),
        daylight.sun,
    )
    sun, sky = (light[: few.size].reshape(few.shape) for light in lights)
    sun, sky = (a.repeat(step, 0).repeat(step, 1)[: len(ids), : ids.shape[1]] for a in (sun, sky))
    return sun, sky, lights[0][few.size :] * lighting.sunlight_at(daylight, poses.position)


def _layer(now: _Moment, troupe: Troupe, daylight: Daylight, sunlight: Array, job: Job) -> Arrays:
    """The inserted actors alone, by ray: colours times opacity, with opacity; ranges; and slots."""
    slots = troupe.slots
    assert troupe.surfels is not None and slots is not None
    rows, turns = now.limbs.posed(troupe.surfels, slots), now.bodies.world_from_local[slots]
    heights = rows.means[:, 2] + now.scene.bodies.sizes[slots.clip(1), 2] / 2
    normals, to_eye = map(turns.rotate, (rows.normals, now.to_eye(rows, slots)))
    colours = lighting.lit(rows, normals, to_eye, heights, sunlight[slots], daylight)
    scan = job.scan.replace(blur=_BLUR_SHARE * job.scan.blur)
    sums = composite(_gaussians(rows, colours, slots), now.view, scan, pick_bodies=True)
    fringe = sums.ranges / jnp.maximum(sums.opacities, 1e-3)
    return (
        jnp.concatenate([sums.features, sums.opacities[:, None]], -1),
        jnp.where(sums.median_ranges > 0, sums.median_ranges, fringe),
        sums.tags.astype(jnp.int32),
    )
