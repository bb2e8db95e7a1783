"""The API and the edits, against the synthetic street's exact ground truth."""

import dataclasses
import json
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import simuli_jax as sj
from examples import closed_loop, own_loss, readme_animation, recover_pose
from simuli_jax.checks.renderer_cases import Recipe, expected, random_case
from simuli_jax.logs import synthetic
from simuli_jax.logs.synthetic import street
from simuli_jax.rendering import reference
from simuli_jax.rendering.composite import composite
from simuli_jax.simulation import simulator as module
from simuli_jax.simulation.instrument import sense
from simuli_jax.simulation.sensing import sensed
from tests import helpers
from tests.rendering import scenes

TIME = 0.9
CAR = street.CAR_START + TIME * street.CAR_VELOCITY


@pytest.fixture(scope="module")
def sim(street_run):
    return sj.load(street_run)


def frames(sim):
    return jax.device_get(sim.render(sim.path.motion(TIME), TIME, ["front", "lidar"]))


def errors_against(sim, shapes):
    """Mean colour error and median range error, where these shapes differ from the street's."""
    found, motion = frames(sim), sim.path.motion(TIME)

    def truth(shapes):
        front, lidar = (
            (sim.rig.sensors[name], motion.carrying(sim.rig.mounts[name]), TIME, shapes)
            for name in ("front", "lidar")
        )
        return synthetic.true_image(*front).colours / 255, synthetic.true_sweep(*lidar).ranges

    before, (colours, ranges) = truth(street.SHAPES), truth(shapes)
    pixels, rays = np.abs(colours - before[0]).max(-1) > 0.1, np.abs(ranges - before[1]) > 0.3
    assert min(pixels.sum(), rays.sum()) > 100
    colour_error = np.abs(found.cameras["front"].colours - colours)[pixels].mean()
    return colour_error, np.median(np.abs(found.lidars["lidar"].ranges - ranges)[rays])


def test_a_car_moved_by_2_m_has_moved_by_2_m_in_both_sensors(sim):
    car = [
        dataclasses.replace(b, centre=tuple(np.add(b.centre, [2, 0, 0]))) for b in street.SHAPES[:2]
    ]
    shapes = (*car, *street.SHAPES[2:])
    moved = sj.edits.move(sim, "red_car", [2, 0, 0])
    (colour, ranges), unedited = (errors_against(s, shapes) for s in (moved, sim))
    assert colour < 0.4 * unedited[0]
    assert ranges < 0.1 < 1 < unedited[1]
    np.testing.assert_allclose(
        frames(moved).boxes.world_from_box.position[0], np.add(CAR, [2, 0, 0]), atol=0.1
    )


def test_a_removed_car_leaves_road_behind_it(sim):
    empty = sj.edits.remove(sim, "red_car")
    (colour, ranges), unedited = (errors_against(s, street.SHAPES[2:]) for s in (empty, sim))
    assert colour < 0.4 * unedited[0]
    assert ranges < 0.15
    found = frames(empty)
    assert not (found.boxes.present[0] or 1 in found.lidars["lidar"].actor_ids)
    assert 1 in frames(sim).lidars["lidar"].actor_ids


def test_retiming_rerouting_and_copying(sim):
    def place(sim, time=TIME, actor=0):
        boxes = sim.boxes(time)
        assert boxes.present[actor]
        return boxes.world_from_box.position[actor]

    np.testing.assert_allclose(
        place(sj.edits.retime(sim, "red_car", delay=3), 3 + TIME), place(sim), atol=0.02
    )
    np.testing.assert_allclose(
        place(sj.edits.retime(sim, "red_car", speed=0.5), 2 * TIME), place(sim), atol=0.02
    )
    path = sj.Trajectory(
        np.array([0.0, 8]), sj.Pose.upright(np.array([[10, 0, 0.75], [26, 0, 0.75]]))
    )
    np.testing.assert_allclose(
        place(sj.edits.reroute(sim, "red_car", path), 6), [22, 0, 0.75], atol=1e-3
    )

    twin = sj.edits.copy(sj.edits.remove(sim, "red_car"), "red_car", "twin", source=sim)
    a, b = frames(sim), frames(twin)
    assert np.abs(a.cameras["front"].colours - b.cameras["front"].colours).mean() < 1e-3
    assert np.mean((a.lidars["lidar"].actor_ids == 1) == (b.lidars["lidar"].actor_ids == 3)) > 0.999


