"""Every back end against the reference: values and all gradients."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from simuli_jax.checks import renderer_cases
from simuli_jax.geometry.arrays import normalised
from simuli_jax.rendering import reference
from simuli_jax.rendering.composite import composite
from simuli_jax.scene.gaussians import CutOffs
from simuli_jax.sensors.lidars import Lidar
from simuli_jax.sensors.tiling import LidarTiles
from tests.rendering import scenes

render = jax.jit(composite)


def trial_on(name, seed=0, **recipe):
    return renderer_cases.random_case(seed, scenes.scan(name), renderer_cases.Recipe(**recipe))


def assert_same(a, b, tolerance=0.0):
    for x, y in zip(jax.tree.leaves(a), jax.tree.leaves(b), strict=True):
        np.testing.assert_allclose(x, y, rtol=tolerance, atol=tolerance)


@pytest.mark.parametrize("name", scenes.SCANS)
def test_equals_the_reference_on_every_kind_of_sensor(back_end, name):
    assert scenes.worst_error(name) < 1


@pytest.mark.parametrize("name", ["pinhole", "offset_beams"])
def test_equals_the_reference_on_random_scenes(back_end, name):
    @settings(max_examples=8)
    @given(
        seed=st.integers(0, 2**32),
        size=st.sampled_from([0.02, 0.1, 0.4]),
        speed=st.sampled_from([0.0, 10.0, 60.0]),
        turn_rate=st.sampled_from([0.0, 0.5, 2.0]),
    )
    def check(seed, size, **motion):
        assert scenes.worst_error(name, seed, sizes=(size / 5, size), **motion) < 1

    check()


@pytest.mark.parametrize(
    ("name", "trouble"),
    [
        pytest.param("spinning", {"aim": (-1, 0, 0), "scatter": 0.08, "speed": 50}, id="seam"),
        pytest.param("offset_beams", {"aim": (-1, 0, 0), "distances": (0.3, 3)}, id="near_seam"),
        pytest.param("spinning", {"aim": (0, 0, -1), "sizes": (0.2, 1)}, id="pole"),
        pytest.param("spinning", {"sizes": (0.3, 3), "opacities": (0.005, 0.05)}, id="large"),
        pytest.param("pinhole", {"distances": (0.1, 1), "sizes": (0.05, 0.6)}, id="near"),
        pytest.param("pinhole", {"aim": (1, 0, 0), "sizes": (0.2, 1)}, id="image_plane"),
        pytest.param("fisheye", {"aim": (0.7, 0, -0.5), "scatter": 0.5}, id="behind_the_lens"),
        pytest.param("pinhole", {"aim": (0, 0, 1), "scatter": 0.01}, id="all_in_one_tile"),
        pytest.param("pinhole", {"flatness": 500.0}, id="needles_and_discs"),
    ],
)
def test_equals_the_reference_in_known_trouble(back_end, name, trouble):
    assert scenes.worst_error(name, **trouble) < 1


@pytest.mark.parametrize(
    "setting",
    [{"cut_offs": CutOffs(*np.float32([0.04, 0.05]))}, {"order_from": np.float32([2, 0, -1])}],
)
def test_equals_the_reference_with_other_settings(back_end, setting):
    case = renderer_cases.random_case(0, scenes.scan("pinhole"), renderer_cases.Recipe(count=900))
    other = case._replace(**setting)
    wanted = renderer_cases.expected(other)
    assert max(renderer_cases.errors(other, wanted).values()) < 1
    assert max(renderer_cases.errors(case, wanted).values()) > 1


def test_many_chunks_of_rows_and_many_stages_of_a_tile(back_end):
    recipe = {"count": 2500, "degree": 1, "sizes": (0.003, 0.02), "opacities": (0.01, 0.5)}
    assert scenes.worst_error("pinhole", **recipe) < 1


@pytest.mark.parametrize("count", [2, 9, 100, 1100])
def test_depths_that_nearly_or_wholly_tie_are_drawn_in_order(back_end, count):
    """One far Gaussian stretches the span of depths, so that a sort's coarse keys tie."""
    rng = np.random.default_rng(count)
    depths = np.r_[4 + rng.integers(0, 40, count) * 2.0**-21, 1e4]
    features = rng.random((count + 1, 3))
    gaussians = scenes.gaussians_at(np.outer(depths, [0, 0, 1]), 9.0, min(0.5, 5 / count), features)
    found, wanted = (
        renderer(gaussians, scenes.view_from(), Lidar.of_rays(np.array([[0.0, 0, 1]])).scan())
        for renderer in (render, reference.composite)
    )
    np.testing.assert_allclose(found.features, wanted.features, atol=2e-5)


