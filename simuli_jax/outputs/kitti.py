"""KITTI's object format: one folder for each camera, with an image, a sweep, labels and a
calibration for each of its frames."""

import dataclasses
import functools
from collections.abc import Mapping
from pathlib import Path

import numpy as np
from jaxtyping import Float

from simuli_jax.geometry.boxes import yaw_of
from simuli_jax.geometry.poses import Motion, Pose
from simuli_jax.io.files import writing
from simuli_jax.logs.log import Frame
from simuli_jax.outputs import clouds, images
from simuli_jax.sensors.cameras import Camera
from simuli_jax.sensors.lenses import Pinhole
from simuli_jax.simulation.instrument import Instrument
from simuli_jax.simulation.labels import Label, bounds
from simuli_jax.simulation.readings import CameraFrame, LidarFrame
from simuli_jax.simulation.replay import replay
from simuli_jax.simulation.simulator import Simulator
from simuli_jax.simulation.truth import Truth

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
def _flat(instrument: Instrument) -> Instrument:
    assert isinstance(instrument.sensor, Camera)
    return instrument.with_camera(rectified(instrument.sensor))


def _with_rectified(simulator: Simulator, name: str) -> Simulator:
    """Its rays take seconds, so they are kept for all the edits and flaws of one camera."""
    own = source = simulator.instrument(name)
    while source.original:
        source = source.original
    flat = _flat(source)
    copy = dataclasses.replace(own, sensor=flat.sensor, antialias=flat.antialias, original=flat)
    return simulator.with_instrument(copy)


def lists_of(folder: Path, count: int) -> dict[Path, range]:
    """The numbers in each split. Samples of one drive are too alike to judge a detector by."""
    splits = {"train": range(count), "trainval": range(count), "val": range(0), "test": range(0)}
    return {folder / "ImageSets" / f"{name}.txt": numbers for name, numbers in splits.items()}


def write_lists(lists: Mapping[Path, range]) -> None:
    for path, numbers in lists.items():
        with writing(path) as file:
            file.write("".join(f"{number:06d}\n" for number in numbers).encode())


def write_frame(paths: Mapping[str, Path], simulator: Simulator, frame: Frame) -> None:
    flat = _with_rectified(simulator, frame.sensor)
    camera, image = flat.rig.sensors[frame.sensor], replay(flat, frame)[0]
    assert isinstance(camera, Camera) and isinstance(image, CameraFrame)
    truth = Truth(flat, frame.sensor, image, frame.time)
    world_from_camera = truth.labelling.motion.world_from_local
    world_from_vehicle = simulator.path.at(np.float64(frame.time))
    # Loaders take for granted that the camera looks along the cloud's x.
    x, y, _ = (world_from_vehicle.inverse() @ world_from_camera).rotate(np.array([0, 0, 1.0]))
    world_from_bin = world_from_vehicle @ Pose.upright(np.zeros(3), np.arctan2(y, x))
    if name := _lidar_of(simulator):
        # A sweep from a vehicle at rest is one with no skew, and it is of the image's own moment.
        still = Motion.at_rest(world_from_vehicle @ simulator.rig.mounts[name])
        sweep = replay(simulator, dataclasses.replace(frame, sensor=name, motion=still))[0]
        assert isinstance(sweep, LidarFrame)
        true, _ = simulator.instrument(name).calibrated(simulator.scene, still, frame.time)
        world_from_bin = world_from_bin.replace(position=true.world_from_local.position)
        bin_from_lidar = world_from_bin.inverse() @ true.world_from_local
        clouds.write_turned(paths["velodyne"], sweep, bin_from_lidar)
    camera_from_bin = world_from_camera.inverse() @ world_from_bin
    objects = [_line(own, camera, camera_from_bin) for own in truth.labels if not own.ignored]
    regions = [bounds(region.rays, camera.shape).ravel() for region in truth.ignored]
    # Loaders fail on an empty file, so it gets a region of no area.
    regions = regions if objects or regions else [np.zeros(4)]
    lens = camera.lens
    assert isinstance(lens, Pinhole)
    projection = np.array([[lens.fx, 0, lens.cx, 0], [0, lens.fy, lens.cy, 0], [0, 0, 1, 0]])
    matrices = {f"P{i}": projection for i in range(4)} | {
        "R0_rect": np.eye(3),
        "Tr_velo_to_cam": _matrix(camera_from_bin),
        "Tr_imu_to_velo": _matrix(world_from_bin.inverse() @ world_from_vehicle),
    }
    lines = {
        "calib": [
            f"{k}: " + " ".join(f"{x:.12e}" for x in np.ravel(m)) for k, m in matrices.items()
        ],
        "label_2": [*objects, *(_dont_care(box, camera) for box in regions)],
    }
    images.write_png(paths["image_2"], image.pixels)
    for part, text in lines.items():
        with writing(paths[part]) as file:
            file.write("".join(f"{line}\n" for line in text).encode())


def _matrix(pose: Pose) -> Float[np.ndarray, "3 4"]:
    return np.c_[pose.rotate(np.eye(3)).T, pose.position]


def _line(label: Label, camera: Camera, camera_from_bin: Pose) -> str:
    """A box stands on the middle of its base, and can turn only about the upright."""
    length, width, height = label.size
    base = label.sensor_from_box.apply(np.array([0, 0, -height / 2]))
    rotation = _wrapped(-np.pi / 2 - yaw_of(camera_from_bin.inverse() @ label.sensor_from_box))
    alpha = _wrapped(rotation - np.arctan2(base[0], base[2]))
    box = _centred(np.array(label.whole_box), camera)
    occlusion = sum(label.visible_share < share for share in _OCCLUSION)
    numbers = " ".join(f"{n:.2f}" for n in (alpha, *box, height, width, length, *base, rotation))
    return f"{label.kind.kitti} {label.truncation:.2f} {occlusion} {numbers}"


def _dont_care(box: Float[np.ndarray, "4"], camera: Camera) -> str:
    corners = " ".join(f"{n:.2f}" for n in _centred(box, camera))
    return f"DontCare -1 -1 -10 {corners} -1 -1 -1 -1000 -1000 -1000 -10"


def _centred(box: Float[np.ndarray, "4"], camera: Camera) -> Float[np.ndarray, "4"]:
    """KITTI's pixels count from the middle of the first one."""
    return np.clip(box - 0.5, 0, np.tile(camera.shape[::-1], 2) - 1)


def _wrapped(angle: Float[np.ndarray, ""]) -> Float[np.ndarray, ""]:
    return (angle + np.pi) % (2 * np.pi) - np.pi
