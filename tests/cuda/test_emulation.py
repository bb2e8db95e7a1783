"""What only the emulation can show. The kernel suite in tests/rendering runs on it too."""

import functools
import os

import jax
import numpy as np
import pytest

from simuli_jax.checks import renderer_cases
from simuli_jax.checks.operation_cases import OPERATIONS, operation_error
from simuli_jax.errors import SimuliError
from simuli_jax.rendering import backend
from simuli_jax.rendering.composite import composite
from simuli_jax.sensors.tiling import PAPER_TILES
from simuli_jax.training.batches import TrainingData
from simuli_jax.training.events import densification
from simuli_jax.training.start import states
from simuli_jax.training.step import train_step
from tests import helpers, native
from tests.conftest import using
from tests.helpers import LIDAR, TINY, tiny_log, tiny_plan
from tests.rendering import scenes

ORDERS = [0, 1, 2]  # rising, falling, shuffled
# More Gaussians in one tile than are staged at once.
CROWDED = {"count": 2500, "degree": 1, "sizes": (0.003, 0.02), "opacities": (0.01, 0.5)}
FAULT = (ValueError, jax.errors.JaxRuntimeError)


@pytest.fixture
def controls():
    controls = native.load("cuda_emulated").controls
    with using("cuda_emulated"):
        yield controls
    controls.order, controls.memory, controls.has_kernel_image = 0, 2**62, True


def render():
    case = renderer_cases.random_case(0, scenes.scan("pinhole"), renderer_cases.Recipe())
    return jax.block_until_ready(jax.jit(composite)(*case[:3]))


@pytest.mark.parametrize("order", ORDERS[1:])
def test_the_order_of_threads_does_not_matter(controls, order):
    controls.order = order
    assert scenes.worst_error("pinhole", **CROWDED) < 1
    assert scenes.worst_error("one_tile") < 1
    assert max(operation_error(name, 0) for name in OPERATIONS) < 1


@pytest.mark.skipif(native.SANITIZE, reason="the sanitizers would stop these first")
@pytest.mark.parametrize(
    ("name", "before", "after"),
    [
        ("no_barrier_after_staging", "      __syncthreads();\n", ""),
        (
            "no_barrier_before_staging",
            "if (!__syncthreads_or(transmittance > end_at)) break;",
            "",
        ),
        ("shifted_index", "staged[base + __ffs(left) - 1]", "staged[base + __ffs(left) % 32]"),
        ("lanes_diverge", "if (!lanes_where(hit.counts)) return;", "if (!hit.counts) return;"),
    ],
)
def test_the_emulation_catches_a_planted_fault(name, before, after):
    controls = native.load(name, ("compositing.cu", before, after)).controls

    def fails(order):
        controls.order = order
        try:
            return scenes.worst_error("pinhole", **CROWDED) > 1
        except FAULT as error:
            return "deadlocked" in str(error)

    with backend.chosen(name), jax.default_device(jax.devices("cpu")[0]):
        assert any(map(fails, ORDERS))


def test_a_call_waits_for_the_stream_once_at_most(controls):
    render()
    assert controls.waits == 1
    scenes.worst_error("pinhole")  # ends with the backward pass
    assert controls.waits == 0
    for name in OPERATIONS:
        operation_error(name, 0)
        assert controls.waits == 0


@pytest.mark.parametrize("sensor", ["pinhole", "spinning"])
def test_lists_that_do_not_fit_are_made_again_and_that_is_said_once(
    controls, monkeypatch, capfd, sensor
):
    try:
        for share, waits, warnings in (("0.001", 1, 1), ("0.001", 1, 0), ("2", 0, 0)):
            if share != os.environ.get("SIMULI_KEPT_PAIRS"):
                monkeypatch.setenv("SIMULI_KEPT_PAIRS", share)
                renderer_cases._values_and_gradients.clear_cache()
            assert scenes.worst_error(sensor) < 1
            assert controls.waits == waits
            assert capfd.readouterr().err.count("multiply SIMULI_KEPT_PAIRS") == warnings
        monkeypatch.setenv("SIMULI_KEPT_PAIRS", "lots")
        renderer_cases._values_and_gradients.clear_cache()
        with pytest.raises(SimuliError, match="SIMULI_KEPT_PAIRS is 'lots'"):
            scenes.worst_error(sensor)
    finally:
        renderer_cases._values_and_gradients.clear_cache()


def test_small_tiles_take_small_blocks_and_give_the_same(controls):
    scan = LIDAR.scan(PAPER_TILES)
    case = renderer_cases.random_case(0, scan, renderer_cases.Recipe())
    assert max(renderer_cases.errors(case, renderer_cases.expected(case)).values()) < 1


def test_a_whole_training_step_equals_the_cpus_and_waits_twice(controls):
    data = TrainingData(tiny_log(), TINY)
    start = densification.densify(states.initial_state(data, tiny_plan()), tiny_plan(), data, True)
    # LiDAR Gaussians start exactly on the returns, where rounding decides an L1 loss's sign.
    rows = start.scene.lidar_gaussians
    aside = np.random.default_rng(0).normal(0, 0.02, rows.means.shape).astype(np.float32)
    rows = rows.replace(means=rows.means + aside, harmonics=rows.harmonics + aside[:, None])
    start = start.replace(scene=helpers.with_rows(start.scene, lidar=rows))
    step = functools.partial(
        jax.jit(train_step, static_argnums=2), start, data.batch(0), tiny_plan()
    )
    before, (found, terms) = controls.all_waits, jax.device_get(step())
    assert controls.all_waits - before == 2
    with using("baseline"):
        wanted, wanted_terms = jax.device_get(step())
    np.testing.assert_allclose([*terms.values()], [*wanted_terms.values()], 1e-3)

    def gradients(state):
        rows = [own.first_moments for own in state.rows]
        # The LiDAR's clock is not learned. Its gradient is a sum that nearly cancels, in which
        # one ray's sign, as rounding decides it, can count for several percent.
        dense = state.optimiser[0].mu
        dense = dense | {name: dense[name][:1] for name in ("delays", "readouts")}
        return jax.tree.leaves((rows, dense))

    for a, b in zip(gradients(found), gradients(wanted), strict=True):
        assert np.abs(a - b).sum() <= 0.01 * np.abs(b).sum()
    moved = [
        s.scene.camera_gaussians.means - start.scene.camera_gaussians.means for s in (found, wanted)
    ]
    assert np.abs(moved[0] - moved[1]).sum() < 0.02 * np.abs(moved[1]).sum()


def test_each_failed_allocation_says_what_to_do(controls):
    render()
    for memory in range(0, controls.scratch_bytes, controls.scratch_bytes // 50):
        controls.memory = memory
        with pytest.raises(FAULT, match=r"RESOURCE_EXHAUSTED.*lower --max_gaussians"):
            render()


def test_a_build_for_another_gpu_says_what_to_do(controls):
    controls.has_kernel_image = False
    with pytest.raises(FAULT, match=r"failed to project.*SIMULI_CUDA_ARCHITECTURES"):
        render()
