import dataclasses

import jax
import numpy as np

from simuli_jax.geometry.arrays import single_precision
from simuli_jax.geometry.poses import Motion, Pose
from simuli_jax.rendering.frames import SimulatedImage
from simuli_jax.scene.calibration import NEVER, Calibration
from simuli_jax.training import losses
from simuli_jax.training.batches import TrainingData
from simuli_jax.training.start.exposure import true_colours
from simuli_jax.training.start.first_scene import _calibration
from simuli_jax.training.training_frames import TrainingFrames
from tests.helpers import TINY, tiny_log


def loss_of(recorded, shown, true):
    data = TrainingData(tiny_log(), TINY)
    example = data.example(data.images[0])
    example = example.replace(colours=np.full_like(example.colours, recorded))
    shown, true = (np.full(example.colours.shape, value, "f4") for value in (shown, true))
    image = SimulatedImage(shown, *np.zeros((3, *example.valid.shape), "f4"), true)
    terms, _ = losses.image_terms(image, example, dataclasses.replace(TINY, cover_weight=0))
    return float(sum(terms.values()))


def test_a_clipped_pixel_is_a_bound_and_any_other_is_a_value():
    assert loss_of(255, 1.6, 1.6) < 1e-4
    assert loss_of(255, 0.8, 0.8) > 0.1
    assert loss_of(128, 0.8, 0.8) > 0.1


def test_what_a_gain_brightens_to_white_is_white_in_the_scene():
    gain = np.array([1.1, 1.4, 1.25])
    np.testing.assert_array_equal(true_colours(np.ones(3), gain), 1)
    np.testing.assert_allclose(true_colours(0.5 * gain, gain), 0.5)
    assert 0.01 < loss_of(255, 1.0, 0.7) < 0.1 * loss_of(255, 0.7, 0.7)


def test_sensors_on_one_path_share_its_correction():
    times = np.array([[0.05, NEVER, 2 * NEVER], [0.0, 0.2, 0.4]], "f4")
    path = np.zeros((1, 3, 6), "f4")
    path[0, 1] = [0, 0.01, 0, 0, 0, 0.02]
    calibration = Calibration(times, np.zeros((2, 6), "f4"), *np.zeros((2, 2), "f4"), path)
    for sensor, yaw in enumerate((0.0, 2.0)):
        pose = Pose.upright(np.array([5.0, 1, 2]), yaw)
        true, _ = jax.device_get(calibration.corrected(sensor, Motion.at_rest(pose), 0.1))
        turn = true.world_from_local @ pose.inverse()
        np.testing.assert_allclose(turn.roll_pitch_yaw(), [0, 0.005, 0], atol=1e-6)
        np.testing.assert_allclose(true.world_from_local.position, [5, 1, 2.01], atol=1e-6)


def test_an_image_cannot_move_the_lidars_path():
    data = TrainingFrames(tiny_log())
    calibration, cameras = _calibration(data), len(data.drive.cameras)
    path = np.ones(calibration.path.shape, "f4") / 100

    def height(path, sensor):
        own = single_precision(calibration).replace(path=path)
        true, _ = own.corrected(sensor, Motion.at_rest(Pose.identity()), 0.1)
        return true.world_from_local.position[2]

    camera, lidar = (np.asarray(jax.grad(height)(path, s)) != 0 for s in (0, cameras))
    assert camera.any() and lidar.any() and not (camera & lidar).any()
