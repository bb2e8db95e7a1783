"""A camera's finished frame, in one pass, against the reference."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from simuli_jax.checks import renderer_cases
from simuli_jax.checks.renderer_cases import Recipe, photo_arguments, photo_errors, random_case
from simuli_jax.rendering import backend, photos, reference
from simuli_jax.rendering.composite import composite
from simuli_jax.rendering.types import FIT_TOLERANCE, Finish
from simuli_jax.scene.gaussians import FINE, CutOffs
from simuli_jax.sensors.cameras import Camera
from simuli_jax.sensors.lenses import Fisheye, Pinhole

# All have one size, which cuts squares short, so that they share their compiled programs. The long
# lenses are like corners of a large image, across which few lines are read out.
SIZE = 75, 43
CAMERAS = {
    "corner": Camera(Pinhole(1900, 1850, 900, 500), *SIZE, 0.0012),
    "sideways": Camera(Pinhole(900, 900, -300, 20), *SIZE, 0.002, "right_to_left"),
    "distorted": Camera(Pinhole(1900, 1900, 900, 500, (-0.3, 0.1, 0.002, 0.001)), *SIZE, 0.0012),
    "wide": Camera(Pinhole(70, 70, 37, 21, (-0.2, 0.05, 0.01, -0.01)), *SIZE, 0.03),
    "global": Camera(Fisheye(300, 300, 120, 60, (-0.03,)), *SIZE),
}
photo = jax.jit(photos.photo, static_argnums=5)


@functools.cache
def case_of(name, seed=0, **recipe):
    """Sizes and scatter count in pixels."""
    pixel = CAMERAS[name].pixel_angles.min()
    recipe = {"sizes": (1, 30), "scatter": 12, "degree": 1, "distances": (2, 40), **recipe}
    recipe["sizes"] = tuple(pixel * size for size in recipe["sizes"])
    recipe["scatter"] *= pixel
    return random_case(seed, CAMERAS[name].scan(squares=True), Recipe(**recipe))


def one_by_one(render):
    """Each Gaussian alone, white on black."""

    def alphas(gaussians, view, scan):
        white = gaussians.replace(harmonics=jnp.full_like(gaussians.harmonics[:, :1], np.pi**0.5))
        return jax.lax.map(lambda row: render(white[row[None]], view, scan), jnp.arange(256))

    return jax.jit(alphas)


@one_by_one
def found_alphas(gaussians, view, scan):
    black = Finish(jnp.zeros((2, 2, 3)), jnp.zeros(12), None, jnp.ones((3, 3)))
    return photos.photo(gaussians, view, scan, FINE, black, ["colours"]).colours[..., 0].ravel()


@one_by_one
def true_alphas(gaussians, view, scan):
    """With the cut-offs a little stricter, and so much laxer as to allow for the tolerance."""
    return [reference.composite(gaussians, view, scan, leeway=s).opacities for s in (1e-3, -0.01)]


@pytest.mark.parametrize("name", CAMERAS)
@pytest.mark.parametrize(
    "recipe",
    [
        pytest.param({"sizes": (0.1, 100), "speed": 10}, id="usual"),
        pytest.param({"sizes": (3, 300), "flatness": 3000.0, "speed": 5}, id="needles_and_discs"),
        pytest.param({"speed": 60, "turn_rate": 2, "flatness": 100.0}, id="fast"),
    ],
)
def test_every_ray_meets_each_gaussian_within_the_tolerance(back_end, name, recipe):
    if back_end == "cuda_emulated" and name != "distorted":
        pytest.skip("a GPU makes no fits")
    case = case_of(name, opacities=(0.9, 0.9), **recipe)
    with jax.enable_x64():
        true = np.asarray(true_alphas(*renderer_cases._in_double(case[:3])))
    with np.errstate(divide="ignore"):
        strict, lax = np.sqrt(-2 * np.log(np.minimum(true / 0.9, 1)))
    ends = (strict + FIT_TOLERANCE, np.maximum(lax - FIT_TOLERANCE, 0))
    least, most = (0.9 * np.exp(-(own**2) / 2) * (own <= 3) for own in ends)
    found = np.asarray(found_alphas(*case[:3]))
    assert (least > 0).sum() > 20_000
    assert (found >= least - 1e-4).all()
    assert (found <= most + 1e-4).all()


@pytest.mark.parametrize("name", CAMERAS)
def test_equals_the_reference(back_end, name):
    assert max(photo_errors(case_of(name, sizes=(0.5, 12))).values()) < 1


@pytest.mark.parametrize(
    ("name", "trouble"),
    [
        pytest.param("corner", {"opacities": (0.9, 0.999), "sizes": (8, 40)}, id="rays_end"),
        pytest.param("wide", {"distances": (0.1, 1), "sizes": (2, 30), "speed": 2}, id="near"),
        pytest.param("wide", {"scatter": 200, "sizes": (5, 80)}, id="image_plane"),
        pytest.param("wide", {"turn_rate": 40, "sizes": (0.5, 8)}, id="turning_out_of_the_chart"),
    ],
)
def test_equals_the_reference_in_known_trouble(back_end, name, trouble):
    case = case_of(name, **trouble)._replace(cut_offs=CutOffs(*np.float32([0.04, 0.05])))
    assert max(photo_errors(case).values()) < 1


def test_most_pairs_are_fitted_unless_the_lens_bends_them():
    def fitted(name):
        case = case_of(name, speed=10, flatness=2.0, sizes=(2, 60))
        jax.block_until_ready(photo(*photo_arguments(case), ("pixels",)))
        profile = backend.kernels().profile()
        return profile["fitted"] / profile["evaluated"]

    assert fitted("corner") > 0.8
    assert 0.02 < fitted("distorted") < 0.98 * fitted("corner")
    assert fitted("wide") < fitted("distorted")


def test_the_general_renderer_takes_squares_too(back_end):
    gaussians, view, scan, *_ = case_of("wide")
    found, wanted = (
        jax.jit(composite)(gaussians, view, own) for own in (scan, CAMERAS["wide"].scan())
    )
    np.testing.assert_allclose(found.features, wanted.features, atol=1e-6)


def test_each_output_alone_is_as_among_all(back_end):
    arguments, names = photo_arguments(case_of("corner")), tuple(vars(photos.Photo()))
    whole = photo(*arguments, names)
    assert 0 < np.mean(whole.actor_ids > 0) < 1
    for name in names:
        (alone,) = jax.tree.leaves(photo(*arguments, (name,)))
        np.testing.assert_array_equal(alone, getattr(whole, name))


def test_garbage_in_any_array_neither_crashes_nor_hangs(back_end):
    arguments, names = photo_arguments(case_of("distorted")), tuple(vars(photos.Photo()))
    before, rng = photo(*arguments, names), np.random.default_rng(0)
    leaves, structure = jax.tree.flatten(arguments)
    garbage = {"f": [np.nan, np.inf, -np.inf, 3e38, -1e30, 0], "i": [-(2**31), 2**31 - 1, -7, 999]}
    for index, leaf in enumerate(leaves):
        for share in (0.1, 1.0):
            junk = rng.choice(garbage[leaf.dtype.kind], leaf.shape)
            spoilt = np.where(rng.random(leaf.shape) < share, junk, leaf).astype(leaf.dtype)
            own = structure.unflatten([*leaves[:index], spoilt, *leaves[index + 1 :]])
            jax.block_until_ready(photo(*own, names))
    np.testing.assert_array_equal(photo(*arguments, names).colours, before.colours)


def test_a_scan_of_another_size_is_refused(back_end):
    gaussians, view, scan, *rest = photo_arguments(case_of("corner"))
    with pytest.raises((ValueError, jax.errors.JaxRuntimeError), match="another size"):
        jax.block_until_ready(photo(gaussians, view, scan.replace(shape=SIZE), *rest, ("pixels",)))


@pytest.mark.parametrize(
    "camera",
    [
        pytest.param(Camera(Fisheye(11, 11, 23.5, 23.5, (-0.03,)), 48, 48), id="wide_and_unlit"),
        pytest.param(Camera(Pinhole(50, 50, 20, 0), 40, 1), id="one_line"),
    ],
)
def test_some_cameras_have_no_squares(camera):
    assert camera.scan(squares=True).planes is None
