"""Turns a camera's captures into images, with the own vehicle and the user's masks left out."""

import dataclasses
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from simuli_jax.geometry.clouds import at_most
from simuli_jax.geometry.trajectories import Trajectory
from simuli_jax.logs import images
from simuli_jax.logs.findings import Finding
from simuli_jax.logs.log import Image
from simuli_jax.logs.recording import CameraStream, Capture
from simuli_jax.logs.skipping import readable
from simuli_jax.sensors.cameras import Camera
from simuli_jax.survey.selection import Selection
from simuli_jax.survey.sensors import bonnets, own_vehicle

_SEARCH_PIXELS, _SEARCH_IMAGES, _SEARCH_SPACING = 90_000, 16, 0.4
_SURVEY_PIXELS = 500_000  # so that no estimate depends on the size that is trained


class CameraFit(NamedTuple):
    """How a camera's images are read, at any size."""

    bits: int  # that are used of a 16-bit image's
    shown: Bool[np.ndarray, "height width"] | None  # false on the own vehicle


@dataclasses.dataclass(frozen=True)
class ImageReader:
    """Learns from training captures alone."""

    name: str
    stream: CameraStream
    training: Sequence[Capture]
    camera: Camera  # the stream's, at the size wanted
    masks: Sequence[images.Masks]
    fit: CameraFit

    @classmethod
    def of(
        cls,
        chosen: Selection,
        name: str,
        sized: Callable[[Camera], Camera] = lambda camera: camera.within(_SURVEY_PIXELS),
        fit: CameraFit | None = None,
    ) -> ImageReader:
        stream, training = chosen.recording.cameras[name], chosen.training(name)
        if not fit:
            bits = stream.bits or images.used_bits(training or stream.captures)
            fit = CameraFit(bits, stream.shown)
        return cls(name, stream, training, sized(stream.camera), chosen.masks, fit)

    def read(self, capture: Capture) -> Image:
        image = images.read_image(capture, self.camera, self.fit.bits)
        valid = image.valid
        if self.fit.shown is not None:
            valid = valid & images.shrunk(self.fit.shown, self.camera)
        for folder in self.masks:
            valid = valid & folder.of(self.name, capture.name, self.camera)
        return Image(image.colours, valid)

    def with_own_vehicle(self, path: Trajectory) -> ImageReader:
        """Unless the log or a mask says where that is. `path` is the vehicle's."""
        if self.fit.shown is not None or any(m.has_one_for(self.name) for m in self.masks):
            return self
        times = np.array([capture.time for capture in self.training])
        motions = path.motion(times).carrying(self.stream.mount)
        steps = np.linalg.norm(np.diff(motions.world_from_local.position, axis=0), axis=-1)
        apart = np.unique(np.cumsum(np.r_[0, steps]) // _SEARCH_SPACING, return_index=True)[1]
        if len(apart) < own_vehicle.MIN_FRAMES or steps.sum() < own_vehicle.MIN_TRAVEL:
            return self
        small, chosen = self.stream.camera.within(_SEARCH_PIXELS), at_most(_SEARCH_IMAGES, apart)
        found = [
            *readable(lambda i: images.read_image(self.training[i], small, self.fit.bits), chosen)
        ]
        poses = motions.world_from_local[np.array([i for i, _ in found])]
        colours = np.array([image.colours for _, image in found])
        tops = bonnets.outline(small, colours, poses, self.stream.mount)
        fit = self.fit._replace(shown=_above(tops, small) if np.isfinite(tops).any() else None)
        return dataclasses.replace(self, fit=fit)

    def findings(self) -> Iterator[Finding]:
        bits, shown = self.fit.bits, self.fit.shown
        if bits and not self.stream.bits:
            yield Finding(f"its 16-bit images are taken to use {bits} bits", self.name, ("bits",))
        if shown is not None and self.stream.shown is None:
            share = max(1 - shown.mean(), 0.01)
            text = f"the lowest {share:.0%} of its image is taken as the own vehicle"
            yield Finding(f"{text}, and kept out of the scene", self.name, ("own_vehicle_rows",))


def _above(tops: Float[np.ndarray, " _"], small: Camera) -> Bool[np.ndarray, "height width"]:
    """At the recorded size. `tops` are rows of the `small` camera's, one for each column."""
    x, y = ((np.arange(n) + 0.5) / small.downscale - 0.5 for n in (small.width, small.height))
    return y[:, None] < np.interp(x, np.arange(len(tops)), np.minimum(tops, y[-1] + 1))
