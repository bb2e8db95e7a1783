"""The plain folder, and what all readers share."""

import hashlib
import re
import shutil
import sys

import numpy as np
import PIL.Image
import pytest
import yaml
from numpy.lib import recfunctions
from plyfile import PlyData, PlyElement
from pypcd4 import Encoding, PointCloud

from experiments.write_street import write
from simuli_jax.errors import SimuliError
from simuli_jax.logs import synthetic
from simuli_jax.logs.log import ReadOptions
from simuli_jax.logs.pose_files import read_trajectory
from simuli_jax.sensors.lidar_files import load_lidar
from simuli_jax.sensors.lidars import Lidar
from simuli_jax.sensors.rigs import Rig
from simuli_jax.survey.reading import read_log
from tests import helpers
from tests.helpers import assert_same_sweeps, read_everything, tiny_log


def edit_manifest(folder, change):
    manifest = yaml.safe_load((folder / "log.yaml").read_text())
    change(manifest)
    (folder / "log.yaml").write_text(yaml.safe_dump(manifest))


def edit_clouds(folder, change):
    for path in sorted((folder / "lidar").iterdir()):
        fields = dict(np.load(path))
        path.unlink()
        if (changed := change(fields, path)) is not None:
            np.savez(path, **changed)


def test_it_reads_back_as_it_was_written_and_is_not_written_to(street_folder):
    def digest():
        files = sorted(p for p in street_folder.rglob("*") if p.is_file())
        return [(p, hashlib.sha256(p.read_bytes()).digest()) for p in files]

    before, log, truth = digest(), read_log(street_folder), tiny_log()
    assert log.drive.cameras == truth.drive.cameras
    assert [f.held_out for f in log.drive.select(["front"])] == [False, True] * 3
    for found, wanted in zip(read_everything(log), read_everything(truth), strict=True):
        for key in wanted.keys() - {"rays"}:
            np.testing.assert_allclose(found[key], wanted[key], atol=1e-4)
    assert_same_sweeps(log, truth)
    np.testing.assert_allclose(
        log.tracks[0].path.at(0.3).position, truth.tracks[0].path.at(0.3).position
    )
    assert digest() == before


def as_rows(fields):
    table = np.c_[fields["xyz"], fields["intensity"], fields["time"], fields["ring"]].astype("f4")
    return recfunctions.unstructured_to_structured(
        table, names=["x", "y", "z", "Intensity", "time", "ring"]
    )


def as_pcd(encoding):
    def save(fields, path):
        rows = as_rows(fields)
        cloud = PointCloud.from_points(
            [rows[n] for n in rows.dtype.names], rows.dtype.names, [np.float32] * 6
        )
        cloud.save(path.with_suffix(".PCD"), encoding)

    return save


CLOUDS = {
    "ply": lambda f, p: PlyData([PlyElement.describe(as_rows(f), "vertex")]).write(
        p.with_suffix(".ply")
    ),
    "pcd_ascii": as_pcd(Encoding.ASCII),
    "pcd_binary": as_pcd(Encoding.BINARY),
    "pcd_compressed": as_pcd(Encoding.BINARY_COMPRESSED),
    "bin": lambda f, p: np.c_[f["xyz"], f["intensity"]].astype("f4").tofile(p.with_suffix(".bin")),
    "nan_points": lambda f, _: {k: np.concatenate([v, np.nan * v[:9]]) for k, v in f.items()},
    "two_echoes": lambda f, _: {k: np.concatenate([v, v[::7]]) for k, v in f.items()},
}


@pytest.mark.parametrize("kind", CLOUDS)
def test_every_kind_of_cloud_gives_the_same_sweeps(street_folder, kind):
    edit_clouds(street_folder, CLOUDS[kind])
    log = read_log(street_folder)
    assert log.drive.lidars["lidar"].shape == (16, 240)
    assert_same_sweeps(log, tiny_log())
    assert any("no times" in note for note in log.notes) == (kind == "bin")


@pytest.mark.parametrize(
    "kind", ["ply", "pcd_ascii", "pcd_binary", "pcd_compressed", "bin", "nan_points"]
)
def test_corrupt_clouds_give_errors(street_folder, kind):
    edit_clouds(street_folder, CLOUDS[kind])
    first = sorted((street_folder / "lidar").iterdir())[0]
    helpers.assert_survives_corruption(first, lambda: read_everything(read_log(street_folder)), 12)


@pytest.mark.parametrize(
    "name", ["log.yaml", "poses.txt", "boxes.csv", "lidar_times.txt", "front/00.png"]
)
def test_corrupt_files_give_errors(street_folder, name):
    helpers.assert_survives_corruption(
        street_folder / name, lambda: read_everything(read_log(street_folder))
    )


