"""Where the points of a frame are at another time: each goes with its actor, and with its limb."""

import jax
import numpy as np
from jaxtyping import Float
from scipy import ndimage
from scipy.spatial import KDTree

from simuli_jax.geometry.poses import Motion
from simuli_jax.scene.bending import LATTICE, Bending
from simuli_jax.scene.bodies import Bodies
from simuli_jax.simulation.additions.cast import Limbs, Troupe, bodies_of
from simuli_jax.simulation.readings import CameraFrame, LidarFrame
from simuli_jax.simulation.sensing import single
from simuli_jax.simulation.simulator import Simulator

Points = Float[np.ndarray, "*n 3"]
_motions, _lattices = jax.jit(Bodies.motions), jax.jit(Bending.lattices)


def carried(
    simulator: Simulator, points: Points, frame: CameraFrame | LidarFrame, now: float, later: float
) -> tuple[Points, Points]:
    """A frame's world points, `later - now` seconds after each was seen; and their velocities."""
    points, velocities, times = points.copy(), np.zeros_like(points), (now, later)
    motions = [jax.device_get(_motions(simulator.scene.bodies, np.float32(t))) for t in times]
    for body in (np.flatnonzero(np.bincount(frame.actor_ids.ravel())[1:]) + 1).tolist():
        own = frame.actor_ids == body
        before, after = (_one(motion, body) for motion in motions)
        local = before.to_local(points[own], delays := frame.rays.times[own])
        local += _limb_steps(simulator, body, local, frame.motion, times)
        points[own], velocities[own] = after.to_world(local, delays), after.velocity
    return points, velocities


def _one(motions: Motion, body: int) -> Motion:
    return jax.tree.map(lambda rows: rows[body], motions)


def _limb_steps(
    simulator: Simulator, body: int, points: Points, sensor: Motion, times: tuple[float, float]
) -> Points | float:
    """Within its box."""
    additions, scene = simulator.additions, simulator.scene
    if (asset := additions.cast.inserted.get(body)) and asset.surfels.limbs.any():
        troupe, slot = additions.cast.troupe, 1 + [*additions.cast.inserted].index(body)
        bodies = bodies_of(scene.bodies, troupe.bodies)
        before, after = (np.asarray(_posed(troupe, bodies, slot, np.float32(t))) for t in times)
        return (after - before)[KDTree(before).query(points)[1]]
    if asset or not scene.bending:
        return 0.0

    def offsets(time: float, places: Points) -> Points:
        own = additions.to_draw(scene, single(time)).at(sensor.world_from_local.position, time)
        lattices, scales = jax.device_get(
            _lattices(own.bending, np.float32(time), own.bodies.sizes)
        )
        if body >= len(scales) or not scales[body].any():
            return 0 * places
        nodes = ((places * scales[body] + 0.5).clip(0, 1) * (np.array(LATTICE) - 1)).T
        planes = np.moveaxis(lattices[body], -1, 0)
        return np.stack([ndimage.map_coordinates(plane, nodes, order=1) for plane in planes], -1)

    at_rest = points - offsets(times[0], points)
    return offsets(times[1], at_rest) - offsets(times[0], at_rest)


@jax.jit
def _posed(troupe: Troupe, bodies: Bodies, slot: jax.Array, time: jax.Array) -> jax.Array:
    own = troupe.outlines
    return Limbs.at(troupe.gaits, bodies, time).placed(own.points[slot], slot, own.limbs[slot])
