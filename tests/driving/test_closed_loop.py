"""The vehicle model, the traffic and the report, with policies in Python."""

import dataclasses
import json
import sys

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import linprog

import simuli_jax as sj
from simuli_jax import drive
from simuli_jax.commands import simulating
from simuli_jax.geometry.boxes import Upright, overlap
from simuli_jax.simulation.chassis import Chassis, Road
from tests import helpers

EXAMPLES = helpers.ROOT / "examples"


@pytest.fixture(scope="module")
def sim(street_run):
    return sj.load(street_run)


def straight(start, end, seconds):
    places = np.array([[*start, 0.75], [*end, 0.75]])
    return sj.Trajectory(np.array([0.0, seconds]), sj.Pose.upright(places))


def cruise(speed):
    return lambda seen: seen.along_route(speed)


@given(st.integers(0, 2**31))
def test_boxes_overlap_when_a_point_is_in_both(seed):
    rng = np.random.default_rng(seed)
    boxes = [Upright(rng.normal(0, 1, 3), rng.uniform(0, 7), rng.uniform(0.3, 5, 3)) for _ in "ab"]
    rows = np.vstack([sign * box.axes for box in boxes for sign in (1, -1)])
    limits = [box.sizes / 2 + sign * box.axes @ box.centres for box in boxes for sign in (1, -1)]
    assert overlap(*boxes) == linprog([0] * 3, rows, np.ravel(limits), bounds=(None, None)).success


def test_it_follows_the_route_to_its_end_within_its_limits(sim):
    report = sj.run_closed_loop(sim, cruise(9), sensors=[]).report
    assert (report["ending"], report["progress"], report["collisions"]) == ("end_of_route", 1, [])
    assert report["passed"]
    assert report["max_distance_from_path"] < 0.2
    speeds = np.array([step["speed"] for step in report["steps"]])
    assert np.diff(speeds).max() == pytest.approx(0.3)
    assert speeds[-1] == pytest.approx(9, abs=0.2)


def test_the_time_to_collision_counts_down(sim):
    blocked = sj.edits.reroute(sim, "red_car", straight((14, 0.2), (14, 0.2), 1))
    report = sj.run_closed_loop(blocked, cruise(6), sensors=[]).report
    (hit,) = report["collisions"]
    assert (hit["with"], hit["from_behind"]) == ("red_car", False)
    assert hit["closing_speed"] == pytest.approx(6, abs=0.1)
    # From our front at 2.7 m to its back at 11.9 m.
    assert report["steps"][0]["time_to_collision"] == pytest.approx(9.2 / 6, abs=0.03)
    assert hit["time"] == pytest.approx(1.6)


def test_parked_cars_count_and_so_does_leaving_the_route(sim):
    def towards(y):
        goal = sj.Pose.upright(np.array([[0, 0, 0], [32.0, y, 0]]), np.arctan2(y, 32))
        return lambda _: sj.Trajectory(np.array([0.0, 6]), goal)

    assert (
        sj.run_closed_loop(sim, towards(-10), sensors=[]).report["collisions"][0]["with"]
        == "blue_car_1"
    )
    empty = sj.edits.remove(sim, "red_car")
    assert sj.run_closed_loop(empty, towards(15), sensors=[]).report["ending"] == "left_the_route"


def test_traffic_brakes_for_a_slower_vehicle(sim):
    behind = sj.edits.reroute(sim, "red_car", straight((-12, 0), (68, 0), 10))
    rammed = sj.run_closed_loop(behind, cruise(0), sensors=[], react=False).report
    assert rammed["collisions"][0]["from_behind"]
    rollout = sj.run_closed_loop(behind, cruise(0), sensors=[], seconds=10)
    assert rollout.report["ending"] == "time_limit"
    car = rollout.simulator.boxes(10.0)
    gap = rollout.report["steps"][-1]["position"][0] - 1.9 - car.world_from_box.position[0, 0] - 2.1
    assert 1 < gap < 3
    assert np.linalg.norm(car.velocities[0]) < 0.5


