"""Each output is read back with a library other than the one that wrote it."""

import dataclasses
import json
import shutil

import cv2
import numpy as np
import pytest
from mcap.reader import make_reader
from mcap_ros2.decoder import DecoderFactory
from plyfile import PlyData
from scipy.spatial import KDTree

import simuli_jax as sj
from simuli_jax import render
from simuli_jax.geometry import harmonics
from simuli_jax.logs import synthetic
from simuli_jax.outputs import clouds, splats
from simuli_jax.outputs.folder import FORMATS, write_frames
from simuli_jax.rendering.frames import FrameRequest, render_image
from simuli_jax.runs.checkpoints import read_curves
from simuli_jax.runs.run import open_run
from simuli_jax.scene.splat_files import write_splats
from simuli_jax.simulation.simulator import simulator_of
from simuli_jax.survey.reading import read_log
from tests import helpers

EXAMPLES = helpers.ROOT / "examples"


@pytest.fixture(scope="module")
def out(street_run, tmp_path_factory):
    folder = tmp_path_factory.mktemp("out")
    assert (
        render.main([f"--run={street_run}", f"--output={folder}", f"--formats={','.join(FORMATS)}"])
        == 0
    )
    return folder


@pytest.fixture(scope="module")
def truth():
    log = read_log("synthetic", helpers.SMALL.read_options)
    return log, {f.sensor: f for f in log.drive.frames if f.name == "09"}


def raw_rows(path, marker, precision):
    kinds = [precision] * 3 + ["f4", precision, "u2", "u2"]
    data = path.read_bytes().split(marker, 1)[1]
    return np.frombuffer(
        data, list(zip(["x", "y", "z", "intensity", "time", "ring", "actor"], kinds, strict=True))
    )


def test_images_depths_and_ids(out, truth):
    log, frames = truth
    assert sorted(p.name for p in out.glob("front/??.png")) == [
        f"{i:02d}.png" for i in range(1, 20, 2)
    ]
    colours = cv2.imread(out / "front" / "09.png")[..., ::-1]
    assert np.abs(colours / 255 - log.read_image(frames["front"]).colours / 255).mean() < 0.02
    depths, ids = (
        cv2.imread(out / "front" / f"09.{kind}.png", cv2.IMREAD_UNCHANGED)
        for kind in ("depth", "ids")
    )
    camera = log.drive.cameras["front"]
    hits = synthetic.cast(camera.rays, frames["front"].motion, frames["front"].time)
    wanted = hits.ranges.reshape(camera.shape) * camera.rays.directions[..., 2]
    assert np.median(np.abs(depths / 256 / wanted - 1)[np.isfinite(wanted)]) < 0.05
    red = (colours[..., 0] > 120) & (colours[..., 1:].max(-1) < 50)
    assert ids[red].mean() > 0.9 > 0.2 > ids.mean()


def test_clouds_agree_with_each_other_and_with_the_street(out, truth):
    log, frames = truth
    ply = raw_rows(out / "lidar" / "09.ply", b"end_header\n", "f8")
    pcd = raw_rows(out / "lidar" / "09.pcd", b"DATA binary\n", "f4")
    kitti = np.fromfile(out / "lidar" / "09.bin", "f4").reshape(-1, 4)
    world, local = (np.c_[rows["x"], rows["y"], rows["z"]] for rows in (ply, pcd))
    real = log.read_sweep(frames["lidar"]).points(frames["lidar"].motion)
    assert np.median(KDTree(real).query(world)[0]) < 0.03
    np.testing.assert_allclose(
        frames["lidar"].motion.to_world(local, pcd["time"]), world, atol=1e-4
    )
    np.testing.assert_allclose(ply["time"], 0.9 + pcd["time"], atol=1e-6)
    np.testing.assert_array_equal(kitti, np.c_[local, pcd["intensity"]])

    labels = np.fromfile(out / "lidar" / "09.label", "u4")
    moving, parked = 1 << 16 | 252, 2 << 16 | 10
    road, other_ground, structure = 40, 49, 52
    assert {*labels} - {0} == {road, other_ground, structure, moving, parked}
    assert np.mean(labels[(np.abs(world[:, 1]) < 2) & (np.abs(world[:, 0]) < 25)] == road) > 0.99
    assert np.mean(labels[world[:, 2] > 2.5] == structure) > 0.99
    flow = np.load(out / "lidar" / "09.scene_flow.npy")
    np.testing.assert_allclose(np.linalg.norm(flow[labels == moving], axis=-1), 0.2 * 8, atol=0.05)
    assert (ply["actor"][labels == moving] == 1).all()
    boxes = json.loads((out / "lidar" / "09.json").read_text())["boxes"]
    for box, label in zip(boxes, (moving, parked), strict=True):
        middles = box["position"] + pcd["time"][:, None] * box["velocity"]
        inside = (np.abs(world - middles) < np.add(box["size"], 0.1) / 2).all(1)
        inside &= world[:, 2] > 0.12
        assert inside[labels == label].mean() > 0.95
        assert (labels[inside] == label).mean() > 0.95


