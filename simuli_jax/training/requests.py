"""The requests to the renderer that repeat a drive's recorded frames."""

import dataclasses
from collections.abc import Mapping

import jax
import numpy as np

from simuli_jax.geometry.arrays import single_precision
from simuli_jax.logs.log import Drive, Frame
from simuli_jax.rendering.frames import FrameRequest
from simuli_jax.sensors.rays import Rays, Scan
from simuli_jax.training.strides import Shift


class Requests:
    """`drive` has the coarse cameras. Their rays get the blur of a pixel at full size."""

    def __init__(self, drive: Drive, strides: Mapping[str, int]) -> None:
        self._drive = drive
        self._sensors = [*drive.cameras, *drive.lidars]
        self.camera_scans: dict[str, Scan] = {}
        self.shifts: dict[str, Shift] = {}
        self._kinds: dict[str, str] = {}
        for name, camera in drive.cameras.items():
            scan = camera.scan()
            self.camera_scans[name] = scan.replace(blur=scan.blur / np.float32(strides[name]))
            if strides[name] > 1:
                self.shifts[name] = Shift.none(camera, scan)
            leaves = jax.tree.leaves((scan, self.shifts.get(name)))
            self._kinds[name] = str((scan.shape, [*map(np.shape, leaves)]))

    def kind(self, frame: Frame) -> str:
        """Frames of one kind share a compiled program."""
        return self._kinds.get(frame.sensor, frame.sensor)

    def of_image(self, frame: Frame) -> FrameRequest:
        return self._request(frame, self.camera_scans[frame.sensor])

    def of_sweep(self, frame: Frame, rays: Rays) -> FrameRequest:
        """A recorded sweep's rays differ a little from the nominal pattern, so it is tiled anew."""
        lidar = dataclasses.replace(self._drive.lidars[frame.sensor], rays=rays)
        return self._request(frame, lidar.scan())

    def _request(self, frame: Frame, scan: Scan) -> FrameRequest:
        sensor = np.int32(self._sensors.index(frame.sensor))
        return FrameRequest(scan, single_precision(frame.motion), np.float32(frame.time), sensor)
