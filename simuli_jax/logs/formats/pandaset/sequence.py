"""Reads a PandaSet sequence folder."""

import dataclasses
import functools
from pathlib import Path

import numpy as np

from simuli_jax.errors import SimuliError
from simuli_jax.geometry.poses import Pose
from simuli_jax.geometry.trajectories import Trajectory
from simuli_jax.io.files import listed, numbered, read_json, reading
from simuli_jax.logs import images
from simuli_jax.logs.formats.pandaset import rig
from simuli_jax.logs.formats.pandaset.pickles import read_data_frame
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
    missing_note,
)
from simuli_jax.sensors.beam_tables import fit_mount
from simuli_jax.sensors.cameras import Camera
from simuli_jax.sensors.lenses import Pinhole

_PICKLES = (".pkl", ".gz")
_MOUNT_SWEEPS = 4
# Random directions miss the nearest beam by 0.05°; a right mount by 0.02° or less.
_MAX_BEAM_MISS = np.radians(0.04)
# PandaSet's vehicle and boxes point along y.
_QUARTER_TURN = Pose.upright(np.zeros(3), np.pi / 2)


def read(folder: Path, options: ReadOptions) -> Recording:
    path, files = _read_stream(folder / "lidar", _PICKLES)
    vehicle = path.replace(world_from_local=path.world_from_local @ _QUARTER_TURN)
    cameras, notes = {}, []
    for part in filter(Path.is_dir, listed(folder / "camera")):
        cameras[part.name], count = _read_camera(part, vehicle)
        notes += missing_note(part, "images", cameras[part.name].captures, count)

    def sweeps(device: int) -> list[Capture[Cloud]]:
        times = vehicle.times + rig.SWEEP_DELAY
        return [
            Capture(
                i,
                file.name.split(".")[0],
                times[i],
                str(file),
                functools.partial(_read_cloud, file, device, times[i]),
            )
            for i, file in files.items()
        ]

    notes += missing_note(folder / "lidar", "sweeps", sweeps(0), len(vehicle.times))
    training = [c for c in sweeps(0) if options.keeps(c.index) and not options.holds_out(c.index)]
    mount = _locate_lidar(folder, vehicle, cameras, training)
    main = LidarStream(mount, sweeps(0), Points.WORLD, rig.PANDAR64, 255, rig.OWN_VEHICLE_RANGE)
    forward = dataclasses.replace(
        main,
        mount=mount @ rig.PANDAR64_FROM_GT,
        captures=sweeps(1),
        pattern=None,
        period=0.15,
        by_default=False,
    )
    boxes = _read_boxes(folder / "annotations" / "cuboids", vehicle)
    return Recording(
        folder, vehicle, cameras, {"pandar64": main, "pandar_gt": forward}, boxes, notes=notes
    )


def _read_stream(folder: Path, endings: tuple[str, ...]) -> tuple[Trajectory, dict[int, Path]]:
    with reading(path := folder / "timestamps.json"):
        times = np.array(read_json(path), float)
        if times.ndim != 1 or not times.size or not (np.diff(times) > 0).all():
            raise SimuliError(f"{path}: must be a list of rising times")
    with reading(path := folder / "poses.json"):
        poses = read_json(path)
        if len(poses) != len(times):
            raise SimuliError(f"{path}: has {len(poses)} poses for {len(times)} timestamps")
        wxyz = np.array([[pose["heading"][k] for k in "wxyz"] for pose in poses], float)
        position = np.array([[pose["position"][k] for k in "xyz"] for pose in poses], float)
    files = numbered(folder, endings)
    if not files:
        raise SimuliError(f"{folder}: holds no frames")
    if max(files) >= len(times):
        raise SimuliError(f"{files[max(files)]}: has no entry in timestamps.json or poses.json")
    return checked_path(path, times, Pose(wxyz, position)), files


