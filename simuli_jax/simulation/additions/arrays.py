"""A frame's arrays, as the programs that change them take them."""

import jax
from jaxtyping import Array

from simuli_jax.sensors.rays import Rays
from simuli_jax.simulation.sensing import Job

# A camera's colours, ranges and actor ids; a LiDAR's ranges, intensities and actor ids.
type Arrays = tuple[Array, Array, Array]


def part_of(fine: Array, job: Job, shape: tuple[int, ...], y: int, x: int) -> Array:
    """One of each pixel's rays, from an array with a row for every ray of the scan."""
    grid = fine.reshape(*job.scan.shape, *fine.shape[1:])
    return grid[y :: job.parts, x :: job.parts][: shape[0], : shape[1]]


def middles(fine: Array, job: Job, shape: tuple[int, ...]) -> Array:
    return part_of(fine, job, shape, job.parts // 2, job.parts // 2)


def rays_of(job: Job, shape: tuple[int, ...]) -> Rays:
    return jax.tree.map(lambda fine: middles(fine, job, shape), job.scan.rays)
