"""Reads a sequence of the KITTI odometry benchmark or of SemanticKITTI, with or without poses."""

from pathlib import Path

import numpy as np

from simuli_jax.errors import SimuliError
from simuli_jax.geometry.poses import Pose
from simuli_jax.geometry.trajectories import Trajectory
from simuli_jax.io.files import numbered, reading
from simuli_jax.io.tables import read_table
from simuli_jax.logs import images, pose_files
from simuli_jax.logs.formats.kitti import rig
from simuli_jax.logs.log import ReadOptions
from simuli_jax.logs.recording import Points, Recording, checked_path, missing_note
from simuli_jax.sensors.rigs import FACING_FROM_CAMERA

LIDAR = "velodyne"
_PERIOD = 0.1


def read(folder: Path, options: ReadOptions) -> Recording:
    """The LiDAR's frame stands for the vehicle's."""
    kinds = {f"image_{i}": images.ENDINGS for i in range(4)} | {LIDAR: (".bin",)}
    files = {name: found for name in kinds if (found := numbered(folder / name, kinds[name]))}
    count, notes = 1 + max(map(max, files.values()), default=0), []
    if (folder / "times.txt").exists():
        times = pose_files.read_times(folder / "times.txt")
        if len(times) < count:
            raise SimuliError(f"{folder / 'times.txt'}: has {len(times)} times for {count} frames")
    else:
        times = _PERIOD * np.arange(count)
        notes.append(f"{folder}: has no times.txt, so its frames are taken as 0.1 s apart")
    rows = {n: [(i, f.stem, times[i], f) for i, f in found.items()] for n, found in files.items()}
    for name, own in rows.items():
        notes += missing_note(folder / name, "frames", [images.image_file(*r) for r in own], count)

    places = (
        folder / "poses.txt",
        folder.resolve().parent.parent / "poses" / f"{folder.resolve().name}.txt",
    )
    poses = next((path for path in places if path.exists()), None)
    names, cameras, vehicle = [name for name in rows if name != LIDAR], {}, None
    if names or poses:
        calibration = rig.Calibration(folder / "calib.txt")
        vehicle_from_first = _first_camera(calibration, LIDAR in rows)
        vehicle = _read_poses(poses, times, vehicle_from_first) if poses else None
    # Grey and colour images of one scene would fight, so the grey ones are only on request.
    usual = [name for name in names if name in ("image_2", "image_3")] or names
    for name in (name for name in names if name in (*usual, *options.sensors)):
        captures = [images.image_file(*row) for row in rows[name]]
        size = images.usual_size(captures)
        cameras[name] = calibration.camera(f"P{name[-1]}", size, vehicle_from_first, captures)
    lidars = {}
    if LIDAR in rows:
        lidars[LIDAR] = rig.velodyne(Pose.identity(), rows[LIDAR], Points.UNKNOWN, None)
    return Recording(folder, vehicle, cameras, lidars, poses_are_rough=True, notes=notes)


def _first_camera(calibration: rig.Calibration, has_lidar: bool) -> Pose:
    if "Tr" in calibration:
        with reading(calibration.path):
            return Pose.from_matrix(calibration.matrix("Tr", 3, 4)).inverse()
    if has_lidar:
        raise SimuliError(
            f"{calibration.path}: has no line `Tr`, which places the LiDAR. The calib.txt that "
            "comes with the images lacks it; take the one from data_odometry_calib.zip"
        )
    return FACING_FROM_CAMERA


def _read_poses(path: Path, times: np.ndarray, vehicle_from_first: Pose) -> Trajectory:
    """Each line is the first camera's 3×4 pose, in its own axes as it starts."""
    table = read_table(path)
    if table.width != 12:
        raise SimuliError(f"{path}: has {table.width} numbers in a line, and not 12")
    with reading(path):
        poses = Pose.from_matrix(table.numbers(*range(12)).reshape(-1, 3, 4)[: len(times)])
    poses = vehicle_from_first @ poses @ vehicle_from_first.inverse()
    return checked_path(path, times[: len(poses.position)], poses)
