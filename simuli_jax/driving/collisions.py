"""What the vehicle has hit and whose fault that was, and how near it is to the rest."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from simuli_jax.driving.solids import Solids
from simuli_jax.geometry.boxes import Upright, contact, yaw_of
from simuli_jax.geometry.poses import Motion, Pose
from simuli_jax.geometry.trajectories import Trajectory
from simuli_jax.simulation.chassis import Chassis
from simuli_jax.simulation.objects import Objects

SCENERY = "the scenery"
_HORIZON = 10.0  # seconds
_STANDING = 0.1  # metres a second
_CORNERS = np.array([(x, y) for x in (-0.5, 0.5) for y in (-0.5, 0.5)])


class Contacts(NamedTuple):
    hits: list[dict[str, Any]]
    gap: float | None  # to the nearest box
    time_to_collision: float | None
    time_to_collision_ahead: float | None


def boxes_of(objects: Objects) -> Upright:
    poses = objects.motions.world_from_local
    return Upright(poses.position, yaw_of(poses), objects.sizes)


def contacts(
    chassis: Chassis, motion: Motion, objects: Objects, seconds: float, aside: float
) -> Contacts:
    """With the hits of the last `seconds`, even if they are over. It is `aside` of its route."""
    own, others = chassis.box(motion.world_from_local), boxes_of(objects)
    closing = objects.motions.velocity - motion.velocity
    # Slopes would part two boxes in height before they meet, so only level motion counts.
    first, last = contact(own, others, closing * [1, 1, 0])
    speed, half = motion.velocity @ own.axes[0], chassis.vehicle.length / 2
    ahead = (others.centres - own.centres) @ own.axes[0]
    leading = -ahead if speed < -_STANDING else ahead

    def is_at_fault(i: int) -> bool:
        if abs(speed) < _STANDING or not objects.moving[i]:
            return bool(abs(speed) >= _STANDING)
        is_side_on = abs(leading[i]) < half
        return bool(aside > chassis.vehicle.width / 2 if is_side_on else leading[i] > 0)

    hits = [
        _hit(objects.names[i], closing[i], ahead[i] < -half, is_at_fault(i))
        for i in np.flatnonzero((first < last) & (first <= 0) & (last > -seconds)).tolist()
    ]
    is_coming = (first < last) & (last > 0) & (first < _HORIZON)
    soon = (first[is_coming].clip(0), first[is_coming & (leading > 0)].clip(0))
    gaps = np.zeros(1) if hits else _gaps(own, others)
    return Contacts(hits, *(float(own.min()) if len(own) else None for own in (gaps, *soon)))


def struck(solids: Solids, chassis: Chassis, before: Pose, now: Motion) -> list[dict[str, Any]]:
    """The scenery on its way from `before`, which even a long step cannot jump."""
    pose = now.world_from_local
    count = int(np.linalg.norm(pose.position - before.position) / chassis.vehicle.length) + 1
    way = Trajectory(np.array([0.0, count]), Pose.stack([before, pose]))
    for there in (*(way.at(np.float64(i)) for i in range(1, count)), pose):
        if (place := solids.struck(chassis, there)) is not None:
            is_behind = there.inverse().apply(place)[0] < chassis.centre - chassis.wheelbase / 2
            return [_hit(SCENERY, now.velocity, is_behind, True) | {"position": place.tolist()}]
    return []


def _hit(name: str, closing: np.ndarray, is_behind: bool, is_at_fault: bool) -> dict[str, Any]:
    return {
        "with": name,
        "closing_speed": float(np.linalg.norm(closing)),
        "from_behind": bool(is_behind),
        "at_fault": "vehicle" if is_at_fault else "other",
    }


def _gaps(own: Upright, others: Upright) -> Float[np.ndarray, " n"]:
    """Between boxes that are apart. Two rectangles are nearest at a corner of one."""

    def from_corners(a: Upright, b: Upright) -> np.ndarray:
        corners = (_CORNERS * a.sizes[..., None, :2]) @ a.axes[..., :2, :2]
        arms = corners + (a.centres - b.centres)[..., None, :2]
        outside = (
            np.abs(arms @ np.swapaxes(b.axes[..., :2, :2], -1, -2)) - b.sizes[..., None, :2] / 2
        )
        return np.linalg.norm(outside.clip(0), axis=-1).min(-1)

    over = np.abs(others.centres[:, 2] - own.centres[2]) - (others.sizes[:, 2] + own.sizes[2]) / 2
    return np.hypot(np.minimum(from_corners(own, others), from_corners(others, own)), over.clip(0))
