"""Runs that were stopped or damaged, and a damaged cache of compiled programs."""

import os
import shutil
import subprocess
import sys

import pytest

import simuli_jax as sj
from simuli_jax.runs import checkpoints
from simuli_jax.runs.run import open_run
from tests import helpers
from tests.runs import samples


@pytest.fixture
def run(tmp_path):
    return open_run(shutil.copytree(samples.HERE / "format2", tmp_path / "run"))


def cut_short(folder):
    os.truncate(max(folder.glob("*/d/*"), key=os.path.getsize), 100)


@pytest.mark.parametrize(
    "damage",
    [
        lambda folder: cut_short(folder / "scene"),
        lambda folder: cut_short(folder / "training"),
        lambda folder: shutil.rmtree(folder / "training"),
        lambda folder: (folder / "notes" / "metadata").write_bytes(b""),
    ],
)
def test_a_damaged_checkpoint_gives_way_to_the_one_before(run, damage):
    folder = run.checkpoints_of(1)
    shutil.copytree(folder / "10", folder / "7")
    assert run.progress() == [10, 10]
    damage(folder / "10")
    with pytest.warns(UserWarning, match="checkpoints/10: is damaged"):
        assert run.progress() == [10, 7]
    with pytest.warns(UserWarning, match=r"has had 7 of 10 steps \(stretch 2 of 2\)"):
        sj.load(run.folder)
    run.drop_later_checkpoints()
    assert [path.name for path in folder.iterdir()] == ["7"]


def test_the_only_checkpoint_is_named_if_it_is_damaged(run):
    cut_short(run.checkpoints_of(0) / "10" / "scene")
    with pytest.raises(sj.SimuliError, match=r"10: its scene cannot be read.*delete it"):
        sj.load(run.folder)
    run.drop_later_checkpoints()
    assert checkpoints.saved_steps(run.checkpoints_of(0)) == [10]


def test_a_command_prints_no_traceback_for_it(run):
    cut_short(run.checkpoints_of(0) / "10" / "scene")
    said = helpers.finish(helpers.start("export", f"--run={run.folder}"), 1)
    assert "10: its scene cannot be read" in said


def test_a_stretch_that_was_never_trained_is_named(run):
    shutil.rmtree(run.folder_of(1))
    span = f"{run.stretches[1].first:.1f} to {run.stretches[1].last:.1f} s"
    with pytest.warns(UserWarning, match=f"partly trained: {span} of the drive is missing"):
        sj.load(run.folder)


_COMPILING = """
import pathlib, sys, jax
from simuli_jax.rendering.caches import cache_compilations
cache_compilations()
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
def double(x): return 2 * x
def compiled():
    jax.clear_caches()
    assert jax.jit(double)(2) == 4
    (path,) = pathlib.Path(sys.argv[1]).rglob("jit_double*-cache")
    return path
compiled().write_bytes(b"half")
(compiled().parent / "killed-cache").write_bytes(b"half")
assert compiled().stat().st_size > 100
compiled().unlink()
jax.jit(jax.numpy.sin)(1.0)
compiled()
"""


def test_the_cache_of_compiled_programs_mends_itself(tmp_path):
    environment = os.environ | {"XDG_CACHE_HOME": str(tmp_path), "JAX_COMPILATION_CACHE_DIR": ""}
    words = [sys.executable, "-c", _COMPILING, tmp_path]
    done = subprocess.run(words, env=environment, cwd=helpers.ROOT, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert "compilation cache" not in done.stderr
