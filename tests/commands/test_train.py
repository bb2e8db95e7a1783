import dataclasses
import importlib
import json
import re
import shutil
import signal

import pytest

from simuli_jax import train
from simuli_jax.building import train_on
from simuli_jax.commands import flag_files
from simuli_jax.runs import claiming
from simuli_jax.runs import run as runs
from simuli_jax.training.config import Config
from tests import helpers
from tests.training.test_devices import wait_for_step

TINY = helpers.flags_of(helpers.TINY)


def config_of(*arguments):
    values = train._flags()
    values(["train", *flag_files.expanded(arguments)])
    return train._config(values)


@pytest.mark.parametrize("dataset", ["pandaset", "waymo", "kitti"])
def test_the_presets_hold_the_papers_hyperparameters(dataset):
    paper = {"steps": 30_000, "max_gaussians": 4_000_000, "voxel_size": 0.1, "harmonics_degree": 3}
    paper |= {
        "photo_weight": 0.8,
        "ssim_weight": 0.2,
        "range_weight": 0.01,
        "intensity_weight": 0.1,
    }
    paper |= {
        "drop_weight": 0.05,
        "anchor_weight": 0.01,
        "scale_weight": 0.001,
        "opacity_weight": 0.005,
    }
    paper |= {
        "drift_weight": 0.001,
        "anchor_neighbours": 50,
        "anchor_every": 1000,
        "sweep_every": 1,
    }
    ours = {
        "close_range_weight": 0,
        "surface_weight": 0,
        "cover_weight": 0,
        "refine_sensors": False,
    }
    assert vars(config_of(f"--flagfile={dataset}.flags")).items() >= paper.items()
    assert (
        vars(config_of(f"--flagfile={dataset}.flags", "--flagfile=paper.flags")).items()
        >= (paper | ours).items()
    )


def test_a_flag_file_on_disk_wins_and_later_flags_win(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert config_of("--flagfile", "cpu.flags", "--steps=7").steps == 7
    (tmp_path / "cpu.flags").write_text(
        "# mine\r\n--flagfile=demo.flags\r\n--steps=9\r\n", "utf-16"
    )
    assert config_of("--flagfile=cpu.flags") == dataclasses.replace(
        config_of("--flagfile=demo.flags"), steps=9
    )


@pytest.mark.parametrize(
    ("arguments", "message", "status"),
    [
        (["--flagfile=pandaset.flags"], "pandaset.org", 1),
        (["--flagfile=pandas.flags"], "pandaset.flags", 1),
        (["--data=synthetic", "--steps=-1"], "steps is -1", 1),
        (["--data=synthetic", "--ssim_weight=nan"], "ssim_weight is nan", 1),
        (["--data=synthetic", "--sensors=rear"], "only front, right, lidar", 1),
        (["--data=synthetic", "--max_gausians=3"], "Did you mean: max_gaussians", 2),
        (["synthetic"], "is not a flag", 2),
        ([], "--data is needed", 2),
    ],
)
def test_a_mistake_gets_one_line(command, tmp_path, monkeypatch, arguments, message, status):
    monkeypatch.chdir(tmp_path)
    assert message in command("train", *arguments, status=status)
    assert not list(tmp_path.iterdir())


def test_a_bad_held_out_file_is_named_before_training(command, street_folder, tmp_path):
    path = street_folder / "front" / "05.png"
    path.write_bytes(path.read_bytes()[:300])
    printed = command("train", *TINY, f"--data={street_folder}", f"--output={tmp_path / 'r'}")
    assert printed.index(f"going on without a frame of front: {path}") < printed.index("Training")


def test_the_papers_size_on_a_cpu_points_to_cpu_flags(
    command, street_folder, tmp_path, monkeypatch
):
    monkeypatch.setattr("simuli_jax.building.train_stretch", lambda *_: None)
    monkeypatch.setattr(runs.Run, "keep_scene", lambda _: None)
    monkeypatch.setattr("os.sched_getaffinity", lambda _: {0, 1}, raising=False)
    said = []
    train_on(helpers.tiny_log(), "synthetic", tmp_path / "r", Config(), say=said.append)
    assert any("expect roughly" in line and "cpu.flags" in line for line in said)


def test_a_run_is_not_overwritten_or_trained_twice_at_once(command, street_run, tmp_path):
    run = shutil.copytree(street_run, tmp_path / "run")
    same = [*helpers.flags_of(helpers.SMALL), "--data=synthetic", f"--output={run}"]
    assert "other settings (--steps=400)" in command("train", *same, "--steps=5", status=1)
    with claiming.locked(run):
        assert "another process" in command("train", *same, status=1)
    printed = command("train", f"--flagfile={run / 'train.flags'}", f"--output={run}")
    assert "already trained" in printed
    assert printed.strip().endswith(str(run / "preview.png"))


def test_a_run_is_not_resumed_on_another_log(command, street_run, street_folder):
    assert "is not that log" in command(
        "evaluate", f"--run={street_run}", f"--data={street_folder}", status=1
    )


def test_a_newer_format_and_a_damaged_checkpoint_are_named(command, street_run, tmp_path):
    run = shutil.copytree(street_run, tmp_path / "run")
    (scene := run / "scene" / "400.npz").write_bytes(scene.read_bytes()[:-100])
    assert "scene/400.npz" in command("render", f"--run={run}", status=1)
    index = json.loads((run / "run.json").read_text())
    (run / "run.json").write_text(json.dumps(index | {"format_version": 4}))
    assert "format version 4" in command("render", f"--run={run}", status=1)


def test_a_run_that_is_stopped_and_killed_ends_as_the_unbroken_one(
    command, street_folder, tmp_path
):
    flags = [*TINY, f"--data={street_folder}"]
    command("train", *flags, f"--output={tmp_path / 'whole'}")
    broken = tmp_path / "broken"
    for step, number in ((2, signal.SIGINT), (12, signal.SIGKILL), (24, signal.SIGTERM)):
        process = helpers.start("train", *flags, f"--output={broken}", "--checkpoint_seconds=0")
        wait_for_step(broken, step, [process])
        process.send_signal(number)
        output = helpers.finish(process, -number if number == signal.SIGKILL else 128 + number)
        assert number == signal.SIGKILL or f"saved at step {runs.open_run(broken).step()}" in output
    assert "Resuming" in command("train", *flags, f"--output={broken}")
    helpers.assert_trees_equal(*(runs.open_run(tmp_path / n).scene() for n in ("whole", "broken")))
    assert list(broken.glob("tensorboard/events.*"))


@pytest.mark.parametrize("name", ["check", "train", "evaluate", "render", "export", "view"])
def test_help_opens_with_an_example_and_lists_every_flag_once(command, name):
    text = command(name, "--help")
    assert text.index(f"python -m simuli_jax.{name} --") < text.index("Main flags:")
    listed = re.findall(r"^  --(\w+)", text, re.MULTILINE)
    assert sorted(listed) == sorted(
        [*importlib.import_module(f"simuli_jax.{name}")._flags(), "flagfile"]
    )
    assert listed[0] in ("data", "run")
    assert name != "train" or listed[-1].endswith("_weight")
