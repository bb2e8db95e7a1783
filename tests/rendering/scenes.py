"""Small sensors and hand-placed Gaussians for the renderer's tests."""

import dataclasses
import functools
from unittest import mock

import numpy as np

from simuli_jax.checks import renderer_cases
from simuli_jax.geometry import harmonics
from simuli_jax.geometry.arrays import single_precision
from simuli_jax.geometry.poses import Motion, Pose
from simuli_jax.rendering.types import View
from simuli_jax.scene.gaussians import Gaussians
from simuli_jax.sensors import tiling
from simuli_jax.sensors.cameras import Camera
from simuli_jax.sensors.lenses import Equirectangular, Fisheye, Pinhole
from simuli_jax.sensors.lidars import Lidar, directions_of
from simuli_jax.sensors.rays import Rays
from simuli_jax.sensors.tiling import LidarTiles

CAMERA = Camera(Pinhole(50, 48, 27.2, 19.6), 56, 40, readout=0.03)
LIDAR = Lidar.spinning(np.radians([14, 6, 2, 1, 0.5, 0, -0.5, -1, -2, -4, -9, -24]), 180)
SMALL_TILES = LidarTiles(rows=4, max_rays=48)


def _offset_beams():
    rng, rays = np.random.default_rng(0), LIDAR.rays
    origins = rng.uniform(-0.12, 0.12, (12, 1, 3)) + rays.origins + [0.1, 0, 0.3]
    times = rays.times + rng.uniform(-0.0015, 0.0015, (12, 1))
    return Lidar(Rays(origins, rays.directions, times), LIDAR.spin, 3e-3)


def _rosette():
    times = np.linspace(-0.05, 0.05, 2000)[None]
    radius = 0.6 * np.sin(900 * times)
    directions = directions_of(radius * np.cos(310 * times), radius * np.sin(310 * times))
    return Lidar(Rays(0 * directions, directions, times))


SCANS = {
    "pinhole": CAMERA.scan,
    "distorted": lambda: Camera(
        Pinhole(50, 50, 28, 20, (-0.2, 0.05, 0.01, -0.01)), 56, 40, 0.04, "right_to_left"
    ).scan(),
    "fisheye": lambda: Camera(Fisheye(11, 11, 23.5, 23.5, (-0.03,)), 48, 48, 0.03).scan(),
    "panorama": lambda: Camera(Equirectangular(10.18, 10.18, 31.5, 15.5), 64, 32, 0.03).scan(),
    "spinning": lambda: LIDAR.scan(SMALL_TILES),
    "offset_beams": lambda: _offset_beams().scan(SMALL_TILES),
    "rosette": lambda: _rosette().scan(SMALL_TILES),
    "one_tile": lambda: dataclasses.replace(LIDAR).scan(LidarTiles(1, 4096)),
}


@functools.cache
def scan(name):
    return SCANS[name]()


def ray_by_ray(scan):
    """Its tiling, with a packet for each ray."""
    with mock.patch.object(tiling, "PACKET_RAYS", 1):
        if scan.tiling.chart[0]:
            single = tiling.tile_spherical(scan.rays, LIDAR.spin, SMALL_TILES)
        else:
            single = tiling.tile_perspective(scan.rays, np.full(2, 0.02))
    return single.replace(slots=np.pad(single.slots, [(0, 0), (0, 15)], constant_values=-1))


def gaussians_at(means, scales, opacity=0.9, features=0.7):
    means = np.atleast_2d(np.asarray(means, float))
    ones = np.ones(len(means))
    return single_precision(
        Gaussians(
            means,
            np.outer(ones, [1, 0, 0, 0]),
            np.log(np.broadcast_to(scales, means.shape)),
            ones * np.log(opacity / (1 - opacity)),
            harmonics.from_features(np.broadcast_to(features, means.shape), 0),
            np.zeros(len(means), int),
        )
    )


def view_from(velocity=(0, 0, 0), spin=(0, 0, 0)):
    """Of a still world, by a sensor at its origin."""
    world = Motion.at_rest(Pose.identity()[None])
    sensor = Motion(Pose.identity(), np.array(velocity, float), np.array(spin, float))
    return single_precision(View.of(world, sensor))


@functools.lru_cache(maxsize=64)
def _prepared(name, seed, recipe, aim):
    rays = scan(name).rays
    target = rays.replace(directions=np.array([aim], float)) if aim else None
    case = renderer_cases.random_case(seed, scan(name), recipe, target)
    return case, renderer_cases.expected(case)


def worst_error(name, seed=0, aim=None, **recipe):
    """Against the reference, as a share of the tolerance."""
    case, wanted = _prepared(name, seed, renderer_cases.Recipe(**recipe), aim)
    assert wanted.clear.mean() > 0.3, "too few rays are compared"
    assert wanted.arrays["opacities"][wanted.clear].max() > 0.01, "nothing is in view"
    return max(np.nan_to_num(list(renderer_cases.errors(case, wanted).values()), nan=np.inf))
