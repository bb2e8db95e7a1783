"""Training spends its steps on what is new, and ends on time."""

import collections
import dataclasses
import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from simuli_jax.building import train_on
from simuli_jax.errors import SimuliError
from simuli_jax.logs import synthetic
from simuli_jax.logs.log import ReadOptions
from simuli_jax.runs.stretches import Stretch
from simuli_jax.training import loop, novelty, pace
from simuli_jax.training.batches import TrainingData
from simuli_jax.training.config import Config
from simuli_jax.training.plan import planned
from tests import helpers
from tests.training.test_training import figures


def test_a_drive_that_stands_gets_fewer_steps_and_still_trains_on_every_image():
    moving, standing = (synthetic.read(ReadOptions(), 60, v, helpers.RIG) for v in (3.0, 0.0))
    assert planned(standing, Config()).steps < 0.45 * planned(moving, Config()).steps
    data = TrainingData(standing, helpers.TINY)
    times = {float(data.batch(step).image.request.time) for step in range(120)}
    assert len(times) == len(data.images)


def test_frames_are_drawn_by_their_novelty():
    shares = np.array([1, 1, 0.2, 0.2, 0.2, 0.4, 1])
    epochs = [novelty.drawn(shares, epoch) for epoch in range(200)]
    assert {*map(len, epochs)} == {4}
    np.testing.assert_allclose(np.bincount(np.concatenate(epochs)) / 200, shares, atol=0.02)


@given(st.integers(200, 5000), st.floats(0.02, 0.5), st.floats(1, 2.5))
def test_a_schedule_ends_on_time_whatever_a_step_costs(length, first_cost, growth):
    now, taken = [0.0], []
    for step in pace.paced(range(7, length), 300, clock=lambda: now[0]):
        now[0] += first_cost * growth ** (step / length) + 20 * (not taken)
        taken.append(step)
    assert now[0] == pytest.approx(300, rel=0.03)
    assert taken == sorted(taken) and taken[0] == 7 and taken.count(length - 1) == 1


def test_budgets_and_deadlines_follow_the_minutes():
    log = synthetic.read(ReadOptions(), 60, rig=helpers.RIG)
    short, long = (planned(log, Config(minutes=minutes)) for minutes in (5, 20))
    assert 2 < long.steps / short.steps < 4 and 1.3 < long.gaussians / short.gaussians < 2
    stretches, now = [Stretch(0, 1, (), 100, 1024)] * 3, pace.time.monotonic()
    ends = pace.deadlines(stretches, [100, 50, 0], now, 20)
    assert np.subtract(ends, now) == pytest.approx([0, 590 / 3, 590], abs=1)


def test_a_timed_run_that_skips_and_repeats_is_whole_and_goes_on_with_more(tmp_path, monkeypatch):
    def erratic(steps, deadline, agreed):
        left.append(deadline - pace.time.monotonic())
        counts = collections.Counter(itertools.chain(steps[:-1:3], steps[:-1:6], steps[-1:]))
        return sorted(counts.elements())

    monkeypatch.setattr(loop, "paced", erratic)
    log, left, said = helpers.tiny_log(), [], []

    def trained(**more):
        config = dataclasses.replace(helpers.TINY, **more)
        return train_on(log, "synthetic", tmp_path, config, say=said.append)

    first = trained(minutes=100)
    before = figures(first.scene(), log, "train")["psnr"]
    assert first.step() == 60 and first.scene().gaussians.camera.live.mean() > 0.55
    assert trained(minutes=100).step() == 60 and "already trained" in said[-1]
    with pytest.raises(SimuliError, match="--minutes=100"):
        trained(minutes=50)
    longer = trained(minutes=130, steps=160)
    assert figures(longer.scene(), log, "train")["psnr"] > before + 0.5
    assert left == pytest.approx([6000, 1800], abs=600)
