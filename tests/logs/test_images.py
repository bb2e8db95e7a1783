import itertools

import numpy as np
import pytest

import simuli_jax as sj
from simuli_jax.logs.images import shrunk


@pytest.mark.parametrize("side", [1, 2, 3, 4])
def test_a_shrunk_mask_keeps_a_pixel_only_if_its_whole_square_is_kept(side):
    camera = sj.Camera(sj.lenses.Pinhole(9, 9, 4, 4), 31, 19, downscale=side)
    mask = np.random.default_rng(0).random((19, 31)) > 0.05
    expected = np.zeros(camera.shape, bool)
    for y, x in itertools.product(*map(range, camera.shape)):
        expected[y, x] = mask[y * side : (y + 1) * side, x * side : (x + 1) * side].all()
    np.testing.assert_array_equal(shrunk(mask, camera), expected)
