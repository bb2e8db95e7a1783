"""The solid world, reversing, and what the report says of a drive."""

import dataclasses
import json

import jax
import numpy as np
import pytest

import simuli_jax as sj
from simuli_jax.driving.replaying import read_report, replayed
from tests import helpers

ROUTE = "path: [{time: 0, position: [0, 0, 0]}, {time: 5, position: [30, 0, 0]}]\n"


@pytest.fixture(scope="module")
def sim(street_run):
    return sj.load(street_run)


@pytest.fixture
def staged(sim, tmp_path):
    def applied(actor, version=2):
        path = tmp_path / "scenario.yaml"
        path.write_text(f"version: {version}\n{ROUTE}actors: {{red_car: {actor}}}")
        return sj.apply_scenario(sim, path)

    return applied


def along(sim, *places, yaw=0.0, seconds=3.0):
    poses = sj.Pose.upright(np.array([[x, y, 0.0] for x, y in places]), yaw)
    return sj.edits.follow(sim, sj.Trajectory(seconds * np.arange(len(places)), poses))


def report_of(sim, speed, **options):
    options = {"sensors": []} | options
    return sj.run_closed_loop(sim, lambda seen: seen.along_route(speed), **options).report


@pytest.mark.parametrize(
    ("start", "end", "place", "step"),
    [
        ((0, 0), (5, 12), (4, 9.5), 0.1),
        ((2, -7), (20, -7), (12, -7), 0.1),
        ((0, 3), (0, 30), None, 1),
    ],
    ids=["wall", "pole", "in one long step"],
)
def test_the_scenery_is_solid(sim, start, end, place, step):
    yaw = np.arctan2(*np.subtract(end, start)[::-1])
    report = report_of(along(sj.edits.remove(sim, "red_car"), start, end, yaw=yaw), 15, step=step)
    (hit,) = report["collisions"]
    assert (hit["with"], hit["at_fault"], report["passed"]) == ("the scenery", "vehicle", False)
    assert place is None or hit["position"][:2] == pytest.approx(place, abs=1)


def reshaped(sim, change):
    rows = jax.device_get(sim.scene.lidar_gaussians)
    rises = np.where(rows.bodies == 0, change(*rows.means.T), 0).astype("f4")
    scene = helpers.with_rows(
        sim.scene, lidar=rows.replace(means=rows.means + np.outer(rises, np.eye(3, dtype="f4")[2]))
    )
    return sj.edits.remove(sj.Simulator.of(scene, sim.drive, sim.actors), "red_car")


def test_the_recorded_path_is_free_whatever_floats_on_it(sim):
    littered = reshaped(sim, lambda x, y, z: 1.0 * (np.abs(x - 9) < 0.3))
    assert report_of(littered, 6)["ending"] == "end_of_route"
    assert report_of(sj.edits.shift_lane(littered, 2), 6)["ending"] == "collision"
    wide = sj.Vehicle(width=3.5)
    assert report_of(littered, 6, vehicle=wide)["ending"] == "collision"


@pytest.mark.parametrize(
    ("change", "ending"),
    [
        (lambda x, y, z: 0.13 * (y > 3), "left_the_road"),
        (lambda x, y, z: -0.5 * (y > 3), "left_the_road"),
        (lambda x, y, z: 0.04 * y, "end_of_route"),
    ],
    ids=["kerb", "ditch", "camber"],
)
def test_the_road_ends_at_a_step(sim, change, ending):
    report = report_of(along(reshaped(sim, change), (0, 0), (12, 4), yaw=np.arctan2(4, 12)), 4)
    assert report["ending"] == ending
    assert ending == "end_of_route" or 1.2 < report["steps"][-1]["position"][1] < 2.3


def test_it_backs_out_along_a_curve(sim):
    angles = np.linspace(0, 0.6, 20)
    arc = 12 * np.c_[-np.sin(angles), 1 - np.cos(angles)]
    report = report_of(along(sim, *arc, yaw=-angles, seconds=0.125), 3)
    assert report["ending"] == "end_of_route"
    assert report["max_distance_from_path"] < 0.2
    assert report["steps"][-1]["position"][:2] == pytest.approx(arc[-1], abs=0.4)
    assert max(step["speed"] for step in report["steps"]) < -2


def test_it_changes_gear_where_its_route_does(sim):
    report = report_of(along(sim, (0, 0), (-5, 0), (6, 0), (2, 0)), 3)
    xs = [step["position"][0] for step in report["steps"]]
    assert report["ending"] == "end_of_route"
    assert (min(xs), max(xs), xs[-1]) == pytest.approx((-5, 6, 2), abs=0.45)


def test_a_path_that_only_jitters_is_no_route(sim):
    places = 0.03 * np.random.default_rng(1).normal(size=(100, 2))
    report = report_of(along(sim, *places, seconds=0.1), 3, seconds=2)
    assert (report["ending"], report["route_metres"]) == ("time_limit", 0)


