"""Stereo on the synthetic street, whose true ranges are known."""

import numpy as np

from simuli_jax.logs import synthetic
from simuli_jax.logs.log import ReadOptions
from simuli_jax.sensors.cameras import Camera
from simuli_jax.sensors.lenses import Pinhole
from simuli_jax.sensors.rigs import Rig
from simuli_jax.training.start import stereo
from simuli_jax.training.training_frames import TrainingFrames

RIG = Rig({"front": Camera(Pinhole(105, 105, 79.5, 44.5), 160, 90)}, synthetic.MOUNTS)


def depth_maps(speed):
    data = TrainingFrames(synthetic.read(ReadOptions(), 8, speed, RIG))
    poses = {frame: frame.motion.world_from_local for frame in data.images}
    return stereo.depth_maps(data, poses, lambda _: np.zeros((0, 3)))


def test_the_cells_that_it_is_sure_of_have_their_true_range():
    errors, cells = [], 0
    for frame, found in depth_maps(speed=7.0).items():
        true = synthetic.cast(found.camera.rays, frame.motion, frame.time).ranges
        true, cells = true.reshape(found.sure.shape), cells + found.sure.size
        errors += [*np.abs(found.ranges / true - 1)[found.sure]]
    assert len(errors) > 0.4 * cells
    assert np.median(errors) < 0.05
    assert np.quantile(errors, 0.75) < 0.15


def test_a_camera_that_stands_has_no_depth():
    assert not depth_maps(speed=0.0)
