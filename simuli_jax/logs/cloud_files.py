"""Point clouds from files, and from the fields that LiDAR drivers give them."""

from pathlib import Path

import numpy as np
from plyfile import PlyData
from pypcd4 import PointCloud
from scipy import stats

from simuli_jax.logs.recording import Cloud
from simuli_jax.sensors.lidars import MAX_RAYS

ENDINGS = (".ply", ".pcd", ".bin", ".npz", ".npy")
MAX_BYTES = 1 << 30  # of one cloud, unpacked
_INTENSITIES = ("intensity", "reflectivity", "reflectance", "signal", "i", "scalar_intensity")
_RINGS = ("ring", "channel", "laser_number", "laser_id")
_TIMES = ("time", "t", "timestamp", "time_stamp", "offset_time", "timestamps")
_LONGEST_SWEEP = 0.6


def cloud_of(fields: dict[str, np.ndarray], time: float) -> Cloud:
    """`time` is the cloud's own stamp."""
    fields = {name.lower(): np.asarray(values) for name, values in fields.items()}
    joined = next((fields[name] for name in ("xyz", "points") if name in fields), None)
    if joined is None and len(fields) == 1:
        (joined,) = fields.values()
    points = np.stack([fields[k] for k in "xyz"], axis=-1) if joined is None else joined
    if points.ndim < 2 or not 3 <= points.shape[-1] <= 16:
        raise ValueError(f"its points are an array of {points.shape}, and not rows of x, y and z")
    rows = points.reshape(-1, points.shape[-1])
    named, points = _further_columns(rows), rows[:, :3]
    guess = f"its rows are taken as x, y, z, {', '.join(named)}" * (rows.shape[1] > 4)
    fields = named | fields

    def first(names: tuple[str, ...]) -> np.ndarray | None:
        return next((fields[n].reshape(len(points)) for n in names if n in fields), None)

    intensities, rings, times = first(_INTENSITIES), first(_RINGS), first(_TIMES)
    real = np.isfinite(points).all(-1) & points.any(-1)
    times, own_clock = (None, False) if times is None else _seconds_after(times, real, time)
    if own_clock:
        guess = "its points' times are on another clock than its stamps"
    if rings is not None:
        rings = np.nan_to_num(rings, posinf=0, neginf=0).astype(int)
    return Cloud(
        points,
        np.zeros(len(points)) if intensities is None else intensities,
        times,
        rings if rings is not None and rings.size and np.ptp(rings) else None,
        own_clock,
        guess,
    )


def _further_columns(rows: np.ndarray) -> dict[str, np.ndarray]:
    """Names for the columns after x, y and z, from what they hold."""
    named = {"intensity": rows[:, 3]} if rows.shape[1] > 3 else {}
    for number, column in enumerate(rows.T[4:] if len(rows) else (), 5):
        is_ring = (column == column.round()).all() and 0 <= column.min() < 3 < column.max() < 512
        name = "ring" if is_ring else "time" if 0.01 < np.ptp(column) < 0.25 else ""
        named[name if name and name not in named else f"(column {number} unused)"] = column
    return named


def _seconds_after(
    values: np.ndarray, real: np.ndarray, time: float
) -> tuple[np.ndarray | None, bool]:
    """Velodyne counts seconds from the stamp, Ouster nanoseconds; Hesai seconds from the epoch.

    Also says whether they count from something else.
    """
    values = values.astype(float)
    known = values[real & np.isfinite(values)]
    if not known.size or np.ptp(known) == 0:
        return None, False
    unit = next((u for u in (1, 1e-3, 1e-6, 1e-9) if u * np.ptp(known) < _LONGEST_SWEEP), None)
    if unit is None:
        raise ValueError("its points' times span more than a sweep in any unit")
    middle = unit * (known.min() + known.max()) / 2
    for start in sorted((0.0, time), key=lambda start: abs(middle - start)):
        if abs(middle - start) < _LONGEST_SWEEP:
            return unit * values - start, False
    return unit * values - middle, True


def read_floats(path: Path, width: int) -> np.ndarray:
    size = path.stat().st_size
    if size % (4 * width) or size > MAX_BYTES:
        raise ValueError(f"its {size} bytes are not up to {MAX_BYTES} in rows of {width} floats")
    return np.fromfile(path, "<f4").reshape(-1, width)


def _rows_of(values: np.ndarray) -> np.ndarray:
    """A bare file does not say how long its rows are. Cut wrongly, its columns look all alike."""
    sample = np.nan_to_num(values[: min(len(values), 60_000) // 60 * 60])
    ranks = [stats.rankdata(v) / max(1, len(v)) for v in (sample, np.abs(sample))]

    def contrast(width: int) -> float:
        return sum(r.reshape(-1, width).mean(0).var() for r in ranks) if len(sample) else 0

    if not (widths := [width for width in (4, 5, 3, 6) if len(values) % width == 0]):
        raise ValueError(f"its {len(values)} floats are not rows of 3 to 6")
    best = max(map(contrast, widths))
    return values.reshape(-1, next(width for width in widths if contrast(width) >= 0.8 * best))


def _columns(arrays: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """With an array of records taken apart."""
    plain = {name: array for name, array in arrays.items() if not array.dtype.names}
    return plain | {
        name: array[name] for array in arrays.values() for name in array.dtype.names or ()
    }


def _require_header_count(path: Path, keyword: bytes) -> None:
    """Before a library sets aside memory for it."""
    with path.open("rb") as file:
        lines = file.read(1 << 16).split(b"end_header")[0].split(b"\nDATA")[0].splitlines()
    if any(int(line.split()[-1]) > MAX_RAYS for line in lines if line.startswith(keyword)):
        raise ValueError(f"it claims more than {MAX_RAYS} points")


def read_kitti_cloud(path: Path) -> Cloud:
    rows = read_floats(path, 4)
    return Cloud(rows[:, :3], rows[:, 3])


def read_cloud(path: Path, time: float) -> Cloud:
    ending = path.suffix.lower()
    if ending == ".bin":
        return cloud_of({"points": _rows_of(read_floats(path, 1)[:, 0])}, time)
    if ending == ".npy":
        if (array := np.load(path, mmap_mode="r")).nbytes > MAX_BYTES:
            raise ValueError(f"it is larger than {MAX_BYTES >> 20} MiB")
        return cloud_of(_columns({"points": np.array(array)}), time)
    if ending == ".npz":
        with np.load(path) as arrays:
            if sum(member.file_size for member in arrays.zip.infolist()) > MAX_BYTES:
                raise ValueError(f"it unpacks to more than {MAX_BYTES >> 20} MiB")
            return cloud_of(_columns(dict(arrays)), time)
    if ending == ".ply":
        _require_header_count(path, b"element")
        rows = PlyData.read(path)["vertex"].data
    else:
        _require_header_count(path, b"POINTS")
        cloud = PointCloud.from_path(path)
        if len(rows := np.atleast_1d(cloud.pc_data)) != cloud.metadata.points:
            raise ValueError(f"it ends after {len(rows)} of {cloud.metadata.points} points")
    return cloud_of(_columns({"points": rows}), time)
