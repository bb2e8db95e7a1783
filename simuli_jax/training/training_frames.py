"""The frames of a log that may be learned from. Held-out frames cannot be reached from here."""

import dataclasses

from simuli_jax.errors import SimuliError
from simuli_jax.logs.log import Frame, Image, Log, Sweep
from simuli_jax.scene.bodies import Bodies
from simuli_jax.training.strides import coarse_camera, coarse_image, stride_of


class TrainingFrames:
    """Its cameras and images are coarse, with `step_pixels` at most. Only steps need them finer."""

    def __init__(self, log: Log, step_pixels: int = 0) -> None:
        cameras = log.drive.cameras
        self.strides = {name: stride_of(camera, step_pixels) for name, camera in cameras.items()}
        coarse = {name: coarse_camera(cameras[name], s) for name, s in self.strides.items()}
        self.drive = dataclasses.replace(log.drive, cameras=coarse)
        self.tracks, self.parked, self._log = log.tracks, log.parked, log
        self.images = log.drive.select(log.drive.cameras, "train")
        self.sweeps = log.drive.select(log.drive.lidars, "train")
        for sensor in (*log.drive.cameras, *log.drive.lidars):
            if not log.drive.select([sensor], "train"):
                raise SimuliError(f"{sensor} has no frames to train on")

    def image(self, frame: Frame) -> Image:
        return self._coarse(frame, self._full_image(frame))

    def _full_image(self, frame: Frame) -> Image:
        return self._log.read_image(_for_training(frame))

    def _coarse(self, frame: Frame, image: Image) -> Image:
        return coarse_image(image, self.drive.cameras[frame.sensor], self.strides[frame.sensor])

    def sweep(self, frame: Frame) -> Sweep:
        return self._log.read_sweep(_for_training(frame))

    def bodies(self) -> Bodies:
        paths, sizes = ([getattr(track, n) for track in self.tracks] for n in ("path", "size"))
        return Bodies.following(paths, sizes, self.drive.span)

    def nearest_sweeps(self, time: float) -> tuple[Frame, ...]:
        """Of each LiDAR."""
        streams = ([f for f in self.sweeps if f.sensor == lidar] for lidar in self.drive.lidars)
        return tuple(min(stream, key=lambda f: abs(f.time - time)) for stream in streams)


def _for_training(frame: Frame) -> Frame:
    if frame.held_out:
        raise ValueError(f"{frame.sensor}/{frame.name} is held out")
    return frame
