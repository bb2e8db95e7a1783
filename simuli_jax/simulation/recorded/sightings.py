"""From which sides, and how near, the cameras saw each actor. It can be shown only from those."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float

from simuli_jax.finishing.mirroring import is_symmetric
from simuli_jax.geometry.arrays import lengths
from simuli_jax.geometry.boxes import crossing
from simuli_jax.geometry.clouds import at_most
from simuli_jax.logs.log import Drive
from simuli_jax.scene.bodies import Bodies

SIDES = ("front", "back", "left", "right")
# A side counts as seen once it is this share of an actor's outline, and as shown from the second.
_SEEN, _SHOWN = 0.15, 0.35
_ENLARGEMENT = 2.5  # it may be shown so many times nearer than it was seen
_REUSABLE_METRES = 10.0
_MOST_FRAMES = 200  # of each camera
_SOLID = 0.8  # the part of a box that surely hides what is behind it


class Sighting(NamedTuple):
    """The least metres from which a training image saw each side; infinite if none did."""

    front: float = 0.0
    back: float = 0.0
    left: float = 0.0
    right: float = 0.0

    @property
    def is_reusable(self) -> bool:
        """Whether it can be shown from any side, 10 m away."""
        return max(self) <= _ENLARGEMENT * _REUSABLE_METRES

    def unseen(
        self, eyes: Float[np.ndarray, "*n 3"], size: Float[np.ndarray, "3"]
    ) -> Bool[np.ndarray, "*n 4"]:
        """Which sides a viewer sees as none was recorded. `eyes` are in its box's frame."""
        is_coarse = np.array(self) > _ENLARGEMENT * lengths(eyes)[..., None]
        return is_coarse & (_shares(eyes, size) > _SHOWN)

    def __str__(self) -> str:
        words = (f"{far:.0f} m" if np.isfinite(far) else "never" for far in self)
        sides = ", ".join(f"{side} {word}" for side, word in zip(SIDES, words, strict=True))
        return f"{'can' if self.is_reusable else 'cannot'} be reused freely; seen from the {sides}"


def _shares(
    eyes: Float[np.ndarray, "*n 3"], sizes: Float[np.ndarray, "*#n 3"]
) -> Float[np.ndarray, "*n 4"]:
    """Of its outline's width, that each side takes."""
    facing = eyes[..., [0, 0, 1, 1]] * np.array([1, -1, 1, -1]) - sizes[..., [0, 0, 1, 1]] / 2
    widths = facing.clip(0) * sizes[..., [1, 1, 0, 0]]
    return widths / np.maximum(widths.sum(-1, keepdims=True), 1e-9)


def sightings_of(bodies: Bodies, drive: Drive, labels: Sequence[str]) -> list[Sighting]:
    """Other actors' boxes can hide one. Walls and trees are not asked."""
    bodies = jax.device_get(bodies)
    sizes, nearest = bodies.sizes[1:], np.full((len(bodies.sizes) - 1, len(SIDES)), np.inf)
    for name, camera in drive.cameras.items():
        frames = at_most(_MOST_FRAMES, np.array(drive.select([name], "train"), object))
        poses = bodies.world_from_bodies(np.array([frame.time for frame in frames]))[1:]
        for index, frame in enumerate(frames):
            eye, present = frame.motion.world_from_local, bodies.present(frame.time)[1:]
            is_inside = camera.project_from(eye, poses.position[:, index].astype(float))[1]
            own = np.flatnonzero(present & is_inside)
            boxes = poses[own, index].inverse()
            eyes = boxes.apply(eye.position)
            # Axes: the actor looked at, and the one that may be in the way.
            rates = boxes.apply(poses.position[own, index, None]) - eyes
            enters, leaves = crossing(eyes, rates, _SOLID * sizes[own] / 2)
            is_behind = (enters < leaves) & (enters > 0) & (leaves < 1)
            is_seen = (_shares(eyes, sizes[own]) > _SEEN) & ~is_behind.any(1, keepdims=True)
            nearest[own] = np.fmin(nearest[own], np.where(is_seen, lengths(eyes)[:, None], np.inf))
    for row, label in zip(nearest, labels, strict=False):
        if is_symmetric(label):  # its unseen flank is the other's mirror image
            row[2:] = row[2:].min()
    return [Sighting(*row) for row in nearest.tolist()]
