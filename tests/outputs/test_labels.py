"""Labels against the street's exact truth, and read back with other people's libraries."""

import dataclasses
import json

import cv2
import numpy as np
import pytest
from labelformat.formats import KittiObjectDetectionInput
from pycocotools.coco import COCO

import simuli_jax as sj
from simuli_jax import render
from simuli_jax.logs import synthetic
from simuli_jax.logs.synthetic import street
from simuli_jax.outputs import clouds
from simuli_jax.runs.actors import Actor, body_of, short_names
from simuli_jax.scene.bodies import Bodies
from simuli_jax.scene.classes import class_of
from simuli_jax.simulation.labels import labels_of
from simuli_jax.simulation.replay import replay
from simuli_jax.simulation.schedule import frames_of
from tests import helpers

CORNERS = np.array([[x, y, z] for x in (-0.5, 0.5) for y in (-0.5, 0.5) for z in (-0.5, 0.5)])
CARS = {
    "red_car": (street.CAR_START, street.CAR_VELOCITY),
    "blue_car_1": (street.parking_places()[0], np.zeros(3)),
}


@pytest.fixture(scope="module")
def sim(street_run):
    return sj.load(street_run)


@pytest.fixture(scope="module")
def out(street_run, tmp_path_factory):
    folder = tmp_path_factory.mktemp("labels")
    flags = [f"--run={street_run}", f"--output={folder}", "--formats=labels,coco,kitti"]
    assert render.main(flags) == 0
    return folder


def true_hits(name, rays, frame):
    """The rays that meet the car before anything else."""
    shapes = street.car(CARS[name][0], street.RED, tuple(CARS[name][1]))
    alone = synthetic.cast(rays, frame.motion, frame.time, shapes).ranges
    ground = synthetic.cast(rays, frame.motion, frame.time, []).ranges
    first = synthetic.cast(rays, frame.motion, frame.time).ranges
    return ((alone < ground) & (alone <= first + 1e-6)).reshape(rays.times.shape)


def test_labels_of_exact_frames_equal_the_exact_truth(sim):
    log = synthetic.read(helpers.SMALL.read_options)
    bodies = Bodies.following([log.tracks[0].path], [street.CAR_SIZE], sim.span)
    bodies = bodies.with_parked(log.parked[0].path.world_from_local, street.CAR_SIZE[None])
    ideal = dataclasses.replace(sim, scene=sim.scene.replace(bodies=bodies))
    ideal = ideal.with_rig(sj.Rig(sim.rig.sensors, dict(sim.rig.mounts)))
    for frame in frames_of(ideal, "test")[::4]:
        rays = ideal.rig.sensors[frame.sensor].rays
        ranges = synthetic.cast(rays, frame.motion, frame.time).ranges.reshape(rays.times.shape)
        truths = {name: true_hits(name, rays, frame) for name in CARS}
        exact = replay(ideal, frame)[0].replace(
            ranges=np.nan_to_num(ranges, posinf=0),
            actor_ids=truths["red_car"] + 2 * truths["blue_car_1"],
        )
        labels = labels_of(ideal, frame, exact)
        np.testing.assert_array_equal(labels.ids, truths["red_car"] + 2 * truths["blue_car_1"])
        for label in (label for label in labels.objects if label.hits):
            y, x = np.nonzero(truths[label.name])
            assert label.hits == len(x)
            if frame.sensor != "lidar":
                assert label.visible_box == (x.min(), y.min(), x.max() + 1, y.max() + 1)


def test_labels_of_a_trained_scene_are_as_near_as_its_frames(sim, out):
    checked = set()
    for frame in frames_of(sim, "test"):
        record = json.loads((out / frame.sensor / f"{frame.name}.labels.json").read_text())
        rows, sensor = (
            {row["name"]: row for row in record["objects"]},
            sim.rig.sensors[frame.sensor],
        )
        for name, (start, velocity) in CARS.items():
            if (hits := true_hits(name, sensor.rays, frame)).sum() < 20:
                continue
            row, sensor_from_world = rows[name], frame.motion.world_from_local.inverse()
            checked.add((frame.sensor, name))
            centre = sensor_from_world.apply(start + velocity * frame.time)
            np.testing.assert_allclose(row["position"], centre, atol=0.05)
            np.testing.assert_allclose(row["size"], street.CAR_SIZE, atol=1e-5)
            assert abs(np.dot(row["wxyz"], sensor_from_world.wxyz)) > np.cos(np.radians(1) / 2)
            assert (row["class"], row["moving"]) == ("car", name == "red_car")
            assert row["visible_share"] > 0.95
            assert row.get("points", row.get("pixels")) == pytest.approx(
                hits.sum(), rel=0.12, abs=8
            )
            if frame.sensor != "lidar":
                y, x = np.nonzero(hits)
                wanted = [x.min(), y.min(), x.max() + 1, y.max() + 1]
                np.testing.assert_allclose(row["visible_box"][:3], wanted[:3], atol=2)
                # The car's blur hangs over the road, at most down to the foot of its box.
                assert wanted[3] - 2 <= row["visible_box"][3] <= np.ceil(row["whole_box"][3])
                corners = sensor.project(
                    centre + sensor_from_world.rotate(CORNERS * street.CAR_SIZE)
                )
                if ((corners > 1) & (corners < np.array(sensor.shape[::-1]) - 2)).all():
                    whole = np.r_[corners.min(0), corners.max(0)] + 0.5
                    np.testing.assert_allclose(row["whole_box"], whole, atol=1)
                    assert row["truncation"] == 0
    assert len(checked) == 5


