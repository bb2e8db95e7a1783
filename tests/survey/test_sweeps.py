"""No return is lost, and what a cloud leaves unsaid is worked out."""

import dataclasses

import numpy as np
import pytest

import simuli_jax as sj
from experiments.write_street import write
from simuli_jax.building import log_of
from simuli_jax.logs import synthetic
from simuli_jax.logs.log import ReadOptions
from simuli_jax.runs.run import open_run
from simuli_jax.sensors.cameras import Camera
from simuli_jax.sensors.lenses import Pinhole
from simuli_jax.sensors.lidars import Lidar
from simuli_jax.sensors.rigs import Rig
from simuli_jax.survey.reading import read_log
from simuli_jax.survey.survey import Settled
from tests import helpers
from tests.logs.formats.test_folder import edit_clouds, edit_manifest

ALL = ReadOptions(hold_out_every=0)


def written(folder, lidar=helpers.LIDAR, frames=12, **sensors):
    rig = Rig({**sensors, "lidar": lidar}, synthetic.MOUNTS)
    write(folder, log := synthetic.read(ReadOptions(), frames, 10.0, rig))
    return log


def only(fields, kept, *dropped):
    return {name: values[kept] for name, values in fields.items() if name not in dropped}


def azimuths(fields):
    return np.degrees(np.arctan2(fields["xyz"][:, 1], fields["xyz"][:, 0]))


def assert_all_kept(folder, log):
    for frame in log.drive.select(["lidar"]):
        sweep, count = (
            log.read_sweep(frame),
            len(np.load(folder / f"lidar/{frame.name}.npz")["xyz"]),
        )
        assert (((sweep.ranges > 0) & sweep.rays.distinct).sum(), sweep.lost) == (count, 0)


@pytest.mark.parametrize("dropped", ["", "ring"])
def test_beams_and_sectors_that_speak_in_one_sweep_only(tmp_path, dropped):
    def silence(fields, path):
        kept = (fields["ring"] > 3) | (path.stem == "05")
        return only(
            fields, kept & ((np.abs(azimuths(fields) - 60) > 25) | (path.stem == "10")), dropped
        )

    written(tmp_path)
    edit_clouds(tmp_path, silence)
    log = read_log(tmp_path, ALL)
    assert log.drive.lidars["lidar"].shape == (16, 240)
    assert_all_kept(tmp_path, log)
    # Sweep 05 is now held out, so it has no say, and what it loses is counted.
    narrow = read_log(tmp_path)
    assert narrow.drive.lidars["lidar"].shape == (12, 240)
    assert narrow.read_sweep(narrow.drive.frames[5]).lost > 200
    # A run that was trained with fewer beams keeps its shape.
    stored = dataclasses.replace(log.drive, lidars=narrow.drive.lidars)
    rays = read_log(tmp_path, ALL, Settled(stored, ())).drive.lidars["lidar"].rays
    np.testing.assert_allclose(rays.directions, stored.lidars["lidar"].rays.directions, atol=1e-6)
    np.testing.assert_allclose(rays.times, stored.lidars["lidar"].rays.times, atol=1e-6)


@pytest.mark.parametrize(
    "lidar",
    [
        Lidar.spinning(np.radians(np.linspace(-2, -88, 32)), 200),
        Lidar.spinning(np.radians(np.linspace(-2, -20, 8)), 507, span=2 * np.pi * 507 / 500.5),
    ],
    ids=["hemisphere", "over_a_turn"],
)
def test_steep_beams_and_overlapping_ends(tmp_path, lidar):
    written(tmp_path, lidar, 4)
    assert_all_kept(tmp_path, read_log(tmp_path))


def test_a_list_has_room_for_its_longest_sweep(tmp_path):
    written(tmp_path, sj.load_lidar("rosette", 3000))
    edit_clouds(tmp_path, lambda f, path: only(f, slice(None, None if path.stem == "03" else 900)))
    assert_all_kept(tmp_path, read_log(tmp_path, ALL))