def test_compensated_sweeps_are_noticed_and_undone(street_folder):
    def compensate(fields, path):
        motion = tiny_log().drive.select(["lidar"])[int(path.stem)].motion
        world = motion.to_world(fields["xyz"], fields["time"])
        return fields | {"xyz": motion.world_from_local.inverse().apply(world)}

    edit_clouds(street_folder, compensate)
    log = read_log(street_folder)
    assert any("already motion-compensated" in note for note in log.notes)
    assert_same_sweeps(log, tiny_log())


ELEVATIONS = np.radians([8, 3, 1, 0, -1, -3, -7, -15])


@pytest.mark.parametrize(
    "lidar",
    [
        Lidar.spinning(ELEVATIONS, 360, clockwise=False, azimuth_offsets=0.05 * np.cos(range(8))),
        Lidar.spinning(ELEVATIONS, 360, origins=np.outer(np.linspace(0.2, 0.1, 8), [0, 0, 1])),
        Lidar.spinning(ELEVATIONS, 120, span=2 * np.pi / 3),
        load_lidar("rosette", 3000),
    ],
    ids=["anticlockwise", "raised_beams", "part_of_a_turn", "list"],
)
def test_a_lidars_pattern_is_found_from_its_clouds(tmp_path, lidar):
    truth = synthetic.read(ReadOptions(), 4, rig=Rig({"lidar": lidar}, synthetic.MOUNTS))
    write(tmp_path / "log", truth)
    log = read_log(tmp_path / "log")
    found = log.drive.lidars["lidar"]
    assert found.spin == pytest.approx(lidar.spin)
    assert found.shape == lidar.shape if lidar.spin else found.shape[0] == 1
    assert_same_sweeps(log, truth)


def test_files_as_people_save_them(street_folder):
    clean = read_log(street_folder)
    wanted = read_everything(clean)
    for path in sorted((street_folder / "front").iterdir()):
        PIL.Image.open(path).convert("RGBA").save(path.with_name(f"{5 * int(path.stem)}.PNG"))
        path.unlink()
    for litter in (".DS_Store", "._0.PNG", "Thumbs.db"):
        (street_folder / "front" / litter).write_bytes(b"\0")
    poses = (street_folder / "poses.txt").read_text().replace(" ", ";").replace(".", ",")
    (street_folder / "poses.txt").write_text(
        "My drive\n\n" + poses[2:].upper(), "utf-16", newline="\r\n"
    )
    manifest = (street_folder / "log.yaml").read_text().replace("trajectory", "Trajectory")
    (street_folder / "log.yaml").write_text("%YAML:1.0\n" + manifest, "utf-8-sig")
    log = read_log(street_folder)
    helpers.assert_trees_equal(read_everything(log), wanted)
    helpers.assert_trees_equal(log.drive.vehicle, clean.drive.vehicle)


@pytest.mark.parametrize(("value", "kind"), [(77, "u1"), (77 * 257, "u2")])
def test_grey_and_16_bit_images(street_folder, value, kind):
    PIL.Image.fromarray(np.full((36, 64), value, kind)).save(street_folder / "front" / "00.png")
    assert (read_everything(read_log(street_folder))[0]["colours"] == 77).all()


def test_masks_for_a_camera_and_for_one_image(street_folder, tmp_path):
    masks = tmp_path / "masks"
    (masks / "front").mkdir(parents=True)
    y, x = np.indices((36, 64))
    PIL.Image.fromarray(y < 31).save(masks / "front.png")
    PIL.Image.fromarray((x > 0).astype("u1")).save(masks / "front" / "01.png")
    options = ReadOptions(max_pixels=600, masks=str(masks))
    found = read_everything(read_log(street_folder, options))
    assert [image["valid"].sum() for image in found[:3]] == [15 * 32, 15 * 31, 15 * 32]
    (masks / "front" / "01.png").rename(masks / "front" / "1.png")
    with pytest.raises(SimuliError, match="front has no frame named 1"):
        read_log(street_folder, options)


def test_flags_choose_sensors_frames_and_the_hold_out(street_folder):
    drive = read_log(street_folder, ReadOptions(0, 3, ("lidar",), "1:5")).drive
    assert [(f.sensor, f.name) for f in drive.frames if not f.held_out] == [
        ("lidar", n) for n in ("01", "03", "04")
    ]


def test_a_folder_too_high_lists_its_logs(street_folder):
    with pytest.raises(SimuliError, match=re.escape(f"holds these: {street_folder.name}")):
        read_log(street_folder.parent)