def test_many_tiles_under_one_gaussian(back_end):
    """More than a warp's worth, for both kinds of bound."""
    fine = scenes.LIDAR.scan(LidarTiles(rows=40, max_rays=1))
    case = renderer_cases.random_case(
        0, fine, renderer_cases.Recipe(count=64, degree=2, sizes=(0.04, 0.5))
    )
    assert max(renderer_cases.errors(case, renderer_cases.expected(case)).values()) < 1


def test_tiling_and_ray_culling_do_not_change_the_result(back_end):
    gaussians, view, scan, *_ = trial_on("spinning")
    for tiles in (LidarTiles(16, 32), LidarTiles(2, 256, cull_rays=False)):
        found = render(gaussians, view, scenes.LIDAR.scan(tiles))
        assert_same(found, render(gaussians, view, scan), 1e-6)


@pytest.mark.parametrize("name", ["pinhole", "distorted", "spinning", "offset_beams"])
@pytest.mark.parametrize(("speed", "turn_rate"), [(0, 0), (30, 0.1), (60, 2)])
def test_no_bound_cuts_off_a_gaussians_rim(name, speed, turn_rate):
    """Each ray is a packet of its own, so nothing but the bound decides whether they meet."""
    scan = scenes.scan(name)
    single = scan.replace(tiling=scenes.ray_by_ray(scan))
    recipe = {"count": 16000, "degree": 0, "sizes": (0.002, 0.08), "opacities": (0.02, 0.03)}
    gaussians, view, *_ = trial_on(name, speed=speed, turn_rate=turn_rate, **recipe)
    faint = CutOffs(*np.float32([1e-4, 0]))
    # So much slack in the rays' aim lets every Gaussian meet every ray.
    tight, loose = (
        render(gaussians, view, single, aim_slack=s, cut_offs=faint) for s in (0.0, 9.0)
    )
    # A hit at the very rim has an alpha over 2e-4. A few sit on it, and rounding decides those.
    missed = (1 - tight.opacities) / (1 - loose.opacities) > 1 + 1.5e-4
    assert loose.opacities.mean() > 0.03 and loose.opacities.max() < 0.99
    assert missed.sum() <= 2


@pytest.mark.parametrize("name", ["pinhole", "distorted"])
def test_a_tiling_moves_with_its_rays(name):
    gaussians, view, scan, *_ = trial_on(name, sizes=(0.005, 0.3), speed=60)
    ahead = scan.rays.directions / scan.rays.directions[:, 2:] + np.float32([0.3, -0.2, 0])
    scan = scan.replace(rays=scan.rays.replace(directions=normalised(ahead)))
    moved = scan.replace(tiling=scan.tiling.moved(np.float32([0.3, -0.2])))
    wanted = render(gaussians, view, scan, aim_slack=9.0)
    assert_same(render(gaussians, view, moved, aim_slack=0.0).opacities, wanted.opacities, 1e-5)
    assert (
        np.abs(render(gaussians, view, scan, aim_slack=0.0).opacities - wanted.opacities).max()
        > 0.1
    )


def test_two_half_sweeps_equal_the_whole(back_end):
    gaussians, view, scan, *_ = trial_on("spinning")
    whole = np.reshape(render(gaussians, view, scan).ranges, scan.shape)
    for half in (slice(0, 90), slice(90, None)):
        lidar = Lidar(jax.tree.map(lambda a, h=half: a[:, h], scenes.LIDAR.rays), scenes.LIDAR.spin)
        assert_same(render(gaussians, view, lidar.scan()).ranges, whole[:, half].ravel(), 1e-6)


def test_a_gaussian_behind_a_rays_origin_adds_nothing(back_end):
    for z, is_seen in ((-1, False), (1, True)):
        gaussians = scenes.gaussians_at([0, 0, z], 2.0)
        opacities = render(gaussians, scenes.view_from(), scenes.scan("pinhole")).opacities
        assert ((opacities > 0) == is_seen).all()


