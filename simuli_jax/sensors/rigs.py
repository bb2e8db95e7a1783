"""Sensors on a vehicle, and the files that describe them. docs/sensors.md gives the format."""

import dataclasses
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from scipy.spatial.transform import Rotation

from simuli_jax.geometry.arrays import normalised
from simuli_jax.geometry.poses import Pose
from simuli_jax.io.files import reading
from simuli_jax.io.yaml_json import Fields, read_document
from simuli_jax.sensors import lenses
from simuli_jax.sensors.camera_files import load_camera
from simuli_jax.sensors.camera_flaws import CameraFlaws
from simuli_jax.sensors.cameras import SHUTTERS, Camera
from simuli_jax.sensors.lidar_files import load_lidar, rigid
from simuli_jax.sensors.lidar_noise import LidarNoise
from simuli_jax.sensors.lidars import Lidar

FORMAT_VERSION = 1
CAMERA_KEYS = ("mount", "calibration", "name", "lens", "width", "height", "readout", "shutter")
_LIDAR_KEYS = ("mount", "model", "calibration", "columns", "period", "divergence", "like")
_NOISE_KEYS = tuple(field.name for field in dataclasses.fields(LidarNoise))
_FLAW_KEYS = tuple(field.name for field in dataclasses.fields(CameraFlaws))
# Takes a camera's axes (x right, y down, z ahead) to a vehicle's (x ahead, y left, z up).
FACING_FROM_CAMERA = Pose(np.array([0.5, -0.5, 0.5, -0.5]), np.zeros(3))


@dataclasses.dataclass(frozen=True)
class Rig:
    sensors: Mapping[str, Camera | Lidar]
    mounts: Mapping[str, Pose]  # vehicle_from_sensor
    # The seconds between a camera's images. One that has none fires when the recording's did.
    periods: Mapping[str, float] = dataclasses.field(default_factory=dict)
    # The recorded sensor whose learned colours, corrections and habits each of these takes.
    likes: Mapping[str, str] = dataclasses.field(default_factory=dict)
    flaws: Mapping[str, CameraFlaws] = dataclasses.field(default_factory=dict)

    def cameras_from_ahead(self) -> list[str]:
        """The one that looks most nearly ahead comes first."""
        names = (name for name, sensor in self.sensors.items() if isinstance(sensor, Camera))
        return sorted(names, key=lambda name: -self.mounts[name].rotate(np.array([0, 0, 1.0]))[0])


def load_rig(path: str | Path) -> Rig:
    f = read_document(Path(path).expanduser())
    f.require_version(FORMAT_VERSION)
    f.allow("version", "cameras", "lidars")
    cameras, lidars = sensor_parts(f)
    sensors, flaws = dict[str, Camera | Lidar](), dict[str, CameraFlaws]()
    for name, part in cameras.items():
        part.allow(*CAMERA_KEYS, "downscale", "period", "like", *_FLAW_KEYS)
        if not part.number("period", 1) > 0:
            part.fail("is in seconds, and must be above zero", "period")
        with reading(part.path):
            sensors[name] = dataclasses.replace(
                camera_of(part), downscale=part.count("downscale", 1)
            )
            numbers: dict[str, Any] = {key: part.number(key) for key in _FLAW_KEYS if key in part}
            flaws |= {name: CameraFlaws(**numbers)} if numbers else {}
    for name, part in lidars.items():
        part.allow(*_LIDAR_KEYS, *_NOISE_KEYS)
        sensors[name] = _lidar_of(part)
    parts = cameras | lidars
    mounts = {name: pose_of(p.part("mount"), name in cameras) for name, p in parts.items()}
    periods = {name: part.number("period") for name, part in cameras.items() if "period" in part}
    likes = {name: part.text("like") for name, part in parts.items() if "like" in part}
    return Rig(sensors, mounts, periods, likes, flaws)


def sensor_parts(f: Fields) -> tuple[dict[str, Fields], dict[str, Fields]]:
    cameras, lidars = f.named_parts("cameras"), f.named_parts("lidars")
    if not cameras and not lidars:
        f.fail("names no cameras and no lidars")
    for name in cameras.keys() & lidars.keys():
        f.fail(f"calls both a camera and a LiDAR {name!r}")
    return cameras, lidars


def pose_of(f: Fields, is_camera: bool = False) -> Pose:
    """Angles turn a sensor from facing ahead; `wxyz` and `matrix` take the sensor's own axes."""
    angles = ("roll_degrees", "pitch_degrees", "yaw_degrees")
    if "matrix" in f:
        f.allow("matrix")
        return rigid(f, f.numbers("matrix", 16).reshape(4, 4), "matrix")
    position = f.numbers("position", 3)
    if "wxyz" in f:
        f.allow("position", "wxyz")
        if abs(np.linalg.norm(wxyz := f.numbers("wxyz", 4)) - 1) > 0.01:
            f.fail("must be a unit quaternion", "wxyz")
        return Pose(normalised(wxyz), position)
    f.allow("position", *angles, "wxyz", "matrix")
    turn = Rotation.from_euler("xyz", [f.number(key, 0) for key in angles], degrees=True)
    pose = Pose(np.roll(turn.as_quat(), 1), position)
    return pose @ FACING_FROM_CAMERA if is_camera else pose


def _lens_of(f: Fields) -> lenses.Lens:
    model = f.choice("model", lenses.MODELS)
    values: dict[str, Any] = {}
    fields = dataclasses.fields(model)
    f.allow("model", *(field.name for field in fields))
    for field in fields:
        if field.name in f or field.default is dataclasses.MISSING:
            if field.type is bool:
                values[field.name] = f.flag(field.name, False)
            else:
                values[field.name] = (f.number if field.type is float else f.numbers)(field.name)
    return model(**values)


def camera_of(f: Fields, known: Camera | None = None) -> Camera:
    """What the fields leave out is as in the `known` camera."""
    with reading(f.path):
        if "calibration" in f:
            for key in ("lens", "width", "height"):
                if key in f:
                    f.fail("comes from the calibration, and cannot be given too", key)
            camera = load_camera(f.file("calibration"), f.text("name", "") or None)
            if known and not camera.readout:
                camera = dataclasses.replace(camera, readout=known.readout, shutter=known.shutter)
        elif known:
            lens = _lens_of(f.part("lens")) if "lens" in f else known.lens
            width, height = f.count("width", known.width), f.count("height", known.height)
            camera = dataclasses.replace(known, lens=lens, width=width, height=height)
        else:
            camera = Camera(_lens_of(f.part("lens")), f.count("width"), f.count("height"))
        shutter = f.choice("shutter", {name: name for name in SHUTTERS}, camera.shutter)
        return dataclasses.replace(
            camera, readout=f.number("readout", camera.readout), shutter=shutter
        )


def _lidar_of(f: Fields) -> Lidar:
    with reading(f.path):
        lidar = load_lidar(
            f.file("calibration") if "calibration" in f else f.text("model"),
            f.count("columns") if "columns" in f else None,
            f.number("period") if "period" in f else None,
        )
        noise: dict[str, Any] = {key: f.number(key) for key in _NOISE_KEYS if key in f}
        return dataclasses.replace(
            lidar,
            divergence=f.number("divergence", lidar.divergence),
            noise=LidarNoise(**noise) if noise else None,
        )
