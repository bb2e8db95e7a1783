"""Our server, called with AlpaSim's own compiled messages. All on loopback."""

import json
import re
import signal
import zipfile

import cv2
import grpc
import numpy as np
import pytest
import trimesh
from carla_driver_interface.protocol import common_pb2 as common
from carla_driver_interface.protocol import sensorsim_pb2 as theirs
from scipy.spatial import KDTree

import simuli_jax as sj
from simuli_jax.bridges.alpasim import conversions, usdz
from simuli_jax.bridges.alpasim.schema import wire
from tests import helpers


@pytest.fixture(scope="module")
def call(street_run):
    server = helpers.start("serve", f"--run={street_run}", "--port=0", "--scene_id=street")
    try:
        address = next(m[0] for line in server.stdout if (m := re.search(r"127.0.0.1:\d+", line)))
        options = [("grpc.enable_http_proxy", 0), ("grpc.max_receive_message_length", 1 << 26)]
        with grpc.insecure_channel(address, options) as channel:

            def send(name, request):
                service = theirs.DESCRIPTOR.services_by_name["SensorsimService"]
                reply = service.methods_by_name[name].output_type._concrete_class
                path = f"/{service.full_name}/{name}"
                method = channel.unary_unary(
                    path, type(request).SerializeToString, reply.FromString
                )
                return method(request, timeout=300)

            yield send
    finally:
        server.terminate()
        helpers.finish(server, 128 + signal.SIGTERM)


def message(pose):
    vec, quat = (
        dict(zip(k, v, strict=True)) for k, v in (("xyz", pose.position), ("wxyz", pose.wxyz))
    )
    return common.Pose(vec=vec, quat=quat)


def timed(sim, sensor, seconds):
    ends = [1 - seconds / 2, 1 + seconds / 2]
    start, end = (message(sim.path.at(t) @ sim.rig.mounts[sensor]) for t in ends)
    stamps = {"frame_start_us": round(1e6 * ends[0]), "frame_end_us": round(1e6 * ends[1])}
    return {"scene_id": "street", "sensor_pose": {"start_pose": start, "end_pose": end}, **stamps}


def image_request(call, sim, **changes):
    cameras = call("get_available_cameras", theirs.AvailableCamerasRequest(scene_id="street"))
    spec = cameras.available_cameras[0].intrinsics
    fields = {"resolution_h": 90, "resolution_w": 160, "camera_intrinsics": spec, "image_format": 1}
    return theirs.RGBRenderRequest(**timed(sim, "front", 0.03) | fields | changes)


def decoded(reply):
    return cv2.imdecode(np.frombuffer(reply.image_bytes, "u1"), cv2.IMREAD_COLOR)[..., ::-1] / 255


def test_it_describes_its_scene(call):
    assert call("get_version", common.Empty()).grpc_api_version.minor == 54
    assert call("get_available_scenes", common.Empty()).scene_ids == ["street"]
    assert not call("get_available_ego_masks", common.Empty()).ego_mask_metadata
    front, _ = call(
        "get_available_cameras", theirs.AvailableCamerasRequest(scene_id="street")
    ).available_cameras
    lens, mount = front.intrinsics.opencv_pinhole_param, front.rig_to_camera
    assert (front.logical_id, lens.focal_length_x, lens.principal_point_x) == ("front", 105, 80)
    assert [getattr(mount.quat, axis) for axis in "wxyz"] == pytest.approx([0.5, -0.5, 0.5, -0.5])
    assert mount.vec.z == pytest.approx(1.6, abs=0.03)


def test_images_are_the_simulators_and_actors_go_where_they_are_sent(call, street_run):
    sim = sj.load(street_run)
    box = sim.boxes(1.0).world_from_box[0]
    lower = message(box.replace(position=np.asarray(box.position) - [0, 0, 100]))
    hidden = [{"track_id": "red_car", "pose_pair": {"start_pose": lower, "end_pose": lower}}]
    requests = {
        "as recorded": image_request(call, sim),
        "hidden": image_request(call, sim, dynamic_objects=hidden),
        "too large": image_request(call, sim, resolution_h=10**5, resolution_w=10**5),
    }
    items = [{"camera_name": name, "request": request} for name, request in requests.items()]
    *good, bad = call("batch_render_rgb", theirs.BatchRGBRenderRequest(items=items)).items
    for item, scene in zip(good, (sim, sj.edits.remove(sim, "red_car")), strict=True):
        wanted = scene.render(sim.path.motion(1.0), 1.0, ["front"]).cameras["front"].colours
        assert item.success
        assert np.abs(decoded(item.result) - wanted).mean() < 0.002
    assert not bad.success
    assert "--max_pixels" in bad.error_message
    half = decoded(call("render_rgb", image_request(call, sim, resolution_w=80, resolution_h=30)))
    assert (
        np.abs(
            half - cv2.resize(decoded(good[0].result), (80, 30), interpolation=cv2.INTER_AREA)
        ).mean()
        < 0.03
    )