@pytest.mark.parametrize("rows", [0, 256])
def test_no_gaussians_or_all_dead_give_zeros(back_end, rows):
    gaussians, view, scan, *_ = trial_on("pinhole")
    dead = jax.tree.map(lambda a: a[:rows], gaussians).replace(bodies=np.full(rows, -1, np.int32))
    sums, pull_back = jax.vjp(lambda m: render(dead.replace(means=m), view, scan), dead.means)
    gradient = pull_back(jax.tree.map(jnp.ones_like, sums))
    assert not any(np.any(leaf) for leaf in jax.tree.leaves((sums, gradient)))


def test_eager_jit_and_vmap_agree(back_end):
    gaussians, view, scan, *_ = trial_on("pinhole")
    shifts = np.float32([[0, 0, 0], [0.3, 0, 0]])

    def loss(shift):
        moved = gaussians.replace(means=gaussians.means + shift)
        return composite(moved, view, scan).features.mean()

    batched = jax.jit(jax.vmap(jax.value_and_grad(loss)))(shifts)
    for i, shift in enumerate(shifts):
        assert_same(
            jax.tree.map(lambda a, i=i: a[i], batched), jax.value_and_grad(loss)(shift), 1e-4
        )
    assert batched[0][0] != batched[0][1]


@jax.jit
def _values_and_gradient(gaussians, view, scan):
    sums, pull_back = jax.vjp(
        lambda m: composite(gaussians.replace(means=m), view, scan), gaussians.means
    )
    return sums, pull_back(jax.tree.map(jnp.ones_like, sums))


@pytest.mark.parametrize("field", ["means", "rotations", "log_scales", "opacity_logits"])
def test_a_gaussian_that_is_not_finite_is_left_out(back_end, field):
    gaussians, view, scan, *_ = trial_on("spinning")
    values, bodies = np.array(getattr(gaussians, field)), np.array(gaussians.bodies)
    values[0::9], values[1::9], values[2::9] = np.nan, np.inf, -np.inf
    bodies[0::9] = bodies[1::9] = bodies[2::9] = -1
    found = _values_and_gradient(gaussians.replace(**{field: values}), view, scan)
    assert_same(found, _values_and_gradient(gaussians.replace(bodies=bodies), view, scan), 1e-3)


@pytest.mark.parametrize("name", ["pinhole", "offset_beams"])
def test_garbage_in_any_array_neither_crashes_nor_hangs(back_end, name):
    case, rng = trial_on(name)[:3], np.random.default_rng(0)
    before = _values_and_gradient(*case)
    leaves, structure = jax.tree.flatten(case)
    garbage = {
        "f": [np.nan, np.inf, -np.inf, 3e38, -1e30, 0],
        "i": [-(2**31), 2**31 - 1, -7, 10**6],
    }
    for index, leaf in enumerate(leaves):
        for share in (0.1, 1.0):
            junk = rng.choice(garbage[leaf.dtype.kind], leaf.shape)
            spoilt = np.where(rng.random(leaf.shape) < share, junk, leaf).astype(leaf.dtype)
            arguments = structure.unflatten([*leaves[:index], spoilt, *leaves[index + 1 :]])
            jax.block_until_ready(_values_and_gradient(*arguments))
    assert_same(_values_and_gradient(*case), before, 1e-3)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda g: g.replace(log_scales=g.log_scales[:-1]), "log_scales has an axis of 255"),
        (lambda g: g.replace(means=g.means.astype(np.float16)), "means must be float32"),
        (lambda g: g.replace(bodies=g.bodies.astype(np.float32)), "body_of must be int32"),
        (lambda g: g.replace(harmonics=g.harmonics[:, :5]), "degree 0 to 3"),
        (lambda g: g.replace(rotations=g.rotations[:, 0]), "rotations has the wrong number"),
    ],
)
def test_wrong_shapes_and_types_are_named(back_end, change, message):
    gaussians, view, scan, *_ = trial_on("pinhole")
    with pytest.raises((ValueError, jax.errors.JaxRuntimeError), match=message):
        jax.block_until_ready(render(change(gaussians), view, scan))
