"""Logs whose frames do not have z up."""

import dataclasses

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from experiments.bags import bag_at
from experiments.stripped import sweeps_alone
from simuli_jax.errors import SimuliError
from simuli_jax.geometry.arrays import normalised
from simuli_jax.geometry.earth import Place, earth_from_level
from simuli_jax.geometry.poses import Pose
from simuli_jax.geometry.trajectories import Trajectory
from simuli_jax.logs.log import ReadOptions
from simuli_jax.logs.recording import Box
from simuli_jax.survey.assemble import assemble
from simuli_jax.survey.path import up
from simuli_jax.survey.reading import read_log
from simuli_jax.survey.survey import Settled
from tests import helpers
from tests.logs.formats.ros import street

SAME, OVER = Pose.identity(), Pose.from_offset(np.array([np.pi, 0, 0, 0, 0, 0]))
Y_DOWN = Pose.from_offset(np.array([np.pi / 2, 0, 0, 0, 0, 0]))
EARTH = earth_from_level(Place(35, 20, 0))


def bag(path, world=SAME, vehicle=SAME, has_lidar=True, earth=None):
    """The street, with `world` and `vehicle` as the log's frames from the true ones."""
    with bag_at(path / "bag") as writer:
        for time, pose in street.path():
            writer.tf("map", "base_link", world @ pose @ vehicle.inverse(), time)
        for name, mount in street.MOUNTS.items():
            writer.tf("base_link", name, vehicle @ mount)
        street.camera(writer, mount=False)
        if has_lidar:
            street.lidar(writer, mount=False)
        if earth:
            writer.tf("earth", "map", earth)
    return path / "bag"


def corrections(folder, text):
    (folder / "c.yaml").write_text(text)
    return str(folder / "c.yaml")


def keys_of(log):
    return {key for finding in log.findings for key in finding.keys if key.endswith("_up")}


def camera_up(log):
    return log.drive.select(["front"])[0].motion.world_from_local.rotate(np.array([0, -1.0, 0]))


@given(st.tuples(*[st.floats(-1, 1)] * 3).filter(lambda v: np.linalg.norm(v) > 0.1))
def test_raising_takes_any_direction_to_z(direction):
    direction = normalised(np.array(direction))
    np.testing.assert_allclose(up.raising(direction).rotate(direction), up.Z, atol=1e-6)


@pytest.mark.parametrize("has_lidar", [True, False])
@pytest.mark.parametrize(
    ("world", "vehicle", "keys"),
    [
        (SAME, SAME, set()),
        (OVER, SAME, {"world_up"}),
        (Y_DOWN, SAME, {"world_up"}),
        (SAME, OVER, {"vehicle_up"}),
        (OVER, OVER, {"world_up", "vehicle_up"}),
        (Y_DOWN, Y_DOWN, {"world_up", "vehicle_up"}),
    ],
)
def test_other_axes_are_turned_upright_and_said(tmp_path, world, vehicle, keys, has_lidar):
    log = street.read(bag(tmp_path, world, vehicle, has_lidar))
    if len(keys) == 2 and not has_lidar:  # or is it the camera that is turned?
        assert street.said(log, "z is taken as up, though")
        text = f"vehicle_up: {up.named(vehicle.rotate(up.Z).round())}"
        log = street.read(tmp_path / "bag", corrections=corrections(tmp_path, text))
        keys = {"world_up"}
    assert keys_of(log) == keys
    np.testing.assert_allclose(camera_up(log), up.Z, atol=1e-6)
    np.testing.assert_allclose(
        log.drive.mounts["front"].position, street.MOUNTS["front"].position, atol=1e-6
    )
    if has_lidar:
        street.assert_true_sweeps(log)


def test_map_is_the_world_though_earth_is_above_it(tmp_path):
    log = street.read(bag(tmp_path, earth=EARTH @ Pose.upright([50, 9, 3.0], 1.0)))
    assert street.said(log, "'map' takes its place")
    street.assert_true_sweeps(log)


@pytest.mark.parametrize("latitude", [35, 78, -60])
def test_earth_centred_poses_are_made_level(tmp_path, latitude):
    log = street.read(bag(tmp_path, earth_from_level(Place(latitude, 20, 0))))
    assert street.said(log, "centred on the Earth")
    street.assert_true_sweeps(log)


def test_keys_overrule_it(tmp_path):
    path = bag(tmp_path, OVER, OVER)
    log = street.read(path, corrections=corrections(tmp_path, "{vehicle_up: z, world_up: z}"))
    assert not keys_of(log)
    assert camera_up(log)[2] == pytest.approx(-1)
    text = "{vehicle_up: -Z, world_up: [0, 0, -1]}"
    street.assert_true_sweeps(street.read(path, corrections=corrections(tmp_path, text)))
    with pytest.raises(SimuliError, match="world_up must be an axis"):
        street.read(path, corrections=corrections(tmp_path, "world_up: [0, 0, 0]"))


@pytest.mark.parametrize("text", ["{vehicle_up: z, world_up: z}", "{}"])
def test_a_run_keeps_the_frames_that_it_was_made_in(tmp_path, text):
    path = bag(tmp_path, OVER, OVER)
    first = street.read(path, corrections=corrections(tmp_path, text))
    again = read_log(path, settled=Settled(first.drive, ()))
    np.testing.assert_allclose(camera_up(again), camera_up(first))


def test_a_lidar_that_hangs_upside_down_with_no_poses():
    recording = sweeps_alone(helpers.tiny_log(), None)
    lidars = {"lidar": dataclasses.replace(recording.lidars["lidar"], mount=OVER)}
    log = assemble(dataclasses.replace(recording, lidars=lidars), ReadOptions(find_actors="no"))
    heights = log.read_sweep(frame := log.drive.frames[0]).points(frame.motion)[:, 2]
    assert keys_of(log) == {"vehicle_up"}
    assert np.mean(np.abs(heights + 1.9) < 0.05) > 0.3


def test_a_lidar_that_is_upside_down_against_the_cameras_is_only_warned_of(tmp_path):
    text = "lidars: {lidar: {mount: {position: [0, 0, 1.9], wxyz: [0, 1, 0, 0]}}}"
    log = street.read(bag(tmp_path), corrections=corrections(tmp_path, text))
    assert any(f.is_warning and "upside down" in f.text for f in log.findings)
    assert camera_up(log)[2] == pytest.approx(1)


def test_a_logs_boxes_turn_with_its_world():
    truth = helpers.tiny_log()
    path, (track,) = truth.drive.vehicle, truth.tracks
    poses = OVER @ track.path.world_from_local @ OVER
    boxes = [Box("car", "Car", t, poses[i], track.size) for i, t in enumerate(track.path.times)]
    recording = sweeps_alone(truth, Trajectory(path.times, OVER @ path.world_from_local))
    log = assemble(
        dataclasses.replace(recording, boxes=boxes, boxes_are_swept=False), ReadOptions()
    )
    found, true = (one.path.at(np.float64(0.2)) for one in (*log.tracks, track))
    np.testing.assert_allclose(found.apply(np.eye(3)), true.apply(np.eye(3)), atol=1e-3)
