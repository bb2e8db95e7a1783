"""No command replaces what it did not write, or leaves an older report to stand for it."""

import errno
import logging
import os
import shutil
import signal
import threading
import time
from pathlib import Path

import numpy as np
import PIL.Image
import pytest
from absl import flags
from hypothesis import given
from hypothesis import strategies as st

from simuli_jax import render
from simuli_jax.commands import cli
from simuli_jax.io import claims
from simuli_jax.io.files import draft_of, file_name, reading, writing
from simuli_jax.outputs import bag
from simuli_jax.runs import claiming
from tests import helpers

OLD_RUNS = helpers.ROOT / "tests" / "runs"
_NO_PROCESS = 999_999_999


@pytest.fixture
def run(tmp_path):
    return shutil.copytree(OLD_RUNS / "format2", tmp_path / "run")


def files_in(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def mine(path):
    path.parent.mkdir(parents=True, exist_ok=True)
    PIL.Image.new("RGB", (804, 40), "white").save(path, "png")
    return path


@pytest.mark.parametrize(
    ("name", "words"),
    [
        ("render.json", "render --run={run} --output={out}"),
        ("lidar/{frame}.ply", "render --run={run} --output={out} --overwrite"),
        ("test_bag/metadata.yaml", "render --run={run} --output={out} --formats=mcap"),
        ("lidar", "render --run={run} --output={out}"),
        (".lock", "render --run={run} --output={out}"),
        ("report.json", "drive --run={run} --output={out} --policy={policy}"),
        ("a.ply", "export --run={run} --output={out}/a.ply"),
        ("a.png", "check --data=synthetic:4 --output={out}/a.png"),
        ("a.txt", "check --backend --report={out}/a.txt"),
        ("tracks.json", "train --data=synthetic:4 --output={out}"),
        ("run.json", "train --data=synthetic:4 --output={out}"),
        ("checkpoints/7/weights", "train --data=synthetic:4 --output={out}"),
    ],
)
def test_a_users_file_is_never_replaced(command, run, tmp_path, name, words):
    out, policy = tmp_path / "out", f"{helpers.ROOT}/examples/policies.py:careful"
    path = mine(out / name.format(frame="01"))
    before = files_in(out)
    said = command(*(w.format(run=run, out=out, policy=policy) for w in words.split()), status=1)
    assert path.relative_to(out).parts[0] in said
    assert "choose another" in said
    assert files_in(out) == before


@pytest.mark.parametrize("name", ["metrics.json", "report.html"])
def test_nor_is_one_beside_a_run(command, run, name):
    before = mine(run / name).read_bytes()
    assert f"{name}: this command did not write it" in command("evaluate", f"--run={run}", status=1)
    assert (run / name).read_bytes() == before


def test_frames_are_not_put_among_a_logs_own(command, run, street_folder):
    before = files_in(street_folder)
    said = command("render", f"--run={run}", f"--output={street_folder}", "--formats=ids", status=1)
    assert "is a log" in said
    assert files_in(street_folder) == before


@pytest.mark.parametrize("version", ["format1", "format2"])
def test_the_releases_runs_are_known_as_ours(tmp_path, version):
    run = shutil.copytree(OLD_RUNS / version, tmp_path / "run")
    draft_of(run / "run.json", _NO_PROCESS).touch()
    draft_of(run / "rays" / "frame0.npz").touch()
    for _ in range(2):  # the second time, as if it had been killed before it had an index
        with claiming.locked(run):
            (run / "run.json").unlink(missing_ok=True)
    assert not [*run.rglob("*.partial")]


def test_an_export_replaces_its_own_and_the_releases_files(command, run):
    for more in ([], [], [f"--output={run / 'splats.ply'}"]):
        command("export", f"--run={run}", *more)
        data = (run / "splats.ply").read_bytes()
        (run / "splats.ply").write_bytes(data.replace(b"comment written by simuli-jax\n", b""))


def test_a_failed_check_leaves_no_older_picture(command, tmp_path):
    output = f"--output={tmp_path / 'check.png'}"
    command("check", "--data=synthetic:2", "--sensors=lidar", output)
    draft_of(tmp_path / "check.png", _NO_PROCESS).touch()
    assert "no such file" in command("check", f"--data={tmp_path / 'gone'}", output, status=1)
    assert not [*tmp_path.glob("*check.png*")]


@pytest.mark.parametrize(
    "words", ["render", f"drive --policy={helpers.ROOT}/examples/policies.py:careful"]
)
def test_a_folder_has_one_writer(command, run, tmp_path, words):
    with claims.holding(out := tmp_path / "out"):
        said = command(*words.split(), f"--run={run}", f"--output={out}", status=1)
    assert "another process" in said
    assert not files_in(out)


@given(st.text(max_size=300), st.text(max_size=300))
def test_any_name_gives_a_file_name_of_its_own(first, second):
    name = file_name(first)
    assert Path("a", name).name == name != ".."
    assert "\0" not in name
    assert len(os.fsencode(draft_of(Path(f"{name}.labels.json")).name)) <= 255
    assert (name == file_name(second)) == (first == second)


def test_a_logs_sensor_may_have_any_name(command, run, tmp_path):
    index = run / "run.json"
    index.write_text(index.read_text().replace('"lidar"', '"../roof/lidar"'))
    said = command("render", f"--run={run}", "--formats=ply", "--frames=1:2")
    (cloud,) = tmp_path.rglob("*.ply")
    assert cloud.parent.parent == run / "renders"
    assert f"frames are in {cloud.parent}" in said


def test_an_output_that_cannot_be_a_path_is_refused_before_the_log_is_read(command, tmp_path):
    said = command("train", "--data=missing", f"--output={tmp_path / ('x' * 300)}", status=1)
    assert "cannot be a path" in said


def test_sigterm_ends_a_render_and_the_next_clears_what_a_kill_left(command, run, monkeypatch):
    words, out = ("render", f"--run={run}", "--formats=mcap", "--sensors=lidar"), run / "renders"
    with monkeypatch.context() as patch:
        patch.setattr(bag.Bag, "add", lambda *_: signal.raise_signal(signal.SIGTERM))
        assert render.main(words[1:]) == 143
    assert [*files_in(out)] == [out / "render.json"]
    mine(out / "test_bag" / ".k3x_90ab.partial" / "test_bag" / "test_bag.mcap")
    command(*words)
    assert not [*out.rglob("*.partial")]


def ending_of(work, capsys):
    values = flags.FlagValues()
    cli.define(values, "max_pixels", 0, "A flag that takes memory.")
    return cli.execute("", values, lambda _: work(), []), capsys.readouterr().err


def test_a_signal_that_python_drops_is_sent_again(capsys):
    class Finalised:
        def __del__(self):
            signal.raise_signal(signal.SIGTERM)

    def work():
        Finalised()
        time.sleep(60)

    assert ending_of(work, capsys) == (143, "stopped\n")


def test_a_full_disk_is_one_line_that_names_the_file(tmp_path, capsys):
    def write():
        with writing(tmp_path / "a.png"):
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    def as_orbax_does():
        text = f'RESOURCE_EXHAUSTED: Error writing local file "{tmp_path}/a.png": File too large'
        raise RuntimeError("saving failed") from ValueError(text)

    def in_a_thread_too():
        (thread := threading.Thread(target=write)).start()
        thread.join()
        write()

    for work, lines in ((write, 1), (as_orbax_does, 1), (in_a_thread_too, 2)):
        status, said = ending_of(work, capsys)
        assert (status, said.count("\n")) == (1, lines)
        assert f"error: {tmp_path / 'a.png'}: cannot be written" in said


def test_a_failed_checkpoints_threads_stay_quiet_afterwards(capsys, caplog):
    def fill():
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    assert ending_of(fill, capsys)[0] == 1
    logging.getLogger("absl").error("cannot schedule new futures after interpreter shutdown")
    (thread := threading.Thread(target=fill)).start()
    thread.join()
    assert not caplog.records and not capsys.readouterr().err


def test_a_lack_of_memory_is_one_line_that_names_a_flag(capsys):
    def in_a_reader():
        with reading("a.png"):
            np.empty(1 << 60, "u1")

    for work in (lambda: np.empty(1 << 60, "u1"), in_a_reader):
        status, said = ending_of(work, capsys)
        assert (status, said.count("\n")) == (1, 1)
        assert "not enough memory" in said
        assert "--max_pixels" in said
    with pytest.raises(ZeroDivisionError):
        ending_of(lambda: 1 / 0, capsys)