def test_the_video_holds_the_images(out):
    video = cv2.VideoCapture(str(out / "front" / "test.mp4"))
    assert (video.get(cv2.CAP_PROP_FRAME_COUNT), video.get(cv2.CAP_PROP_FPS)) == (10, 5)
    assert np.abs(video.read()[1] / 255 - cv2.imread(out / "front" / "01.png") / 255).mean() < 0.03


def test_the_mcap_opens_in_foxgloves_library(out):
    with (out / "test_bag" / "test_bag.mcap").open("rb") as file:
        reader = make_reader(file, validate_crcs=True, decoder_factories=[DecoderFactory()])
        first = {}
        for _, channel, _, message in reader.iter_decoded_messages():
            first.setdefault(channel.topic, message)
    image = np.frombuffer(first["/front/image_raw"].data, "u1").reshape(90, 160, 3)
    np.testing.assert_array_equal(image[..., ::-1], cv2.imread(out / "front" / "01.png"))
    np.testing.assert_allclose(first["/front/camera_info"].k, [105, 0, 79.5, 0, 105, 44.5, 0, 0, 1])
    assert first["/lidar/points"].width == PlyData.read(out / "lidar" / "01.ply")["vertex"].count
    assert [t.child_frame_id for t in first["/tf_static"].transforms] == ["front", "right", "lidar"]


def test_autowares_points_are_the_same_points(out):
    with (out / "test_autoware_bag" / "test_autoware_bag.mcap").open("rb") as file:
        reader = make_reader(file, decoder_factories=[DecoderFactory()])
        cloud = next(reader.iter_decoded_messages(["/lidar/points"]))[3]
    names = "x y z intensity return_type channel azimuth elevation distance time_stamp"
    layout = np.dtype([*zip(names.split(), "fffBBHfffI", strict=True)])
    assert [(f.name, f.offset) for f in cloud.fields] == [
        (n, f[1]) for n, f in layout.fields.items()
    ]
    assert [f.datatype for f in cloud.fields] == [7, 7, 7, 2, 2, 4, 7, 7, 7, 6]
    rows = np.frombuffer(cloud.data, layout)
    pcd = raw_rows(out / "lidar" / "01.pcd", b"DATA binary\n", "f4")
    np.testing.assert_array_equal([rows["x"], rows["channel"]], [pcd["x"], pcd["ring"]])
    np.testing.assert_allclose(rows["intensity"], 255 * pcd["intensity"], atol=0.51)
    stamps = cloud.header.stamp.sec + 1e-9 * (cloud.header.stamp.nanosec + 1.0 * rows["time_stamp"])
    np.testing.assert_allclose(stamps, 1.1 + pcd["time"], atol=1e-6)  # the bag's clock starts at 1


