"""The synthetic street's trips."""

import numpy as np
import pytest

from simuli_jax.logs import synthetic
from simuli_jax.logs.log import ReadOptions
from simuli_jax.logs.synthetic import courses, street


@pytest.mark.parametrize("trip", synthetic.TRIPS)
def test_the_vehicle_stands_on_the_road_and_faces_the_way_it_goes(trip):
    usual = synthetic.TRIPS[trip]
    path, works = usual.course(usual.frames, usual.speed)
    poses, shapes = path.world_from_local, (*street.scenery(60), *works)
    eyes, down = poses.apply(np.array([0, 0, 2.0])), poses.rotate(np.array([0, 0, -1.0]))
    np.testing.assert_allclose(street.trace(eyes, down, path.times, shapes).ranges, 2, atol=0.1)
    velocities = poses.inverse().rotate(path.motion(path.times).velocity)
    assert (np.abs(velocities[:, 1:]).max(-1) < 0.05 * velocities[:, 0]).all()


def test_the_bridge_trip_ends_on_the_deck_that_it_began_under():
    log = synthetic.read(ReadOptions(sensors=("lidar",)), trip="bridge")
    first, last = log.drive.frames[0], log.drive.frames[-1]
    assert last.motion.world_from_local.position == pytest.approx([0, 5.1, 5.5], abs=0.1)
    points = log.read_sweep(first).points(first.motion)
    assert np.isclose(points[np.abs(points[:, 1]) < 2, 2], courses.DECK_HEIGHT - 0.4).sum() > 100


@pytest.mark.parametrize(
    ("data", "named"),
    [
        ("synthetic", ("street", 20)),
        ("synthetic:300", ("street", 300)),
        ("synthetic:return", ("return", 140)),
        ("synthetic:ramp:7", ("ramp", 7)),
        ("synthetic:0", None),
        ("synthetic:moon", None),
    ],
)
def test_names(data, named):
    assert synthetic.named_by(data) == named
