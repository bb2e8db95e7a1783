"""Version 2 of the scenario file: parameters, places along the route, and cues."""

import json

import numpy as np
import pytest

import simuli_jax as sj
from simuli_jax.geometry.boxes import yaw_of

ROUTE = "path: [{time: 0, position: [0, 0, 0]}, {time: 10, position: [60, 0, 0]}]\n"
VARIED = """
parameters:
  speed: {range: [4, 12], default: 5}
  Gap: [10, 20]
  lanes: {range: [1, 3], whole: true}
  who: {choices: [red_car, blue_car_1]}
  side: -3
lane_shift: {range: [-1, 0]}
seconds: 2 * ($gap + 1) / $speed - -$side
actors: {cost$: {copy_of: $who, from_run: a$$b}}
"""


@pytest.fixture(scope="module")
def sim(street_run):
    return sj.load(street_run)


@pytest.fixture
def scenario(tmp_path):
    def written(text, version=2):
        (path := tmp_path / "scenario.yaml").write_text(f"version: {version}\n{text}")
        return sj.load_scenario(path)

    return written


def car_at(sim, time):
    boxes = sim.boxes(time)
    return np.asarray(boxes.world_from_box.position[0]), np.asarray(boxes.velocities[0])


def test_values_follow_from_defaults_and_from_what_is_set(scenario):
    own = scenario(VARIED)
    f = own.fields()
    assert (f.number("seconds"), f.number("lane_shift")) == (pytest.approx(3.4), -0.5)
    actor = f.named_parts("actors")["cost$"]
    assert (actor.text("copy_of"), actor.text("from_run")) == ("red_car", "a$b")
    f = own.with_values({"GAP": "4", "lane_shift": 2}).fields()
    assert (f.number("seconds"), f.number("lane_shift")) == (-1, 2)


def test_a_draw_fills_its_ranges_can_be_stored_and_outlives_a_new_parameter(scenario):
    own = scenario(VARIED)
    draws = [own.drawn(seed).values for seed in range(200)]
    speeds = [values["speed"] for values in draws]
    assert 4 <= min(speeds) < 4.3 and 11.7 < max(speeds) <= 12
    assert abs(np.corrcoef(speeds, [values["gap"] for values in draws])[0, 1]) < 0.2
    found = [{values[name] for values in draws} for name in ("lanes", "who", "side")]
    assert found == [{1, 2, 3}, {"red_car", "blue_car_1"}, {-3}]
    assert own.with_draw(json.loads(json.dumps(own.drawn(7).draw))) == own.drawn(7)
    more = scenario(VARIED.replace("parameters:", "parameters:\n  first: [0, 1]"))
    assert draws[7].items() < more.drawn(7).values.items()


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("seconds: $sped", r"seconds names \$sped, which is no parameter"),
        ("parameters: {a: 0}\nseconds: 1 / $a", "divides by zero"),
        ("parameters: {a: 1}\nseconds: abs($a)", "may hold only numbers"),
        ("parameters: {a: 9}\nseconds: $a ** $a ** $a", "may hold only numbers"),
        ("parameters: {a: [3, 1]}", "parameters.a.range must be the least"),
        ("parameters: {a b: 1}", "cannot be a parameter's name"),
        ("route_metres: 30\nvehicle: {start: {along: 5}}", "needs a route of 35 m.* has 11.4 m"),
        ("vehicle: {width: -1}", "width cannot be -1"),
        ("actors: {red_car: {start: {left: 1}}}", "needs one of along and gap"),
        ("actors: {red_car: {start: {gap: 1}, delay: 1}}", "delay cannot be given with a start"),
        ("actors: {red_car: {start: {gap: 1}, actions: [{when: {}}]}}", "needs one of brake"),
        ("actors: {red_car: {start: {gap: 1}, actions: [{brake: -6}]}}", "brake is -6"),
    ],
)
def test_a_fault_is_named_with_its_file(sim, scenario, text, cause):
    with pytest.raises(sj.SimuliError, match=f"scenario.yaml: .*{cause}"):
        sj.apply_scenario(sim, scenario(text))