def test_a_scenario_does_what_the_functions_do(sim, street_run, tmp_path):
    (path := tmp_path / "s.yaml").write_text(
        f"""
        path: [{{time: 0, position: [0, 0, 0]}}, {{time: 2, position: [0, 4, 0]}}]
        lane_shift: 1
        actors:
          red_car: {{remove: yes}}
          guest: {{copy_of: red_car, from_run: "{street_run}", yaw_degrees: 90, shift: [1, 0, 0]}}
        """
    )
    edited = sj.apply_scenario(sim, path)
    np.testing.assert_allclose(edited.path.at(1.0).position, [-1, 2, 0], atol=1e-9)
    boxes = edited.boxes(TIME)
    assert boxes.present.tolist() == [False, True, True]
    np.testing.assert_allclose(
        boxes.world_from_box[2].apply(jnp.array([1.0, 0, 0])), np.add(CAR, [1, 1, 0]), atol=0.1
    )


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("actors: {bus: {remove: true}}", "no actor 'bus'; the valid ones are red_car"),
        ("actors: {red_car: {hide: true}}", "unknown key 'hide'; the valid ones are copy_of"),
        ("actors: {red_car: {move: [1, 2]}}", "actors.red_car.move must be 3 numbers"),
        ("actors: {red_car: {speed: -1}}", "speed of -1"),
        ("lane_shift: 1\nlane_shift: 2", "twice"),
        ("lane_shift: 1\nLane_Shift: 2", "twice"),
        ('{"lane_shift": 1, "lane_shift": 2}', "twice"),
        ("version: 3", "reads up to 2"),
    ],
)
def test_a_bad_scenario_names_the_file_and_the_cause(sim, tmp_path, text, message):
    (path := tmp_path / "s.yaml").write_text(text)
    with pytest.raises(sj.SimuliError, match=f"s.yaml.*{message}"):
        sj.apply_scenario(sim, path)


def test_sensors_together_give_what_each_does_alone(sim):
    together = sim.render(motion := sim.path.motion(TIME), TIME)
    for name, frame in (together.cameras | together.lidars).items():
        alone = sim.render(motion, TIME, [name])
        differs = ~np.isclose(frame.ranges, (alone.cameras | alone.lidars)[name].ranges, 1e-4)
        assert differs.mean() < 1e-3  # those on a cut-off, as two programs may round otherwise
    assert sim.render(motion, TIME, []).cameras == {}


def test_nothing_compiles_again_between_poses_or_after_an_edit(sim):
    sim.render(sim.path.at(0.0), 0)
    sizes = [f._cache_size() for f in (sensed, module._boxes)]
    edited = sj.edits.move(sj.edits.remove(sim, "red_car"), "red_car", [1, 0, 0])
    edited.render(
        sj.Motion.since(sim.path.at(0.3), sj.Pose.upright([3, 1, 0], 0.1), 0.1), np.float64(0.4)
    )
    assert sizes == [f._cache_size() for f in (sensed, module._boxes)]


def test_it_warns_far_from_the_recording(sim, recwarn):
    sim.render(sj.Pose.upright([5, 3, 0]), 0.5, [])
    assert not recwarn.list
    with pytest.warns(sj.FarFromRecordingWarning):
        sim.render(sj.Pose.upright([5, 30, 0]), 0.5, [])


def test_rays_tiled_as_aimed_give_what_the_stated_rays_give_with_slack(sim):
    (response,) = sim.scene.responses
    biases = np.random.default_rng(0).normal(0, 0.005, response.biases.shape).astype("f4")
    scene = sim.scene.replace(responses=(response.replace(biases=biases),))
    aimed, lidar = sj.Simulator.of(scene, sim.drive), sim.rig.sensors["lidar"]
    found = frames(aimed).lidars["lidar"]
    wanted = sense(
        aimed.scene, [(aimed.instrument("lidar").casting(lidar.rays), found.motion)], TIME
    )[0]
    assert np.percentile(np.abs(found.ranges - wanted.ranges), 99.5) < 1e-3
    assert np.mean(np.abs(found.ranges - frames(sim).lidars["lidar"].ranges) > 0.01) > 0.3


def test_picked_bodies_equal_the_references(back_end):
    case = random_case(0, scenes.scan("spinning"), Recipe())
    found, wanted = (
        jax.jit(f, static_argnames="pick_bodies")(*case[:3], pick_bodies=True).tags
        for f in (composite, reference.composite)
    )
    clear = expected(case).clear
    np.testing.assert_array_equal(found[clear], wanted[clear])
    assert {*np.unique(found)} == {0, 1, 2}


