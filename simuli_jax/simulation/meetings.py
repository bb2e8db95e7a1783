"""Which of a frame's rays meet each object's box."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from simuli_jax.geometry.arrays import normalised
from simuli_jax.geometry.boxes import crossing
from simuli_jax.geometry.poses import Motion
from simuli_jax.sensors.rays import Rays
from simuli_jax.simulation.objects import Objects

_SLACK = 0.3  # metres by which a ray may start beside its sensor
_BLOCK, _FEW_RAYS = 16, 50_000


class Meeting(NamedTuple):
    """The rays that meet one box, in its frame."""

    place: int  # among the objects
    rays: Int[np.ndarray, " n"]
    starts: Float[np.ndarray, "n 3"]
    directions: Float[np.ndarray, "n 3"]
    enters: Float[np.ndarray, " n"]
    leaves: Float[np.ndarray, " n"]


class _Blocks:
    """A frame's rays in squares, so that a large image is not searched whole for each box."""

    def __init__(self, rays: Rays) -> None:
        self._directions, self.seconds = rays.directions, float(np.abs(rays.times).max())
        self._side = side = _BLOCK if rays.times.size > _FEW_RAYS else 1
        self._corners = corners = rays.directions[::side, ::side]
        steps = (np.linalg.norm(np.diff(corners, axis=k), axis=-1) for k in (0, 1))
        is_grid = min(corners.shape[:2]) > 1
        # How far a ray may be from its square's corner, with room for a lens that is uneven.
        self._spread = 2 * sum(step.max() for step in steps) if is_grid else np.pi

    def within(self, axis: Float[np.ndarray, "3"], angle: float) -> Int[np.ndarray, " rays"]:
        """The places, in the flat frame, of those in a cone."""
        y, x = np.nonzero(self._corners @ axis >= _cosine(angle + self._spread))
        if not len(y):
            return y
        (top, bottom), (left, right) = (
            self._side * np.array([k.min(), k.max() + 1]) for k in (y, x)
        )
        y, x = np.nonzero(self._directions[top:bottom, left:right] @ axis >= _cosine(angle))
        return (top + y) * self._directions.shape[1] + left + x


def _cosine(angle: float) -> float:
    return np.cos(angle) if angle < np.pi else -np.inf


def meetings(
    rays: Rays, motion: Motion, objects: Objects, chosen: Iterable[int]
) -> Iterator[Meeting]:
    """With the objects at these places."""
    blocks, flat = _Blocks(rays), rays.flat()
    for index in chosen:
        body, size = objects.motion(index), objects.sizes[index]
        near = blocks.within(*_cone(motion, body, size, blocks.seconds))
        if not len(near):
            continue
        origins, times = flat.origins[near], flat.times[near]
        starts, ends = (
            body.to_local(motion.to_world(points, times), times)
            for points in (origins, origins + flat.directions[near])
        )
        rates = ends - starts
        enters, leaves = crossing(starts, rates, size / 2)
        if (meets := (enters < leaves) & (leaves > 0)).any():
            yield Meeting(index, *(a[meets] for a in (near, starts, rates, enters, leaves)))


def _cone(
    sensor: Motion, body: Motion, size: Float[np.ndarray, "3"], seconds: float
) -> tuple[Float[np.ndarray, "3"], float]:
    """The axis, in the sensor's frame, and the half angle of the rays that may meet a box."""
    arm = sensor.world_from_local.inverse().apply(body.world_from_local.position)
    drift = np.linalg.norm(body.velocity - sensor.velocity) * seconds
    share = (np.linalg.norm(size) / 2 + drift + _SLACK) / max(np.linalg.norm(arm), 1e-6)
    turn = np.linalg.norm(sensor.angular_velocity) * seconds
    return normalised(arm), float(np.arcsin(share) + turn) if share < 1 else np.pi