def test_a_parked_car_moves_as_by_an_edit(call, street_run):
    sim = sj.load(street_run)
    moved = sj.edits.move(sim, "blue_car_1", [2, 4, 0])
    pose = message(moved.boxes(1.0).world_from_box[1])
    sent = [{"track_id": "blue_car_1", "pose_pair": {"start_pose": pose, "end_pose": pose}}]
    image = decoded(call("render_rgb", image_request(call, sim, dynamic_objects=sent)))
    wanted = moved.render(sim.path.motion(1.0), 1.0, ["front"]).cameras["front"].colours
    assert np.abs(image - wanted).max() < 0.03


def test_the_scenes_file_is_in_the_frames_and_on_the_clock_that_are_served(
    call, street_run, tmp_path
):
    sim = sj.load(street_run)
    for _ in range(2):
        usdz.write_usdz(path := tmp_path / "street.usdz", sim, "street", {"front": "ahead"})
    with zipfile.ZipFile(path) as archive:
        (rig,) = json.loads(archive.read("rig_trajectories.json"))["rig_trajectories"]
        tracks = json.loads(archive.read("sequence_tracks.json"))["street"]["tracks_data"]
        ground = trimesh.load(archive.open("mesh_ground.ply"), "ply")
    reply = call(
        "get_available_trajectories", theirs.AvailableTrajectoriesRequest(scene_id="street")
    )
    served = reply.available_trajectories[0].trajectory.poses[10]
    assert rig["T_rig_world_timestamps_us"][10] == served.timestamp_us
    place = [getattr(served.pose.vec, axis) for axis in "xyz"]
    assert np.array(rig["T_rig_worlds"])[10, :3, 3] == pytest.approx(place, abs=1e-4)
    assert rig["cameras_frame_timestamps_us"]["ahead"][0] == [70_000, 100_000]
    assert tracks["tracks_id"] == ["red_car", "blue_car_1"]
    assert ["CONTROLLABLE" in flags for flags in tracks["tracks_flags"]] == [True, False]
    assert tracks["tracks_poses"][0][10] == pytest.approx([15, 3.2, 0.75, 0, 0, 0, 1], abs=0.1)
    assert ground.face_normals[:, 2].min() > 0.9 and abs(np.median(ground.vertices[:, 2])) < 0.05
    path.write_bytes(b"PK, and the user's own")
    with pytest.raises(sj.SimuliError, match="did not write it"):
        usdz.write_usdz(path, sim, "street", {})


def test_a_sweep_is_in_the_sensors_frame_at_its_end(call, street_run):
    sim = sj.load(street_run)
    reply = call("render_lidar", theirs.LidarRenderRequest(**timed(sim, "lidar", 0.1)))
    points = np.frombuffer(reply.point_xyzs_buffer, "<f4").reshape(reply.num_points, 3)
    np.testing.assert_array_equal(points.ravel(), reply.point_xyzs)
    sweep = sim.render(sim.path.motion(1.0), 1.0, ["lidar"]).lidars["lidar"]
    world = (sim.path.at(1.05) @ sim.rig.mounts["lidar"]).apply(points)
    assert np.median(KDTree(sweep.world_points[sweep.returned]).query(world)[0]) < 0.005


@pytest.mark.parametrize(
    ("changes", "code"),
    [
        ({"scene_id": "other"}, "NOT_FOUND"),
        ({"scene_id": "x" * (5 << 20)}, "RESOURCE_EXHAUSTED"),
        ({"sensor_pose": {}}, "INVALID_ARGUMENT"),
        ({"frame_end_us": 0}, "INVALID_ARGUMENT"),
        ({"camera_intrinsics": {}}, "INVALID_ARGUMENT"),
        ({"image_format": 6}, "INVALID_ARGUMENT"),
    ],
)
def test_a_bad_request_is_refused(call, street_run, changes, code):
    with pytest.raises(grpc.RpcError) as refusal:
        call("render_rgb", image_request(call, sj.load(street_run), **changes))
    assert refusal.value.code().name == code


@pytest.mark.parametrize(
    "lens",
    [
        sj.lenses.Pinhole(90, 95, 60, 41, (-0.1, 0.02, 0.003, -0.002, 0.01)),
        sj.lenses.Fisheye(50, 52, 60, 41, (0.02, -0.01)),
        sj.lenses.FTheta(60, 41, (0, 50, 0, -1), stretch=(1.1, 0.01, 0.02, 1.05)),
        sj.lenses.FTheta(60, 41, (0, 0.02, 0, 1e-7), from_radius=True),
    ],
)
def test_lenses_cross_the_wire(lens):
    camera = sj.Camera(lens, 120, 80, downscale=2)
    sent = conversions.camera_message("c", camera, sj.Pose.identity()).spec.SerializeToString()
    spec = theirs.CameraSpec.FromString(sent)
    if spec.HasField("opencv_pinhole_param"):
        assert spec.opencv_pinhole_param.radial_coeffs[:3] == [-0.1, 0.02, 0.01]
    if spec.HasField("ftheta_param"):
        curves = (
            spec.ftheta_param.pixeldist_to_angle_poly,
            spec.ftheta_param.angle_to_pixeldist_poly,
        )
        there, back = map(np.polynomial.Polynomial, curves)
        assert back(there(25.0)) == pytest.approx(25, abs=0.02)
    back = conversions.camera_of(wire.CameraSpec.FromString(spec.SerializeToString()), 60, 40, 0)
    np.testing.assert_allclose(back.rays.directions, camera.rays.directions, atol=1e-5)
