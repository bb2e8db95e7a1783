"""Whom the vehicle has hit, and how soon it would hit another."""

from typing import Any

import numpy as np

from simuli_jax.driving.vehicle import Chassis
from simuli_jax.geometry.boxes import Upright, contact, yaw_of
from simuli_jax.geometry.poses import Motion
from simuli_jax.simulation.objects import Objects

_HORIZON = 10.0  # seconds


def contacts(
    chassis: Chassis, motion: Motion, objects: Objects, seconds: float
) -> tuple[list[dict[str, Any]], float | None]:
    """The collisions of the last `seconds`, even if they are over; and the time to the next."""
    pose, poses = motion.world_from_local, objects.motions.world_from_local
    closing = objects.motions.velocity - motion.velocity
    others = Upright(poses.position, yaw_of(poses), objects.sizes)
    # Slopes would part two boxes in height before they meet, so only level motion counts.
    first, last = contact(chassis.box(pose), others, closing * [1, 1, 0])
    ahead = pose.inverse().apply(poses.position)[:, 0] - chassis.centre
    hits = [
        {
            "with": objects.names[i],
            "closing_speed": float(np.linalg.norm(closing[i])),
            "from_behind": bool(ahead[i] < -chassis.vehicle.length / 2),
        }
        for i in np.flatnonzero((first < last) & (first <= 0) & (last > -seconds))
    ]
    soon = first[(first < last) & (last > 0) & (first < _HORIZON)].clip(0)
    return hits, float(soon.min()) if len(soon) else None
