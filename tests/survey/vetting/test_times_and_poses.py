"""Stamps and poses that cannot be true, and ones that only look odd."""

import dataclasses
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import simuli_jax as sj
from experiments.bags import bag_at
from simuli_jax.logs.log import Drive, Frame, ReadOptions
from simuli_jax.logs.recording import Capture, LidarStream, Recording
from simuli_jax.survey.survey import Settled
from simuli_jax.survey.vetting import poses, stamps
from tests import helpers
from tests.logs.formats.ros import street

TRUE = 100 + np.arange(40) / 10
ROWS = np.arange(40)


def vetted(times, logged=None, stored=None):
    """Each frame that is kept, by its true number; and what was said."""
    logged = [None] * len(times) if logged is None else logged
    captures = [
        Capture(i, str(i), t, f"frame {i}", int, logged=logged[i]) for i, t in enumerate(times)
    ]
    stream = LidarStream(sj.Pose.identity(), captures)
    found = stamps.in_turn(Recording(Path(), None, {}, {"top": stream}), ReadOptions(), stored)
    stream = found.lidars["top"]
    said = " ".join(map(str, [*found.notes, *stream.lacks.values()]))
    return {int(capture.name): capture.time for capture in stream.captures}, said


@given(st.integers(0, 39), st.sampled_from([-3600, -1, -0.997, -0.33, 0.47, 1, 18]))
def test_one_stamp_that_slips_is_left_out(number, slip):
    kept, said = vetted(TRUE + slip * (number == ROWS), TRUE + 0.1)
    assert kept == {i: TRUE[i] for i in ROWS if i != number}
    assert f"frame {number}" in said


@given(st.integers(5, 35), st.sampled_from([-37, -1, 1, 2.5, 3600]), st.booleans())
def test_frames_after_a_clocks_step_are_put_back(number, step, is_first_wrong):
    waits = 0.1 + 0.01 * np.random.default_rng(number).random(40)
    kept, said = vetted(TRUE + step * ((number <= ROWS) ^ is_first_wrong), TRUE + waits)
    np.testing.assert_allclose([kept[i] for i in ROWS], TRUE, rtol=0, atol=0.01)
    assert "its clock jumps" in said


@pytest.mark.parametrize(
    ("rows", "logged"),
    [
        (ROWS, np.where((ROWS > 9) & (ROWS < 25), TRUE[25] + ROWS / 1e3, TRUE + 0.1)),
        (np.r_[:15, 25:40], np.where((ROWS > 9) & (ROWS < 25), TRUE[24] + ROWS / 1e3, TRUE + 0.1)),
        (np.r_[:15, 25:40], TRUE + 0.1),
        (ROWS, TRUE + 0.1 + 0.95 * (ROWS == 7)),
        (ROWS, 5 + ROWS / 1e3),
        (ROWS, 0 * TRUE + 5),
    ],
    ids=["a stall", "a full queue", "a gap", "a late message", "a converter", "no log times"],
)
def test_true_stamps_stand_however_they_were_logged(rows, logged):
    kept, said = vetted(TRUE[rows], logged[rows])
    assert ([*kept.values()], said) == ([*TRUE[rows]], "")


@given(st.integers(12, 27), st.sampled_from([-1, -0.997, -0.17, 0.23, 1]))
def test_without_a_recorder_the_order_alone_tells(number, slip):
    kept, said = vetted(TRUE + slip * (number == ROWS))
    assert number not in kept and len(kept) >= 38
    assert "going on without" in said


def test_times_that_were_rounded_are_refused(street_folder):
    assert "same time" in vetted(TRUE.round())[1]
    table = np.loadtxt(street_folder / "poses.txt")
    np.savetxt(street_folder / "poses.txt", np.c_[table[:, 0].round(), table[:, 1:]])
    with pytest.raises(sj.SimuliError, match=r"poses\.txt: .* the same time as another"):
        sj.read_log(street_folder)


def test_a_run_keeps_the_frames_that_it_was_trained_with():
    times = TRUE + 0.47 * (ROWS == 39)
    frames = tuple(Frame("top", str(i), t, None, bool(i % 2)) for i, t in enumerate(times))
    stored = Drive(np.zeros(3), 0.0, {}, {}, frames, None, {})
    assert len(vetted(times, TRUE, stored)[0]) == 40
    assert len(vetted(times, TRUE, dataclasses.replace(stored, frames=frames[:39]))[0]) == 39


def test_a_stamp_that_lands_on_an_earlier_one_does_not_replace_its_image(tmp_path):
    truth = helpers.tiny_log()
    images = [truth.read_image(frame).colours for frame in truth.drive.select(["front"])]
    with bag_at(path := tmp_path / "a.bag") as bag:
        street.drive(bag)
        bag.tf("base_link", "front", street.MOUNTS["front"])
        bag.info("/front/camera_info", "front", helpers.CAMERA)
        send = bag.send
        for number, stamp in enumerate([0, 0.1, 0.2, 0.3, 0.1, 0.5]):
            bag.send = lambda topic, _, message, n=number: send(topic, n / 10, message)
            bag.image("/front/image_raw", "front", stamp, images[number], "rgb8")
    log = street.read(path)
    assert street.said(log, "warning: front: going on without 1 of 6 frames")
    again = sj.read_log(path, settled=Settled(log.drive, ()))
    for own in (log, again):
        found = [own.read_image(frame).colours for frame in own.drive.frames]
        np.testing.assert_array_equal(found, [*images[:4], images[5]])


def vetted_path(times, places, yaws=0.0):
    path = sj.Trajectory(times, sj.Pose.upright(places, yaws))
    path, findings = poses.without_strays(path, path, times[0], None)
    return path.times, " ".join(map(str, findings))


@given(st.integers(0, 37), st.integers(1, 3), st.sampled_from([1.5, -10, 4e6]), st.booleans())
def test_poses_that_jump_off_the_path_are_left_out(first, count, size, is_turn):
    is_off = (first <= ROWS) & (first + count > ROWS)
    places = np.c_[12 * TRUE, size * is_off * (not is_turn), 0 * TRUE]
    times, said = vetted_path(TRUE, places, 1.0 * is_off * is_turn)
    assert [*times] == [*TRUE[~is_off]]
    assert f"without {count} of the poses" in said


def test_a_jump_that_stays_and_two_sources_at_once_are_named():
    times, said = vetted_path(TRUE, np.c_[12 * TRUE, 3.0 * (ROWS >= 20), 0 * TRUE])
    assert len(times) == 40 and "jump by 3.0 m at 2.00 s" in said
    assert "to and fro" in vetted_path(TRUE, np.c_[12 * TRUE, 3.0 * (ROWS % 2), 0 * TRUE])[1]


@given(st.sampled_from([1, 2, 10, 100]), st.integers(0, 99))
def test_hard_driving_with_noisy_poses_is_believed(rate, seed):
    rng, fine = np.random.default_rng(seed), np.arange(2000) / 100
    speeds, yaws = (12 + 14 * np.sin(fine / 2 + seed)).clip(0), 0.6 * np.sin(fine / 2)
    places = np.cumsum(speeds[:, None] * np.c_[np.cos(yaws), np.sin(yaws), 0 * yaws], 0) / 100
    rows = np.arange(0, 2000, 100 // rate)
    rows = rows[rng.random(len(rows)) > 0.1]
    noisy = places[rows] + rng.normal(0, 0.03, (len(rows), 3))
    assert vetted_path(fine[rows], noisy, yaws[rows])[1] == ""