def test_our_own_mcap_reads_back_and_trains(command, out, tmp_path):
    log = read_log(out / "test_bag")
    image, sweep = (log.drive.select([name])[4] for name in ("front", "lidar"))
    np.testing.assert_array_equal(
        log.read_image(image).colours[..., ::-1], cv2.imread(out / "front" / "09.png")
    )
    written = PlyData.read(out / "lidar" / "09.ply")["vertex"]
    points = log.read_sweep(sweep).points(sweep.motion) + log.drive.origin
    assert len(points) == written.count
    assert KDTree(np.c_[written["x"], written["y"], written["z"]]).query(points)[0].max() < 0.01

    run = tmp_path / "run"
    command(
        "train", *helpers.flags_of(helpers.TINY), f"--data={out / 'test_bag'}", f"--output={run}"
    )
    first, *_, last = read_curves(run / "checkpoints", helpers.TINY.steps)
    assert all(last[name] < 0.8 * first[name] for name in ("photo", "drop"))


def test_a_stopped_render_leaves_whole_files_and_then_does_only_the_rest(
    command, street_run, tmp_path, monkeypatch
):
    flags = [f"--run={street_run}", f"--output={tmp_path}"]

    def full_disk(_, file):
        file.write(b"ply\n")
        raise OSError(28, "No space left on device")

    with monkeypatch.context() as patch:
        patch.setattr(clouds.PlyData, "write", full_disk)
        assert "No space" in command("render", *flags, status=1)
    assert not list(tmp_path.glob("lidar/*"))
    done = len(list(tmp_path.glob("*/*.png")))
    assert done > 0
    assert f"Rendered {30 - done} of" in command("render", *flags)
    assert "Rendered 0 of" in command("render", *flags)
    assert "Rendered 30 of" in command("render", *flags, "--lane_shift=1")


def test_a_used_folder_never_mixes_two_simulations(command, street_run, tmp_path):
    flags = [f"--run={street_run}", f"--output={tmp_path}", "--sensors=front", "--formats=png"]
    command("render", *flags, "--frames=0:6")
    (tmp_path / "front" / "mine.png").write_text("the user's own")
    before = {path: path.read_bytes() for path in tmp_path.glob("front/*")}
    other = [*flags, "--frames=0:2", "--lane_shift=1"]
    assert "front/03.png" in command("render", *other, status=1)
    assert before == {path: path.read_bytes() for path in tmp_path.glob("front/*")}
    command("render", *other, "--overwrite")
    assert {path.name for path in tmp_path.glob("front/*")} == {"01.png", "mine.png"}
    assert (tmp_path / "front" / "01.png").read_bytes() != before[tmp_path / "front" / "01.png"]

    # The first release's record listed no files.
    (tmp_path / "render.json").write_text('{"format_version": 1, "fingerprint": "0"}')
    assert "front/01.png" in command("render", *flags, "--frames=2:4", status=1)
    record = {"format_version": 2, "fingerprint": "0", "files": {"../outside": ""}}
    (tmp_path / "render.json").write_text(json.dumps(record))
    assert "'..'" in command("render", *flags, "--overwrite", status=1)


def test_a_video_is_made_anew_for_other_frames(command, street_run, tmp_path):
    flags = [f"--run={street_run}", f"--output={tmp_path}", "--formats=rig_video", "--split=all"]
    for count, more, height in ((2, [], 382), (3, ["--video_recording"], 764)):
        command("render", *flags, f"--frames=0:{count}", *more)
        video = cv2.VideoCapture(str(tmp_path / "all_rig.mp4"))
        assert (video.get(cv2.CAP_PROP_FRAME_COUNT), video.get(cv2.CAP_PROP_FPS)) == (count, 10)
        assert video.read()[1].shape[0] == height


