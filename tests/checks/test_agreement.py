"""`check` on logs that read well and cannot train well."""

import re
import shutil

import numpy as np
import pytest

from simuli_jax.logs import synthetic
from simuli_jax.sensors.cameras import Camera
from simuli_jax.sensors.lenses import Pinhole
from tests.logs.formats.test_folder import edit_manifest
from tests.survey.test_sweeps import written


@pytest.fixture(scope="module")
def clean(tmp_path_factory):
    camera = Camera(Pinhole(210, 210, 159.5, 89.5), 320, 180)
    written(folder := tmp_path_factory.mktemp("log"), synthetic.LIDAR, 10, right=camera)
    return folder


def mount(sensor, **changes):
    kind = "lidars" if sensor == "lidar" else "cameras"
    return lambda folder: edit_manifest(folder, lambda m: m[kind][sensor]["mount"].update(changes))


def poses(change):
    return lambda folder: np.savetxt(folder / "poses.txt", change(np.loadtxt(folder / "poses.txt")))


def lens(**changes):
    return lambda folder: edit_manifest(
        folder, lambda m: m["cameras"]["right"]["lens"].update(changes)
    )


MISTAKES = {
    "should its `mount` be 1.9 m up": mount("lidar", position=[0, 0, 0]),
    "right's `mount` has its quaternion in the order x y z w": mount(
        "right", wxyz=np.roll(synthetic.MOUNTS["right"].wxyz, -1).tolist()
    ),
    "lidar's `mount` has its quaternion in the order x y z w": mount("lidar", wxyz=[0, 0, 0, 1]),
    "the poses have their quaternions in the order w x y z": poses(
        lambda rows: np.c_[rows[:, :4], np.roll(rows[:, 4:], 1, 1)]
    ),
    "try --register_sweeps=yes": poses(lambda rows: rows * [1, 1.3, 1, 1, 1, 1, 1, 1]),
    "12 frames lie in a gap of the poses, of up to 0.7 s": poses(lambda rows: rows[[0, 1, 8, 9]]),
    "is it for another size, near 640×360": lens(fx=420, fy=420, cx=319.5, cy=179.5),
    "focal length must be 0.5 times": lens(fx=420, fy=420),
}


def test_a_right_log_agrees_with_itself(command, clean, tmp_path):
    printed = command("check", f"--data={clean}", f"--output={tmp_path / 'c.png'}")
    assert "lidar: 100.00% of its returns are kept" in printed
    found = re.search(r"each other by (\S+); LiDAR odometry alone reaches (\S+)", printed)
    true_poses, odometry = map(float, found.groups())
    assert true_poses >= odometry > 0.5
    assert "warning" not in printed


@pytest.mark.parametrize("advice", MISTAKES)
def test_it_says_what_to_change(command, clean, tmp_path, advice):
    MISTAKES[advice](folder := shutil.copytree(clean, tmp_path / "log"))
    assert advice in command("check", f"--data={folder}", f"--output={tmp_path / 'c.png'}")
