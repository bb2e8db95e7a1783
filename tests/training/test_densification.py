import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from simuli_jax.checks.timing_scene import street_gaussians
from simuli_jax.scene.bodies import Bodies
from simuli_jax.training.events import anchoring, morton_search, relocation
from simuli_jax.training.state import Anchors, RowState
from tests.rendering.scenes import gaussians_at


@pytest.mark.parametrize(("opacity", "n"), [(0.9, 2), (0.3, 5), (0.99, 16)])
def test_sharing_follows_the_mcmc_papers_double_sum(opacity, n):
    each = 1 - (1 - opacity) ** (1 / n)
    terms = (
        math.comb(i, k) * (-1) ** k * each ** (k + 1) / math.sqrt(k + 1)
        for i in range(n)
        for k in range(i + 1)
    )
    found = relocation.shared_among(jnp.array([opacity]), jnp.array([1.0 * n]))
    np.testing.assert_allclose(np.ravel(found), [each, opacity / sum(terms)], 1e-3)


def test_relocation_moves_faint_rows_to_the_error_and_grows_within_the_cap():
    gaussians = gaussians_at(10.0 * np.outer(range(100), [1, 0, 0]), 0.1).padded(200)
    gaussians.opacity_logits[:3] = -10
    rows = RowState.fresh(gaussians, np.ones(200, np.float32))
    rows.errors[50] = 1
    bodies = Bodies.following([], [], (0, 1))
    after, _, moved = jax.jit(relocation.relocate)(
        gaussians, rows, bodies, 0, 10, relocation.draws_for(0, 0)
    )
    assert after.live.sum() == 105
    assert moved.sum() == 8
    assert np.abs(after.means[moved] - gaussians.means[50]).max() < 0.5


@pytest.mark.parametrize("share", [0, 0.04, 0.1])
def test_recycling_takes_about_its_share_and_only_the_least_worth(share):
    gaussians = street_gaussians(0.5).padded(150_000)
    rows = RowState.fresh(gaussians, np.ones(150_000, np.float32))
    assert not relocation.worthless(gaussians, rows, jnp.float32(share)).any()
    rows.worth[:100_000] = np.random.default_rng(0).lognormal(size=100_000)
    spent = np.asarray(relocation.worthless(gaussians, rows, jnp.float32(share)))[:100_000]
    assert spent.mean() == pytest.approx(share, rel=0.25)
    assert rows.worth[:100_000][spent].max(initial=0) < rows.worth[:100_000][~spent].min()


def test_an_anchor_is_the_nearest_within_reach_on_the_same_body():
    lidar = gaussians_at([[0, 0, 0], [0.5, 0, 0], [0.31, 0, 0]], 0.1).replace(
        bodies=np.int32([0, 0, 1])
    )
    camera = gaussians_at([[0.3, 0, 0], [0, 0, 0], [0, 0, 9]], 0.1).replace(
        bodies=np.int32([0, 1, 0])
    )
    neighbours = anchoring.search(camera, lidar, Anchors.none(3, 2), np.ones(3, bool))
    assert jax.jit(anchoring.nearest)(camera, lidar, neighbours).nearest.tolist() == [1, 2, -1]


def test_the_search_on_the_device_agrees_with_the_exact_one():
    camera, lidar = (street_gaussians(scale) for scale in (0.02, 0.1))
    far = np.float32([3000, 0, 0])
    camera = camera.replace(means=camera.means + far, bodies=np.arange(4000) % 3 - 1)
    lidar = lidar.replace(means=lidar.means + far, bodies=np.arange(20_000) % 4 - 1)
    none, stale = Anchors.none(4000, 20), np.arange(4000) % 5 > 0
    exact, found = (
        np.asarray(anchoring.search(camera, lidar, none, stale, on_device))
        for on_device in (False, True)
    )
    asked = stale & (camera.bodies >= 0)
    assert (found[~asked] == -1).all()
    assert (found[asked, 0] == exact[asked, 0]).mean() > 0.98
    rows, ranks = np.nonzero(found >= 0)
    assert (lidar.bodies[found[rows, ranks]] == camera.bodies[rows]).all()
    assert len({*zip(rows, found[rows, ranks], strict=True)}) == len(rows)
    order = np.asarray(morton_search.spatial_order(lidar))
    assert sorted(order) == [*range(20_000)]
    assert (np.diff(lidar.bodies[order].astype(np.uint32).astype(int)) >= 0).all()
