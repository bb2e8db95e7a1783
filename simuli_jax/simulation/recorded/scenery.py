"""What stands still in a scene, as points in the world."""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float

from simuli_jax.geometry import harmonics
from simuli_jax.geometry.clouds import at_most
from simuli_jax.ground.road_surface import RoadSurface
from simuli_jax.scene.bodies import Bodies
from simuli_jax.scene.gaussians import BACKGROUND, Gaussians

_MOST, _FAINTEST = 1_000_000, -1.5  # rows, and the logit of their opacity
_WIDEST = 0.15  # metres: a wider Gaussian counts for no more, as most of it is hidden


class Scenery(NamedTuple):
    points: Float[np.ndarray, "n 3"]
    heights: Float[np.ndarray, " n"]  # over the ground
    features: Float[np.ndarray, "n 3"]
    weights: Float[np.ndarray, " n"]  # about the square metres that each covers
    is_parked: Bool[np.ndarray, " n"]

    @classmethod
    def of(
        cls,
        rows: Gaussians,
        bodies: Bodies,
        is_parked: Bool[np.ndarray, " bodies"],
        road: RoadSurface,
    ) -> Scenery:
        rows, bodies = jax.device_get((rows, bodies))
        is_still = rows.live & ((rows.bodies == BACKGROUND) | is_parked[rows.bodies])
        is_still &= (rows.opacity_logits > _FAINTEST) & np.isfinite(rows.means).all(-1)
        rows = rows.replace(harmonics=rows.harmonics[:, 0])[
            at_most(_MOST, np.flatnonzero(is_still))
        ]
        points, parked = rows.means.astype(float), rows.bodies != BACKGROUND
        poses = bodies.world_from_bodies(np.zeros(1))[rows.bodies[parked], 0]
        points[parked] = poses.apply(points[parked])
        widths = np.exp(np.sort(rows.log_scales)[:, 1:]).clip(max=_WIDEST)
        return cls(
            points,
            points[:, 2] - road.height_at(points),
            (0.5 + harmonics.CONSTANT_TERM * rows.harmonics).clip(0, 1),
            2 * np.pi * widths.prod(-1) / (1 + np.exp(-rows.opacity_logits)),
            parked,
        )

    def where(self, chosen: Bool[np.ndarray, " n"]) -> Scenery:
        return Scenery(*(rows[chosen] for rows in self))
