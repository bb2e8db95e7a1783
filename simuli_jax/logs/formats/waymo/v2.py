"""Reads a segment of the Waymo Open Dataset from its parquet files."""

import zlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
from pyarrow import parquet

from simuli_jax.errors import SimuliError
from simuli_jax.io.arrow_limits import require_small_parquet
from simuli_jax.io.files import listed, reading
from simuli_jax.io.spool import Spool
from simuli_jax.logs.formats.waymo import segment as waymo
from simuli_jax.logs.log import ReadOptions
from simuli_jax.logs.recording import Recording

_STAMP, _CAMERA, _LASER = "frame_timestamp_micros", "camera_name", "laser_name"
_VALUES, _SHAPE = "range_image_return1.values", "range_image_return1.shape"


def _kept_matrix(spool: Spool[bytes], row: dict[str, Any]) -> Callable[[], np.ndarray]:
    shape = row[_SHAPE].as_py()
    packed = spool.keep(zlib.compress(row[_VALUES].values.to_numpy().astype("f4").tobytes(), 1))
    return lambda: np.frombuffer(zlib.decompress(packed()), "f4").reshape(shape)


def _rows(path: Path, large: bool = False) -> Iterator[dict[str, Any]]:
    """By column names without their first part. Large tables give Arrow's own scalars."""
    with parquet.ParquetFile(path, buffer_size=1 << 20, pre_buffer=False) as file:
        require_small_parquet(file)
        names = [n for n in file.schema_arrow.names if "." in n and "return2" not in n]
        for batch in file.iter_batches(1 if large else 1024, columns=names):
            for row in [{n: batch[n][0] for n in names}] if large else batch.to_pylist():
                yield {name.split(".", 1)[1]: value for name, value in row.items()}


def _locate(path: Path) -> tuple[Path, str]:
    """The split's folder and the segment's file name."""
    if path.is_file():
        return path.resolve().parents[1], path.name
    files = listed(path / "vehicle_pose", (".parquet",))
    if len(files) != 1:
        names = ", ".join(f"vehicle_pose/{file.name}" for file in files[:10])
        raise SimuliError(f"{path}: is not one log, but holds {len(files)}: {names}")
    return path, files[0].name


def read(path: Path, options: ReadOptions) -> Recording:
    # Parquet cannot seek to a row, so large values wait in a temporary file and not in memory.
    (split, name), segment, spool = _locate(path), waymo.Segment(), Spool[bytes](kept=0)

    def each(component: str, add: Callable[[dict[str, Any]], None], large: bool = False) -> None:
        if (file := split / component / name).exists() or component == "vehicle_pose":
            with reading(file):
                for row in _rows(file, large):
                    add(row)

    def add_pose(row: dict[str, Any]) -> None:
        segment.poses[row[_STAMP]] = row["world_from_vehicle.transform"]

    def add_camera(row: dict[str, Any]) -> None:
        terms = ("f_u", "f_v", "c_u", "c_v", "k1", "k2", "p1", "p2", "k3")
        rest = ("extrinsic.transform", "width", "height", "rolling_shutter_direction")
        intrinsic = [row[f"intrinsic.{term}"] for term in terms]
        segment.cameras[row[_CAMERA]] = waymo.CameraCalibration(intrinsic, *(row[k] for k in rest))

    def add_laser(row: dict[str, Any]) -> None:
        values, low, high = (row[f"beam_inclination.{key}"] for key in ("values", "min", "max"))
        segment.lasers[row[_LASER]] = waymo.LaserCalibration(
            values or [], low, high, row["extrinsic.transform"]
        )

    def add_image(scalars: dict[str, Any]) -> None:
        row = {key: value.as_py() for key, value in scalars.items()}
        rates = [
            row[f"velocity.{kind}_velocity.{k}"] for kind in ("linear", "angular") for k in "xyz"
        ]
        timing = ("shutter", "camera_trigger_time", "camera_readout_done_time")
        segment.images[row[_CAMERA], row[_STAMP]] = waymo.Exposure(
            spool.keep(row["image"]),
            row["pose.transform"],
            rates,
            row["pose_timestamp"],
            *(row[f"rolling_shutter_params.{key}"] for key in timing),
        )

    pixel_poses = {}

    def add_pixel_poses(row: dict[str, Any]) -> None:
        pixel_poses[row[_LASER].as_py(), row[_STAMP].as_py()] = _kept_matrix(spool, row)

    def add_sweep(row: dict[str, Any]) -> None:
        key = row[_LASER].as_py(), row[_STAMP].as_py()
        ranges, poses = _kept_matrix(spool, row), pixel_poses.get(key, lambda: None)
        segment.sweeps[key] = lambda: (ranges(), poses())

    def add_box(row: dict[str, Any]) -> None:
        box = [row[f"box.{part}.{k}"] for part in ("center", "size") for k in "xyz"]
        label = waymo.Label(row["laser_object_id"], row["type"], [*box, row["box.heading"]])
        segment.labels.append((row[_STAMP], label))

    each("vehicle_pose", add_pose)
    each("camera_calibration", add_camera)
    each("lidar_calibration", add_laser)
    each("camera_image", add_image, large=True)
    each("lidar_pose", add_pixel_poses, large=True)
    each("lidar", add_sweep, large=True)
    each("lidar_box", add_box)
    return waymo.recording(path, segment)
