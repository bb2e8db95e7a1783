"""The readers on real recordings."""

import gzip
import json
import pickle
import shutil

import numpy as np
import pandas as pd
import PIL.Image
import pytest
from scipy.spatial import KDTree

from simuli_jax.errors import SimuliError
from simuli_jax.logs.formats import nuscenes
from simuli_jax.logs.formats.pandaset.pickles import read_data_frame
from simuli_jax.logs.log import ReadOptions
from simuli_jax.survey.reading import read_log
from tests import helpers
from tests.helpers import DATA, needs_data

PANDASET = DATA / "pandaset" / "002"
KITTI = DATA / "kitti" / "2011_09_26" / "2011_09_26_drive_0005_sync"
ARGOVERSE = DATA / "av2" / "val" / "7fab2350-7eaf-3b7e-a39d-6937a4c1bede"
FEW = ReadOptions(max_pixels=130_000, frames="0:4")


def world_points(log, frame):
    return log.read_sweep(frame).points(frame.motion) + log.drive.origin


def points_in_boxes(log, frame):
    points = log.read_sweep(frame).points(frame.motion)
    local = [
        (t.path.at(np.float64(frame.time)).inverse().apply(points), t.size / 2) for t in log.tracks
    ]
    return sum(((np.abs(p) < half).all(1) & (p[:, 2] > 0.3 - half[2])).sum() for p, half in local)


@pytest.fixture
def pandaset(tmp_path):
    """A copy of two cameras and four frames, to spoil."""

    def unwanted(_, names):
        cameras = [
            n for n in names if n.endswith("_camera") and n not in ("front_camera", "back_camera")
        ]
        return cameras + [n for n in names if n[:2].isdigit() and int(n[:2]) > 3]

    folder = shutil.copytree(
        PANDASET, tmp_path / "002", ignore=unwanted, copy_function=shutil.copyfile
    )
    for path in [folder, *folder.rglob("*")]:
        path.chmod(0o755)
    return folder


@needs_data
def test_pandaset_gives_every_point_a_ray_and_masks_the_car():
    log = read_log(PANDASET, FEW)
    frame = log.drive.select(["pandar64"])[1]
    sweep, table = (
        log.read_sweep(frame),
        pd.read_pickle(PANDASET / "lidar" / "01.pkl.gz").query("d == 0"),
    )
    assert sweep.ranges.shape == (64, 1800)
    assert (sweep.ranges > 0).sum() == pytest.approx(len(table), abs=20)
    assert 500 < (~sweep.valid).sum() < 900
    assert KDTree(table[["x", "y", "z"]]).query(world_points(log, frame))[0].max() < 1e-4
    np.testing.assert_allclose(
        log.drive.mounts["pandar64"].position, [0.7825, 0, 1.8597], atol=0.02
    )
    assert [c.shape for c in log.drive.cameras.values()] == [(270, 480)] * 6
    assert log.read_image(log.drive.select(["back_camera"])[0]).valid.all(1).sum() == 205
    assert points_in_boxes(log, frame) > 1000
    assert any("Pedestrian" in track.label for track in log.tracks)


@needs_data
def test_the_pandar_gt_is_a_list_of_rays():
    log = read_log(PANDASET, ReadOptions(sensors=("pandar_gt",), frames="0:2"))
    table = pd.read_pickle(PANDASET / "lidar" / "01.pkl.gz").query("d == 1")
    points = world_points(log, log.drive.frames[1])
    assert len(points) == pytest.approx(len(table), rel=0.01)
    assert KDTree(table[["x", "y", "z"]]).query(points)[0].max() < 1e-4


@needs_data
def test_held_out_sweeps_have_no_say_in_the_mount_or_the_actors(pandaset):
    before = read_log(pandaset)
    for name in ("01", "03"):
        (pandaset / "lidar" / f"{name}.pkl.gz").write_bytes(b"")
    after = read_log(pandaset)
    helpers.assert_trees_equal(
        *([dict(log.drive.mounts), [t.path for t in log.tracks]] for log in (before, after))
    )


