"""The Gymnasium environment."""

import gymnasium
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env

SCENARIO = """
version: 2
vehicle: {start: {speed: 5}}
seconds: 1.5
actors: {red_car: {start: {gap: {range: [3, 6]}}}}
"""
GAP = "actors.red_car.start.gap"


@pytest.fixture(scope="module")
def env(street_run, tmp_path_factory):
    (path := tmp_path_factory.mktemp("gym") / "blocked.yaml").write_text(SCENARIO)
    options = {"scenario": path, "sensors": ["front", "lidar"], "render_mode": "rgb_array"}
    return gymnasium.make("simuli_jax.bridges.gym:Drive-v0", run=street_run, **options)


def episode(env, action, **reset):
    env.reset(**reset)
    steps = [env.step(np.array(action, "f4"))]
    while not any(steps[-1][2:4]):
        steps.append(env.step(np.array(action, "f4")))
    return steps


# The checker resets with no seed, and the nearest gaps rightly warn of a car seen from farther.
@pytest.mark.filterwarnings("error", "ignore:red_car shows its back")
def test_gymnasiums_checker_accepts_it(env):
    check_env(env.unwrapped, skip_close_check=True)


def test_a_seed_gives_a_draw_and_that_gives_the_scene(env):
    (a, draw), (b, other), (again, same) = (env.reset(seed=seed) for seed in (1, 2, 1))
    assert draw == same and draw["values"][GAP] != other["values"][GAP]
    np.testing.assert_array_equal(a["lidars/lidar"], again["lidars/lidar"])
    assert (a["cameras/front"] != b["cameras/front"]).mean() > 0.01
    assert a["route"][5] == pytest.approx([10, 0], abs=0.5)


def test_the_pedal_and_the_wheel_decide_how_it_ends(env):
    near = {"options": {"values": {GAP: 3}}}
    *_, (_, reward, terminated, _, info) = episode(env, [0, 0], **near)
    assert terminated and reward < -0.9 and info["report"]["ending"] == "collision"
    steps = episode(env, [-1, 0.5], **near)
    seen, _, _, truncated, info = steps[-1]
    assert truncated and seen["speed"] == 0
    assert sum(step[1] for step in steps) == pytest.approx(25 / 16 / 11.4, abs=0.01)
    turn = info["report"]["steps"][-1]["yaw"] - info["report"]["steps"][0]["yaw"]
    assert turn == pytest.approx(25 / 16 * np.tan(0.3) / 2.76, abs=0.005)
