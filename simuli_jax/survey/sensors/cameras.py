"""Turns a camera's captures into images, with the own vehicle and the user's masks left out."""

from collections.abc import Iterator, Sequence

import numpy as np
from jaxtyping import Bool

from simuli_jax.geometry.arrays import normalised
from simuli_jax.geometry.clouds import at_most
from simuli_jax.geometry.trajectories import Trajectory
from simuli_jax.logs import images
from simuli_jax.logs.log import Image
from simuli_jax.logs.recording import CameraStream, Capture
from simuli_jax.logs.skipping import readable
from simuli_jax.sensors.cameras import Camera
from simuli_jax.survey.agreement import log_grey
from simuli_jax.survey.sensors import own_vehicle

_SEARCH_PIXELS, _SEARCH_IMAGES, _SEARCH_SPACING = 40_000, 16, 0.4


class ImageReader:
    """Learns from training captures alone. `camera` is the stream's, at the size wanted."""

    def __init__(
        self,
        name: str,
        stream: CameraStream,
        training: Sequence[Capture],
        camera: Camera,
        masks: Sequence[images.Masks],
    ) -> None:
        self.name, self.stream, self.training, self.camera = name, stream, training, camera
        self._masks, self._shown = masks, stream.shown
        self.bits = stream.bits or images.used_bits(training or stream.captures)

    def read(self, capture: Capture) -> Image:
        image = images.read_image(capture, self.camera, self.bits)
        valid = image.valid
        if self._shown is not None:
            valid = valid & images.shrunk(self._shown, self.camera)
        for folder in self._masks:
            valid = valid & folder.of(self.name, capture.name, self.camera)
        return Image(image.colours, valid)

    def find_own_vehicle(self, path: Trajectory) -> None:
        """Unless the log or a mask says where that is. `path` is the vehicle's."""
        if self._shown is not None or any(m.has_one_for(self.name) for m in self._masks):
            return
        times = np.array([capture.time for capture in self.training])
        motions = path.motion(times).carrying(self.stream.mount)
        steps = np.linalg.norm(np.diff(motions.world_from_local.position, axis=0), axis=-1)
        apart = np.unique(np.cumsum(np.r_[0, steps]) // _SEARCH_SPACING, return_index=True)[1]
        if len(apart) < own_vehicle.MIN_FRAMES or steps.sum() < own_vehicle.MIN_TRAVEL:
            return
        small, chosen = self.stream.camera.within(_SEARCH_PIXELS), at_most(_SEARCH_IMAGES, apart)
        found = readable(lambda i: images.read_image(self.training[i], small, self.bits), chosen)
        greys = np.array([log_grey(image.colours, image.valid) for _, image in found])
        heading = normalised(motions.world_from_local.inverse().rotate(motions.velocity).sum(0))
        shown = own_vehicle.above_the_bonnet(small, greys, self.stream.mount, heading)
        if not shown.all():
            self._shown = _enlarged(shown, small)

    def notes(self) -> Iterator[str]:
        """Each guess, with the key of a corrections file that overrules it."""
        if self.bits and not self.stream.bits:
            yield f"its 16-bit images are taken to use {self.bits} bits (`bits`)"
        if self._shown is not None and self.stream.shown is None:
            yield (
                f"the lowest {1 - self._shown.mean():.0%} of its image is taken as the own "
                "vehicle, and left out (`own_vehicle_rows`)"
            )


def _enlarged(mask: Bool[np.ndarray, "_ _"], camera: Camera) -> Bool[np.ndarray, "height width"]:
    rows, columns = (
        np.minimum(np.arange(full) // camera.downscale, small - 1)
        for full, small in zip((camera.height, camera.width), mask.shape, strict=True)
    )
    return mask[np.ix_(rows, columns)]
