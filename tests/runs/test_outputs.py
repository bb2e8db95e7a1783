"""Each outputs*/ holds what a release wrote from the run of that format, or what its users did."""

import json
import shutil

import numpy as np
import pytest

import simuli_jax as sj
from simuli_jax.driving import replaying
from simuli_jax.simulation.variations import VARIED
from simuli_jax.suites.files import read_suite
from tests.runs import samples


def read(path):
    return json.loads(path.read_text())


@pytest.mark.parametrize("version", [2, 3])
def test_a_stored_folder_of_frames_is_taken_up_and_its_labels_keep_their_keys(
    command, tmp_path, version
):
    stored = samples.HERE / f"outputs{version}" / "frames"
    folder = shutil.copytree(stored, tmp_path / "frames")
    (folder / "test_coco.json").unlink()
    run = shutil.copytree(samples.HERE / f"format{version}", tmp_path / "run")
    command("render", f"--run={run}", f"--output={folder}", *samples.RENDER)
    then, now = (read(own / "front" / "03.labels.json") for own in (stored, folder))
    assert then.keys() <= now.keys() and then["objects"]
    for old, new in zip(then["objects"], now["objects"], strict=True):
        assert old.keys() <= new.keys()
        assert (old["id"], old["name"], old["class"]) == (new["id"], new["name"], new["class"])
        for key in ("position", "size", "velocity", "whole_box"):
            np.testing.assert_allclose(new[key], old[key], atol=0.02)
    assert [image["file_name"] for image in read(folder / "test_coco.json")["images"]] == [
        "front/03.png"
    ]


@pytest.mark.parametrize("version", [2, 3])
def test_a_stored_report_is_replayed(version):
    report = replaying.read_report(samples.HERE / f"outputs{version}" / "drive" / "report.json")
    path = replaying.replayed(sj.load(samples.HERE / f"format{version}"), report).path
    last = report["steps"][-1]
    assert last["position"][0] > 1
    np.testing.assert_allclose(path.at(last["time"]).position, last["position"], atol=1e-3)


def test_a_stored_draw_scenario_and_suite_open():
    folder = samples.HERE / "outputs3"
    draw = read(folder / "variations" / "draws" / "000000.json")
    assert sj.load_scenario(VARIED).with_draw(draw).values == draw["values"]
    cases = read_suite(folder / "suite.yaml", policy="examples/policies.py:cruise")
    assert [case.scenario.values["speed"] for case in cases] == [2, 3, 4]
    assert cases[0].limits.min_gap == 0.5
    edited = sj.apply_scenario(sj.load(cases[0].run), cases[0].scenario)
    assert edited.actors[-1].name == "walker"
