import json

import cv2
import numpy as np
import pytest

from simuli_jax.errors import SimuliError
from simuli_jax.geometry.arrays import normalised
from simuli_jax.sensors import lenses
from simuli_jax.sensors.cameras import SHUTTERS, Camera

FOCAL = (300.0, 310.0, 322.0, 238.0)
MATRIX = np.array([[300.0, 0, 322], [0, 310, 238], [0, 0, 1]])
RATIONAL = (-0.28, 0.09, 0.002, -0.003, -0.01, 0.02, 0.01, 0.003)
LENSES = {
    "pinhole": lenses.Pinhole(*FOCAL),
    "rational": lenses.Pinhole(*FOCAL, RATIONAL),
    "fisheye": lenses.Fisheye(170, 170, 320, 240, (0.02, -0.004, 0.001, -0.0002)),
    "ftheta": lenses.FTheta(320, 240, (0, 170, -4, 2), stretch=(1.01, 0.01, -0.02, 1)),
    "ftheta_back": lenses.FTheta(320, 240, (0, 5e-3, 1e-6), from_radius=True, max_angle=1.9),
    "unified": lenses.Unified(520, 520, 320, 240, 1.9, (0.02, 0.3, 0.001, 0.002)),
    "double_sphere": lenses.DoubleSphere(150, 150, 320, 240, -0.2, 0.57),
    "equirectangular": lenses.Equirectangular(640 / 2 / np.pi, 480 / np.pi, 319.5, 239.5),
}
LENSES["table"] = lenses.RayTable.of(LENSES["fisheye"].unproject, 640, 480)
PIXELS = np.random.default_rng(0).uniform([0, 0], [639, 479], (500, 2))
AHEAD = np.random.default_rng(1).uniform([-1, -0.8, 1], [1, 0.8, 3], (200, 3))


@pytest.mark.parametrize("name", LENSES)
def test_projection_undoes_unprojection(name):
    directions = LENSES[name].unproject(PIXELS)
    lit = np.isfinite(directions).all(-1)
    assert lit.mean() > 0.7
    tolerance = 0.01 if name == "table" else 1e-5
    np.testing.assert_allclose(
        LENSES[name].project(3 * directions[lit]), PIXELS[lit], atol=tolerance
    )


@pytest.mark.parametrize("name", [n for n in LENSES if n not in ("pinhole", "rational")])
def test_wide_lenses_see_behind_themselves(name):
    assert np.nanmin(LENSES[name].unproject(PIXELS)[:, 2]) < -0.1


@pytest.mark.parametrize("terms", [4, 5, 8])
def test_pinhole_distortion_is_opencvs(terms):
    theirs = cv2.projectPoints(AHEAD, np.zeros(3), np.zeros(3), MATRIX, np.array(RATIONAL[:terms]))
    ours = lenses.Pinhole(*FOCAL, RATIONAL[:terms]).project(AHEAD)
    np.testing.assert_allclose(ours, theirs[0][:, 0], atol=1e-8)


def test_the_fisheye_is_opencvs():
    terms = np.array([0.02, -0.01, 0.003, -0.001])
    theirs = cv2.fisheye.projectPoints(AHEAD[None], np.zeros(3), np.zeros(3), MATRIX, terms)
    np.testing.assert_allclose(
        lenses.Fisheye(*FOCAL, terms).project(AHEAD), theirs[0][0], atol=1e-8
    )


def test_the_unified_model_is_opencvs():
    terms, points = np.array([0.02, 0.3, 0.001, 0.002]), AHEAD - [0, 0, 1.1]
    points = points[normalised(points)[:, 2] > -0.4]
    theirs = cv2.omnidir.projectPoints(points[None], np.zeros(3), np.zeros(3), MATRIX, 1.9, terms)
    ours = lenses.Unified(*FOCAL, 1.9, terms).project(points)
    np.testing.assert_allclose(ours, theirs[0][0], atol=1e-8)


def test_the_double_sphere_is_the_published_formula():
    xi, alpha = -0.2, 0.57
    shifted = xi * np.linalg.norm(AHEAD, axis=-1) + AHEAD[:, 2]
    depth = alpha * np.linalg.norm(np.c_[AHEAD[:, :2], shifted], axis=-1) + (1 - alpha) * shifted
    wanted = AHEAD[:, :2] / depth[:, None] * FOCAL[:2] + FOCAL[2:]
    np.testing.assert_allclose(lenses.DoubleSphere(*FOCAL, xi, alpha).project(AHEAD), wanted)


def test_distortion_does_not_fold_back_into_the_image():
    lens = lenses.Pinhole(*FOCAL, (0.04, -0.33, 0, 0))
    assert np.isnan(lens.project(np.array([1.3, 0, 1]))).all()
    assert np.isnan(lens.unproject(np.array([2000.0, 238]))).all()


@pytest.mark.parametrize("name", LENSES)
def test_a_lens_survives_json(name):
    again = lenses.lens_from_json(json.loads(json.dumps(lenses.lens_to_json(LENSES[name]))))
    np.testing.assert_array_equal(again.unproject(PIXELS), LENSES[name].unproject(PIXELS))


@pytest.mark.parametrize("shutter", SHUTTERS)
def test_the_shutter_rolls_the_way_that_it_is_named(shutter):
    times = Camera(LENSES["pinhole"], 640, 480, 0.03, shutter, downscale=8).rays.times
    edges = {"top": times[0], "bottom": times[-1], "left": times[:, 0], "right": times[:, -1]}
    first, last = shutter.split("_to_")
    np.testing.assert_allclose(edges[first], -0.015, atol=3e-4)
    np.testing.assert_allclose(edges[last], 0.015, atol=3e-4)


@pytest.mark.parametrize(
    "make",
    [
        lambda: lenses.Pinhole(0, 1, 1, 1),
        lambda: lenses.Pinhole(1, 1, np.nan, 1),
        lambda: lenses.Pinhole(*FOCAL, (0.1,) * 12),
        lambda: lenses.FTheta(1, 1, (0, -1)),
        lambda: lenses.RayTable.of(lambda pixels: pixels, 8, 8),
        lambda: Camera(LENSES["pinhole"], 640, 480, readout=30),
        lambda: Camera(LENSES["pinhole"], 10**5, 10**5),
    ],
)
def test_nonsense_is_refused(make):
    with pytest.raises(SimuliError):
        make()
