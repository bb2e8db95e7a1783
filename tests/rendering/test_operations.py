"""The smaller kernels against their twins."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from skimage.metrics import structural_similarity

from simuli_jax.checks import renderer_cases
from simuli_jax.checks.operation_cases import OPERATIONS, operation_error
from simuli_jax.rendering import operations, reference
from tests.rendering import scenes


@pytest.mark.parametrize("name", OPERATIONS)
@pytest.mark.parametrize("seed", [0, 1])
def test_equals_its_twin(back_end, name, seed):
    assert operation_error(name, seed) < 1


@pytest.mark.parametrize("name", OPERATIONS)
def test_garbage_neither_crashes_nor_hangs(back_end, name):
    rng = np.random.default_rng(0)
    kernel, _, arguments = OPERATIONS[name](rng)

    def spoilt(array):
        junk = rng.choice([np.nan, np.inf, -np.inf, 3e38], array.shape)
        return np.where(rng.random(array.shape) < 0.3, junk, array).astype(np.float32)

    results, pull_back = jax.vjp(kernel, *jax.tree.map(spoilt, arguments))
    jax.block_until_ready(pull_back(results))
    assert operation_error(name, 0) < 1


def test_only_rays_clearer_than_open_sky_teach_the_texture(back_end):
    _, twin, (foreground, texture, *rays, clear) = OPERATIONS["sky"](np.random.default_rng(0))
    found = jax.grad(lambda t: operations.add_sky(foreground, t, *rays, clear, 0.3).sum())(texture)
    wanted = jax.grad(lambda t: twin(foreground, t, *rays, clear * (clear > 0.3)).sum())(texture)
    np.testing.assert_allclose(found, wanted, atol=1e-3)


def test_ssim_is_scikit_images():
    a, b = np.random.default_rng(0).random((2, 24, 31, 3), np.float32)
    b = (a + b) / 2
    theirs = structural_similarity(
        a, b, data_range=1, channel_axis=2, gaussian_weights=True, use_sample_covariance=False
    )
    assert operations.mean_ssim(a, b, np.ones((14, 21), bool)) == pytest.approx(theirs, abs=1e-5)


def test_adam_is_optaxs_without_bias_correction():
    gradients = np.random.default_rng(0).normal(size=(3, 5, 2)).astype(np.float32)
    adam, values = optax.scale_by_adam(0.9, 0.99, 1e-15), jnp.zeros((5, 2))
    state, first, second = adam.init(values), values, values
    for step, g in enumerate(gradients, 1):
        update, state = adam.update(g, state)
        moved, first, second = reference.adam_rows(
            g, values, first, second, *map(jnp.ones, (5, 5, 2))
        )
        correction = (1 - 0.9**step) / np.sqrt(1 - 0.99**step)
        np.testing.assert_allclose(-moved, update * correction, 1e-4)


def test_the_comparison_notices_a_slightly_wrong_result():
    case = renderer_cases.random_case(0, scenes.scan("pinhole"), renderer_cases.Recipe())
    fainter = case.gaussians.replace(opacity_logits=case.gaussians.opacity_logits - 0.01)
    errors = renderer_cases.errors(case._replace(gaussians=fainter), renderer_cases.expected(case))
    assert errors["opacities"] > 1
    assert errors["d means"] > 1
