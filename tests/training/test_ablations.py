"""The ablations patch the product from outside, so a change to it could break or bypass them."""

import copy
import dataclasses

import jax
import numpy as np
import pytest

from experiments import ablations
from simuli_jax.rendering import frames
from simuli_jax.scene.pair import Pair
from simuli_jax.training import optimiser, replicas, step
from simuli_jax.training.batches import TrainingData
from simuli_jax.training.events import densification
from simuli_jax.training.events.relocation import draws_for
from simuli_jax.training.start import states
from tests.helpers import TINY, tiny_log, tiny_plan

PATCHES = {v.patch for v in ablations.VARIANTS.values()} - {ablations.Variant().patch}
CONFIG = dataclasses.replace(TINY, refine_sensors=False)


def program():
    """The text and the constants of a step and a relocation."""
    data = TrainingData(tiny_log(), CONFIG)
    traced = jax.make_jaxpr(
        lambda state, batch: densification._relocate.__wrapped__(
            step.train_step(state, batch, tiny_plan(CONFIG))[0],
            np.False_,
            draws_for(0, 0),
            Pair(*np.zeros((2, 2), "f4")),
            10,
            (0.0, 0.0),
        )
    )(states.initial_state(data, tiny_plan(CONFIG)), data.batch(0))
    return str(traced), [np.asarray(constant).tobytes() for constant in traced.consts]


@pytest.fixture(scope="module")
def plain():
    first = program()
    assert first == program()
    return first


@pytest.mark.parametrize("patch", sorted(PATCHES, key=str), ids=lambda patch: patch.__name__)
def test_each_patch_traces_and_changes_the_program(plain, patch, monkeypatch):
    for module, names in {
        frames: ["composite"],
        optimiser: ["DENSE_RATES", "ROW_RATES"],
        replicas.Replicas: ["_step_in_parts"],
        step: ["render_image", "render_sweep"],
        densification: ["relocate"],
        states: ["initial_scene"],
    }.items():
        for name in names:
            monkeypatch.setattr(module, name, copy.copy(getattr(module, name)))
    patch()
    assert program() != plain
