"""The road along drives that are not on one plane, from their sweeps' points."""

import numpy as np
import pytest

from simuli_jax.geometry.clouds import one_per_voxel
from simuli_jax.ground.road_surface import RoadSurface
from simuli_jax.logs import synthetic
from simuli_jax.logs.log import ReadOptions
from tests.rendering.scenes import gaussians_at


def surface(points, path, top):
    return RoadSurface(gaussians_at(points, 0.1, opacity=0.9), path, top)


@pytest.mark.parametrize("origin", [0, 1.5])
@pytest.mark.parametrize("trip", ["ramp", "bridge", "truck", "robot"])
def test_the_road_is_under_the_wheels_all_the_way(trip, origin):
    log = synthetic.read(ReadOptions(sensors=("lidar",)), trip=trip)
    points = np.concatenate([log.read_sweep(f).points(f.motion) for f in log.drive.frames[::10]])
    poses, top = log.drive.vehicle.world_from_local, log.drive.mounts["lidar"].position[2]
    path = poses.position + np.array([0, 0, origin])
    road = surface(points[one_per_voxel(points, 0.3)], path, top - origin)
    beside = poses.apply(np.array([0, 0.9, 0]))
    assert np.abs(road.height_at(beside) - beside[:, 2]).max() < 0.1


def test_each_of_two_decks_has_its_own_road_though_the_way_between_is_not_recorded():
    x, y = np.mgrid[-30:50:0.4, -9:9:0.4].reshape(2, -1)
    points = np.concatenate([np.c_[x, y, 0 * x + z] for z in (0, 4.5, 5)])
    path = np.concatenate([np.c_[np.arange(20), np.zeros(20), np.full(20, z)] for z in (0, 5)])
    road = surface(points, path, 1.9)
    for lift in (0, 2):
        places = path + np.array([0, 2, lift])
        np.testing.assert_allclose(road.height_at(places), path[:, 2], atol=0.03)
