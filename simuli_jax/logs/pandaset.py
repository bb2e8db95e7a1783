"""Reads a PandaSet sequence folder."""

import collections
import dataclasses
import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from jaxtyping import Float

from simuli_jax.errors import SimuliError
from simuli_jax.files import read_json, reading
from simuli_jax.geometry.arrays import normalised
from simuli_jax.geometry.poses import Motion, Pose
from simuli_jax.geometry.trajectories import Trajectory
from simuli_jax.logs import pandaset_rig as rig
from simuli_jax.logs.beams import Returns, fit_mount, recover_sweep
from simuli_jax.logs.images import image_size, read_colours
from simuli_jax.logs.log import Drive, Frame, Image, Log, ReadOptions, Sweep, Track
from simuli_jax.logs.pickles import read_data_frame
from simuli_jax.sensors.cameras import Camera
from simuli_jax.sensors.lenses import Pinhole

LIDAR = "pandar64"
_PICKLES, _IMAGES = r"pkl(\.gz)?", r"jpe?g|png"
_MOUNT_SWEEPS = 6
# Random directions miss the nearest beam by 0.05°; a right mount by 0.02° or less.
_MAX_BEAM_MISS = np.radians(0.04)


def recognises(folder: Path) -> bool:
    return (folder / "lidar").is_dir() and (folder / "camera").is_dir()


@dataclasses.dataclass(frozen=True)
class _Stream:
    """A sensor's folder."""

    folder: Path
    path: Trajectory
    files: dict[int, Path]

    def frames(self, name: str, delay: float, mount: Pose, options: ReadOptions) -> list[Frame]:
        return [
            Frame(
                name,
                file.name.split(".")[0],
                time := float(self.path.times[index] + delay),
                self.path.motion(time).carrying(mount),
                options.holds_out(index),
            )
            for index, file in self.files.items()
        ]

    def gaps(self, kind: str) -> list[str]:
        missing = [str(i) for i in range(len(self.path.times)) if i not in self.files]
        return [f"{self.folder}: going on without {kind} {', '.join(missing)}"] if missing else []


