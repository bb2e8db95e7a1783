"""Reads a drive of KITTI raw, rectified and synchronised."""

from pathlib import Path

import numpy as np
from defusedxml import ElementTree
from scipy.spatial.transform import Rotation

from simuli_jax.errors import SimuliError
from simuli_jax.geometry.poses import Pose
from simuli_jax.geometry.trajectories import Trajectory
from simuli_jax.io.files import numbered, read_text, reading
from simuli_jax.logs import images
from simuli_jax.logs.formats.kitti import rig
from simuli_jax.logs.log import ReadOptions
from simuli_jax.logs.recording import (
    Box,
    CameraStream,
    Capture,
    LidarStream,
    Points,
    Recording,
    checked_path,
    missing_note,
)

LIDAR = "velodyne_points"
_EARTH_RADIUS = 6378137.0


def read(folder: Path, options: ReadOptions) -> Recording:
    # Without the GPS and IMU, the LiDAR's frame stands for the vehicle's.
    vehicle, lidar_mount, notes = None, Pose.identity(), []
    if (folder / "oxts").is_dir():
        vehicle = _read_oxts(folder / "oxts")
        lidar_mount = _calibration(folder, "imu_to_velo").pose().inverse()

    def frames(name: str, endings: tuple[str, ...]) -> list[tuple[int, str, float, Path]]:
        rows, count = _timed_files(folder / name, endings)
        notes.extend(
            missing_note(folder / name, "frames", [images.image_file(*r) for r in rows], count)
        )
        return rows

    cameras = {}
    colour = [n for n in ("image_02", "image_03") if (folder / n).is_dir()]
    for name in (f"image_0{i}" for i in range(4)):
        # Grey and colour images of one scene would fight, so the grey ones are only on request.
        if (folder / name).is_dir() and (name in colour or not colour or name in options.sensors):
            captures = [images.image_file(*row) for row in frames(name, images.ENDINGS)]
            cameras[name] = _camera(folder, name[-2:], lidar_mount, captures)
    lidars, boxes = {}, []
    if (folder / LIDAR).is_dir():
        files, steps = frames(LIDAR, (".bin",)), np.diff(_read_times(folder / LIDAR))
        period = float(np.nanmedian(steps)) if len(files) > 1 else 0.1
        lidars[LIDAR] = rig.velodyne(lidar_mount, files, Points.RAW, period)
        if (path := folder / "tracklet_labels.xml").exists():
            boxes = _read_tracklets(path, lidars[LIDAR])
    return Recording(
        folder,
        vehicle,
        cameras,
        lidars,
        boxes,
        boxes_are_swept=False,
        poses_are_rough=True,
        notes=notes,
    )


def _calibration(drive: Path, name: str) -> rig.Calibration:
    """It lies in the date's folder, or some put it in the drive's."""
    own, above = (place / f"calib_{name}.txt" for place in (drive, drive.resolve().parent))
    return rig.Calibration(own if own.exists() else above)


def _camera(drive: Path, number: str, lidar_mount: Pose, captures: list[Capture]) -> CameraStream:
    cameras = _calibration(drive, "cam_to_cam")
    size = cameras.matrix(f"S_rect_{number}", 2).astype(int).tolist()
    first_from_lidar = cameras.pose("R_rect_00", None) @ _calibration(drive, "velo_to_cam").pose()
    return cameras.camera(
        f"P_rect_{number}", size, lidar_mount @ first_from_lidar.inverse(), captures
    )


def _read_times(folder: Path) -> np.ndarray:
    """NaN for a blank line, which stands for a missing frame. Local time is taken as UTC."""
    with reading(path := folder / "timestamps.txt"):
        lines = [line.strip() or "NaT" for line in read_text(path).rstrip().splitlines()]
        return (np.array(lines, "datetime64[ns]") - np.datetime64(0, "ns")) / np.timedelta64(1, "s")


def _timed_files(
    folder: Path, endings: tuple[str, ...]
) -> tuple[list[tuple[int, str, float, Path]], int]:
    times, files = _read_times(folder), numbered(folder / "data", endings)
    if not files:
        raise SimuliError(f"{folder / 'data'}: holds no {endings[0]} files")
    if max(files) >= len(times):
        raise SimuliError(f"{files[max(files)]}: has no line in timestamps.txt")
    return [(i, f.stem, times[i], f) for i, f in files.items() if np.isfinite(times[i])], len(times)


def _read_oxts(folder: Path) -> Trajectory:
    """East, north and up, in the devkit's Mercator projection."""
    rows = []
    for _, _, time, path in _timed_files(folder, (".txt",))[0]:
        with reading(path):
            values = np.asarray_chkfinite(read_text(path).split(), float)
            rows.append([time, *values.reshape(30)[:6]])
    times, latitude, longitude, height, *angles = np.reshape(rows, (-1, 7)).T
    if not len(rows) or np.abs(latitude).max() >= 90:
        raise SimuliError(f"{folder}: holds no usable latitudes")
    scale = _EARTH_RADIUS * np.cos(np.radians(latitude[0]))
    east, north = (
        scale * np.radians(longitude),
        scale * np.log(np.tan(np.radians(90 + latitude) / 2)),
    )
    wxyz = np.roll(Rotation.from_euler("xyz", np.transpose(angles)).as_quat(), 1, axis=-1)
    return checked_path(folder, times, Pose(wxyz, np.stack([east, north, height], axis=-1)))


def _read_tracklets(path: Path, lidar: LidarStream) -> list[Box]:
    """They are in raw sweeps, so each is of the moment when the head passed it."""
    boxes, stamps = [], {capture.index: capture.time for capture in lidar.captures}
    with reading(path):
        for number, item in enumerate(ElementTree.parse(path).findall("tracklets/item")):
            size = np.asarray_chkfinite([item.findtext(key) for key in "lwh"], float)
            for index, pose in enumerate(
                item.findall("poses/item"), int(item.findtext("first_frame"))
            ):
                if index not in stamps:
                    continue
                x, y, z, yaw = np.asarray_chkfinite(
                    [pose.findtext(k) for k in ("tx", "ty", "tz", "rz")], float
                )
                time = stamps[index] - np.arctan2(y, x) / (2 * np.pi) * lidar.period
                box = lidar.mount @ Pose.upright(np.array([x, y, z + size[2] / 2]), yaw)
                label = item.findtext("objectType")
                boxes.append(Box(str(number), label, time, box, size, on_vehicle=True))
    return boxes
