import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from simuli_jax.geometry import rotations


@given(st.integers(0, 2**32), st.sampled_from([(), (5,), (2, 5)]))
def test_one_spin_for_a_cloud_turns_it_as_each_points_own_would(seed, shape):
    rng = np.random.default_rng(seed)
    vectors, spin, seconds = (rng.normal(size=size) for size in ((*shape, 3), 3, (*shape, 1)))
    wanted = rotations.turn(vectors, spin * seconds)
    np.testing.assert_allclose(rotations.spun(vectors, spin, seconds), wanted, atol=1e-12)
