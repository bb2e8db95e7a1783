"""The file that corrects or completes a log, and the one that `check` writes."""

import dataclasses
import re
from pathlib import Path

import numpy as np
import pytest
import yaml

import simuli_jax as sj
from experiments.bags import bag_at
from simuli_jax.logs.log import ReadOptions
from simuli_jax.survey.reading import read_log
from tests import helpers
from tests.logs.formats.ros import street
from tests.logs.formats.test_datasets import FEW, PANDASET, world_points
from tests.logs.formats.test_folder import CLOUDS, edit_clouds, edit_manifest

FORMAT_1 = Path(__file__).with_name("corrections1.yaml")  # as released; never change it


def corrected(data, folder, text, options=None):
    (file := folder / "c.yaml").write_text(text)
    return read_log(data, dataclasses.replace(options or ReadOptions(), corrections=str(file)))


def test_what_check_writes_changes_nothing_and_an_edited_file_is_kept(
    command, street_folder, tmp_path
):
    edit_clouds(street_folder, CLOUDS["bin"])
    flags = [f"--data={street_folder}", f"--output={tmp_path / 'c.png'}"]
    assert "(`stamp`)" in command("check", *flags)
    file = tmp_path / "c_corrections.yaml"
    before, after = (
        read_log(street_folder),
        read_log(street_folder, ReadOptions(corrections=str(file))),
    )
    assert after.drive.cameras == before.drive.cameras
    helpers.assert_same_sweeps(after, before, tolerance=1e-4)
    assert not street.said(after, "(`")
    file.write_text(edited := file.read_text().replace("readout: 0.03", "readout: 0.01"))
    assert "c_corrections2.yaml" in command("check", *flags)
    assert "in 10 ms" in command("check", *flags, f"--corrections={file}")
    assert file.read_text() == edited


def test_a_bag_with_no_mount_lens_or_poses_is_completed(command, street_folder, tmp_path):
    with bag_at(path := tmp_path / "a") as bag:
        street.camera(bag, mount=False, info=False)
        street.lidar(bag)
    printed = command("check", f"--data={path}", f"--output={tmp_path / 'c.png'}")
    assert re.search("going on without front: .*`mount`.*`lens`", printed)
    assert (tmp_path / "c_corrections.yaml").read_text().count("NEEDED") == 2
    log = corrected(path, street_folder, FORMAT_1.read_text())
    street.assert_true_sweeps(log)
    assert log.drive.cameras["front"] == helpers.CAMERA
    assert [track.name for track in log.tracks] == ["red_car"]
    frame, true = (d.select(["front"])[3] for d in (log.drive, helpers.tiny_log().drive))
    np.testing.assert_allclose(
        frame.motion.world_from_local.wxyz, true.motion.world_from_local.wxyz, atol=1e-5
    )
    assert log.read_image(frame).valid.all(1).sum() == 33


def test_the_file_in_the_docs_reads(street_folder):
    page = (helpers.ROOT / "docs" / "corrections.md").read_text()
    log = corrected(street_folder, street_folder, re.findall(r"```yaml\n(.*?)```", page, re.S)[0])
    assert log.drive.mounts["lidar"].position[2] == 1.85


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("cameras: {rear: {delay: 1}}", "names 'rear', and the log has only: front"),
        ("lidars: {lidar: {perod: 1}}", "unknown key 'perod'"),
        ("lidars: {lidar: {period: 100}}", "period is in seconds"),
        ("cameras: {front: {own_vehicle_rows: 36}}", "from 0 to 35"),
        ("version: 2", "reads up to 1"),
    ],
)
def test_a_mistake_in_it_is_named(street_folder, text, cause):
    with pytest.raises(sj.SimuliError, match=rf"c\.yaml: .*{cause}"):
        corrected(street_folder, street_folder, text)


def test_it_replaces_a_manifests_delay_and_can_leave_a_sensor_out(street_folder):
    edit_manifest(street_folder, lambda m: m["lidars"]["lidar"].update(delay=0.07))
    text = yaml.safe_dump({"lidars": {"lidar": {"delay": 0}}, "cameras": {"front": {"use": False}}})
    street.assert_true_sweeps(log := corrected(street_folder, street_folder, text))
    assert not log.drive.cameras


@helpers.needs_data
def test_points_that_a_dataset_placed_in_its_world_follow_another_trajectory(tmp_path):
    options = dataclasses.replace(FEW, sensors=("pandar64",))
    log = read_log(PANDASET, options)
    path = log.drive.vehicle.shifted(log.drive.epoch, log.drive.origin + np.array([0, 0, 5]))
    poses = path.world_from_local
    np.savetxt(tmp_path / "p.txt", np.c_[path.times, poses.position, np.roll(poses.wxyz, -1, 1)])
    raised = corrected(PANDASET, tmp_path, "trajectory: p.txt", options)
    points = [world_points(x, x.drive.frames[1]).mean(0) for x in (raised, log)]
    boxes = [x.tracks[0].path.at(0.1).position + x.drive.origin for x in (raised, log)]
    np.testing.assert_allclose(
        [np.subtract(*points), np.subtract(*boxes)], [[0, 0, 5]] * 2, atol=0.01
    )


def test_a_run_is_not_resumed_once_its_corrections_have_changed(street_folder, tmp_path):
    (file := tmp_path / "c.yaml").write_text("cameras: {front: {readout: 0.03}}")
    config = dataclasses.replace(helpers.TINY, steps=2, corrections=str(file))
    sj.fit(street_folder, tmp_path / "run", config)
    file.write_text("cameras: {front: {readout: 0.02}}")
    with pytest.raises(sj.SimuliError, match=r"was trained before .*c\.yaml changed"):
        sj.fit(street_folder, tmp_path / "run", config)