def test_a_deskewed_cloud_without_order_is_not_skewed_again(tmp_path):
    truth = written(tmp_path, sj.load_lidar("rosette", 3000), 4)

    def deskew(fields, path):
        motion = truth.drive.frames[int(path.stem)].motion
        points = motion.world_from_local.inverse().apply(
            motion.to_world(fields["xyz"], fields["time"])
        )
        return {"xyz": np.random.default_rng(0).permutation(points)}

    edit_clouds(tmp_path, deskew)
    helpers.assert_same_sweeps(read_log(tmp_path), truth)


@pytest.mark.parametrize(("stamp", "delay"), [("middle", 0), ("end", 0.05), ("start", -0.05)])
def test_the_images_say_what_a_stamp_means(tmp_path, stamp, delay):
    truth = written(
        tmp_path, synthetic.LIDAR, 12, right=Camera(Pinhole(210, 210, 159.5, 89.5), 320, 180)
    )
    edit_clouds(tmp_path, lambda fields, _: only(fields, slice(None), "time"))
    edit_manifest(tmp_path, lambda manifest: manifest["lidars"]["lidar"].update(delay=delay))
    log = read_log(tmp_path, ALL)
    assert f"lidar: its stamps are taken as the {stamp} of each sweep (`stamp`)" in log.notes
    helpers.assert_same_sweeps(log, truth, tolerance=0.02)


SAVED = {
    "n_by_4.npy": lambda f, p: np.save(p, np.c_[f["xyz"], f["intensity"]]),
    "unnamed.npz": lambda f, p: np.savez(p, np.c_[f["xyz"], f["intensity"]]),
    "points.npz": lambda f, p: np.savez(p, points=np.c_[f["xyz"], f["intensity"], f["time"]]),
    "five.bin": lambda f, p: np.c_[f["xyz"], f["intensity"], f["ring"]].astype("f4").tofile(p),
    "three.bin": lambda f, p: f["xyz"].astype("f4").tofile(p),
    "six.bin": lambda f, p: (
        np.c_[f["xyz"], f["intensity"], f["time"], f["ring"]].astype("f4").tofile(p)
    ),
}


@pytest.mark.parametrize("kind", SAVED)
def test_bare_arrays(street_folder, kind):
    def save(fields, path):  # with a count that every width divides
        SAVED[kind](only(fields, slice(len(fields["xyz"]) // 60 * 60)), path.with_suffix(kind[-4:]))

    wanted = read_log(street_folder)
    first = wanted.read_sweep(wanted.drive.select(["lidar"])[0])
    edit_clouds(street_folder, save)
    log = read_log(street_folder)
    sweep = log.read_sweep(log.drive.select(["lidar"])[0])
    np.testing.assert_allclose(sweep.ranges[:-1], first.ranges[:-1], atol=1e-4)
    assert np.allclose(sweep.intensities[:-1], first.intensities[:-1] * (kind != "three.bin"))


def test_bad_frames_are_named_and_the_rest_train(street_folder, tmp_path, capsys):
    np.savez(street_folder / "lidar/00.npz", xyz=np.zeros((0, 3)))
    (street_folder / "front/03.png").write_bytes(b"")
    sj.fit(street_folder, tmp_path / "run", dataclasses.replace(helpers.TINY, steps=2))
    printed, run = capsys.readouterr().out, open_run(tmp_path / "run")
    assert "00.npz: cannot be read: it holds no points" in printed and "03.png" in printed
    log = log_of(run)
    assert len(log.drive.frames) == 10
    for frame in log.drive.select(["lidar"]):
        np.testing.assert_allclose(
            run.rays(frame).directions, log.read_sweep(frame).rays.directions, atol=1e-4
        )
    for path in sorted((street_folder / "front").iterdir())[1:]:
        path.write_bytes(b"")
    with pytest.raises(sj.SimuliError, match=r"01\.png: .*most frames of front"):
        sj.fit(street_folder, tmp_path / "other", helpers.TINY)
