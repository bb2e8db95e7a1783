"""How much each frame adds to the one before it. Budgets and the choice of frames follow that."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float, Int

from simuli_jax.logs.log import Drive, Frame
from simuli_jax.sensors.platform import Platform

# A view is new after a move of this share of the sensors' height, or a turn of so many radians.
_NEW_MOVE, _NEW_TURN = 0.25, 0.1
_LEAST = 0.2  # traffic moves on while the vehicle stands


def novelties(drive: Drive, frames: Sequence[Frame]) -> Float[np.ndarray, " frames"]:
    """From a fifth to one. Each sensor's frames are in the order of time."""
    move = _NEW_MOVE * Platform.of(drive.mounts, drive.vehicle).sensor_height
    shares, sensors = np.ones(len(frames)), np.array([frame.sensor for frame in frames])
    for sensor in np.unique(sensors):
        rows = np.flatnonzero(sensors == sensor)
        poses = [frames[row].motion.world_from_local for row in rows.tolist()]
        places, turns = np.array([p.position for p in poses]), np.array([p.wxyz for p in poses])
        metres = np.linalg.norm(np.diff(places, axis=0), axis=-1)
        radians = 2 * np.arccos(np.abs((turns[1:] * turns[:-1]).sum(-1)).clip(max=1))
        shares[rows[1:]] = np.clip(metres / move + radians / _NEW_TURN, _LEAST, 1)
    return shares


def drawn(shares: Float[np.ndarray, " frames"], epoch: int) -> Int[np.ndarray, " drawn"]:
    """As many in every epoch, evenly spread, and each frame in its share of the epochs."""
    count, ends = max(1, round(shares.sum())), np.cumsum(shares)
    offset = (0.5 + epoch * (5**0.5 - 1) / 2) % 1
    return np.searchsorted(ends, (np.arange(count) + offset) * ends[-1] / count)
