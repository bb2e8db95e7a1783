"""A bag's cameras, from their images and CameraInfo."""

import dataclasses
import itertools
import re
from pathlib import Path
from typing import Any

import numpy as np

from simuli_jax.errors import SimuliError, needing_extra
from simuli_jax.geometry.poses import Pose
from simuli_jax.io.files import reading
from simuli_jax.logs.formats.ros import messages as ros
from simuli_jax.logs.formats.ros.encodings import is_video, picture_of
from simuli_jax.logs.formats.ros.index import Index, SensorTopic
from simuli_jax.logs.formats.ros.vehicle import Vehicle
from simuli_jax.logs.images import usual_size
from simuli_jax.logs.recording import CameraStream, Capture, Picture
from simuli_jax.sensors.camera_files import lens_of
from simuli_jax.sensors.cameras import Camera
from simuli_jax.sensors.lenses import Pinhole
from simuli_jax.sensors.rigs import FACING_FROM_CAMERA

# kitti2bag puts rectified images on image_raw, and its tf holds the rectified cameras.
_KITTI2BAG = re.compile(r"kitti/camera_(color|gray)")


def info_topic(index: Index, sensor: SensorTopic) -> str:
    """The CameraInfo in the images' own namespace, or else one in their frame."""
    beside = [t for t in index.infos if sensor.name.startswith(t.rpartition("/")[0] + "/")]
    framed = [t for t, info in index.infos.items() if ros.frame_of(info) == sensor.frame]
    own = [t for t in beside if t.strip("/").count("/")] or framed or beside

    def shared(topic: str) -> int:
        return len([*itertools.takewhile(bool, map(str.__eq__, topic, sensor.name, strict=False))])

    return max(own, key=lambda topic: (topic in framed, shared(topic)), default="")


def camera_stream(
    source: Path, index: Index, sensor: SensorTopic, vehicle: Vehicle
) -> CameraStream:
    captures: list[Capture[Picture]] = []
    lacks, size = {}, (2, 2)
    guesses = {
        "readout": "CameraInfo says nothing of a shutter, so it is taken as global (`readout`)"
    }
    try:
        captures, lost = _captures(source, sensor)
        if lost:
            guesses["frames"] = (
                f"going on without {lost} frames of its video, which build on frames that the bag "
                "lacks"
            )
        size = usual_size(captures)
    except SimuliError as error:
        lacks["images"] = str(error).removeprefix(f"{source}: ")
    mount = vehicle.mounts.get(sensor.frame)
    if mount is None:
        mount = FACING_FROM_CAMERA
        lacks["mount"] = vehicle.misses(sensor)
    elif "optical" not in sensor.frame and sensor.frame != vehicle.frame and _is_level(mount):
        mount = mount @ FACING_FROM_CAMERA
        guesses["mount"] = (
            f"its frame {sensor.frame!r} has z up, so it is taken to look along x (`mount`)"
        )

    camera = Camera(Pinhole(size[0], size[0], (size[0] - 1) / 2, (size[1] - 1) / 2), *size)
    try:
        if not (topic := info_topic(index, sensor)):
            raise SimuliError(f"{sensor.name}: has no CameraInfo with a calibration")
        with reading(topic):
            info, is_kitti = index.infos[topic], bool(_KITTI2BAG.search(sensor.name))
            is_rectified = is_kitti or "rect" in sensor.name.replace("direct", "")
            camera, guess = _camera(info, is_rectified, size)
            mount = mount if is_kitti else mount @ _in_frame(index, sensor, info, is_rectified)
        guess = "its images are taken as rectified, as kitti2bag's are" if is_kitti else guess
        guesses |= {"lens": f"{guess} (`lens`)"} if guess else {}
    except SimuliError as error:
        lacks["lens"] = f"{error}; give its `lens` or `calibration` in --corrections"
    return CameraStream(camera, mount, captures, lacks=lacks, guesses=guesses)


def _captures(source: Path, sensor: SensorTopic) -> tuple[list[Capture[Picture]], int]:
    """Also gives how many frames of a video cannot be decoded."""
    if sensor.kind not in ros.VIDEOS and not is_video(sensor.first):
        return sensor.captures(source, lambda message: picture_of(ros.decoded(message))), 0
    with needing_extra("ros", f"{sensor.name}: its video"):
        from simuli_jax.logs.formats.ros.video import Video
    try:
        captures, lost = Video(sensor).captures(source)
        if not captures:
            raise ValueError("its video has no key frame (IDR) to start from")
    except ValueError as error:
        raise SimuliError(f"{sensor.name}: {error}; {ros.REPLAY}") from error
    return captures, lost


def _is_level(mount: Pose) -> bool:
    return bool(mount.rotate(np.array([0, 0, 1.0]))[2] > 0.7)


def _matrix(info: Any, name: str) -> np.ndarray:
    """ROS 1 names them in capitals."""
    values = np.array(getattr(info, name if hasattr(info, name) else name.upper()), float)
    return values if name == "d" else values.reshape(3, -1)


def _camera(info: Any, is_rectified: bool, size: tuple[int, int]) -> tuple[Camera, str]:
    """The calibration is of the whole sensor, before its region of interest and binning."""
    k, p = _matrix(info, "k"), _matrix(info, "p")[:, :3]
    if (is_rectified and p.any()) or not k.any():
        lens: Any = lens_of(p, "none", np.zeros(0))
    elif is_rectified:
        lens = lens_of(k, "none", np.zeros(0))
    else:
        lens = lens_of(k, info.distortion_model.lower(), _matrix(info, "d"))
    whole = np.array(
        [info.roi.width or info.width or size[0], info.roi.height or info.height or size[1]]
    )
    shrink, guess = np.maximum([info.binning_x, info.binning_y], 1).astype(float), ""
    if np.abs(whole / shrink - size).max() >= 1:
        shrink = whole / size
        if abs(shrink[0] / shrink[1] - 1) > 0.02:
            raise ValueError(
                f"it is for {whole[0]}×{whole[1]}, and the images are {size[0]}×{size[1]}"
            )
        guess = f"its CameraInfo is for {whole[0]}×{whole[1]}, and is scaled to its images"
    corner = np.array([info.roi.x_offset, info.roi.y_offset])
    if corner.any() or (shrink != 1).any():
        fx, fy = [lens.fx, lens.fy] / shrink
        cx, cy = ([lens.cx, lens.cy] - corner + 0.5) / shrink - 0.5
        lens = dataclasses.replace(lens, fx=fx, fy=fy, cx=cx, cy=cy)
    return Camera(lens, *size), guess


def _in_frame(index: Index, sensor: SensorTopic, info: Any, is_rectified: bool) -> Pose:
    """The pose of an image's axes in the frame that it names.

    A stereo pair may share the first camera's frame. The second's P then holds the baseline.
    """

    def rectifying(info: Any) -> Pose:
        r = _matrix(info, "r")
        return Pose.from_matrix(np.c_[r.T, np.zeros(3)]) if r.any() else Pose.identity()

    p, sharing = _matrix(info, "p"), (s for s in index.sensors.values() if s.frame == sensor.frame)
    others = (index.infos.get(info_topic(index, s)) for s in sharing if s.kind in ros.IMAGES)
    first = next((other for other in others if other and not _matrix(other, "p")[:, 3].any()), None)
    if not (first and p[:, 3].any()):
        return rectifying(info) if is_rectified else Pose.identity()
    rectified = rectifying(first) @ Pose.upright(-np.linalg.solve(p[:, :3], p[:, 3]))
    return rectified if is_rectified else rectified @ rectifying(info).inverse()
