"""Recognises a log's format from what is there."""

import importlib
from collections.abc import Callable
from pathlib import Path

from simuli_jax.errors import SimuliError, needing_extra
from simuli_jax.io.files import listed
from simuli_jax.logs import synthetic
from simuli_jax.logs.corrections import corrected
from simuli_jax.logs.log import ReadOptions
from simuli_jax.logs.recording import Recording

MANIFESTS = ("log.yaml", "log.yml", "log.json")
_HOW_TO_GET_ONE = (
    "Pass a log as --data, such as a PandaSet sequence from https://pandaset.org (the folder that "
    "holds lidar/ and camera/); or try --flagfile=demo.flags, which needs no data"
)


def _has(*patterns: str) -> Callable[[Path], bool]:
    return lambda path: path.is_dir() and any(next(path.glob(p), None) for p in patterns)


def _ends(*endings: str) -> Callable[[Path], bool]:
    return lambda path: path.is_file() and path.suffix.lower() in endings


def _is_nuscenes_scene(path: Path) -> bool:
    return not path.exists() and _has("v1.*/sample_data.json")(path.parent)


def _is_kitti_sequence(path: Path) -> bool:
    return _has("velodyne/000*.bin")(path) or (
        _has("calib.txt")(path) and _has("image_[0-3]")(path)
    )


# Each reader's module, the extra that it needs, and what marks its format.
_FORMATS = [
    ("folder", "", _has(*MANIFESTS)),
    ("folder", "", _ends(".yaml", ".yml", ".json")),
    ("pandaset.sequence", "", _has("lidar/*.pkl*", "lidar/poses.json", "camera/*/intrinsics.json")),
    ("kitti.raw", "", _has("velodyne_points", "oxts")),
    ("kitti.odometry", "", _is_kitti_sequence),
    ("waymo.v1", "waymo", _ends(".tfrecord")),
    ("waymo.v2", "waymo", _ends(".parquet")),
    ("waymo.v2", "waymo", _has("vehicle_pose/*.parquet")),
    ("argoverse", "argoverse", _has("city_SE3_egovehicle.feather", "sensors/lidar")),
    ("nuscenes", "", _has("v1.*/sample_data.json")),
    ("nuscenes", "", _is_nuscenes_scene),
    ("ros.bags", "ros", _ends(".bag", ".mcap", ".db3", ".zstd", ".active")),
    ("ros.bags", "ros", _has("metadata.yaml", "*.bag", "*.bag.active", "*.mcap", "*.db3")),
]


def full_name(data: str | Path) -> str:
    """Names the same log from any working folder."""
    return str(data) if synthetic.named_by(data) else str(Path(data).expanduser().resolve())


def read_recording(path: Path, options: ReadOptions) -> Recording:
    for module, extra, marks in _FORMATS:
        if marks(path):
            with needing_extra(extra, f"{path}: reading it"):
                reader = importlib.import_module(f"simuli_jax.logs.formats.{module}")
            recording = reader.read(path, options)
            file = Path(options.corrections).expanduser()
            return corrected(recording, file) if options.corrections else recording
    if not path.exists():
        raise SimuliError(f"{path}: there is no such file or folder. {_HOW_TO_GET_ONE}")
    near = listed(path)
    for level in (near, [below for folder in near for below in listed(folder)]):
        logs = [p for p in level if any(marks(p) for _, _, marks in [_FORMATS[0], *_FORMATS[2:]])]
        if logs:
            names = ", ".join(str(p.relative_to(path)) for p in logs[:20])
            raise SimuliError(f"{path}: is not a log, but holds these: {names}")
    raise SimuliError(f"{path}: is not a log in a known format. {_HOW_TO_GET_ONE}")
