"""KITTI's sensors, and the files that calibrate them."""

import functools
from collections.abc import Iterable, Sequence
from pathlib import Path

import numpy as np

from simuli_jax.geometry.poses import Pose
from simuli_jax.io.files import read_text, reading
from simuli_jax.logs import cloud_files
from simuli_jax.logs.recording import CameraStream, Capture, LidarStream, Points, above_rows
from simuli_jax.sensors.cameras import Camera
from simuli_jax.sensors.lenses import Pinhole

_OWN_VEHICLE_RANGE = 2.5


class Calibration:
    """Lines of `key: numbers`."""

    def __init__(self, path: Path) -> None:
        pairs = (line.partition(":") for line in read_text(path).splitlines())
        self.path, self._lines = path, {key.strip(): values for key, _, values in pairs}

    def __contains__(self, key: str) -> bool:
        return key in self._lines

    def matrix(self, key: str, *shape: int) -> np.ndarray:
        with reading(self.path):
            return np.asarray_chkfinite(self._lines[key].split(), float).reshape(shape)

    def pose(self, rotation: str = "R", translation: str | None = "T") -> Pose:
        shift = self.matrix(translation, 3) if translation else np.zeros(3)
        with reading(self.path):
            return Pose.from_matrix(np.c_[self.matrix(rotation, 3, 3), shift])

    def camera(
        self, key: str, size: Sequence[int], vehicle_from_first: Pose, captures: list[Capture]
    ) -> CameraStream:
        """Its projection holds its offset from the first rectified camera."""
        projection = self.matrix(key, 3, 4)
        with reading(self.path):
            offset = -np.linalg.solve(projection[:, :3], projection[:, 3])
            camera = Camera(Pinhole(*projection[[0, 1, 0, 1], [0, 1, 2, 2]]), size[0], size[1])
        mount = vehicle_from_first @ Pose.upright(offset)
        return CameraStream(camera, mount, captures, above_rows(camera, 0))


def velodyne(
    mount: Pose, files: Iterable[tuple[int, str, float, Path]], points: Points, period: float | None
) -> LidarStream:
    """It turns clockwise from behind, and is stamped as it faces ahead."""
    sweeps = [
        Capture(i, name, time, str(file), functools.partial(cloud_files.read_kitti_cloud, file))
        for i, name, time, file in files
    ]
    return LidarStream(
        mount,
        sweeps,
        points,
        own_vehicle_range=_OWN_VEHICLE_RANGE,
        period=period,
        clockwise=True,
        start_azimuth=np.pi,
    )