def test_a_hidden_car_and_a_cut_one(sim):
    frame = next(f for f in frames_of(sim, "all") if f.sensor == "front")

    def label(edited):
        labels = labels_of(edited, frame, replay(edited, frame)[0]).objects
        return next(label for label in labels if label.name == "red_car")

    def standing(edited, name, x, y):
        path = sj.Trajectory(np.zeros(1), sj.Pose.upright(np.array([[x, y, 0.75]])))
        return sj.edits.reroute(edited, name, path)

    far = standing(sim, "red_car", 16, 6.4)
    hidden = label(standing(sj.edits.copy(far, "red_car", "near"), "near", 8, 3.0))
    assert label(far).visible_share > 0.95 > 0.3 > hidden.visible_share
    assert hidden.whole_box == label(far).whole_box

    # The box spans x from 4.3 to 8.5 m ahead of the camera, and y from 3.1 to 4.9 m to its left.
    cut = label(standing(sim, "red_car", 7, 4 + 7 * 0.06))
    assert cut.whole_box[0] == 0
    assert cut.truncation == pytest.approx(0.55, abs=0.12)


def test_coco_opens_in_pycocotools(out):
    coco = COCO(out / "test_coco.json")
    assert len(coco.getImgIds()) == 20
    cars = coco.loadAnns(coco.getAnnIds(catIds=coco.getCatIds(["car"]), iscrowd=False))
    assert len(cars) == len(coco.getAnnIds(iscrowd=False)) > 10
    for car in cars:
        image = coco.imgs[car["image_id"]]
        pixels = cv2.imread(out / image["file_name"])
        assert pixels.shape[:2] == (image["height"], image["width"])
        x, y, w, h = map(int, car["bbox"])
        if car["area"] > 100:
            blue, _, red = pixels[y : y + h, x : x + w].mean((0, 1))
            assert (red > blue) == (car["track_id"] == 1)


def test_kitti_boxes_hold_their_points_and_project_onto_the_image(out):
    root = out / "test_kitti" / "front" / "training"
    assert (root.parent / "ImageSets" / "train.txt").read_text().split()[-1] == "000009"
    theirs = list(
        KittiObjectDetectionInput(root / "label_2", "Car,DontCare", "../image_2").get_labels()
    )
    assert len(theirs) == 10
    for sample in theirs:
        stem = sample.image.filename.removesuffix(".png")
        lines = (root / "calib" / f"{stem}.txt").read_text().splitlines()
        calibration = {
            k: np.array(v.split(), float) for k, v in (line.split(":") for line in lines)
        }
        projection, mount = (calibration[key].reshape(3, 4) for key in ("P2", "Tr_velo_to_cam"))
        cloud = np.fromfile(root / "velodyne" / f"{stem}.bin", "f4").reshape(-1, 4)
        points = cloud[:, :3] @ mount[:, :3].T + mount[:, 3]
        rows = np.loadtxt(root / "label_2" / f"{stem}.txt", usecols=range(1, 15), ndmin=2)
        for box, row in zip((thing.box for thing in sample.objects), rows, strict=True):
            if row[0] == -1:  # a region to ignore
                continue
            # As the devkit's readme has it: a turn about y, with the origin under the box's middle.
            (h, w, length), base = row[7:10], row[10:13]
            turn = cv2.Rodrigues(np.array([0, row[13], 0]))[0]
            local = (points - base) @ turn + [0, h / 2, 0]
            inside = (np.abs(local) < np.array([length + 0.4, h - 0.2, w + 0.2]) / 2).all(1)
            assert inside.sum() > 30
            if row[0] == 0:
                corners = (CORNERS * [length, h, w] - [0, h / 2, 0]) @ turn.T + base
                pixels = cv2.convertPointsFromHomogeneous(corners @ projection[:, :3].T)[:, 0]
                found = [box.xmin, box.ymin, box.xmax, box.ymax]
                np.testing.assert_allclose(found, np.r_[pixels.min(0), pixels.max(0)], atol=0.6)


