"""The ground under one cloud, where it is no plane."""

import numpy as np
import pytest

from simuli_jax.ground.fitting import fit_ground, recentred

SENSOR = np.array([0, 0, 1.9])
X, Y = np.mgrid[-20:40:0.25, -16:16:0.25].reshape(2, -1)
TERRAINS = {
    "bank": -0.1 * np.minimum(Y + 1, 0),
    "ditch": 0.15 * np.minimum(Y + 4, 0),
    "ramp": 0.15 * np.clip(X - 10, 0, 20),
    "hill": 2 * np.cos(X / 12) - 2,
}


@pytest.mark.parametrize("name", TERRAINS)
def test_the_ground_follows_slopes_and_carries_on_under_a_car(name):
    truth = np.c_[X, Y, TERRAINS[name]]
    is_car = (np.abs(X - 18) < 2.2) & (np.abs(Y + 8) < 0.9)
    points = truth + np.outer(1.4 * is_car, [0, 0, 1])
    points += np.random.default_rng(0).normal(0, 0.02, points.shape)
    ground = recentred(fit_ground(points, SENSOR), points)
    assert np.abs(ground.height_at(truth[:, :2]) - truth[:, 2]).max() < 0.06


def test_a_flat_roof_is_no_ground():
    roof = 1.2 * ((np.abs(X - 20) < 8) & (np.abs(Y - 8) < 4))
    assert abs(fit_ground(np.c_[X, Y, roof], SENSOR).height_at(np.array([[20.0, 8]]))) < 0.1


def test_a_bonnet_inside_the_lowest_ring_is_no_ramp():
    is_seen, is_bonnet = np.hypot(X, Y) > 7, (np.abs(X) < 2) & (np.abs(Y - 3.2) < 0.8)
    points = np.c_[X, Y, 0.9 * is_bonnet][is_seen | is_bonnet]
    assert abs(fit_ground(points, SENSOR).height_at(np.array([[0, 3.2]]))) < 0.1
