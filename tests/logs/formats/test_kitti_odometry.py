"""A raw drive, laid out as the odometry benchmark and SemanticKITTI lay theirs out."""

import shutil

import numpy as np
import pytest

from simuli_jax.errors import SimuliError
from simuli_jax.geometry import rotations
from simuli_jax.logs.log import ReadOptions
from simuli_jax.survey.reading import read_log
from tests.helpers import needs_data
from tests.logs.formats.test_datasets import KITTI

pytestmark = needs_data
OPTIONS = ReadOptions(frames="0:6", find_actors="no")


def line(pose):
    return " ".join(map(str, np.c_[rotations.as_matrix(pose.wxyz), pose.position].ravel())) + "\n"


@pytest.fixture(scope="module")
def raw():
    return read_log(KITTI, OPTIONS)


@pytest.fixture
def sequence(raw, tmp_path):
    """Its sweeps are compensated, and its poses are those of the first grey camera."""
    folder, sweeps = tmp_path / "sequences" / "04", raw.drive.select(["velodyne_points"])
    for name in ("velodyne", "image_2"):
        (folder / name).mkdir(parents=True)
    for i, frame in enumerate(sweeps):
        sweep = raw.read_sweep(frame)
        points = frame.motion.world_from_local.inverse().apply(sweep.points(frame.motion))
        order = np.lexsort(
            [np.arctan2(*points.T[1::-1]) % (2 * np.pi), np.nonzero(sweep.returned)[0]]
        )
        np.c_[points, sweep.intensities[sweep.returned]][order].astype("f4").tofile(
            folder / f"velodyne/{i:06d}.bin"
        )
        (image,) = (KITTI / "image_02/data").glob(f"{frame.name}.*")
        shutil.copyfile(image, folder / f"image_2/{i:06d}{image.suffix}")
    np.savetxt(folder / "times.txt", [frame.time - sweeps[0].time for frame in sweeps], "%e")
    mounts, lens = raw.drive.mounts, raw.drive.cameras["image_02"].lens
    first_from_lidar = mounts["image_02"].inverse() @ mounts["velodyne_points"]
    first_from_lidar = first_from_lidar.replace(position=first_from_lidar.position - [0.06, 0, 0])
    projection = f"{lens.fx} 0 {lens.cx} {0.06 * lens.fx} 0 {lens.fy} {lens.cy} 0 0 0 1 0"
    (folder / "calib.txt").write_text(f"P2: {projection}\nTr: {line(first_from_lidar)}")
    poses = [frame.motion.world_from_local @ first_from_lidar.inverse() for frame in sweeps]
    (folder / "poses.txt").write_text("".join(line(poses[0].inverse() @ pose) for pose in poses))
    return folder


@pytest.mark.parametrize("poses", ["poses.txt", "../../poses/04.txt", "none.txt"])
def test_a_sequence_reads_as_the_raw_drive_does(raw, sequence, poses):
    (sequence / poses).parent.mkdir(exist_ok=True)
    (sequence / "poses.txt").rename(sequence / poses)
    log = read_log(sequence, OPTIONS)
    assert any("estimated from the sweeps" in note for note in log.notes) == (poses == "none.txt")
    assert any("already motion-compensated" in note for note in log.notes)
    assert log.drive.lidars["velodyne"].shape[0] == 64

    def figures(drive):
        (camera,), (lidar,) = drive.cameras, drive.lidars
        first, *_, last = (frame.motion.world_from_local for frame in drive.select([lidar]))
        mount = drive.mounts[lidar].inverse() @ drive.mounts[camera]
        return (first.inverse() @ last).position, mount.apply(np.ones(3))

    (step, mount), (true_step, true_mount) = figures(log.drive), figures(raw.drive)
    np.testing.assert_allclose(step, true_step, atol=0.04)
    np.testing.assert_allclose(mount, true_mount, atol=1e-6)
    assert log.read_sweep(log.drive.select(["velodyne"])[2]).lost < 600


def test_the_calibration_that_comes_with_the_images_is_not_enough(sequence):
    calibration = sequence / "calib.txt"
    calibration.write_text(calibration.read_text().splitlines()[0])
    with pytest.raises(SimuliError, match=r"calib\.txt: has no line `Tr`.*data_odometry_calib"):
        read_log(sequence, OPTIONS)