def test_a_scripted_actor_yields_only_if_told_to_and_a_yield_is_no_pass(staged):
    crossing = "path: [{time: 0, position: [22, 11, 0.75]}, {time: 7, position: [22, -10, 0.75]}]"
    old, new, told = (
        report_of(staged(f"{{{crossing}{more}}}", version), 6, limits=sj.Limits())
        for more, version in (("", 1), ("", 2), (", yields: true", 2))
    )
    assert [(y["actor"], y["to"], y["following"]) for y in old["yielded"]] == [
        ("red_car", None, False)
    ]
    assert old["ending"] == "end_of_route" and "red_car braked for it" in old["failures"][0]
    assert (new["ending"], new["yielded"]) == ("collision", [])
    assert told["passed"] and told["yielded"][0]["told"]


@pytest.mark.parametrize(
    ("start", "speed", "fault"),
    [
        ("{gap: 5, speed: 2}", 6, "vehicle"),
        ("{along: -10, speed: 12}", 6, "other"),
        ("{gap: 15, speed: 6, yaw_degrees: 180}", 0, "other"),
        ("{along: 0, left: 3, speed: 6}, actions: [{change_lane: {left: 0}}]", 6, "other"),
    ],
)
def test_who_was_at_fault(staged, start, speed, fault):
    report = report_of(staged(f"{{start: {start}}}"), speed)
    assert [hit["at_fault"] for hit in report["collisions"]] == [fault]
    assert sj.Limits().failures(report) == ["It collided with red_car."]
    assert bool(sj.Limits(allow_blameless_collisions=True).failures(report)) == (fault == "vehicle")


def test_the_figures_of_a_stop_and_progress_up_to_the_obstacle(staged):
    blocked, poses = staged("{start: {gap: 15}}"), sj.Pose.upright

    def braking(seen):  # at 2 m/s² from 0.5 s on, which takes it 12 m
        times = seen.time + np.arange(30) / 10
        late = (times - 0.5).clip(0, 3)
        metres = 6 * np.minimum(times, 3.5) - late**2
        return sj.Trajectory(times, poses(np.outer(metres, [1, 0, 0])))

    report = sj.run_closed_loop(blocked, braking, sensors=[], seconds=5, limits=sj.Limits()).report
    assert (report["passed"], report["blocked_by"]) == (True, "red_car")
    assert report["progress_to_obstacle"] == 1
    assert report["progress"] == pytest.approx(12 / report["route_metres"], rel=0.02)
    assert "progress was" in sj.Limits.lenient(0.9).failures(report)[0]
    assert report["min_gap"] == pytest.approx(3, abs=0.05)
    assert report["max_deceleration"] == pytest.approx(2, abs=0.35)
    assert report["min_time_to_collision_ahead"] == pytest.approx(np.sqrt(3), abs=0.1)
    assert 2 < report["max_jerk"] < 10
    assert "deceleration was 2" in sj.Limits(max_deceleration=1.5).failures(report)[0]
    idle = report_of(blocked, 0, seconds=2, limits=sj.Limits())
    assert idle["progress_to_obstacle"] == pytest.approx(2.25 / (15 - 4.6), abs=0.02)
    assert (idle["passed"], idle["max_deceleration"]) == (False, pytest.approx(8))


def test_coverage_falls_off_the_recorded_path(sim):
    empty = sj.edits.remove(sim, "red_car")
    on, off = (
        report_of(sj.edits.shift_lane(empty, left), 6, sensors=["lidar"], seconds=0.5)
        for left in (0, 4)
    )
    assert off["max_distance_from_recording"] == pytest.approx(4, abs=0.1)
    assert on["coverage"] > 0.85 and off["coverage"] < on["coverage"] - 0.15


def test_a_report_is_enough_to_show_the_drive_again(staged):
    cued = staged("{start: {gap: 9, left: 3}, actions: [{when: {gap: 5}, change_speed: {to: 9}}]}")
    rollout = sj.run_closed_loop(cued, lambda seen: seen.along_route(3), sensors=[], seconds=4)
    again = replayed(cued, json.loads(json.dumps(rollout.report)))
    ours, theirs, scripted = (
        s.boxes(3.0).world_from_box.position[0] for s in (again, rollout.simulator, cued)
    )
    assert np.abs(ours - theirs).max() < 0.02 < 1 < np.abs(ours - scripted).max()
    helpers.assert_trees_equal(again.path, rollout.simulator.path)


def test_a_report_of_version_1_can_be_shown_too(sim, tmp_path):
    steps = [{"time": t, "position": [6 * t, 0, 0], "yaw": t, "speed": 6} for t in (0.0, 0.1)]
    (path := tmp_path / "report.json").write_text(json.dumps({"format_version": 1, "steps": steps}))
    pose = replayed(sim, read_report(path)).path.at(0.05)
    assert [*pose.position, pose.roll_pitch_yaw()[2]] == pytest.approx([0.3, 0, 0, 0.05])


def test_traffic_brakes_for_the_vehicle_as_large_as_it_is(sim):
    def lateness(vehicle):
        slow = along(sim, (16, 0), (17, 0))
        slow = dataclasses.replace(slow, staging=dataclasses.replace(slow.staging, vehicle=vehicle))
        return float(
            (
                sim.boxes(1.5).world_from_box.position
                - sj.edits.react(slow).boxes(1.5).world_from_box.position
            )[0, 0]
        )

    assert lateness(None) == pytest.approx(0, abs=0.01)
    assert lateness(sj.Vehicle(width=6)) > 2