def test_version_1_has_none_of_it(sim, scenario):
    assert scenario("actors: {a: {copy_of: $b}}", 1).fields().raw("actors")["a"]["copy_of"] == "$b"
    with pytest.raises(sj.SimuliError, match="seconds needs `version: 2`"):
        sj.apply_scenario(sim, scenario("seconds: 3", 1))


def test_places_are_along_and_beside_the_route_and_on_the_ground(sim, scenario):
    text = "path: [{time: 0, position: [0, 0, 0]}, {time: 5, position: [24, 7, 0]}]\n"
    text += "vehicle: {start: {along: 5, left: -1, speed: 2}}\n"
    text += "actors: {red_car: {start: {along: 10, left: 2, yaw_degrees: 90}}}"
    staged, (ahead, left) = sj.apply_scenario(sim, scenario(text)), [[24, 7], [-7, 24]] / np.r_[25]
    assert staged.path.at(1.0).position[:2] == pytest.approx(7 * ahead - left, abs=0.01)
    assert car_at(staged, 1)[0] == pytest.approx([*(10 * ahead + 2 * left), 0.75], abs=0.04)
    yaw = yaw_of(staged.boxes(1.0).world_from_box[0])
    assert yaw == pytest.approx(np.arctan2(24, -7), abs=0.01)


def test_a_cut_in_starts_at_its_gap_for_whatever_speed_the_vehicle_has(sim, scenario):
    text = """vehicle: {start: {speed: 8}, length: 6}
actors:
  red_car:
    start: {gap: 14, left: 3, speed: 4}
    actions:
      - {when: {gap: 10}, change_lane: {left: 0, seconds: 2}}
      - {when: {after: 2}, brake: 4}
"""
    staged = sj.apply_scenario(sim, scenario(ROUTE + text))
    assert car_at(staged, 0)[0][0] == pytest.approx(0.4 + 3 + 14 + 2.1, abs=0.01)
    assert [car_at(staged, t)[0][1] for t in (0.9, 2, 3.2)] == pytest.approx([3, 1.5, 0], abs=0.15)
    assert [car_at(staged, t)[1][0] for t in (2.9, 3.5, 4.3)] == pytest.approx([4, 2, 0], abs=0.3)
    slower = sj.run_closed_loop(staged, lambda seen: seen.along_route(6), sensors=[])
    first, second = slower.report["cues"]["red_car"]
    step = next(step for step in slower.report["steps"] if step["time"] == pytest.approx(first))
    gap = car_at(slower.simulator, first)[0][0] - 2.1 - step["position"][0] - 3.4
    assert 9.75 < gap <= 10.01
    assert first > 1.5 and second == pytest.approx(first + 2)
    idle = sj.run_closed_loop(staged, lambda seen: seen.along_route(0), sensors=[], seconds=2)
    assert idle.report["missed_cues"] == ["red_car"]


def test_a_crossing_is_cued_by_seconds_and_stops_at_the_other_side(sim, scenario):
    text = """vehicle: {start: {speed: 5}}
actors:
  red_car:
    start: {gap: 20, left: -4, yaw_degrees: 90}
    actions: [{when: {seconds_away: 2}, cross: {left: 4, speed: 2}}]
"""
    staged = sj.apply_scenario(sim, scenario(ROUTE + text))
    lefts = [car_at(staged, time)[0][1] for time in (1.8, 4, 7, 9)]
    assert lefts == pytest.approx([-4, -0.1, 4, 4], abs=0.15)
    moved = sj.edits.move(staged, "red_car", [0, -1, 0])  # which ends its role
    assert not sj.run_closed_loop(moved, lambda s: s.along_route(5), sensors=[]).report["cues"]


def test_without_traffic_only_the_parked_stay_that_are_in_no_actors_way(sim, scenario):
    def present(left):
        actor = f"{{copy_of: red_car, start: {{along: 0, left: {left}, speed: 9}}}}"
        own = scenario(f"{ROUTE}traffic: none\nactors: {{new: {actor}}}")
        return np.asarray(sj.apply_scenario(sim, own).boxes(1.0).present).tolist()

    assert (present(3), present(-5)) == ([False, True, True], [False, False, True])
