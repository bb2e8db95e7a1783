"""A thing's surface as small flat Gaussians, with what it is made of and how its limbs move."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np
from flax import struct
from jaxtyping import Bool, Float, Int

from simuli_jax.geometry.arrays import AnyArray, single_precision

LIMBS, PHASES = 9, 16
OUTLINE_POINTS = 4096
THICKNESS, OPAQUE = 0.001, 6.0  # of a surfel: a deviation in metres, and its opacity's logit


class Surfels(struct.PyTreeNode):
    """Their first four fields are those of `Gaussians`."""

    means: Float[AnyArray, "rows 3"]
    rotations: Float[AnyArray, "rows 4"]
    log_scales: Float[AnyArray, "rows 3"]
    opacity_logits: Float[AnyArray, " rows"]
    normals: Float[AnyArray, "rows 3"]
    albedos: Float[AnyArray, "rows 3"]  # linear
    glosses: Float[AnyArray, " rows"]  # 0 is matt, and 1 is lacquer or glass
    intensities: Float[AnyArray, " rows"]  # to a LiDAR that faces it
    limbs: Int[AnyArray, " rows"]  # 0 is the trunk, and all of a rigid thing

    @staticmethod
    def joined(parts: Sequence[Surfels]) -> Surfels:
        return single_precision(jax.tree.map(lambda *arrays: np.concatenate(arrays), *parts))


class Gait(NamedTuple):
    """Each limb swings about the y axis at its joint, which moves too."""

    joints: Float[AnyArray, "*actors limbs 3"]
    shifts: Float[AnyArray, "*actors phases limbs 3"]
    angles: Float[AnyArray, "*actors phases limbs"]
    stride: Float[AnyArray, "*actors"]  # the metres in which it goes through all the phases


RIGID = Gait(np.zeros((LIMBS, 3)), np.zeros((PHASES, LIMBS, 3)), np.zeros((PHASES, LIMBS)), 1.0)


@dataclasses.dataclass(frozen=True, eq=False)
class Asset:
    """In its box's frame: x ahead, z up, and the origin in the middle."""

    surfels: Surfels
    label: str
    size: Float[np.ndarray, "3"]
    gait: Gait = RIGID
    painted: Bool[np.ndarray, " rows"] | None = None  # the rows that take a colour; None for all

    @classmethod
    def boxed(cls, surfels: Surfels, label: str, gait: Gait = RIGID) -> Asset:
        """In the least box that holds it at every phase. It stands on its lowest point at rest."""
        arms, limbs = surfels.means - gait.joints[surfels.limbs], surfels.limbs
        xs = [surfels.means[:, 0]]
        for shifts, angles in zip(gait.shifts, gait.angles, strict=True) if limbs.any() else ():
            swung = arms[:, 0] * np.cos(angles)[limbs] + arms[:, 2] * np.sin(angles)[limbs]
            xs.append((gait.joints + shifts)[limbs, 0] + swung)
        low, high = surfels.means.min(0), surfels.means.max(0)
        low[0], high[0] = np.min(xs), np.max(xs)
        middle = (low + high) / 2
        surfels = surfels.replace(means=surfels.means - middle)
        size = np.maximum(high - low, 10 * THICKNESS).astype(float)
        return cls(surfels, label, size, gait._replace(joints=gait.joints - middle))

    def coloured(self, albedo: Float[np.ndarray, "3"]) -> Asset:
        albedos = self.surfels.albedos.copy()
        albedos[slice(None) if self.painted is None else self.painted] = albedo
        return dataclasses.replace(self, surfels=self.surfels.replace(albedos=albedos))

    def scaled(self, factor: float) -> Asset:
        own, (joints, shifts, angles, stride) = self.surfels, self.gait
        own = own.replace(means=own.means * factor, log_scales=own.log_scales + np.log(factor))
        gait = Gait(joints * factor, shifts * factor, angles, stride * factor)
        return Asset(single_precision(own), self.label, self.size * factor, gait, self.painted)


def outline_of(
    means: Float[np.ndarray, "rows 3"],
    log_scales: Float[np.ndarray, "rows 3"],
    opacity_logits: Float[np.ndarray, " rows"],
) -> Int[np.ndarray, " points"]:
    """Rows that are spread evenly over a thing's surface, which is all that its shadow needs."""
    areas = np.exp(log_scales.sum(-1) - log_scales.min(-1)) / (1 + np.exp(-opacity_logits))
    sums = np.cumsum(np.minimum(areas, np.quantile(areas, 0.9)), dtype=float)
    steps = np.arange(OUTLINE_POINTS) + np.random.default_rng(0).random(OUTLINE_POINTS)
    return np.searchsorted(sums, steps / OUTLINE_POINTS * sums[-1]).clip(max=len(means) - 1)


def intensities_of(albedos: Float[np.ndarray, "rows 3"]) -> Float[np.ndarray, " rows"]:
    """No file says how a surface looks in infrared, and red is the nearest that it has."""
    return 0.08 + 0.5 * albedos[:, 0]
