"""Point clouds on disk."""

from pathlib import Path

import numpy as np
from plyfile import PlyData, PlyElement

from simuli_jax.files import writing
from simuli_jax.logs.log import Drive, Frame, Sweep

# Logs lie kilometres from their origin and decades from their epoch, which needs float64.
_POINT = [
    ("x", "f8"),
    ("y", "f8"),
    ("z", "f8"),
    ("intensity", "f4"),
    ("time", "f8"),
    ("ring", "u2"),
]


def write_ply(path: Path, sweep: Sweep, frame: Frame, drive: Drive) -> None:
    """The returns, in the log's own world frame and clock."""
    hit = sweep.returned
    points = np.empty(hit.sum(), _POINT)
    points["x"], points["y"], points["z"] = (sweep.points(frame.motion) + drive.origin).T
    points["intensity"], points["ring"] = sweep.intensities[hit], np.nonzero(hit)[0]
    points["time"] = drive.epoch + frame.time + sweep.rays.times[hit].astype(float)
    with writing(path) as file:
        PlyData([PlyElement.describe(points, "vertex")]).write(file)