def test_another_rig_and_a_scenario(command, street_run, tmp_path):
    files = [f"--rig={EXAMPLES / 'rig.yaml'}", f"--scenario={EXAMPLES / 'scenario.yaml'}"]
    command("render", f"--run={street_run}", f"--output={tmp_path}", *files)
    fisheye = cv2.imread(tmp_path / "fisheye" / "09.png")
    assert not fisheye[:50, :50].any()
    assert fisheye[300:340, 300:340].min(-1).all()
    for name, rings in (("ouster", 128), ("solid_state", 1)):
        rows = PlyData.read(tmp_path / name / "09.ply")["vertex"]
        assert rows["ring"].max() == rings - 1
        assert {*rows["actor"]} == {0, 1, 2, 3}


def test_a_sensors_name_cannot_lead_outside_the_folder(command, street_run, tmp_path):
    rig = tmp_path / "rig.yaml"
    rig.write_text("lidars: {../escape: {model: vlp16, mount: {position: [0, 0, 2]}}}")
    assert "'../escape'" in command(
        "render", f"--run={street_run}", f"--rig={rig}", f"--output={tmp_path / 'o'}", status=1
    )
    assert not (tmp_path / "escape").exists()


def test_exported_splats_render_as_the_scene_does_with_a_turned_actor(street_run, tmp_path):
    simulator = sj.edits.move(sj.load(street_run), "red_car", yaw=1.0)
    rows = simulator.scene.camera_gaussians.with_degree(3)
    noise = np.random.default_rng(0).normal(0, 0.1, rows.harmonics.shape).astype("f4")
    scene = helpers.with_rows(
        simulator.scene, camera=rows.replace(harmonics=rows.harmonics + noise)
    )
    write_splats(tmp_path / "s.ply", splats.in_world(scene, 0.5))
    again = helpers.with_rows(scene, camera=sj.load_splats(tmp_path / "s.ply"))
    still = sj.Camera(helpers.CAMERA.lens, 64, 36).scan()
    request = FrameRequest(
        still, simulator.path.motion(0.5).carrying(synthetic.MOUNTS["front"]), np.float32(0.5)
    )
    a, b = (render_image(s, request).colours for s in (scene, again))
    assert np.percentile(np.abs(a - b), 99.5) < 1e-3


def test_export_writes_one_actor_in_its_own_frame(command, street_run, tmp_path):
    run = shutil.copytree(street_run, tmp_path / "run")
    command("export", f"--run={run}", "--actor=red_car")
    assert len(PlyData.read(run / "splats.ply")["vertex"].properties) == 62
    assert np.abs(sj.load_splats(run / "splats.ply").means).max() < 4
    assert "valid ones are red_car" in command("export", f"--run={run}", "--actor=bus", status=1)


@helpers.needs_data
def test_other_tools_splats_load():
    folder = helpers.DATA / "gaussian_ply"
    for name in ("3-points-from-train.ply", "pc_short.ply"):
        gaussians, rows = sj.load_splats(folder / name), PlyData.read(folder / name)["vertex"]
        np.testing.assert_array_equal(gaussians.harmonics[:, 1, 1], rows["f_rest_15"])
        assert np.isfinite(harmonics.basis(gaussians.means)).all()
    with pytest.raises(sj.SimuliError, match="PlayCanvas"):
        sj.load_splats(folder / "guitar.compressed.ply")


def test_coverage_is_written_for_both_kinds_of_sensor(command, street_run, tmp_path):
    flags = ["--formats=coverage", "--frames=9:10", "--lane_shift=-3", f"--output={tmp_path}"]
    command("render", f"--run={street_run}", *flags)
    for sensor in ("front", "lidar"):
        scores = cv2.imread(tmp_path / sensor / "09.coverage.png", cv2.IMREAD_UNCHANGED)
        assert scores.min() == 0 < 100 < np.median(scores) < 250


def test_a_run_with_no_held_out_frames_names_its_files_for_all(street_run, tmp_path):
    run = open_run(street_run)
    frames = tuple(dataclasses.replace(frame, held_out=False) for frame in run.drive.frames)
    run = dataclasses.replace(run, drive=dataclasses.replace(run.drive, frames=frames))
    assert all(write_frames(tmp_path, run, simulator_of(run), frames[:1], ["coco"]))
    assert (tmp_path / "all_coco.json").exists()