def test_a_side_cameras_kitti_cloud_faces_as_it_does_and_no_file_is_empty(sim, out):
    root = out / "test_kitti" / "right"
    lists = {path.stem: path.read_text().split() for path in root.glob("ImageSets/*")}
    assert lists["train"] == lists["trainval"] == [f"{i:06d}" for i in range(10)]
    assert lists["val"] == lists["test"] == []
    assert all(path.read_text().strip() for path in root.glob("training/label_2/*"))
    frames, checked = [f for f in frames_of(sim, "test") if f.sensor == "right"], 0
    for name, frame in zip(lists["trainval"], frames, strict=True):
        lines = (root / "training" / "calib" / f"{name}.txt").read_text().splitlines()
        mount = np.array(lines[5].split()[1:], float).reshape(3, 4)
        np.testing.assert_allclose(mount[:, :3], [[0, -1, 0], [0, 0, -1], [1, 0, 0]], atol=0.02)
        x, y, _ = frame.motion.world_from_local.rotate(np.array([0, 0, 1.0]))
        for line in (root / "training" / "label_2" / f"{name}.txt").read_text().splitlines():
            if line.startswith("Car"):  # which heads along the world's x
                heading, checked = -np.pi / 2 - float(line.split()[-1]), checked + 1
                assert np.cos(heading + np.arctan2(y, x)) > np.cos(np.radians(1))
    assert checked


@pytest.mark.parametrize("angles", [(0, 0, 90), (180, 0, 0), (0, 0, -135), (0, 30, 0)])
def test_bin_files_are_in_kittis_axes(sim, tmp_path, angles):
    mount = sj.Pose.from_roll_pitch_yaw(np.array([0, 0, 1.9]), np.radians(angles))
    turned = sim.with_rig(sj.Rig({"lidar": synthetic.LIDAR}, {"lidar": mount}))
    sweep = replay(turned, frame := frames_of(turned, "all")[0])[0]
    sweep = dataclasses.replace(sweep, motion=sj.Motion.at_rest(frame.motion.world_from_local))
    clouds.write_bin(tmp_path / "0.bin", sweep, mount)
    wanted = sim.path.at(0.0).inverse().apply(sweep.world_points[sweep.returned]) - mount.position
    found = np.fromfile(tmp_path / "0.bin", "f4").reshape(-1, 4)[:, :3]
    np.testing.assert_allclose(found, wanted, atol=1e-3)


@pytest.mark.parametrize(
    ("labels", "standing", "moving"),
    [
        ("Car|Van|vehicle.car|REGULAR_VEHICLE|vehicle", 10, 252),
        ("Cyclist|BICYCLIST|WHEELED_RIDER", 31, 253),
        ("Bicycle|vehicle.bicycle", 11, 253),
        ("Pedestrian with Object|human.pedestrian.construction_worker|Person_sitting", 30, 254),
        ("Motorcycle|vehicle.motorcycle|Motorized Scooter", 15, 255),
        ("MOTORCYCLIST", 32, 255),
        ("Tram|Tram / Subway|Train|RAILED_VEHICLE", 16, 256),
        ("vehicle.bus.bendy|SCHOOL_BUS", 13, 257),
        ("Semi-truck|BOX_TRUCK|Pickup Truck", 18, 258),
        ("vehicle.trailer|VEHICULAR_TRAILER|Towed Object|vehicle.construction", 20, 259),
        ("Cones|movable_object.trafficcone|CONSTRUCTION_CONE|Pylons", 99, 99),
        ("Signs|MOBILE_PEDESTRIAN_CROSSING_SIGN", 81, 81),
    ],
)
def test_semantic_kitti_classes(labels, standing, moving):
    assert {class_of(label).semantic_kitti for label in labels.split("|")} == {(standing, moving)}


def test_serial_numbers_get_short_names():
    uuid = "c3a1f1de-2b1c-4f0e-9d55-0b6f3f1b7a10"
    actors = [
        Actor(uuid, "Car"),
        Actor("car_1", "Car"),
        Actor("7", "Pedestrian"),
        Actor("8", "Van"),
    ]
    assert short_names(actors) == ["car_2", "car_1", "person_1", "car_3"]
    assert [body_of(actors, name) for name in (uuid, "car_2", "car_1", "7")] == [1, 1, 2, 3]
