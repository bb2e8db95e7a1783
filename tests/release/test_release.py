"""What each release offered must go on working. Their folders here never change.

A folder holds the examples that its release added or changed.
"""

import dataclasses
import functools
import importlib
import inspect
import json
import re
import runpy
import sys
from pathlib import Path

import PIL.Image
import pytest

import simuli_jax as sj
from simuli_jax.survey.reading import read_log
from tests.helpers import tiny_log

HERE = Path(__file__).parent
FIRST, SECOND = (HERE / release / "examples" for release in ("81933d7", "d59a1b8"))


@pytest.fixture(params=sorted(HERE.glob("*/surface.json")), ids=lambda path: path.parent.name)
def surface(request):
    return json.loads(request.param.read_text())


def named(name):
    return functools.reduce(getattr, name.split("."), sj)


def test_released_classes_keep_their_attributes(surface):
    for name, attributes in surface["attributes"].items():
        kind = named(name)
        fields = (
            [f.name for f in dataclasses.fields(kind)] if dataclasses.is_dataclass(kind) else []
        )
        assert {*attributes} <= {*dir(kind), *fields}, name


def test_released_calls_keep_their_arguments_and_need_no_new_ones(surface):
    for name, released in surface["calls"].items():
        today = inspect.signature(named(name)).parameters
        for place, (argument, kind, has_default) in enumerate(released):
            assert today[argument].kind.name == kind, name
            assert kind == "KEYWORD_ONLY" or [*today][place] == argument, name
            assert not has_default or today[argument].default is not inspect.Parameter.empty, name
        for argument in today.keys() - {row[0] for row in released}:
            assert today[argument].default is not inspect.Parameter.empty, name


def test_released_flags_are_still_there(surface):
    for command, released in surface["flags"].items():
        assert {*released} <= {*importlib.import_module(f"simuli_jax.{command}")._flags()}, command


@pytest.fixture
def example(monkeypatch, capsys):
    def run(path, *arguments):
        monkeypatch.setattr(sys, "argv", [path.name, *map(str, arguments)])
        runpy.run_path(str(path), run_name="__main__")
        return capsys.readouterr().out

    return run


def test_the_released_examples_that_use_a_run(example, street_run, tmp_path):
    assert example(FIRST / "closed_loop.py", street_run).strip().endswith(" 0.0 m/s")
    assert "at last" in example(FIRST / "recover_pose.py", street_run)
    example(FIRST / "readme_picture.py", street_run, path := tmp_path / "street.png")
    assert PIL.Image.open(path).width >= 960


def test_the_second_releases_examples(example, command, street_run, tmp_path):
    losses = re.findall(r"loss (\S+)", example(SECOND / "own_loss.py", street_run))
    assert float(losses[-1]) < 0.5 * float(losses[0])
    animate = runpy.run_path(str(SECOND / "readme_animation.py"))["animate"]
    animate.__globals__["FRAMES"] = 1
    assert [page.size for page in animate(sj.load(street_run))] == [(640, 360)]
    flags = [f"--run={street_run}", f"--output={tmp_path}", "--sensors=lidar", "--seconds=2"]
    flags += [f"--policy={SECOND}/policies.py:careful", f"--scenario={SECOND}/blocked_lane.yaml"]
    assert "The time ran out" in command("drive", *flags)


def test_the_released_example_that_writes_a_log(example, tmp_path, monkeypatch):
    log = tiny_log()  # as the whole street takes minutes to ray-trace
    monkeypatch.setattr("simuli_jax.logs.synthetic.read", lambda _: log)
    example(FIRST / "write_street.py", tmp_path / "log")
    assert len(read_log(tmp_path / "log").drive.frames) == 12


def test_todays_examples_import_only_public_names():
    for path in (HERE.parents[1] / "examples").glob("*.py"):
        text = path.read_text()
        assert re.findall(r"(?:from|import) simuli_jax.*", text) == ["import simuli_jax as sj"], (
            path
        )
        assert {*re.findall(r"\bsj\.(\w+)", text)} <= {*sj.__all__}, path
