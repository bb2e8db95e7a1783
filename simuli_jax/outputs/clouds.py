"""Point clouds on disk."""

from pathlib import Path

import numpy as np
from jaxtyping import Float
from plyfile import PlyData, PlyElement
from pypcd4 import Encoding, PointCloud

from simuli_jax.geometry.poses import Pose
from simuli_jax.io.files import writing
from simuli_jax.simulation.readings import LidarFrame
from simuli_jax.simulation.truth import Truth

_SQUARE = np.cos(np.radians(5))
_SEMANTIC_KITTI = {"air": 1, "road": 40, "other_ground": 49, "structure": 52}
_SINGLE_STRONGEST = 1
_FIELDS = ("x", "y", "z", "intensity", "time", "ring", "actor")


def _rows(frame: LidarFrame, points: np.ndarray, times: np.ndarray, precision: str) -> np.ndarray:
    hit = frame.returned
    x, y, z = points[hit].T.astype(precision)
    rest = frame.intensities[hit].astype("f4"), times[hit].astype(precision)
    numbers = frame.rings[hit].astype("u2"), frame.actor_ids[hit].astype("u2")
    return _table(dict(zip(_FIELDS, (x, y, z, *rest, *numbers), strict=True)))


def _table(columns: dict[str, np.ndarray]) -> np.ndarray:
    return np.rec.fromarrays(
        [*columns.values()], np.dtype([(n, c.dtype) for n, c in columns.items()])
    )


def driver_rows(frame: LidarFrame) -> np.ndarray:
    """In the sensor's frame, with times from the frame's own, as Velodyne's driver has them."""
    return _rows(frame, frame.points, frame.times, "f4")


def autoware_rows(frame: LidarFrame) -> np.ndarray:
    """Autoware's PointXYZIRCAEDT. Its times have no sign, so they count from the sweep's start."""
    own = driver_rows(frame)
    x, y, z = own["x"], own["y"], own["z"]
    columns = {
        "x": x,
        "y": y,
        "z": z,
        "intensity": np.round(255 * own["intensity"]).astype("u1"),
        "return_type": np.full(len(own), _SINGLE_STRONGEST, "u1"),
        "channel": own["ring"],
        "azimuth": np.arctan2(y, x) % np.float32(2 * np.pi),
        "elevation": np.arctan2(z, np.hypot(x, y)),
        "distance": np.hypot(z, np.hypot(x, y)),
        "time_stamp": np.round(1e9 * (own["time"] - frame.times.min()).clip(0)).astype("u4"),
    }
    return _table(columns)


def write_ply(path: Path, frame: LidarFrame, origin: Float[np.ndarray, "3"], time: float) -> None:
    """In the log's own world frame and clock, which need float64."""
    rows = _rows(frame, frame.world_points + origin, time + frame.times.astype(float), "f8")
    with writing(path) as file:
        PlyData([PlyElement.describe(rows, "vertex")]).write(file)


def write_pcd(path: Path, frame: LidarFrame) -> None:
    rows = driver_rows(frame)
    names = rows.dtype.names or ()
    cloud = PointCloud.from_points(
        [rows[n] for n in names], names, [rows.dtype[n].type for n in names]
    )
    with writing(path) as file:
        cloud.save(file, Encoding.BINARY)


def bin_from_lidar(mount: Pose) -> Pose:
    """The turn to KITTI's axes: x ahead, y left, z up. A tilt of a few degrees is left in."""
    turn = mount.rotate(np.eye(3)).T
    is_square = np.abs(turn).max(0).min() > _SQUARE
    return Pose.from_matrix(np.c_[turn.round() if is_square else turn, np.zeros(3)])


def write_bin(path: Path, frame: LidarFrame, mount: Pose) -> None:
    write_turned(path, frame, bin_from_lidar(mount))


def write_turned(path: Path, frame: LidarFrame, bin_from_sensor: Pose) -> None:
    points = bin_from_sensor.rotate(np.asarray(frame.points[frame.returned]))
    with writing(path) as file:
        file.write(np.c_[points, frame.intensities[frame.returned]].astype("<f4").tobytes())


def write_labels(path: Path, frame: LidarFrame, truth: Truth) -> None:
    """SemanticKITTI's: the class in the low 16 bits, and the object's id in the high 16."""
    ids = truth.labelling.ids[frame.returned].astype("<u4")
    surfaces = np.array([_SEMANTIC_KITTI.get(name, 0) for name in truth.CLASSES], "<u4")
    classes = np.zeros(1 + max((label.id for label in truth.labels), default=0), "<u4")
    for label in truth.labels:
        classes[label.id] = label.kind.semantic_kitti[label.is_moving]
    with writing(path) as file:
        file.write((surfaces[truth.classes[frame.returned]] | classes[ids] | ids << 16).tobytes())
