"""The frames of a log that may be learned from. Held-out frames cannot be reached from here."""

from simuli_jax.errors import SimuliError
from simuli_jax.logs.log import Frame, Image, Log, Sweep


class TrainingFrames:
    def __init__(self, log: Log) -> None:
        self.drive, self.tracks, self._log = log.drive, log.tracks, log
        self.parked = log.parked
        self.images = log.drive.select(log.drive.cameras, "train")
        self.sweeps = log.drive.select(log.drive.lidars, "train")
        for sensor in (*log.drive.cameras, *log.drive.lidars):
            if not log.drive.select([sensor], "train"):
                raise SimuliError(f"{sensor} has no frames to train on")

    def image(self, frame: Frame) -> Image:
        """What is masked goes no further: it is black."""
        image = self._log.read_image(_for_training(frame))
        return Image(image.colours * image.valid[..., None], image.valid)

    def sweep(self, frame: Frame) -> Sweep:
        return self._log.read_sweep(_for_training(frame))

    def nearest_sweeps(self, time: float) -> tuple[Frame, ...]:
        """Of each LiDAR."""
        streams = ([f for f in self.sweeps if f.sensor == lidar] for lidar in self.drive.lidars)
        return tuple(min(stream, key=lambda f: abs(f.time - time)) for stream in streams)


def _for_training(frame: Frame) -> Frame:
    if frame.held_out:
        raise ValueError(f"{frame.sensor}/{frame.name} is held out")
    return frame