def test_a_missing_extra_is_named(tmp_path, monkeypatch):
    (tmp_path / "a.bag").touch()
    monkeypatch.setitem(sys.modules, "rosbags.typesys", None)
    for name in [name for name in sys.modules if name.startswith("simuli_jax.logs.formats.ros")]:
        monkeypatch.delitem(sys.modules, name)
    with pytest.raises(SimuliError, match=r"pip install -e '\.\[ros\]'"):
        read_log(tmp_path / "a.bag")


def scale_poses(folder, columns, factor):
    rows = np.loadtxt(folder / "poses.txt")
    rows[:, columns] *= factor
    np.savetxt(folder / "poses.txt", rows)


def invert_camera(manifest):
    mount = synthetic.MOUNTS["front"].inverse()
    manifest["cameras"]["front"]["mount"] = {
        "position": mount.position.tolist(),
        "wxyz": mount.wxyz.tolist(),
    }


def yaw_in_degrees(folder):
    rows = np.c_[np.loadtxt(folder / "poses.txt")[:, :4], np.arange(6)]
    np.savetxt(folder / "poses.txt", rows, header="time x y z yaw")


MISTAKES = {
    "looks inverted": lambda f: edit_manifest(f, invert_camera),
    "degrees taken for radians": yaw_in_degrees,
    "poses in millimetres": lambda f: scale_poses(f, slice(1, 4), 1000),
    "not millimetres": lambda f: edit_clouds(f, lambda c, _: c | {"xyz": 1000 * c["xyz"]}),
    "clock offset": lambda f: edit_manifest(f, lambda m: m["cameras"]["front"].update(delay=0.45)),
    "never meet them": lambda f: edit_manifest(f, lambda m: m["cameras"]["front"].update(delay=37)),
    "gap of 0.30 s": lambda f: [(f / "front" / f"0{i}.png").unlink() for i in (2, 3)],
}


@pytest.mark.parametrize("message", MISTAKES)
def test_check_finds_the_usual_mistakes(command, street_folder, tmp_path, message):
    flags = [f"--data={street_folder}", f"--output={tmp_path / 'c.png'}"]
    clean = command("check", *flags)
    assert "front: 6 frames at 10 Hz" in clean
    assert "warning" not in clean
    MISTAKES[message](street_folder)
    assert message in command(
        "check", *flags, status=int(message in ("not millimetres", "never meet them"))
    )


def test_the_manifest_in_the_docs_reads(street_folder):
    (text,) = re.findall(
        r"```yaml\n(.*?)```", (helpers.ROOT / "docs" / "data.md").read_text(), re.DOTALL
    )
    (street_folder / "log.yaml").write_text(text)
    shutil.rmtree(street_folder / "front")
    (street_folder / "front").mkdir()
    for i in range(6):
        PIL.Image.new("RGB", (640, 360)).save(street_folder / "front" / f"{i}.jpg")
    log = read_log(street_folder)
    np.testing.assert_allclose(log.drive.mounts["front"].wxyz, synthetic.MOUNTS["front"].wxyz)
    assert len(read_everything(log)) == 12


def test_a_row_of_units_or_an_empty_column_leaves_the_header_in_force(tmp_path):
    rows = "0,1,2,3,0,1,0,0,\n1,1,2,3,0,1,0,0,\n"
    (path := tmp_path / "p.csv").write_text(f"t,x,y,z,qw,qx,qy,qz,note\ns,m,m,m,-,-,-,-\n{rows}")
    assert read_trajectory(path).world_from_local.wxyz.tolist() == [[0, 1, 0, 0]] * 2
    path.write_text(f"t,x,y,z,qw,qx,qy,qz\ns,mm,mm,mm,-,-,-,-\n{rows}")
    with pytest.raises(SimuliError, match="must be in metres"):
        read_trajectory(path)


def test_a_block_of_zeros_is_refused_in_a_short_line(tmp_path):
    (path := tmp_path / "p.csv").write_text("t,x,y,z,yaw\n0,1,2,3,0\n1," + "\0" * 512 + "1,2,3,0\n")
    with pytest.raises(SimuliError, match=r"line 3: .{1,200} is not a number"):
        read_trajectory(path)


def test_a_spreadsheets_error_is_not_taken_for_a_comment(tmp_path):
    (path := tmp_path / "p.csv").write_text("t,x,y,z,yaw\n#DIV/0!,1,2,3,0\n1,1,2,3,0\n")
    with pytest.raises(SimuliError, match="line 2: '#DIV/0!' is not a number"):
        read_trajectory(path)