def _read_camera(folder: Path, vehicle: Trajectory) -> tuple[CameraStream, int]:
    """Also gives the number of frames that there should be."""
    path, files = _read_stream(folder, images.ENDINGS)
    times = path.times + rig.MIDDLE_ROW_DELAY
    captures = [
        dataclasses.replace(
            images.image_file(i, file.stem, times[i], file), motion=path.motion(times[i])
        )
        for i, file in files.items()
    ]
    width, height = images.usual_size(captures)
    with reading(file := folder / "intrinsics.json"):
        values = read_json(file)
        fx, fy, cx, cy = (float(values[key]) for key in ("fx", "fy", "cx", "cy"))
    if not (width / 20 < min(fx, fy) <= fx + fy < np.inf and 0 < cx < width and 0 < cy < height):
        raise SimuliError(f"{file}: does not describe images of {width}×{height}")
    camera = Camera(Pinhole(fx, fy, cx, cy), width, height, rig.READOUT)
    shown = above_rows(camera, round(height * rig.ROOF.get(folder.name, 0)))
    mount = (vehicle.at(path.times).inverse() @ path.world_from_local).median()
    return CameraStream(camera, mount, captures, shown), len(times)


def _read_cloud(path: Path, device: int, time: float) -> Cloud:
    table = read_data_frame(path)
    with reading(path):
        rows = np.stack([table[key].to_numpy(float) for key in "xyztid"])
    rows = rows[:, rows[5] == device]
    return Cloud(rows[:3].T, rows[4], rows[3] - time)


def _locate_lidar(
    folder: Path,
    vehicle: Trajectory,
    cameras: dict[str, CameraStream],
    training: list[Capture[Cloud]],
) -> Pose:
    """lidar/poses.json is not the sensor's own pose, so start from a camera and fit the beams."""
    known = [name for name in rig.CAMERA_FROM_LIDAR if name in cameras]
    known.sort(key=lambda name: name != "front_camera")
    guess = cameras[known[0]].mount @ rig.CAMERA_FROM_LIDAR[known[0]] if known else rig.USUAL_MOUNT
    clouds = []
    for capture in training[:: -(-len(training) // _MOUNT_SWEEPS) or 1]:
        cloud = capture.load()
        assert cloud.times is not None
        rows = np.c_[cloud.points, cloud.times][:: 1 + len(cloud.points) // 4000]
        rows = rows[np.isfinite(rows).all(-1)]
        if not len(rows) or np.abs(rows[:, 3]).max() > 0.1:
            raise SimuliError(
                f"{capture.source}: has no Pandar64 points at its time in timestamps.json"
            )
        points = vehicle.motion(capture.time).to_local(rows[:, :3], rows[:, 3])
        clouds.append(
            points[np.linalg.norm(points - guess.position, axis=-1) > rig.OWN_VEHICLE_RANGE]
        )
    if not clouds:
        return guess
    mount, miss = fit_mount(rig.PANDAR64, guess, np.concatenate(clouds))
    if not miss <= _MAX_BEAM_MISS:
        raise SimuliError(
            f"{folder / 'lidar' / 'poses.json'}: does not match the sweeps, whose points miss the "
            f"Pandar64's beams by {np.degrees(miss):.2f}°"
        )
    return mount


def _read_boxes(folder: Path, vehicle: Trajectory) -> list[Box]:
    boxes = []
    numbers = ["yaw", *(f"position.{k}" for k in "xyz"), *(f"dimensions.{k}" for k in "yxz")]
    for index, path in numbered(folder, _PICKLES).items():
        if index >= len(vehicle.times):
            raise SimuliError(f"{path}: has no entry in lidar/timestamps.json")
        table = read_data_frame(path)
        if table.empty:
            continue
        with reading(path):
            table = table[table["cuboids.sensor_id"] != 1]  # the PandarGT's copy of a box
            rows = np.stack([table[key].to_numpy(float) for key in numbers], axis=-1)
            names, labels = table["uuid"].astype(str), table["label"].astype(str)
            moving = ~table["stationary"].to_numpy(bool)
        if not np.isfinite(rows).all():
            raise SimuliError(f"{path}: a box is not finite")
        poses, time = (
            Pose.upright(rows[:, 1:4], rows[:, 0] + np.pi / 2),
            vehicle.times[index] + rig.SWEEP_DELAY,
        )
        for i, (name, label) in enumerate(zip(names, labels, strict=True)):
            boxes.append(Box(name, label, time, poses[i], rows[i, 4:], bool(moving[i])))
    return boxes
