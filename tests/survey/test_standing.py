"""Cars that stand: parked, or for a while. And what only looks like one."""

import types

import numpy as np
import pytest

from simuli_jax.geometry.clouds import TimedCloud
from simuli_jax.geometry.poses import Motion
from simuli_jax.logs import synthetic
from simuli_jax.logs.log import Image, ReadOptions
from simuli_jax.logs.synthetic import street
from simuli_jax.sensors.platform import Platform
from simuli_jax.sensors.rigs import Rig
from simuli_jax.survey.actors.foliage import Foliage
from simuli_jax.survey.actors.moving_points import find_obstacles
from simuli_jax.survey.actors.road_users import find_road_users
from simuli_jax.survey.actors.shape_matching import Place
from tests.survey.test_road_users import GREY, LIDARS, car

PLATFORM = Platform(4.5, 1.8, 1.9, 8, 0)


def swept(shapes_at, speed=6, frames=40, beams=64, every=4):
    """The drive, and its obstacles at 2.5 Hz. `shapes_at` gives what stands about at a time."""
    rig, mount, clouds = (
        Rig({"lidar": LIDARS[beams]}, synthetic.MOUNTS),
        synthetic.MOUNTS["lidar"],
        [],
    )
    for index in range(0, frames, every):
        log = synthetic.read(ReadOptions(), frames, speed, rig, [*shapes_at(index / 10), WALL])
        sweep = log.read_sweep(frame := log.drive.select(["lidar"])[index])
        points = sweep.points(Motion.at_rest(mount))
        clouds.append(TimedCloud(frame.time, points, sweep.rays.times[sweep.returned]))
    return log.drive, find_obstacles(clouds, log.drive.vehicle, mount.position)


def found(shapes_at, **options):
    drive, sweeps = swept(shapes_at, **options)
    return find_road_users(sweeps, PLATFORM, Foliage([], drive.vehicle, sweeps))


def turned_round(boxes):
    body, cabin = boxes
    return [
        body,
        street.Box((2 * body.centre[0] - cabin.centre[0], *cabin.centre[1:]), cabin.size, GREY),
    ]


WALL = street.Box((15, 14, 3), (90, 1, 6), GREY)


@pytest.mark.parametrize("beams", LIDARS)
def test_parked_cars_face_as_their_bonnets_do_and_posts_and_beds_are_none(beams):
    posts = [
        street.Box((x, y, 0.6), (0.15, 0.15, 1.2), GREY)
        for x in np.arange(2, 6, 0.8)
        for y in (5, 6)
    ]
    bed = [
        street.Box((12, 6, 0.3), (4.4, 1.8, 0.6), GREY),
        street.Box((12, 6, 0.9), (2, 1.4, 1), GREY, kind="leaves"),
    ]
    shapes = [*car(9, -6, 0), *turned_round(car(16, -6, 0)), *posts, *bed]
    users = found(lambda _: shapes, beams=beams, every=2)
    places = sorted((user.place_at(0) for user in users), key=lambda place: place.xy[0])
    assert not any(user.moves for user in users)
    np.testing.assert_allclose([place.xy for place in places], [(9, -6), (16, -6)], atol=0.3)
    np.testing.assert_allclose([np.cos(place.yaw) for place in places], [1, -1], atol=0.01)


def test_a_car_that_is_gone_later_is_there_only_while_it_was_seen():
    (user,) = found(lambda time: car(12, 5, 0) if time < 2.1 else [])
    np.testing.assert_allclose(user.path.times[[0, -1]], [0, 2], atol=0.1)
    np.testing.assert_allclose(user.place_at(1).xy, (12, 5), atol=0.3)


def test_a_car_that_stops_stays_in_its_place_while_it_is_passed():
    def braking(time):
        left = max(2.4 - time, 0)
        return car(24 + 1.5 * left**2, 3.5, 0)

    (user,) = found(braking, frames=64)
    places = np.array([user.place_at(time).xy for time in np.arange(3.2, 6, 0.4)])
    assert user.label == "Car"
    assert user.path.times[0] < 0.5 < 5.9 < user.path.times[-1]
    np.testing.assert_allclose(places, np.tile([24, 3.5], (len(places), 1)), atol=0.4)
    assert np.ptp(places, axis=0).max() < 0.1


def test_what_keeps_its_place_at_the_own_vehicle_is_no_cyclist():
    def beside(y):
        drive = synthetic.read(ReadOptions(), 40, 6).drive

        def shapes_at(time):
            x, aside, _ = drive.vehicle.at(np.float64(time)).position
            return [street.Box((x - 1.7, aside + y, 0.85), (1.2, 0.4, 1.7), GREY)]

        return [user.label for user in found(shapes_at, every=2)]

    assert (beside(1.5), beside(4)) == ([], ["Cyclist"])


@pytest.mark.parametrize(
    ("colour", "is_leafy"), [((70, 110, 40), True), ((90, 92, 90), False), ((230, 190, 30), False)]
)
def test_leaves_are_told_by_their_colour(colour, is_leafy):
    _, sweeps = swept(lambda _: car(16, 3, 0), frames=8)
    drive = synthetic.read(ReadOptions(), 8, 6).drive
    name, camera = next(iter(drive.cameras.items()))
    image = Image(np.full((*camera.shape, 3), colour, "u1"), np.ones(camera.shape, bool))
    reader = types.SimpleNamespace(
        training=drive.select([name], "train"),
        stream=types.SimpleNamespace(mount=drive.mounts[name]),
        camera=camera,
        read=lambda _: image,
    )
    foliage = Foliage([reader], drive.vehicle, sweeps)
    assert foliage.covers(Place(np.array([16.0, 3]), 0), street.CAR_SIZE) == is_leafy
    assert not foliage.covers(Place(np.array([-16.0, 3]), 0), street.CAR_SIZE)
