"""The suite command, from its file to its page."""

import json
import shutil

import av
import distributed
import junitparser
import numpy as np
import pytest
from playwright.sync_api import expect, sync_playwright

import simuli_jax as sj
from simuli_jax import suite
from simuli_jax.driving.policies import load_policy
from simuli_jax.simulation.scenarios.files import shipped
from simuli_jax.suites import results
from tests import helpers

CHROMIUM = shutil.which("chromium") or shutil.which("chromium-browser")
NAME = "<img src=x onerror=alert(1)>&amp;\x07"
SCENARIO = """
version: 2
parameters: {speed: [3, 9], gap: [3, 9]}
vehicle: {start: {speed: $speed}}
seconds: 2
actors: {red_car: {start: {gap: $gap}}}
"""
POLICIES = """
import os, pathlib, time, numpy

def halts_late(seen):
    return seen.along_route(0 if seen.time > 0.25 else seen.cruise_speed)

def wanders(seen):
    if (mark := pathlib.Path(__file__).with_name("die")).exists() and seen.time > 0.5:
        mark.unlink()
        os._exit(0)
    return seen.along_route(numpy.random.uniform(0, 3) + seen.seed % 2)

def has_a_bug(seen):
    return seen.along_route(1 / (9 - seen.cruise_speed))

def hangs(seen):
    time.sleep(600)
"""


def written(folder, run, policy="halts_late", own=None, **keys):
    (folder / "blocked.yaml").write_text(SCENARIO)
    (folder / "ours.py").write_text(POLICIES)
    scenarios = {NAME: {"file": "blocked.yaml", **(own or {"steps": 2})}}
    document = {"runs": [str(run)], "policy": f"ours.py:{policy}", "sensors": []} | keys
    (folder / "all.yaml").write_text(json.dumps({"scenarios": scenarios} | document))
    return str(folder / "all.yaml")


def cases_in(folder):
    return json.loads((folder / "all_results" / "suite.json").read_text())["cases"]


@pytest.fixture(scope="module")
def swept(street_run, tmp_path_factory):
    folder = tmp_path_factory.mktemp("swept")
    assert suite.main([written(folder, street_run), "--workers=0"]) == 3
    return folder


def test_each_case_is_judged_and_each_failure_has_a_video(swept):
    found = {case["name"]: case for case in cases_in(swept)}
    assert {name: (case["verdict"], case["ending"]) for name, case in found.items()} == {
        "speed=3 gap=3": ("passed", "time_limit"),
        "speed=3 gap=9": ("failed", "time_limit"),  # it stops far short
        "speed=9 gap=3": ("failed", "collision"),
        "speed=9 gap=9": ("passed", "time_limit"),
    }
    assert [bool(case["video"]) for case in found.values()] == [False, True, True, False]
    with av.open(swept / "all_results" / found["speed=3 gap=9"]["video"]) as video:
        pictures = [frame.to_ndarray(format="rgb24") for frame in video.decode(video=0)]
    assert len(pictures) == 16 and pictures[0][30:, :400].std() > 20
    (group,) = junitparser.JUnitXml.fromfile(str(swept / "all_results" / "junit.xml"))
    assert (group.tests, group.failures, group.errors) == (4, 2, 0)
    assert group.name.endswith(NAME.replace("\x07", r"\x07"))
    messages = [result.message for case in group for result in case.result]
    assert "progress to obstacle was 0.3" in messages[0]
    assert messages[1] == "It collided with red_car."


@pytest.mark.skipif(not CHROMIUM, reason="needs chromium")
def test_the_page_maps_the_cases_plays_a_failure_and_keeps_names_as_text(swept):
    with sync_playwright() as playwright:
        page = playwright.chromium.launch(executable_path=CHROMIUM).new_page()
        page.goto((swept / "all_results" / "index.html").as_uri())
        expect(page.locator("h2")).to_contain_text(NAME[:-1])
        assert [page.locator(own).count() for own in ("img", "circle.failed", "circle.passed")] == [
            0,
            2,
            2,
        ]
        slow, fast = (mark.bounding_box() for mark in page.locator("circle.failed").all())
        assert fast["x"] > slow["x"] and fast["y"] > slow["y"]
        page.locator("svg a").last.click()
        expect(page.locator("tr:target")).to_contain_text("It collided with red_car")
        video = page.locator("tr:target video")
        assert (
            video.evaluate("v => { v.muted = true; return v.play().then(() => v.videoWidth) }")
            == 808
        )


