import dataclasses

import jax
import numpy as np
import pytest

from simuli_jax.runs.run import open_run
from simuli_jax.training.batches import TrainingData
from simuli_jax.training.start import cache
from simuli_jax.training.start.first_scene import initial_scene
from tests import helpers
from tests.helpers import TINY, tiny_log
from tests.training.test_training import scrambled

OPTIONS = TINY.start_options


@pytest.fixture(scope="module")
def data():
    return TrainingData(tiny_log(), TINY)


@pytest.fixture(scope="module")
def start(data):
    return initial_scene(data, OPTIONS)


def digest(log, config=TINY):
    return cache.digest(TrainingData(log, config), config.start_options)


def test_a_second_run_takes_the_kept_start_and_ends_the_same(command, tmp_path, monkeypatch):
    def trained(name, *flags):
        tiny = helpers.flags_of(dataclasses.replace(TINY, steps=10))
        command("train", "--data=synthetic", f"--output={tmp_path / name}", *tiny, *flags)
        return open_run(tmp_path / name).scene()

    monkeypatch.setattr("simuli_jax.building.read_log", lambda *_: tiny_log())
    monkeypatch.setenv("XDG_CACHE_HOME", str(home := tmp_path / "cache"))
    plain = trained("plain", "--nocache_start")
    assert not [*home.rglob("*.zip")]
    trained("first")
    monkeypatch.setattr("simuli_jax.training.start.states.initial_scene", None)
    helpers.assert_trees_equal(trained("second"), plain)


def test_a_damaged_file_is_made_anew_and_only_the_last_three_stay(data, start, tmp_path):
    cache.remembered(tmp_path, data, OPTIONS, lambda: start)
    (path,) = tmp_path.iterdir()
    damaged = bytearray(whole := path.read_bytes())
    damaged[len(whole) // 2] ^= 1
    for content in (damaged, whole[:1000]):
        path.write_bytes(content)
        helpers.assert_trees_equal(cache.remembered(tmp_path, data, OPTIONS, lambda: start), start)
        helpers.assert_trees_equal(cache.remembered(tmp_path, data, OPTIONS, pytest.fail), start)
    for size in (0.2, 0.3, 0.4):
        config = dataclasses.replace(OPTIONS, voxel_size=size)
        cache.remembered(tmp_path, data, config, lambda: start)
    assert len([*tmp_path.iterdir()]) == 3
    assert not path.exists()


def test_a_folder_that_cannot_be_written_does_not_stop_a_run(data, start, tmp_path):
    (tmp_path / "file").touch()
    assert cache.remembered(tmp_path / "file" / "starts", data, OPTIONS, lambda: start) is start


def test_the_settings_left_out_of_the_digest_do_not_change_the_start(start):
    later = {k: v + 1 for k, v in vars(TINY).items() if k in ("steps", "seed") or "_weight" in k}
    config = dataclasses.replace(TINY, **later)
    assert digest(tiny_log(), config) == digest(tiny_log())
    helpers.assert_trees_equal(initial_scene(TrainingData(tiny_log(), config), OPTIONS), start)


def test_all_else_that_training_sees_changes_the_digest():
    log, replace = tiny_log(), dataclasses.replace
    (car,), (camera,) = log.tracks, log.drive.cameras.values()

    def masked(frame):
        image = log.read_image(frame)
        return replace(image, valid=np.tril(image.valid))

    moved = [replace(f, motion=jax.tree.map(np.negative, f.motion)) for f in log.drive.frames[:1]]
    logs = [
        log,
        scrambled(log, lambda f: f is log.drive.select(["front"], "train")[-1]),
        scrambled(log, lambda f: f is log.drive.select(["lidar"], "train")[-1]),
        replace(log, read_image=masked),
        replace(log, tracks=(replace(car, size=car.size + 1),)),
        replace(log, tracks=(replace(car, path=log.drive.vehicle),)),
        replace(log, drive=replace(log.drive, frames=(*moved, *log.drive.frames[1:]))),
        replace(log, drive=replace(log.drive, cameras={"front": replace(camera, readout=0)})),
    ]
    digests = [*map(digest, logs), digest(log, replace(TINY, refine_sensors=False))]
    assert len({*digests}) == len(digests)
    assert digest(scrambled(log, lambda f: f.held_out)) == digests[0]