def test_traffic_brakes_for_other_traffic_and_is_otherwise_left_alone(sim):
    helpers.assert_trees_equal(sj.edits.react(sim).boxes(1.5), sim.boxes(1.5))
    slow = sj.edits.reroute(
        sj.edits.copy(sim, "red_car", "slow"), "slow", straight((20, 3.2), (40, 3.2), 10)
    )
    reacting = sj.edits.react(slow, until=6)
    gaps = [
        np.diff(reacting.boxes(t).world_from_box.position[::2, 0]).item()
        for t in np.arange(0, 6, 0.5)
    ]
    assert 4.2 < min(gaps) < 8
    assert reacting.boxes(6.0).velocities[::2, 0] == pytest.approx([2, 2], abs=0.5)


def test_the_vehicle_stands_on_a_road_that_climbs_beside_the_path(sim):
    rows = jax.device_get(sim.scene.lidar_gaussians)
    means = rows.means + 0.05 * rows.means[:, 1:2] * np.array([0, 0, 1], "f4")
    banked = sj.Simulator.of(
        helpers.with_rows(sim.scene, lidar=rows.replace(means=means)), sim.drive
    )
    recorded = sim.path.at(1.0).position
    assert Road(banked).pose_at(recorded[:2] + np.array([0, 3]), 0).position[2] == pytest.approx(
        0.15, abs=0.02
    )
    assert Road(sim).clearance() == pytest.approx(0, abs=0.03)


@pytest.mark.parametrize(
    ("policy", "cause"),
    [
        (lambda _: None, "no plan"),
        (lambda _: next(iter([])), "no plan"),
        (lambda _: sys.exit(0), "called exit"),
        (lambda _: [1, 2], "gave a list"),
        (lambda seen: seen.along_route(np.nan), "not finite"),
        (lambda seen: seen.along_route(3).shifted(1e9, np.zeros(3)), "clock"),
    ],
)
def test_a_bad_plan_is_named(sim, policy, cause):
    with pytest.raises(sj.SimuliError, match=cause):
        sj.run_closed_loop(sim, policy, sensors=[])


def test_only_the_policy_that_brakes_from_the_lidar_passes(street_run, tmp_path):
    def outcome(name, *more):
        flags = [
            f"--run={street_run}",
            f"--output={tmp_path / name}",
            "--sensors=lidar",
            "--seconds=3",
        ]
        flags += [
            f"--scenario={EXAMPLES / 'blocked_lane.yaml'}",
            f"--policy={EXAMPLES / 'policies.py'}:{name}",
        ]
        status = drive.main([*flags, *more])
        report = tmp_path / name / "report.json"
        return status, report.exists() and json.loads(report.read_text())["ending"]

    assert outcome("cruise") == (3, "collision")
    assert outcome("careful", "--formats=pcd") == (0, "time_limit")
    assert len(list(tmp_path.glob("careful/lidar/*.pcd"))) == 31
    assert outcome("careful") == (1, False)  # the folder is used
    assert outcome("careful", "--overwrite", "--min_progress=0.9", "--seconds=0.5") == (
        3,
        "time_limit",
    )
    assert not list(tmp_path.glob("careful/lidar/*"))


def test_a_drive_whose_frames_cannot_be_written_has_not_passed(street_run, tmp_path, monkeypatch):
    def refuse(*_):
        raise sj.SimuliError("no room")

    monkeypatch.setattr(simulating, "write", refuse)
    flags = [
        f"--run={street_run}",
        f"--output={tmp_path}",
        f"--policy={EXAMPLES}/policies.py:cruise",
    ]
    assert drive.main([*flags, "--sensors=lidar", "--seconds=0.2", "--formats=pcd"]) == 1
    report = json.loads((tmp_path / "report.json").read_text())
    assert (report["passed"], report["ending"], report["error"]) == (False, "error", "no room")


@pytest.mark.parametrize(("scale", "width"), [(0.25, 0.475), (1, 1.9), (1.2, 1.9), (2, 2.6)])
def test_the_vehicle_is_as_large_as_its_sensors_say(sim, scale, width):
    mounts = {n: m.replace(position=scale * m.position) for n, m in sim.drive.mounts.items()}
    carrier = dataclasses.replace(sim, drive=dataclasses.replace(sim.drive, mounts=mounts))
    assert Chassis.of(carrier).vehicle.width == pytest.approx(width, abs=0.03)