def test_the_controller_brakes_for_the_car_and_only_for_the_car(sim):
    position, speed = closed_loop.drive(closed_loop.with_stopped_car(sim))
    assert speed < 0.2
    assert 4 < 16 - street.CAR_SIZE[0] / 2 - position < 6
    with pytest.warns(sj.FarFromRecordingWarning):
        assert closed_loop.drive(sj.edits.remove(sim, "red_car"))[0] > 16


def test_waypoints_hold_a_heading_while_they_wait_and_pitch_on_a_slope(sim, tmp_path):
    places = [[0, 0, 0], [0, 0, 0], [10, 0, 1], [10, 0, 1], [10, -6, 1]]
    path = [{"time": time, "position": place} for time, place in enumerate(places)]
    (file := tmp_path / "s.json").write_text(json.dumps({"version": 1, "path": path}))
    poses = sj.apply_scenario(sim, file).path.at(np.array([0.5, 1.5, 2.5, 4]))
    wanted = [[0.995, 0, 0.0995]] * 3 + [[0, -1, 0]]
    np.testing.assert_allclose(poses.rotate(np.array([1.0, 0, 0])), wanted, atol=1e-3)


def test_a_pose_is_recovered_by_gradient(sim):
    assert np.abs(recover_pose.recover(sim, jnp.array([0.4, -0.2, 0.15]))).max() < 0.02


def test_the_readmes_animation_can_be_made(sim, monkeypatch):
    monkeypatch.setattr(readme_animation, "FRAMES", 2)
    first, last = map(np.asarray, readme_animation.animate(sim))
    assert first.std() > 30
    assert (first != last).mean() > 0.2


@pytest.mark.parametrize(
    "page", ["README.md", "docs/simulation.md", "docs/sensors.md", "docs/training_data.md"]
)
def test_the_docs_python_runs(page, street_run, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "runs").mkdir()
    (tmp_path / "runs" / "demo").symlink_to(street_run)
    (tmp_path / "examples").symlink_to(helpers.ROOT / "examples")
    blocks, names = (
        re.findall(r"```python\n(.*?)```", (helpers.ROOT / page).read_text(), re.DOTALL),
        {},
    )
    assert blocks
    for block in blocks:
        exec(block, names)


def test_every_public_name_exists():
    assert all(getattr(sj, name) for name in sj.__all__)


def test_parameters_can_be_optimised_and_put_back(street_run, capsys):
    before = sj.load(street_run)
    after = own_loss.painted(before)
    first, *_, last = map(float, re.findall(r"loss (\S+)", capsys.readouterr().out))
    assert last < 0.1 * first
    old, new = (s.render(s.path.motion(0.5), 0.5).cameras["front"] for s in (before, after))
    assert np.median(new.colours[old.actor_ids == 1], axis=0) == pytest.approx(
        [0.1, 0.2, 0.8], abs=0.1
    )

    def loss(parameters):
        frames = before.with_parameters(parameters).render(before.path.motion(0.5), 0.5)
        return frames.cameras["front"].colours.mean() + frames.lidars["lidar"].intensities.mean()

    for gradient in jax.tree.leaves(jax.grad(loss)(before.parameters())):
        assert np.isfinite(gradient).all()
        assert gradient.any()
    with pytest.raises(sj.SimuliError, match=r"\['sky'\]\['texture'\] has the shape \(3,\)"):
        before.with_parameters({"sky": {"texture": np.zeros(3)}})
    with pytest.raises(sj.SimuliError, match="no parameters"):
        before.with_parameters({"camera": {"bodies": np.zeros(3)}})


def test_a_scenarios_copies_grow_the_scene_once_and_match_single_ones(sim, tmp_path, monkeypatch):
    originals = {"a": "red_car", "b": "blue_car_1", "c": "a"}
    one_by_one = sim
    for name, actor in originals.items():
        one_by_one = sj.edits.copy(one_by_one, actor, name)
    actors = {name: {"copy_of": actor} for name, actor in originals.items()}
    (path := tmp_path / "copies.json").write_text(json.dumps({"version": 1, "actors": actors}))
    calls, with_rows = [], type(sim.scene).with_rows
    monkeypatch.setattr(type(sim.scene), "with_rows", lambda *a: calls.append(1) or with_rows(*a))
    at_once = sj.apply_scenario(sim, path)
    assert (len(calls), at_once.actors) == (1, one_by_one.actors)
    helpers.assert_trees_equal(at_once.scene.gaussians, one_by_one.scene.gaussians)
    found, wanted = (s.boxes(TIME).world_from_box.position for s in (at_once, one_by_one))
    np.testing.assert_allclose(found, wanted, atol=0.01)
