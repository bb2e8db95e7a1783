"""Road users found in the synthetic street's sweeps, against the truth."""

import dataclasses
import functools

import numpy as np
import pytest

from experiments.stripped import sweeps_alone
from simuli_jax.logs import synthetic
from simuli_jax.logs.log import ReadOptions
from simuli_jax.logs.synthetic import street
from simuli_jax.sensors.lidars import Lidar
from simuli_jax.sensors.rigs import Rig
from simuli_jax.survey.assemble import assemble
from tests import helpers
from tests.training.test_training import scrambled

LIDARS = {
    16: Lidar.spinning(np.radians(np.linspace(15, -15, 16)), 900),
    64: Lidar.spinning(np.radians(np.linspace(2, -24, 64)), 900),
}
GREY = street.plain((0.5, 0.5, 0.5))
DISTRACTIONS = [
    *(street.Box((x, -8, 1.8), (3.5, 2, 3), GREY, kind="leaves") for x in (4, 20, 34)),
    street.Box((12, 3, 4.2), (6, 6, 3), GREY, kind="leaves"),
    street.Box((15, 8.5, 1.3), (30, 0.02, 2.6), GREY, kind="glass"),
]


def car(x, y, speed, start=-np.inf):
    return street.car(np.array([x, y, 0.75]), street.RED, (speed, 0, 0), start)


# The vehicle's speed, the road user and its class.
CASES = {
    "ahead at our speed": (10, car(12, 0, 10), "Car"),
    "overtaking": (6, car(-9, 3, 12), "Car"),
    "alongside": (8, car(0, 3.2, 8), "Car"),
    "waits, then drives off": (4, car(14, 3.2, 9, start=1.5), "Car"),
    "oncoming at 60 m/s": (30, car(85, 3.2, -30), "Car"),
    "cyclist": (6, [street.Box((8, -2.6, 0.85), (1.7, 0.5, 1.7), GREY, (5, 0, 0))], "Cyclist"),
    "crossing": (3, [street.Box((16, 2, 0.9), (0.5, 0.4, 1.8), GREY, (0, 1.3, 0))], "Pedestrian"),
}


def surveyed(log, **options):
    return assemble(sweeps_alone(log, log.drive.vehicle), ReadOptions(**options))


def street_with(shapes, speed, beams, frames=36):
    everything = [*shapes, *DISTRACTIONS, *street.scenery(speed * frames / 10)]
    rig = Rig({"lidar": LIDARS[beams]}, synthetic.MOUNTS)
    log = synthetic.read(ReadOptions(), frames, speed, rig, everything)
    return dataclasses.replace(log, read_sweep=functools.cache(log.read_sweep))


@pytest.mark.parametrize("beams", LIDARS)
@pytest.mark.parametrize("case", CASES)
def test_a_road_user_is_found_once_and_followed(case, beams):
    speed, shapes, label = CASES[case]
    log = surveyed(truth := street_with(shapes, speed, beams))
    (track,) = log.tracks
    assert (track.label, track.name) == (label, f"{label.lower()}_1")

    def true_at(times):
        return np.add(shapes[0].centre, shapes[0].driven(times)[:, None] * shapes[0].velocity)[
            :, :2
        ]

    times = track.path.times
    misses = track.path.world_from_local.position[:, :2] + log.drive.origin[:2] - true_at(times)
    assert np.abs(misses).max() < 0.6
    # A steady offset of the box does no harm, as the Gaussians lie where the points are.
    assert np.linalg.norm(misses - misses.mean(0), axis=-1).mean() < 0.1
    swept = np.array([frame.time for frame in log.drive.select(["lidar"], "train")])
    ranges = np.linalg.norm(true_at(swept) - truth.drive.vehicle.at(swept).position[:, :2], axis=-1)
    assert times[0] - 0.01 < swept[ranges < 25].min() < swept[ranges < 25].max() < times[-1] + 0.01


@pytest.mark.parametrize("beams", LIDARS)
@pytest.mark.parametrize("speed", [0, 8])
def test_trees_glass_and_parked_cars_make_no_movers(beams, speed):
    assert surveyed(street_with([], speed, beams)).tracks == ()


def test_a_parked_car_is_found_and_neither_a_hedge_nor_a_car_that_waited():
    hedge = street.Box((10, 6.5, 0.75), (4.2, 1.7, 1.5), GREY)
    log = surveyed(street_with([hedge, *CASES["waits, then drives off"][1]], 8, 64))
    (found,) = (t for t in log.parked if t.path.world_from_local.position[0, 0] < 30)
    place = found.path.world_from_local.position[0] + log.drive.origin
    np.testing.assert_allclose(place, street.parking_places()[0], atol=0.2)
    np.testing.assert_allclose(found.size, street.CAR_SIZE, atol=0.25)


def test_held_out_sweeps_have_no_say_and_a_flag_turns_it_off():
    truth = street_with(CASES["overtaking"][1], 6, 16, frames=16)
    logs = [surveyed(truth), surveyed(scrambled(truth, lambda frame: frame.held_out))]
    assert logs[0].tracks
    helpers.assert_trees_equal(*([(t.size, t.path) for t in log.tracks] for log in logs))
    assert surveyed(truth, find_actors="no").tracks == ()
