"""One scene from those of a long drive's stretches, with one set of actors."""

import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int
from scipy import ndimage

from simuli_jax.geometry.arrays import lengths, normalised, single_precision
from simuli_jax.geometry.trajectories import Trajectory
from simuli_jax.scene.bending import combined
from simuli_jax.scene.bodies import KNOT_SECONDS, LINGER_SECONDS, Bodies
from simuli_jax.scene.gaussians import BACKGROUND, DEAD, Gaussians
from simuli_jax.scene.joins import Joins, blend, sources_of
from simuli_jax.scene.scene import BY_STRETCH, Scene

_WAYPOINT_SECONDS = 0.05
_FAR_FUTURE = 1e9


class Part(NamedTuple):
    scene: Scene
    first: float
    last: float
    actors: Sequence[int]  # the places among all actors of its bodies 1, 2, ...


def joined(parts: Sequence[Part], actors: int, path: Trajectory) -> Scene:
    """`actors` is how many the whole drive has. What is not a stretch's own is the first one's."""
    numbers = [np.r_[BACKGROUND, 1 + np.array(part.actors, int)] for part in parts]
    scenes, shape = [part.scene for part in parts], (len(parts), actors + 1)
    live = [s.gaussians.map(_live, (own, own)) for s, own in zip(scenes, numbers, strict=True)]
    gaussians = live[0].map(lambda *sets: Gaussians.concatenated(sets), *live[1:])
    homes = live[0].map(_homes, *live[1:])
    times = np.arange(parts[0].first, parts[-1].last + _WAYPOINT_SECONDS, _WAYPOINT_SECONDS)
    velocities = path.motion(times, 1.0).velocity
    joins = Joins(
        homes,
        sources_of(gaussians, homes, shape),
        single_precision(np.c_[path.at(times).position, times]),
        single_precision(velocities / np.maximum(lengths(velocities), 1.0)[:, None]),
        single_precision(_progress(parts, times)),
    )
    bendings = [(scene.bending, i * shape[1] + numbers[i]) for i, scene in enumerate(scenes)]
    return scenes[0].replace(
        gaussians=gaussians,
        bodies=_joined_bodies(parts, numbers, actors),
        bending=combined(bendings, shape),
        joins=joins,
        **_stacked(scenes),
    )


def _live(rows: Gaussians, numbers: Int[np.ndarray, " bodies"]) -> Gaussians:
    """With the bodies numbered as the whole drive has them."""
    rows = rows[rows.live] if rows.live.any() else rows[np.arange(1)]
    return rows.replace(bodies=np.where(rows.live, numbers[rows.bodies], DEAD).astype(np.int32))


def _homes(*sets: Gaussians) -> Int[np.ndarray, " rows"]:
    return np.repeat(np.arange(len(sets), dtype=np.int32), [rows.capacity for rows in sets])


def _stacked(scenes: Sequence[Scene]) -> dict[str, Any]:
    count = max(scene.calibration.frame_times.shape[1] for scene in scenes)

    def padded(array: np.ndarray, value: float = 0.0) -> np.ndarray:
        widths = [(0, 0), (0, count - array.shape[1]), *[(0, 0)] * (array.ndim - 2)]
        return np.pad(array, widths, constant_values=value)

    def own(scene: Scene) -> dict[str, Any]:
        c, e = scene.calibration, scene.exposure
        c = c.with_pose_offsets(padded(c.pose_offsets))
        c = c.replace(frame_times=padded(c.frame_times, _FAR_FUTURE))
        scene = scene.replace(calibration=c, exposure=e.replace(frames=padded(e.frames)))
        return {name: getattr(scene, name) for name in BY_STRETCH}

    fields = jax.tree.map(lambda *arrays: np.stack(arrays), *map(own, scenes))
    # The lasers' aim is the sensor's and not a stretch's, and rays are tiled by it once.
    responses = (r.replace(biases=0 * r.biases + r.biases.mean(0)) for r in fields["responses"])
    return fields | {"responses": tuple(responses)}


def _progress(parts: Sequence[Part], times: Float[np.ndarray, " n"]) -> Float[np.ndarray, " n"]:
    overlaps = np.reshape([(b.first, a.last) for a, b in itertools.pairwise(parts)], (-1, 2))
    seconds = np.maximum(np.diff(overlaps)[:, 0], 1e-3)
    return np.clip((times[:, None] - overlaps[:, 0]) / seconds, 0, 1).sum(1)


def _joined_bodies(parts: Sequence[Part], numbers: Sequence[np.ndarray], actors: int) -> Bodies:
    """Each actor's learned paths, faded into one another in the middle of each overlap."""
    whole = Bodies.following([], [], (parts[0].first, parts[-1].last))
    times = whole.knot_times
    sums = np.zeros((actors + 1, len(times), 7))
    weights, sizes = np.zeros(sums.shape[:2]), np.ones((actors + 1, 3))
    lifetimes, blends = np.tile([np.inf, -np.inf], (actors + 1, 1)), blend(_progress(parts, times))
    for index, (part, own) in enumerate(zip(parts, numbers, strict=True)):
        bodies, reach = part.scene.bodies, LINGER_SECONDS + KNOT_SECONDS
        knots = np.flatnonzero((times > part.first - reach) & (times < part.last + reach))
        poses, cells = bodies.world_from_bodies(times[knots]), np.ix_(own, knots)
        agreement = (poses.wxyz * normalised(sums[cells][..., :4])).sum((1, 2), keepdims=True)
        rows = np.concatenate([poses.wxyz * np.where(agreement < 0, -1, 1), poses.position], -1)
        share = np.maximum(1 - np.abs(blends[knots] - index), 1e-6)
        sums[cells] += share[:, None] * rows
        weights[cells] += share
        sizes[own] = bodies.sizes
        lifetimes[own, 0] = np.minimum(lifetimes[own, 0], bodies.lifetimes[:, 0])
        lifetimes[own, 1] = np.maximum(lifetimes[own, 1], bodies.lifetimes[:, 1])
    for body, known in enumerate(weights > 0):
        rows = sums[body, known] / weights[body, known, None] if known.any() else np.eye(1, 7)
        places = times[known] if known.any() else times[:1]
        sums[body] = np.stack([np.interp(times, places, column) for column in rows.T], -1)
    # The knots of a spline that goes through those poses.
    sums[1:] = ndimage.spline_filter1d(sums[1:], 3, axis=1, mode="nearest")
    offsets = np.zeros((actors + 1, *whole.offsets.shape[1:]))
    return single_precision(Bodies(whole.start, sums, offsets, sizes, lifetimes))