def test_it_resumes_and_judges_anew_but_never_trusts_another_policy(
    swept, street_run, tmp_path, monkeypatch
):
    drives, drive = [], results.drive
    monkeypatch.setattr(results, "drive", lambda case: drives.append(case.name) or drive(case))
    line = [written(tmp_path, street_run), "--workers=0", "--novideos"]
    assert suite.main(line) == 3
    first = cases_in(tmp_path)
    assert first == [
        case | {"report": own["report"], "video": None}
        for case, own in zip(cases_in(swept), first, strict=True)
    ]
    (tmp_path / "all_results" / first[2]["report"]).unlink()
    written(tmp_path, street_run, limits={"min_progress_to_obstacle": "none"})
    assert suite.main(line) == 3
    assert drives[4:] == [first[2]["name"]]
    assert [case["verdict"] for case in cases_in(tmp_path)].count("failed") == 1
    written(tmp_path, street_run, own={"values": {"speed": 3, "gap": 3}})
    assert (suite.main(line), len(drives)) == (0, 5)
    (tmp_path / "ours.py").write_text("from beside_ours import halts_late")
    for text, status in ((POLICIES, 0), ("halts_late = lambda seen: seen.along_route(9)", 3)):
        (tmp_path / "beside_ours.py").write_text(text)
        assert suite.main(line) == status


def test_a_cluster_that_loses_a_worker_gives_the_same_results(street_run, tmp_path):
    line = [written(tmp_path, street_run, "wanders", {"draws": 3}), "--novideos", "--overwrite"]
    status, alone = suite.main([*line, "--workers=0"]), cases_in(tmp_path)
    (tmp_path / "die").touch()
    quiet = {"dashboard_address": "127.0.0.1:0", "scheduler_kwargs": {"dashboard": False}}
    with distributed.LocalCluster(n_workers=1, host="127.0.0.1", **quiet) as cluster:
        assert suite.main([*line, f"--cluster={cluster.scheduler_address}"]) == status
    assert cases_in(tmp_path) == alone and not (tmp_path / "die").exists()
    suite.main([*line, "--workers=0", "--seed=1"])
    speeds = {case["values"]["speed"] for case in (*alone, *cases_in(tmp_path))}
    assert len(speeds) == 6


def test_an_error_spoils_only_its_own_cases(command, street_run, tmp_path):
    path = written(tmp_path, street_run, "has_a_bug")
    error = command("suite", path, "--workers=0", "--novideos", status=1)
    assert "speed=9 gap=3: ZeroDivisionError" in error and "ours.py, line" in error
    assert [case["verdict"] == "error" for case in cases_in(tmp_path)] == [False, False, True, True]
    path = written(tmp_path, street_run, scenarios={"cut_in": None})
    assert "needs a route of 43 m" in command("suite", path, "--workers=0", status=1)


def test_a_policy_that_hangs_is_an_error(command, street_run, tmp_path, monkeypatch):
    monkeypatch.setattr("simuli_jax.io.workers._TRIES", 1)
    path = written(tmp_path, street_run, "hangs", {"steps": 1}, timeout=0.2)
    assert "outlasted the timeout" in command("suite", path, "--novideos", status=1)


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"limits": {"min_progres": 1}}, "unknown key 'min_progres'"),
        ({"own": {"values": {"sped": [1]}}}, "has no parameter 'sped'"),
        ({"own": {"values": {"speed": []}}}, "makes 0 cases"),
        ({"own": {"steps": 1000}}, "makes 1000000 cases"),
        ({"scenarios": {"cut_ni": None}}, "none of the scenarios braking_leader"),
        ({"runs": []}, "needs runs"),
        ({"driver": "127.0.0.1:1"}, "needs one of policy and driver"),
    ],
)
def test_a_bad_file_is_refused_and_no_older_verdict_stands(
    command, swept, street_run, tmp_path, keys, cause
):
    folder = shutil.copytree(swept / "all_results", tmp_path / "all_results")
    assert cause in command("suite", written(tmp_path, street_run, **keys), status=1)
    assert [path.name for path in folder.iterdir()] == ["cases"]


def test_it_replaces_no_file_of_the_users(command, street_run, tmp_path):
    (tmp_path / "index.html").write_text("mine")
    path = written(tmp_path, street_run)
    assert "did not write it" in command("suite", path, f"--output={tmp_path}", status=1)
    assert (tmp_path / "index.html").read_text() == "mine"


@pytest.mark.parametrize("name", shipped())
def test_only_the_policy_that_looks_passes_a_shipped_scenario(street_run, name):
    route = sj.Trajectory(np.array([0.0, 10]), sj.Pose.upright(np.array([[0.0, 0, 0], [55, 0, 0]])))
    scenario = sj.load_scenario(name)
    hardest = scenario.with_values({"speed": 10, "gap": scenario.parameters["gap"].range[0]})
    staged = sj.apply_scenario(sj.edits.follow(sj.load(street_run), route), hardest)

    def report(policy, *sensors):
        own = load_policy(f"{helpers.ROOT}/examples/policies.py:{policy}")
        return sj.run_closed_loop(staged, own, sensors=sensors, limits=sj.Limits()).report

    assert report("cruise")["ending"] == "collision"
    assert "progress" in report("halt")["failures"][0]
    assert report("careful", "lidar")["failures"] == []
