"""What a recorder leaves when it is killed or loses power."""

import contextlib
import shutil
import sqlite3
from pathlib import Path

import numpy as np
import pytest

from experiments.bags import bag_at
from simuli_jax.logs.formats.ros import storage
from simuli_jax.logs.formats.ros.index import Index
from tests import helpers
from tests.logs.formats.ros import street


def write(path, *options):
    """Twelve images of noise, which no codec shrinks."""
    with bag_at(path, *options) as bag:
        if bag.is_ros1:
            bag.writer.chunk_threshold = 150_000
        for number in range(12):
            noise = np.random.default_rng(number).integers(0, 256, (200, 200), "u1")
            bag.image("/front/image_raw", "front", number / 10, noise, "mono8")
    return path if path.is_file() else next(p for p in path.iterdir() if p.suffix != ".yaml")


def images_in(path):
    index = Index(path)
    messages = (m for sensor in index.sensors.values() for m in sensor.messages.values())
    return [storage.contents(message) for message in messages], index.notes


def files_in(folder):
    return {path: path.read_bytes() for path in folder.iterdir()}


def test_a_bag_whose_real_recorder_was_killed():
    """ROS's own `rosbag record` 1.15.15 took the tiny street, with a quarter of each sweep, and got
    SIGKILL. Its last chunk has no size. `rosbag reindex` finds only five of its images."""
    log, truth = street.read(Path(__file__).with_name("killed.bag.active")), helpers.tiny_log()
    assert street.said(log, "was not closed")
    for found, wanted in zip(*(n.drive.select(["front"]) for n in (log, truth)), strict=True):
        np.testing.assert_array_equal(
            log.read_image(found).colours, truth.read_image(wanted).colours
        )
    sweeps = log.drive.select(["lidar"])
    assert len(sweeps) == 5
    points = log.read_sweep(sweeps[4]).points(sweeps[4].motion) + log.drive.origin
    frame = truth.drive.select(["lidar"])[4]
    wanted = truth.read_sweep(frame).points(frame.motion)
    assert np.linalg.norm(points[:, None] - wanted, axis=-1).min(1).max() < 0.01


@pytest.mark.parametrize(
    ("name", "options", "at_least"),
    [
        ("a.bag", (), 7),
        ("a.bag", ("", "bz2"), 4),
        ("a.bag", ("", "lz4"), 4),
        ("a", ("mcap",), 7),
        ("a", ("mcap", "storage"), 6),
        ("a", ("sqlite3",), 6),
    ],
)
def test_all_that_is_whole_in_a_file_cut_short(tmp_path, name, options, at_least):
    path = write(tmp_path / name, *options)
    whole, data = images_in(path)[0], path.read_bytes()
    path.write_bytes(data[: int(0.64 * len(data))])
    before = files_in(path.parent)
    found, notes = images_in(path)
    assert found == whole[: len(found)]
    assert at_least <= len(found) <= 7
    assert f"at {street.EPOCH + (len(found) - 1) / 10:.3f}, and what came after" in notes[0]
    assert files_in(path.parent) == before


def test_a_database_with_its_write_ahead_log(tmp_path):
    path, left = write(tmp_path / "a", "sqlite3"), tmp_path / "left"
    whole = images_in(path)[0]
    with contextlib.closing(sqlite3.connect(path, isolation_level=None)) as database:
        rows = database.execute("SELECT * FROM messages WHERE id > 8").fetchall()
        database.execute("DELETE FROM messages WHERE id > 8")
        database.execute("PRAGMA journal_mode = WAL")
        database.executemany("INSERT INTO messages VALUES (?, ?, ?, ?)", rows)
        shutil.copytree(path.parent, left, ignore=shutil.ignore_patterns("*.yaml"))
    before = files_in(left)
    found, notes = images_in(left)
    assert found == whole
    assert "was not closed" in notes[0]
    assert files_in(left) == before


@pytest.mark.parametrize(("name", "storage"), [("a.bag", ""), ("a", "mcap"), ("a", "sqlite3")])
@pytest.mark.parametrize("size", [0, 5, 60])
def test_a_last_part_that_was_only_begun(tmp_path, name, storage, size):
    path = write(tmp_path / name, storage)
    path.with_stem(f"{path.stem}_1").write_bytes(path.read_bytes()[:size])
    found, notes = images_in(path.parent)
    assert len(found) == 12
    assert "holds no whole message" in notes[0]