def read(folder: Path, options: ReadOptions) -> Log:
    first = _read_path(folder / "lidar", np.zeros(3), 0.0)
    origin, epoch = first.world_from_local.position[0], float(first.times[0])
    vehicle = _read_stream(folder / "lidar", _PICKLES, origin, epoch)
    streams = {
        path.name: _read_stream(path, _IMAGES, origin, epoch)
        for path in sorted((folder / "camera").iterdir())
        if path.is_dir() and not path.name.startswith(".")
    }
    cameras = {name: options.fit(_read_camera(stream)) for name, stream in streams.items()}

    def read_points(path: Path, time: float) -> Returns:
        points, times, intensities = _read_returns(path)
        if np.abs(times - epoch - time).max() > 0.1:
            raise SimuliError(f"{path}: its times are not those of its entry in timestamps.json")
        return Returns(points - origin, times - epoch - time, intensities)

    clouds = []
    training = [i for i in vehicle.files if not options.holds_out(i)]
    if not training:
        raise SimuliError(f"{vehicle.folder}: has only held-out sweeps")
    for index in training[:: -(-len(training) // _MOUNT_SWEEPS)]:
        time = vehicle.path.times[index] + rig.SWEEP_DELAY
        points, delays, _ = read_points(vehicle.files[index], time)
        thinned = slice(None, None, 1 + len(points) // 4000)
        clouds.append(vehicle.path.motion(time).to_local(points[thinned], delays[thinned]))
    mount, miss = fit_mount(rig.PANDAR64, _guess_mount(vehicle, streams), np.concatenate(clouds))
    if miss > _MAX_BEAM_MISS:
        raise SimuliError(
            f"{vehicle.folder / 'poses.json'}: does not match the sweeps, whose points miss the "
            f"Pandar64's beams by {np.degrees(miss):.2f}°"
        )

    frames = vehicle.frames(LIDAR, rig.SWEEP_DELAY, mount, options)
    notes = vehicle.gaps("sweeps")
    for name, stream in streams.items():
        frames += stream.frames(name, rig.MIDDLE_ROW_DELAY, Pose.identity(), options)
        notes += stream.gaps("images")
    boxes = _numbered_files(folder / "annotations" / "cuboids", _PICKLES)
    if not boxes:
        notes.append(f"{folder}: has no annotations/cuboids, so the scene is taken as static")

    def read_image(frame: Frame) -> Image:
        camera = cameras[frame.sensor]
        valid = np.ones(camera.shape, bool)
        roof = round(camera.height * rig.ROOF.get(frame.sensor, 0))
        valid[(camera.height - roof) // camera.downscale :] = False
        return Image(read_colours(streams[frame.sensor].files[int(frame.name)], camera), valid)

    def read_sweep(frame: Frame) -> Sweep:
        world = read_points(vehicle.files[int(frame.name)], frame.time)
        returns = world._replace(points=frame.motion.to_local(world.points, world.times))
        return recover_sweep(rig.PANDAR64, returns)

    drive = Drive(origin, epoch, cameras, {LIDAR: rig.PANDAR64.lidar()}, tuple(frames))
    tracks = _read_tracks(boxes, vehicle.path, mount, origin)
    return Log(drive, tracks, read_image, read_sweep, tuple(notes))


def _numbered_files(folder: Path, endings: str) -> dict[int, Path]:
    names = sorted(folder.iterdir()) if folder.is_dir() else []
    matches = ((re.fullmatch(rf"([0-9]+)\.({endings})", p.name, re.IGNORECASE), p) for p in names)
    return dict(sorted({int(match[1]): path for match, path in matches if match}.items()))


def _read_path(folder: Path, origin: Float[np.ndarray, "3"], epoch: float) -> Trajectory:
    with reading(path := folder / "timestamps.json"):
        times = np.array(read_json(path), float)
        if times.ndim != 1 or not times.size or not np.isfinite(times).all():
            raise SimuliError(f"{path}: must be a list of times")
        if (np.diff(times) <= 0).any():
            raise SimuliError(f"{path}: its times must rise")
    with reading(path := folder / "poses.json"):
        poses = read_json(path)
        if len(poses) != len(times):
            raise SimuliError(f"{path}: has {len(poses)} poses for {len(times)} timestamps")
        wxyz = np.array([[pose["heading"][k] for k in "wxyz"] for pose in poses], float)
        position = np.array([[pose["position"][k] for k in "xyz"] for pose in poses], float)
    if not (
        np.isfinite(position).all() and np.allclose(np.linalg.norm(wxyz, axis=1), 1, atol=1e-2)
    ):
        raise SimuliError(f"{path}: a position is not finite or a heading is no unit quaternion")
    return Trajectory(times - epoch, Pose(normalised(wxyz), position - origin))


def _read_stream(
    folder: Path, endings: str, origin: Float[np.ndarray, "3"], epoch: float
) -> _Stream:
    path, files = _read_path(folder, origin, epoch), _numbered_files(folder, endings)
    if not files:
        raise SimuliError(f"{folder}: holds no frames")
    if max(files) >= len(path.times):
        raise SimuliError(f"{files[max(files)]}: has no entry in timestamps.json or poses.json")
    return _Stream(folder, path, files)


def _read_camera(stream: _Stream) -> Camera:
    with reading(path := stream.folder / "intrinsics.json"):
        values = read_json(path)
        lens = Pinhole(*(float(values[key]) for key in ("fx", "fy", "cx", "cy")))
    # The commonest size, so that the odd one out is the file that gets named.
    sizes = collections.Counter(map(image_size, stream.files.values()))
    width, height = sizes.most_common(1)[0][0]
    focused = all(width / 20 < focal < np.inf for focal in (lens.fx, lens.fy))
    if not (focused and 0 < lens.cx < width and 0 < lens.cy < height):
        raise SimuliError(f"{path}: does not describe images of {width}×{height}")
    return Camera(lens, width, height, rig.READOUT)


def _read_returns(path: Path) -> Returns:
    """The Pandar64's, in the log's own frame and clock."""
    table = read_data_frame(path)
    with reading(path):
        rows = np.stack([table[key].to_numpy(float) for key in "xyztid"])
    rows = rows[:, (rows[5] == 0) & np.isfinite(rows).all(0)]
    if not rows.size:
        raise SimuliError(f"{path}: holds no Pandar64 points")
    return Returns(rows[:3].T, rows[3], rows[4] / 255)


def _guess_mount(vehicle: _Stream, cameras: dict[str, _Stream]) -> Pose:
    """lidar/poses.json is not the sensor's own pose, so go by way of a camera."""
    known = [name for name in rig.CAMERA_FROM_LIDAR if name in cameras]
    if not known:
        raise SimuliError(
            f"{vehicle.folder.with_name('camera')}: has none of PandaSet's cameras, whose poses "
            "locate the LiDAR"
        )
    name = "front_camera" if "front_camera" in known else known[0]
    path = cameras[name].path
    mounts = vehicle.path.at(path.times).inverse() @ path.world_from_local
    wxyz = mounts.wxyz * np.sign(mounts.wxyz @ mounts.wxyz[0])[:, None]
    typical = Pose(normalised(np.median(wxyz, axis=0)), np.median(mounts.position, axis=0))
    return typical @ rig.CAMERA_FROM_LIDAR[name]


def _read_tracks(
    files: dict[int, Path], vehicle: Trajectory, mount: Pose, origin: Float[np.ndarray, "3"]
) -> tuple[Track, ...]:
    boxes, labels = collections.defaultdict(list), {}
    numbers = ["yaw", *(f"position.{k}" for k in "xyz"), *(f"dimensions.{k}" for k in "yxz")]
    for index, path in files.items():
        if index >= len(vehicle.times):
            raise SimuliError(f"{path}: has no entry in lidar/timestamps.json")
        table = read_data_frame(path)
        if table.empty:
            continue
        with reading(path):
            table = table[table["cuboids.sensor_id"] != 1]  # the PandarGT's copy of a box
            rows = np.stack([table[key].to_numpy(float) for key in numbers], axis=-1)
            names, moving = table["uuid"].astype(str), ~table["stationary"].to_numpy(bool)
            labels |= dict(zip(names[moving], table["label"].astype(str)[moving], strict=True))
        if not np.isfinite(rows).all():
            raise SimuliError(f"{path}: a box is not finite")
        rows[:, 0] += np.pi / 2  # PandaSet's boxes point along y
        rows[:, 1:4] -= origin
        time = vehicle.times[index] + rig.SWEEP_DELAY
        times = time + _swept_after(vehicle.motion(time).carrying(mount), rows)
        for name, row in zip(names, np.c_[times, rows], strict=True):
            boxes[name].append(row)
    return tuple(_track(name, label, boxes[name]) for name, label in labels.items())


def _box_poses(rows: Float[np.ndarray, "boxes 7"]) -> Pose:
    return Pose.from_offset(np.c_[np.zeros((len(rows), 2)), rows[:, :4]])


def _swept_after(lidar: Motion, rows: Float[np.ndarray, "boxes 7"]) -> Float[np.ndarray, " boxes"]:
    """A box is true when the sweep passes it. That needs no returns, so held-out frames may tell."""
    corners = np.array([[[x, y, 0]] for x in (-0.5, 0, 0.5) for y in (-0.4, -0.15, 0.15, 0.4)])
    seen = lidar.world_from_local.inverse().apply(_box_poses(rows).apply(corners * rows[:, 4:]))
    return np.mean(np.arctan2(seen[..., 1], seen[..., 0]), axis=0) / rig.PANDAR64.spin


def _track(name: str, label: str, boxes: Sequence[Float[np.ndarray, "8"]]) -> Track:
    rows = np.array(boxes)
    rows = rows[np.unique(rows[:, 0], return_index=True)[1]]
    return Track(name, label, rows[:, 5:].max(0), Trajectory(rows[:, 0], _box_poses(rows[:, 1:])))
