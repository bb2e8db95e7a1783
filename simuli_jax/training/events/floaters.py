"""Finds the camera Gaussians that hang where a LiDAR's rays went through."""

import jax
import numpy as np
from jaxtyping import Bool

from simuli_jax.scene.gaussians import BACKGROUND, Gaussians
from simuli_jax.training.batches import TrainingData
from simuli_jax.training.state import Anchors

_SWEEPS, _VOTES = 12, 2
# Rays also go through leaves, fences and a car's windows, which have returns this many metres away.
_BESIDE_A_RETURN = 0.35


def in_free_space(
    gaussians: Gaussians, anchors: Anchors, data: TrainingData, turn: int
) -> Bool[np.ndarray, " rows"]:
    """Each `turn` asks other sweeps."""
    means, bodies, targets = jax.device_get((gaussians.means, gaussians.bodies, anchors.targets))
    is_held = np.linalg.norm(means - targets, axis=-1) < _BESIDE_A_RETURN
    rows = np.flatnonzero((bodies == BACKGROUND) & ~is_held & np.isfinite(means).all(-1))
    stride, votes = -(-len(data.sweeps) // _SWEEPS), np.zeros(len(means), int)
    for sweep in data.sweeps[turn % stride :: stride]:
        votes[rows] += data.free_space(sweep).holds(means[rows])
    return votes >= _VOTES