@needs_data
def test_pandaset_goes_on_without_some_frames_and_without_boxes(pandaset):
    (pandaset / "lidar" / "02.pkl.gz").unlink()
    (pandaset / "camera" / "back_camera" / "01.jpg").unlink()
    shutil.rmtree(pandaset / "annotations")
    log = read_log(pandaset)
    notes = "\n".join(log.notes)
    assert all(
        text in notes for text in ("without sweeps 2, 4", "without images 1, 4", "road users found")
    )
    assert [(f.name, f.held_out) for f in log.drive.select(["pandar64"])] == [
        ("00", False),
        ("01", True),
        ("03", True),
    ]


@needs_data
def test_pickles_saved_again_and_unzipped_read_the_same(pandaset):
    def summary(log):
        return vars(log.read_sweep(log.drive.select(["pandar64"])[0])), [t.path for t in log.tracks]

    wanted = summary(read_log(pandaset))
    for path in list(pandaset.rglob("*.pkl.gz")):
        table = pd.read_pickle(path)
        pd.DataFrame({key: table[key].tolist() for key in table}).to_pickle(path.with_suffix(""))
        path.unlink()
    helpers.assert_trees_equal(summary(read_log(pandaset)), wanted)


def cut(path):
    path.write_bytes(path.read_bytes()[: path.stat().st_size // 2])


def drop_last(path):
    path.write_text(json.dumps(json.loads(path.read_text())[:-1]))


@needs_data
@pytest.mark.parametrize(
    ("name", "spoil", "cause"),
    [
        ("lidar/02.pkl.gz", cut, "ended before"),
        (
            "lidar/01.pkl.gz",
            lambda p: shutil.copyfile(p.with_name("03.pkl.gz"), p),
            "times are not",
        ),
        ("lidar/poses.json", drop_last, "23 poses for 24"),
        ("lidar/poses.json", lambda p: p.unlink(), "missing"),
        ("camera/back_camera/intrinsics.json", lambda p: p.write_text('{"fx": 1}'), "has no 'fy'"),
        ("camera/back_camera/03.jpg", cut, "truncated"),
        ("annotations/cuboids/01.pkl.gz", cut, "ended before"),
    ],
)
def test_a_bad_pandaset_file_is_named(pandaset, name, spoil, cause):
    spoil(pandaset / name)
    with pytest.raises(SimuliError, match=f"^{pandaset / name}: .*{cause}"):
        helpers.read_everything(read_log(pandaset, FEW))


def test_a_pickle_that_names_anything_else_is_not_run(tmp_path):
    class Visitor:
        def __reduce__(self):
            return open, (str(tmp_path / "ran"), "w")

    (path := tmp_path / "00.pkl.gz").write_bytes(gzip.compress(pickle.dumps(Visitor())))
    with pytest.raises(SimuliError, match="refused"):
        read_data_frame(path)
    assert not (tmp_path / "ran").exists()


@needs_data
def test_kitti_finds_the_beams_and_projects_as_its_devkit_says():
    log = read_log(KITTI, ReadOptions(frames="0:4"))
    lidar, rings = (
        log.drive.lidars["velodyne_points"],
        pd.read_csv(DATA / "kitti" / "hdl64_rings.csv"),
    )
    rings = rings.sort_values("elevation_deg", ascending=False)
    np.testing.assert_allclose(
        np.degrees(np.arcsin(lidar.rays.directions[:, 0, 2])), rings.elevation_deg, atol=0.02
    )
    np.testing.assert_allclose(lidar.rays.origins[:, 0, 2], rings.z_offset_m, atol=3e-3)
    frame = log.drive.select(["velodyne_points"])[3]
    raw = np.fromfile(KITTI / "velodyne_points" / "data" / f"{frame.name}.bin", "f4").reshape(-1, 4)
    assert (log.read_sweep(frame).ranges > 0).sum() > 0.995 * len(raw)
    assert points_in_boxes(log, frame) > 500

    def matrix(file, key, *shape):
        lines = dict(line.split(":", 1) for line in (KITTI.parent / file).read_text().splitlines())
        return np.array(lines[key].split(), float).reshape(shape)

    point = np.array([20.0, 3, -1])
    seen = matrix("calib_velo_to_cam.txt", "R", 3, 3) @ point + matrix(
        "calib_velo_to_cam.txt", "T", 3
    )
    pixel = (
        matrix("calib_cam_to_cam.txt", "P_rect_02", 3, 4)
        @ np.r_[matrix("calib_cam_to_cam.txt", "R_rect_00", 3, 3) @ seen, 1]
    )
    ours = (log.drive.mounts["image_02"].inverse() @ log.drive.mounts["velodyne_points"]).apply(
        point
    )
    np.testing.assert_allclose(
        log.drive.cameras["image_02"].project(ours), pixel[:2] / pixel[2], atol=0.01
    )


@needs_data
def test_argoverses_points_land_where_its_poses_put_them():
    log = read_log(ARGOVERSE)
    frames = [log.drive.select([name])[0] for name in ("up_lidar", "down_lidar")]
    table = pd.read_feather(ARGOVERSE / "sensors" / "lidar" / f"{frames[0].name}.feather")
    pose = log.drive.vehicle.at(np.float64(int(frames[0].name) / 1e9 - log.drive.epoch))
    wanted = pose.apply(table[["x", "y", "z"]].to_numpy(float)) + log.drive.origin
    found = np.concatenate([world_points(log, frame) for frame in frames])
    assert len(found) > 0.995 * len(wanted)
    assert KDTree(wanted).query(found)[0].max() < 1e-3
    assert points_in_boxes(log, frames[0]) > 500


@needs_data
def test_argoverse_takes_the_ring_and_masks_the_car(tmp_path):
    folder = shutil.copytree(ARGOVERSE, tmp_path / "log", copy_function=shutil.copyfile)
    (folder / "sensors").chmod(0o755)
    for name in ("ring_rear_left", "ring_side_left", "stereo_front_left"):
        (folder / "sensors" / "cameras" / name).mkdir(parents=True)
        PIL.Image.new("L", (2048, 1550)).save(
            folder / f"sensors/cameras/{name}/315966265259836000.jpg"
        )
    log = read_log(folder)
    rows = {
        f.sensor: log.read_image(f).valid.all(1).sum() for f in log.drive.select(log.drive.cameras)
    }
    assert rows == {"ring_rear_left": 1300, "ring_side_left": 1550}


@needs_data
def test_nuscenes_undoes_compensation_and_takes_a_scenes_name(monkeypatch):
    monkeypatch.setattr(nuscenes, "_SMALL_TABLE", 0)  # so that tables are streamed
    log = read_log(DATA / "nuscenes" / "scene-0061")
    assert [c.shape for c in log.drive.cameras.values()] == [(900, 1600)] * 6
    assert log.read_image(log.drive.select(["CAM_BACK"])[0]).valid.all(1).sum() == 820
    sweep = log.read_sweep(frame := log.drive.select(["LIDAR_TOP"])[0])
    (file,) = (DATA / "nuscenes" / "samples" / "LIDAR_TOP").iterdir()
    stamp = int(frame.name.split("__")[-1]) / 1e6 - log.drive.epoch
    pose = log.drive.vehicle.at(np.float64(stamp)) @ log.drive.mounts["LIDAR_TOP"]
    wanted = pose.apply(np.fromfile(file, "f4").reshape(-1, 5)[:, :3])
    assert KDTree(wanted).query(sweep.points(frame.motion))[0].max() < 1e-3
    elevations = np.degrees(
        np.arcsin(np.where(sweep.returned, sweep.rays.directions[..., 2], np.nan))
    )
    np.testing.assert_allclose(
        np.nanmedian(elevations, 1), np.linspace(10.67, -30.67, 32), atol=0.5
    )
    assert np.ptp(sweep.rays.times) == pytest.approx(0.05, abs=1e-3)
    with pytest.raises(SimuliError, match="there are 1: scene-0061"):
        read_log(DATA / "nuscenes" / "scene-1")


@needs_data
def test_nuscenes_boxes_are_width_first(tmp_path):
    root = shutil.copytree(DATA / "nuscenes", tmp_path / "n", copy_function=shutil.copyfile)
    tables = root / "v1.0-test"
    tables.chmod(0o755)
    sample, category = (
        json.loads((tables / f"{n}.json").read_text())[0] for n in ("sample", "category")
    )
    (tables / "instance.json").write_text(
        json.dumps([{"token": "i", "category_token": category["token"]}])
    )
    box = {"token": "a", "sample_token": sample["token"], "instance_token": "i", "size": [2, 5, 1]}
    box |= {"translation": [400, 1100, 1], "rotation": [1, 0, 0, 0]}
    (tables / "sample_annotation.json").write_text(json.dumps([box]))
    (found,) = nuscenes.read(root, ReadOptions()).boxes
    assert (found.size.tolist(), found.label) == ([5, 2, 1], category["name"])
