"""Actors from boxes that a detector, a tracker or a labelling tool got a little wrong."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from simuli_jax.geometry.poses import Pose
from simuli_jax.logs.recording import Box
from simuli_jax.survey.actors.tracks import movers
from simuli_jax.survey.route import AT_REST

TIMES, CAR = np.arange(40) / 10, np.array([4.4, 1.8, 1.5])
VEHICLE = AT_REST.replace(times=TIMES[[0, -1]], world_from_local=AT_REST.world_from_local[[0, 0]])


def boxes(places, names="a" * 40, yaws=0 * TIMES, size=CAR):
    rows = zip(names, TIMES, places, yaws, strict=True)
    return [
        Box(name, "Car", time, Pose.upright(place, yaw), size) for name, time, place, yaw in rows
    ]


@given(st.integers(0, 99), st.floats(0, 0.3))
def test_jitter_makes_no_actor_and_hides_none(seed, deviation):
    jitter = np.random.default_rng(seed).normal(0, deviation, (40, 3))
    assert not movers(boxes(jitter), VEHICLE)
    assert movers(boxes(jitter + np.outer(TIMES, [0.8, 0, 0])), VEHICLE)


def test_a_slow_walker_is_an_actor():
    assert movers(boxes(np.outer(TIMES, [0, 0.2, 0]), size=np.array([0.5, 0.5, 1.7])), VEHICLE)


@given(st.sets(st.integers(0, 39), max_size=19))
def test_headings_that_are_half_a_turn_off_are_turned_back(flipped):
    yaws = 0.3 * TIMES + np.pi * np.isin(range(40), [*flipped])
    (track,) = movers(boxes(np.outer(TIMES, [5, 0, 0]), yaws=yaws), VEHICLE)
    ahead = track.path.world_from_local.rotate(np.array([1.0, 0, 0]))
    np.testing.assert_allclose(np.arctan2(ahead[:, 1], ahead[:, 0]), 0.3 * TIMES, atol=1e-9)


def test_a_new_name_for_one_car_is_not_a_new_actor_but_the_next_lanes_car_is():
    places, names = np.outer(TIMES, [15, 0, 0]), "a" * 15 + "b" * 15 + "c" * 10
    places[30:, 1] = 3
    tracks = movers(boxes(places, names), VEHICLE)
    assert [(track.name, len(track.path.times)) for track in tracks] == [("a", 30), ("c", 10)]
    assert [track.name for track in movers(boxes(places, names), VEHICLE, "bc")] == ["b", "c"]
