"""What one LiDAR's clouds tell of the path, in a form that is small enough to keep."""

from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from simuli_jax.geometry.clouds import TimedCloud
from simuli_jax.geometry.poses import Pose
from simuli_jax.geometry.trajectories import Trajectory
from simuli_jax.io.prefetch import ahead
from simuli_jax.io.spool import Spool
from simuli_jax.survey.path.rings import Tilts, tilts_of
from simuli_jax.survey.path.surfaces import Surfaces, surfaces_of


class Undone(NamedTuple):
    """How the clouds' deskewing was undone, for want of the poses that their driver had."""

    path: Trajectory
    mount: Pose
    delay: float  # from a cloud's stamp to its time


class Sweeps(NamedTuple):
    surfaces: Spool[Surfaces]
    times: Float[np.ndarray, " sweeps"]
    period: float
    tilts: Sequence[Tilts]  # of those that were deskewed, and show rings
    revisits: Sequence[tuple[int, int]] = ()  # pairs that show one place from two passes


def sweeps_of(clouds: Iterable[TimedCloud], period: float, undone: Undone | None = None) -> Sweeps:
    times: list[float] = []
    tilts: list[Tilts] = []

    def surfaces() -> Iterator[Surfaces]:
        for flat, tilted in ahead(lambda cloud: _read(cloud, undone), clouds):
            times.append(flat.time)
            tilts.extend([tilted] if tilted else [])
            yield flat

    return Sweeps(Spool(surfaces()), np.array(times), period, tilts)


def _read(cloud: TimedCloud, undone: Undone | None) -> tuple[Surfaces, Tilts | None]:
    """A cloud that was deskewed is matched as it was recorded: rigid, and at its stamp."""
    if not undone:
        return surfaces_of(cloud), None
    path, stamp = undone.path, cloud.time - undone.delay
    world = cloud.in_world(path.motion(np.float64(cloud.time)))
    points = path.at(np.float64(stamp)).inverse().apply(world)
    tilts = tilts_of(cloud._replace(points=points), stamp, undone.mount, path)
    return surfaces_of(TimedCloud(stamp, points, 0 * cloud.delays)), tilts
