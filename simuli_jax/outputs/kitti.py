"""KITTI's object format: one folder for each camera, with an image, a sweep, labels and a
calibration for each of its frames."""

import dataclasses
import functools
from collections.abc import Mapping
from pathlib import Path

import numpy as np
from jaxtyping import Float

from simuli_jax.geometry.poses import Motion, Pose
from simuli_jax.io.files import writing
from simuli_jax.logs.log import Frame
from simuli_jax.outputs import clouds, images
from simuli_jax.sensors.cameras import Camera
from simuli_jax.sensors.lenses import Pinhole
from simuli_jax.simulation.labels import Label, labels_of
from simuli_jax.simulation.readings import CameraFrame, LidarFrame
from simuli_jax.simulation.replay import replay
from simuli_jax.simulation.simulator import Simulator

_ENDINGS = {"image_2": "png", "label_2": "txt", "calib": "txt", "velodyne": "bin"}
# The visible shares below which an object is partly, and largely, occluded.
_OCCLUSION = (0.9, 0.5)


def files_of(folder: Path, simulator: Simulator, number: int) -> dict[str, Path]:
    parts = [part for part in _ENDINGS if part != "velodyne" or _lidar_of(simulator)]
    return {part: folder / "training" / part / f"{number:06d}.{_ENDINGS[part]}" for part in parts}


def _lidar_of(simulator: Simulator) -> str | None:
    return next((n for n, s in simulator.rig.sensors.items() if not isinstance(s, Camera)), None)


@functools.lru_cache(maxsize=16)
def rectified(camera: Camera) -> Camera:
    """The format knows one matrix, so no distortion and no rolling shutter."""
    step = 1e-4
    middle, right, down = camera.project(np.array([[0, 0, 1], [step, 0, 1], [0, step, 1]]))
    lens = Pinhole((right - middle)[0] / step, (down - middle)[1] / step, *middle)
    return Camera(lens, *camera.shape[::-1])


@functools.lru_cache(maxsize=16)
def _with_rectified(simulator: Simulator, name: str) -> Simulator:
    return simulator.with_camera(name, rectified(simulator.rig.sensors[name]))


def write_frame(paths: Mapping[str, Path], simulator: Simulator, frame: Frame) -> None:
    flat = _with_rectified(simulator, frame.sensor)
    camera, image = flat.rig.sensors[frame.sensor], replay(flat, frame)[0]
    assert isinstance(camera, Camera) and isinstance(image, CameraFrame)
    labels = labels_of(flat, frame, image)
    world_from_vehicle = world_from_bin = simulator.path.at(np.float64(frame.time))
    if name := _lidar_of(simulator):
        # A sweep from a vehicle at rest is one with no skew, and it is of the image's own moment.
        mount = simulator.rig.mounts[name]
        still = Motion.at_rest(world_from_vehicle @ mount)
        sweep = replay(simulator, dataclasses.replace(frame, sensor=name, motion=still))[0]
        assert isinstance(sweep, LidarFrame)
        clouds.write_bin(paths["velodyne"], sweep, mount)
        true, _ = simulator.instrument(name).calibrated(simulator.scene, still, frame.time)
        world_from_bin = true.world_from_local @ clouds.bin_from_lidar(mount).inverse()
    lens = camera.lens
    assert isinstance(lens, Pinhole)
    projection = np.array([[lens.fx, 0, lens.cx, 0], [0, lens.fy, lens.cy, 0], [0, 0, 1, 0]])
    matrices = {f"P{i}": projection for i in range(4)} | {
        "R0_rect": np.eye(3),
        "Tr_velo_to_cam": _matrix(labels.motion.world_from_local.inverse() @ world_from_bin),
        "Tr_imu_to_velo": _matrix(world_from_bin.inverse() @ world_from_vehicle),
    }
    lines = {
        "calib": [
            f"{k}: " + " ".join(f"{x:.12e}" for x in np.ravel(m)) for k, m in matrices.items()
        ],
        "label_2": [_line(label, camera) for label in labels.objects if label.hits],
    }
    images.write_png(paths["image_2"], image.pixels)
    for part, text in lines.items():
        with writing(paths[part]) as file:
            file.write("".join(f"{line}\n" for line in text).encode())


def _matrix(pose: Pose) -> Float[np.ndarray, "3 4"]:
    return np.c_[pose.rotate(np.eye(3)).T, pose.position]


def _line(label: Label, camera: Camera) -> str:
    """A box stands on the middle of its base, and can turn only about the camera's y axis."""
    length, width, height = label.size
    base = label.sensor_from_box.position + np.array([0, height / 2, 0])
    x, _, z = label.sensor_from_box.rotate(np.array([1.0, 0, 0]))
    rotation = np.arctan2(-z, x)
    alpha = (rotation - np.arctan2(base[0], base[2]) + np.pi) % (2 * np.pi) - np.pi
    # KITTI's pixels count from the middle of the first one.
    box = np.clip(np.array(label.whole_box) - 0.5, 0, np.tile(camera.shape[::-1], 2) - 1)
    occlusion = sum(label.visible_share < share for share in _OCCLUSION)
    numbers = " ".join(f"{n:.2f}" for n in (alpha, *box, height, width, length, *base, rotation))
    return f"{label.kind.kitti} {label.truncation:.2f} {occlusion} {numbers}"
