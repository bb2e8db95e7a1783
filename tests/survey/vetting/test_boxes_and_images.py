"""Boxes and images that cannot be true."""

import shutil

import numpy as np
import pandas as pd
import PIL.Image
import PIL.ImageOps
import pytest
from hypothesis import given
from hypothesis import strategies as st

import simuli_jax as sj
from simuli_jax.logs.recording import Box
from simuli_jax.survey.vetting.boxes import vetted_boxes
from tests import helpers
from tests.logs.formats.test_folder import edit_manifest

TIMES, CAR = np.arange(40) / 10, np.array([4.4, 1.8, 1.5])
VEHICLE = sj.Trajectory(TIMES, sj.Pose.upright(np.outer(TIMES, [5.0, 0, 0])))


def car(x=10.0, y=3.0, speed=8.0, rows=slice(None), name="7", label="Car", size=CAR):
    places = np.c_[x + speed * TIMES, y + 0 * TIMES, 0.75 + 0 * TIMES]
    pairs = zip(TIMES[rows], places[rows], strict=True)
    return [Box(name, label, time, sj.Pose.upright(place), size) for time, place in pairs]


def vetted(boxes):
    """How many boxes each name has, and what was said."""
    kept, findings = vetted_boxes(boxes, VEHICLE, (0, 3.9), (0, 3.9))
    return pd.Series([b.name for b in kept]).value_counts().to_dict(), " ".join(map(str, findings))


EARLY, LATE, TWO = slice(15), slice(25, None), {"7": 15, "7.2": 15}
FLAWS = {
    "reused after a break": (car(rows=EARLY) + car(70, -6, -8, LATE), TWO, "reused"),
    "reused at once": (car(rows=EARLY) + car(y=7, rows=slice(15, 30)), TWO, "reused"),
    "reused by the parked": (car(speed=0, rows=EARLY) + car(25, 3, 0, LATE), TWO, "reused"),
    "reused by a person": (car(rows=EARLY) + car(rows=LATE, label="Person"), TWO, "reused"),
    "shared": (car() + car(y=-3), {"7": 40, "7.2": 40}, "reused"),
    "a stray": (car(rows=np.r_[:9, 10:40]) + car(y=30, rows=[9]), {"7": 39}, "jump off"),
    "a second box": (car() + car(y=30, rows=[9]), {"7": 40}, "same time"),
    "swollen": (car(rows=slice(39)) + car(rows=[39], size=10 * CAR), {"7": 39}, "times their"),
    "doubled": (car() + car(10.2, rows=EARLY, name="8"), {"7": 40}, "repeat another"),
    "the own vehicle": (car() + car(1, 0, 5, name="ego"), {"7": 40}, "own vehicle"),
    "far": (car() + car(4e6, name="8"), {"7": 40}, "4,000 km"),
    "rounded": ([b._replace(time=round(b.time)) for b in car()], {}, "same time"),
    "another clock": ([b._replace(time=b.time + 1e3) for b in car()], {}, "+1000 s"),
}


@pytest.mark.parametrize("flaw", FLAWS)
def test_each_flaw_is_mended_and_named(flaw):
    boxes, counts, words = FLAWS[flaw]
    found, said = vetted(boxes)
    assert found == counts
    assert words in said


@given(st.integers(0, 99), st.floats(0, 0.3), st.sampled_from([1, 5]))
def test_a_braking_car_with_jitter_and_breaks_stays_one(seed, jitter, stride):
    rng, braking = np.random.default_rng(seed), TIMES.clip(0, 3)
    x = 20 * braking - 3.3 * braking**2
    places = np.c_[x, 3 + 0 * x, 0 * x] + rng.normal(0, jitter, (40, 3))
    rows = np.delete(np.arange(40), slice(first := rng.integers(40), first + 12))[::stride]
    boxes = [Box("7", "Car", TIMES[i], sj.Pose.upright(places[i]), CAR) for i in rows]
    assert vetted(boxes + boxes[:3]) == ({"7": len(rows)}, "")


def warnings_of(folder, **options):
    return " ".join(str(f) for f in sj.read_log(folder, **options).findings if f.is_warning)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda t: t.assign(z=t.z - t.height / 2), "below the ground"),
        (lambda t: t.assign(z=t.z + 1.9), "above the ground"),
        (lambda t: t.assign(x=t.x - 5), "miss their objects"),
        (lambda t: t.assign(length=t.width, width=t.length), "wider or taller"),
        (lambda t: t.assign(x=t.y, y=t.x), "go sideways"),
    ],
)
def test_boxes_are_held_against_the_sweeps(street_folder, change, words):
    assert not warnings_of(street_folder)
    change(pd.read_csv(path := street_folder / "boxes.csv")).to_csv(path, index=False)
    assert words in warnings_of(street_folder)


@pytest.mark.parametrize("orientation", range(2, 9))
def test_images_are_turned_as_their_tags_say(street_folder, tmp_path, orientation):
    tags, wanted = PIL.Image.Exif(), helpers.tiny_log()
    tags[274] = {6: 8, 8: 6}.get(orientation, orientation)  # the turn that undoes it
    (image := PIL.Image.open(path := street_folder / "front" / "02.png")).load()
    image.save(path, exif=tags)
    stored, tags[274] = PIL.ImageOps.exif_transpose(PIL.Image.open(path)), orientation
    stored.save(path, exif=tags)

    def read(**options):
        log = sj.read_log(street_folder, sensors="front", **options)
        return log.read_image(log.drive.frames[2]).colours, " ".join(log.notes)

    colours, said = read()
    np.testing.assert_array_equal(colours, wanted.read_image(wanted.drive.frames[2]).colours)
    assert "1 of its images are turned" in said
    if orientation == 3:
        (corrections := tmp_path / "c.yaml").write_text("cameras: {front: {exif: false}}")
        np.testing.assert_array_equal(read(corrections=corrections)[0], stored)
        upside_down = {"wxyz": [0.5, 0.5, 0.5, 0.5], "position": [0.6, 0, 1.6]}
        edit_manifest(street_folder, lambda m: m["cameras"]["front"].update(mount=upside_down))
        np.testing.assert_array_equal(read()[0], stored)


@pytest.mark.parametrize("sensor", ["front", "lidar"])
def test_check_names_a_frozen_sensor(command, street_folder, tmp_path, sensor):
    paths = sorted((street_folder / sensor).iterdir())
    shutil.copy(paths[2], paths[3])
    said = command("check", f"--data={street_folder}", f"--output={tmp_path / 'c.png'}")
    assert f"warning: 1 frames of {sensor} repeat the one before" in said


def test_a_focal_length_in_millimetres_and_times_in_milliseconds(street_folder):
    edit_manifest(street_folder, lambda m: m["cameras"]["front"]["lens"].update(fx=4, fy=4))
    assert "must be in pixels" in warnings_of(street_folder, sensors="front")
    for name in ("front_times.txt", "poses.txt"):
        table = np.loadtxt(street_folder / name, ndmin=2)
        np.savetxt(street_folder / name, np.c_[1000 * table[:, 0], table[:, 1:]])
    assert "100 s apart" in warnings_of(street_folder, sensors="front")
