"""Lenses. Axes are OpenCV's, and so are pixels: (0, 0) is the middle of the top left one."""

import dataclasses

import numpy as np
from jaxtyping import Float

from simuli_jax.geometry.arrays import normalised


@dataclasses.dataclass(frozen=True)
class Pinhole:
    fx: float
    fy: float
    cx: float
    cy: float

    def unproject(self, pixels: Float[np.ndarray, "*batch 2"]) -> Float[np.ndarray, "*batch 3"]:
        xy = (pixels - [self.cx, self.cy]) / [self.fx, self.fy]
        return normalised(np.concatenate([xy, np.ones_like(xy[..., :1])], axis=-1))

    def project(self, points: Float[np.ndarray, "*batch 3"]) -> Float[np.ndarray, "*batch 2"]:
        """NaN for points that the lens cannot see."""
        depth = np.where(points[..., 2:] > 0, points[..., 2:], np.nan)
        return points[..., :2] / depth * [self.fx, self.fy] + [self.cx, self.cy]


def lens_to_json(lens: Pinhole) -> dict:
    return {"model": "pinhole", **dataclasses.asdict(lens)}


def lens_from_json(values: dict) -> Pinhole:
    return Pinhole(**{k: v for k, v in values.items() if k != "model"})
