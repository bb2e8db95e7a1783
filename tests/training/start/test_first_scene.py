"""What is worked out before the first step, against the synthetic street's ground truth."""

import dataclasses

import numpy as np
import pytest

from experiments import street as experiment
from simuli_jax.geometry import rotations
from simuli_jax.geometry.poses import Pose
from simuli_jax.logs import synthetic
from simuli_jax.logs.log import ReadOptions
from simuli_jax.logs.synthetic import street
from simuli_jax.scene.bodies import Bodies
from simuli_jax.training import sky_mask
from simuli_jax.training.batches import TrainingData
from simuli_jax.training.config import Config
from simuli_jax.training.start import camera_points, mounts
from simuli_jax.training.start.first_scene import initial_scene
from simuli_jax.training.start.lenses import with_refined_lenses
from simuli_jax.training.training_frames import TrainingFrames
from tests import helpers

CONFIG = Config(max_pixels=30_000)


@pytest.fixture(scope="module")
def log():
    return synthetic.read(CONFIG.read_options)


@pytest.fixture(scope="module")
def data(log):
    return TrainingData(log, CONFIG)


@pytest.fixture(scope="module")
def bodies(log):
    (car,) = log.tracks
    return Bodies.following([car.path], [car.size], car.path.times[[0, -1]])


def degrees_and_centimetres(pose):
    turn = np.linalg.norm(rotations.as_rotation_vector(pose.wxyz))
    return np.degrees(turn), 100 * np.linalg.norm(pose.position)


def test_a_mount_off_by_half_a_degree_and_5_cm_is_found_and_a_right_one_is_kept(log, bodies):
    wrong = TrainingData(experiment.with_wrong_mount(log), CONFIG)
    front, right = map(Pose.from_offset, mounts.mount_offsets(wrong, bodies))
    for miss in (experiment.PLANTED.inverse() @ front, right):
        degrees, centimetres = degrees_and_centimetres(miss)
        assert degrees < 0.1
        assert centimetres < 2


def test_without_a_lidar_no_mount_moves(bodies):
    log = synthetic.read(ReadOptions(max_pixels=3000, sensors=("front",)), frames=4)
    np.testing.assert_array_equal(mounts.mount_offsets(TrainingData(log, CONFIG), bodies), 0)


def true_ranges(data, frame):
    camera = data.drive.cameras[frame.sensor]
    return synthetic.cast(camera.rays, frame.motion, frame.time).ranges.reshape(camera.shape)


def test_the_cover_tells_surfaces_from_sky(data):
    found = np.array([data.example(frame).sky_mask for frame in data.images])
    ranges = np.array([true_ranges(data, frame) for frame in data.images])
    assert np.mean(found == sky_mask.SOLID) > 0.5
    assert np.isfinite(ranges[found == sky_mask.SOLID]).mean() > 0.995
    assert np.mean(found == sky_mask.OPEN) > 0.01
    assert np.mean(ranges[found == sky_mask.OPEN] > synthetic.LIDAR_REACH) > 0.9


def test_camera_seeds_lie_on_the_surfaces_that_their_image_shows(data, bodies):
    poses = {frame: frame.motion.world_from_local for frame in data.images}
    misses = []
    for frame, cloud, sky in camera_points.of_images(data, poses, bodies):
        arms = cloud.points[cloud.bodies == 0] - poses[frame].position
        ranges = np.linalg.norm(arms, axis=-1)
        origins, times = poses[frame].position + 0 * arms, np.full(len(arms), frame.time)
        misses.append(ranges / street.trace(origins, arms / ranges[:, None], times).ranges - 1)
        assert sky[data.example(frame).sky_mask == sky_mask.SOLID].mean() < 0.05
    assert np.mean(np.abs(np.concatenate(misses)) < 0.02) > 0.85


def test_each_cameras_gain_is_found_and_kept_out_of_the_gaussians():
    plain = synthetic.read(ReadOptions(max_pixels=15_000), frames=4)
    options = dataclasses.replace(helpers.TINY, refine_sensors=False).start_options
    even, uneven = (
        initial_scene(TrainingFrames(log), options)[0]
        for log in (plain, experiment.with_gains(plain))
    )
    gains = 1 + uneven.exposure.cameras[:, 0, 0, 0, 1, 1]
    assert gains[1] / gains[0] == pytest.approx(1.2 / 0.8, rel=0.02)
    means = [
        s.camera_gaussians.harmonics[s.camera_gaussians.live, 0].mean() for s in (even, uneven)
    ]
    assert means[1] == pytest.approx(means[0], abs=0.08)


def test_a_focal_length_that_is_off_is_corrected_and_a_right_one_is_kept(log):
    true = log.drive.cameras["right"]
    short = dataclasses.replace(true.lens, fx=0.97 * true.lens.fx, fy=0.97 * true.lens.fy)
    cameras = {**log.drive.cameras, "right": dataclasses.replace(true, lens=short)}
    wrong = dataclasses.replace(log, drive=dataclasses.replace(log.drive, cameras=cameras))
    refined, (finding,) = with_refined_lenses(wrong, TrainingFrames(wrong))
    assert refined.drive.cameras["right"].lens.fx == pytest.approx(true.lens.fx, rel=0.006)
    assert refined.drive.cameras["front"] == log.drive.cameras["front"]
    assert finding.sensor == "right"
