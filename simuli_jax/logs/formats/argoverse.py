"""Reads a log of the Argoverse 2 sensor dataset."""

import functools
from pathlib import Path

import numpy as np
from pyarrow import feather

from simuli_jax.geometry.poses import Pose
from simuli_jax.geometry.trajectories import Trajectory
from simuli_jax.io.arrow_limits import require_small_feather
from simuli_jax.io.files import listed, numbered, reading
from simuli_jax.logs import images
from simuli_jax.logs.log import ReadOptions
from simuli_jax.logs.recording import (
    Box,
    CameraStream,
    Capture,
    Cloud,
    LidarStream,
    Points,
    Recording,
    above_rows,
    checked_path,
)
from simuli_jax.sensors.cameras import Camera
from simuli_jax.sensors.lenses import Pinhole

_LIDARS, _BEAMS = ("up_lidar", "down_lidar"), 32
_PERIOD = 0.1
# So many of these cameras' lowest rows show the car, as neurad-studio takes it.
_ON_THE_CAR, _CAR_ROWS = ("ring_front_center", "ring_rear_left", "ring_rear_right"), 250


def _read(path: Path) -> dict[str, np.ndarray]:
    with reading(path):
        require_small_feather(path)
        table = feather.read_table(path)
        table.validate(full=True)
        return {name: table[name].to_numpy() for name in table.column_names}


def _stacked(table: dict[str, np.ndarray], *names: str) -> np.ndarray:
    return np.stack([table[name] for name in names], axis=-1).astype(float)


def _poses(table: dict[str, np.ndarray]) -> Pose:
    rows = np.asarray_chkfinite(_stacked(table, "qw", "qx", "qy", "qz", "tx_m", "ty_m", "tz_m"))
    return Pose(rows[:, :4], rows[:, 4:])


def _timed(folder: Path, endings: tuple[str, ...]) -> list[tuple[int, str, float, Path]]:
    files = numbered(folder, endings).items()
    return [(i, file.stem, nanoseconds / 1e9, file) for i, (nanoseconds, file) in enumerate(files)]


def read(folder: Path, options: ReadOptions) -> Recording:
    with reading(path := folder / "city_SE3_egovehicle.feather"):
        table = _read(path)
        vehicle = checked_path(path, table["timestamp_ns"] / 1e9, _poses(table))
    with reading(path := folder / "calibration" / "egovehicle_SE3_sensor.feather"):
        table = _read(path)
        mounts = {name: _poses(table)[i] for i, name in enumerate(table["sensor_name"])}
        lidar_mounts = [mounts[name] for name in _LIDARS]

    cameras = {}
    for part in listed(folder / "sensors" / "cameras"):
        if captures := [images.image_file(*row) for row in _timed(part, images.ENDINGS)]:
            with reading(path := folder / "calibration" / "intrinsics.feather"):
                table = _read(path)
                row = list(table["sensor_name"]).index(part.name)
                # The released images are undistorted, so k1 to k3 do not apply, as in the devkit.
                lens = Pinhole(*_stacked(table, "fx_px", "fy_px", "cx_px", "cy_px")[row])
                camera = Camera(lens, int(table["width_px"][row]), int(table["height_px"][row]))
                shown = above_rows(camera, _CAR_ROWS * (part.name in _ON_THE_CAR))
                # The stereo pair is grey, and would fight the ring's colours.
                is_usual = part.name.startswith("ring_")
                cameras[part.name] = CameraStream(
                    camera, mounts[part.name], captures, shown, by_default=is_usual
                )
    lidars = {}
    for unit, (name, mount) in enumerate(zip(_LIDARS, lidar_mounts, strict=True)):
        sweeps = [
            Capture(i, stem, time, str(file), functools.partial(_read_cloud, file, unit, mount))
            for i, stem, time, file in _timed(folder / "sensors" / "lidar", (".feather",))
        ]
        if sweeps:
            lidars[name] = LidarStream(mount, sweeps, Points.COMPENSATED, None, 255, period=_PERIOD)
    return Recording(folder, vehicle, cameras, lidars, _read_boxes(folder, vehicle))


def _read_cloud(path: Path, unit: int, mount: Pose) -> Cloud:
    table = _read(path)
    own = table["laser_number"] // _BEAMS == unit
    points = mount.inverse().apply(_stacked(table, "x", "y", "z")[own])
    rings = table["laser_number"][own].astype(int)
    return Cloud(points, table["intensity"][own], table["offset_ns"][own] / 1e9, rings)


def _read_boxes(folder: Path, vehicle: Trajectory) -> list[Box]:
    if not (path := folder / "annotations.feather").exists():
        return []
    with reading(path):
        table = _read(path)
        times, sizes = (
            table["timestamp_ns"] / 1e9,
            _stacked(table, "length_m", "width_m", "height_m"),
        )
        poses = vehicle.at(times) @ _poses(table)
        rows = enumerate(zip(table["track_uuid"], table["category"], strict=True))
        return [
            Box(name, label, times[i] + _PERIOD / 2, poses[i], sizes[i])
            for i, (name, label) in rows
        ]
