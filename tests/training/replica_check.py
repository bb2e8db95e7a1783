"""Run as a script, since the number of devices is fixed when JAX starts."""

import jax
import numpy as np

from simuli_jax.rendering.frames import render_image, render_sweep
from simuli_jax.scene.pair import Pair
from simuli_jax.training import exchange, losses
from simuli_jax.training.batches import TrainingData
from simuli_jax.training.config import Config
from simuli_jax.training.events import densification
from simuli_jax.training.replicas import Replicas
from simuli_jax.training.start import states
from tests.helpers import TINY, tiny_log, tiny_plan


def main():
    data = TrainingData(tiny_log(), TINY)
    start = jax.device_get(
        densification.densify(states.initial_state(data, tiny_plan()), tiny_plan(), data)
    )

    def one_step(count, draws):
        replicas = Replicas(tiny_plan(), jax.devices()[:count])
        batches = replicas.send([data.batch(draw) for draw in draws])
        states, terms = replicas.step(replicas.replicate(start), batches)
        return replicas, states, terms

    def moments(state):
        """After one step, these are the gradients."""
        rows = [own.first_moments for own in state.rows]
        return jax.tree.leaves(jax.device_get((rows, state.optimiser[0].mu)))

    def assert_close(found, wanted):
        for a, b in zip(found, wanted, strict=True):
            np.testing.assert_allclose(a, b, rtol=0, atol=1e-4 * np.abs(b).max() + 1e-12)

    def gradients(state, views):
        """From the first moments after one step, as each weighs its step by the number of views."""
        return [moment / (1 - 0.9**views) for moment in moments(state)]

    _, single, single_terms = one_step(1, [0])
    other = one_step(1, [1])[1]
    for count in (2, 4):
        replicas, state, terms = one_step(count, [0] * count)
        assert_close(gradients(state, count), gradients(single, 1))
        assert_close(terms.values(), single_terms.values())

        # With different frames, the sky and the grids get the mean of their gradients.
        replicas, state, _ = one_step(count, [0, 1] * (count // 2))
        for name in ("sky", "frame_grids"):
            both, a, b = (np.asarray(s.optimiser[0].mu[name]) for s in (state, single, other))
            assert_close([both / (1 - 0.9**count)], [(a + b) / 2 / 0.1])
        # A row gets the mean of those that saw it.
        both, a, b = (jax.device_get(s.rows.camera) for s in (state, single, other))
        frames = 1 * (a.errors > 0) + (b.errors > 0)
        assert {*frames} == {0, 1, 2}
        weights = (1 - 0.9 ** (frames * count / 2)) / 0.1 / frames.clip(1)
        means = a.first_moments.opacity_logits + b.first_moments.opacity_logits
        assert_close([both.first_moments.opacity_logits], [weights * means])

        for step, batch in data.batches(range(1, 27), range(count), count, replicas.send):
            if densification.is_due(step, tiny_plan(), count):
                state = densification.densify(state, tiny_plan(), data, devices=count)
                assert all(len(leaf.devices()) == count for leaf in jax.tree.leaves(state))
            state, _ = replicas.step(replicas.replicate(state), batch)
        assert state.scene.camera_gaussians.live.sum() > start.scene.camera_gaussians.live.sum()
        for leaf in jax.tree.leaves(state):
            for shard in leaf.addressable_shards:
                np.testing.assert_array_equal(shard.data, leaf)

    check_the_exchange()
    check_that_rays_are_sent_once(data)
    check_gradients_under_shard_map(jax.device_put(start.scene), data)
    config = Config(typical_steps=8000)
    assert tiny_plan(config).steps == round(8000 * (3 / 80) ** 0.5 * 102.4 / 200 / 4, -1)
    assert tiny_plan().steps == TINY.steps


def check_the_exchange():
    """At each size of exchange, and on both sides of its limit."""
    rng = np.random.default_rng(0)
    summed = jax.pmap(lambda table: exchange.sum_of_rows(table, table.any(1), "d"), "d")
    for rows in (0, 1, 8, 9, 16, 17, 24, 25, 32, 33, 48, 49, 64):
        tables = np.zeros((4, 64, 3), np.float32)
        for row in rng.permutation(64)[:rows]:
            tables[rng.integers(4, size=2), row] = rng.random((2, 3))
        np.testing.assert_allclose(summed(tables), [tables.sum(0)] * 4, 1e-6)


def check_that_rays_are_sent_once(data):
    replicas = Replicas(tiny_plan())
    sent = [replicas.send([data.batch(step)] * 4, data.is_constant).image for step in (0, 1)]

    def place(array):
        return array.addressable_data(3).unsafe_buffer_pointer()

    kept = [[*map(place, jax.tree.leaves((e.request.scan, e.valid, e.windows)))] for e in sent]
    assert kept[0] == kept[1]
    assert place(sent[0].colours) != place(sent[1].colours)


def check_gradients_under_shard_map(scene, data):
    """The scene is shared, and each device has a frame of its own."""
    batches = [data.batch(step) for step in range(4)]

    def loss(parameters, batch):
        camera = scene.gaussians.camera.replace(means=parameters[0])
        lidar = scene.gaussians.lidar.replace(log_scales=parameters[1])
        varied = scene.replace(gaussians=Pair(camera, lidar), sky=parameters[2])
        image = render_image(varied, batch.image.request)
        terms = losses.image_terms(image, batch.image, TINY)[0]
        return sum(terms.values()) + render_sweep(varied, batch.sweep.request).mean_ranges.mean()

    mesh = jax.sharding.Mesh(jax.devices(), ("d",))

    @jax.shard_map(mesh=mesh, in_specs=(jax.P(), jax.P("d")), out_specs=jax.P())
    def total(parameters, own):
        return jax.lax.psum(loss(parameters, jax.tree.map(lambda array: array[0], own)), "d")

    parameters = (scene.camera_gaussians.means, scene.lidar_gaussians.log_scales, scene.sky)
    found = jax.jit(jax.grad(total))(parameters, jax.tree.map(lambda *a: np.stack(a), *batches))
    alone = jax.jit(jax.grad(loss))
    wanted = jax.tree.map(lambda *a: sum(a), *(alone(parameters, batch) for batch in batches))
    for a, b in zip(found, wanted, strict=True):
        np.testing.assert_allclose(a, b, rtol=0, atol=1e-3 * np.abs(b).max())


if __name__ == "__main__":
    main()
