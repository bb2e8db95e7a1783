"""Images and sweeps from a scene: pure functions, for jit, vmap and grad."""

from typing import Any

import jax
import jax.numpy as jnp
from flax import struct
from jaxtyping import Array, Bool, Float, Int

from simuli_jax.geometry import rotations
from simuli_jax.geometry.arrays import AnyArray
from simuli_jax.geometry.poses import Motion
from simuli_jax.rendering.composite import composite
from simuli_jax.rendering.operations import add_sky, bend, boxed_ids, slice_grid
from simuli_jax.rendering.types import Sums, View
from simuli_jax.scene.calibration import Response
from simuli_jax.scene.gaussians import Gaussians
from simuli_jax.scene.scene import Scene
from simuli_jax.sensors.rays import Scan

# Lets the two drop channels, learned at the same rate as intensity, reach a firm answer.
DROP_LOGIT_GAIN = 8.0


class FrameRequest(struct.PyTreeNode):
    """One frame to render."""

    scan: Scan
    motion: Motion  # of the sensor
    time: Float[AnyArray, ""]
    # Which recorded sensor this is, for its learned corrections; None for a new, ideal one.
    sensor: Int[AnyArray, ""] | None = None


class SimulatedImage(struct.PyTreeNode):
    colours: Float[Array, "height width 3"]  # not clipped
    ranges: Float[Array, "height width"]  # zero for the sky
    opacities: Float[Array, "height width"]
    tags: Float[Array, "height width"]
    true_colours: Float[Array, "height width 3"]  # the scene's own, before the camera's exposure


class SimulatedSweep(struct.PyTreeNode):
    ranges: Float[Array, "beams columns"]  # the median, which never hangs between two surfaces
    mean_ranges: Float[Array, "beams columns"]
    intensities: Float[Array, "beams columns"]  # not clipped
    return_chances: Float[Array, "beams columns"]
    tags: Float[Array, "beams columns"]

    @property
    def returned(self) -> Bool[Array, "beams columns"]:
        return self.return_chances > 0.5


def view_of(scene: Scene, request: FrameRequest) -> tuple[View, Motion]:
    """Also gives the sensor's motion, as corrected by what was learned of it."""
    motion, time, readout = request.motion, request.time, jnp.float32(1)
    if request.sensor is not None:
        motion, time = scene.calibration.corrected(request.sensor, motion, time)
        readout += jnp.asarray(scene.calibration.readouts)[request.sensor]
    view = View.of(scene.bodies.motions(time), motion)
    # A slower shutter is a faster world. The spin is left out: it would need the rays' gradients.
    spin = request.motion.world_from_local.inverse().rotate(request.motion.angular_velocity)
    view = view.replace(
        positions=jnp.where(scene.bodies.present(time)[:, None], view.positions, jnp.inf),
        velocities=view.velocities * readout,
        angular_velocities=view.angular_velocities * readout,
        spin=spin,
    )
    return view, motion


def bent(scene: Scene, rows: Gaussians, time: Float[AnyArray, ""]) -> Gaussians:
    """One of the scene's sets, with people's and cyclists' limbs where they are at this time."""
    if not scene.bending:
        return rows
    lattices, scales = scene.bending.lattices(time, scene.bodies.sizes)
    return rows.replace(means=bend(lattices, rows.means, rows.bodies, scales))


def _drawn(
    scene: Scene, rows: Gaussians, view: View, scan: Scan, time: AnyArray, **options: Any
) -> Sums:
    sums = composite(bent(scene, rows, time), view, scan, **options)
    if not options.get("pick_bodies"):
        return sums
    ids = boxed_ids(scan.rays, sums.tags, sums.median_ranges, view, scene.bodies.sizes)
    return sums.replace(tags=ids)


def _shaped(sums: Sums, scan: Scan) -> Sums:
    return jax.tree.map(lambda a: a.reshape(*scan.shape, *a.shape[1:]), sums)


def sky_motion(request: FrameRequest, motion: Motion, view: View) -> Float[Array, "12"]:
    """As `add_sky` takes it, from what `view_of` gives."""
    # The sky could follow any turn of a camera, so it has no say in the learned calibration.
    given = request.motion.world_from_local.wxyz
    wxyz = given + jax.lax.stop_gradient(motion.world_from_local.wxyz - given)
    return jnp.concatenate([rotations.as_matrix(wxyz).ravel(), view.spin])


def exposure_cells(scene: Scene, request: FrameRequest) -> Float[Array, "rows columns levels 4 3"]:
    """Of a recorded camera."""
    assert request.sensor is not None
    departure = scene.exposure.departure(scene.calibration, request.sensor, request.time)
    return jnp.eye(4, 3, dtype=jnp.float32) + departure


def render_image(
    scene: Scene, request: FrameRequest, open_sky: float = 0.0, **tagging: Any
) -> SimulatedImage:
    """`tagging` is `tags` or `pick_bodies`, as `composite` takes them.

    The sky gets gradients only from rays that let more than `open_sky` of it through.
    """
    view, motion = view_of(scene, request)
    rows, options = scene.gaussians.camera, {"cut_offs": scene.cut_offs.camera, **tagging}
    sums = _drawn(scene, rows, view, request.scan, request.time, feature_floor=0.0, **options)
    clear = 1 - sums.opacities
    clear = jnp.where(clear > scene.cut_offs.camera.transmittance, clear, 0)
    rays = request.scan.rays
    sky = (scene.sky, rays.directions, rays.times, sky_motion(request, motion, view))
    sums = sums.replace(features=add_sky(sums.features, *sky, clear, open_sky))
    sums = _shaped(sums, request.scan)
    colours = sums.features
    if request.sensor is not None:
        colours = slice_grid(exposure_cells(scene, request), colours)
    image = SimulatedImage(colours, sums.median_ranges, sums.opacities, sums.tags, sums.features)
    if (lit := request.scan.lit) is None:
        return image
    return image.replace(
        colours=colours * lit[..., None], ranges=image.ranges * lit, tags=image.tags * lit
    )


def render_sweep(
    scene: Scene,
    request: FrameRequest,
    response: Response | None = None,
    is_aimed: bool = False,
    **tagging: Any,
) -> SimulatedSweep:
    """`is_aimed` says that the request's rays already point as the response has them."""
    view, _ = view_of(scene, request)
    scan, slack, longer = request.scan, jnp.float32(0), jnp.float32(0)
    if response is not None:
        angles, longer = jnp.split(response.relative_biases, [2], axis=1)
    if response is not None and not is_aimed:
        scan = scan.replace(rays=scan.rays.replace(directions=response.aimed(scan.rays.directions)))
        slack = jnp.linalg.norm(jax.lax.stop_gradient(angles), axis=1).max()
    options = {"cut_offs": scene.cut_offs.lidar, "aim_slack": slack, **tagging}
    sums = _shaped(_drawn(scene, scene.gaussians.lidar, view, scan, request.time, **options), scan)
    per_opacity = 1 / jnp.maximum(sums.opacities, 0.01)
    intensities, hit, drop = (sums.features[..., c] * per_opacity for c in range(3))
    logits = DROP_LOGIT_GAIN * (hit - drop)
    if response is not None:
        intensities = intensities * (1 + response.gains[:, :1]) + response.gains[:, 1:]
        logits += response.return_logits
    return SimulatedSweep(
        ranges=jnp.where(sums.median_ranges > 0, sums.median_ranges + longer, 0),
        mean_ranges=(sums.ranges + sums.opacities * longer) * per_opacity,
        intensities=intensities,
        return_chances=sums.opacities * jax.nn.sigmoid(logits),
        tags=sums.tags,
    )
