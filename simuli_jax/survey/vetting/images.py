"""Images' EXIF tags, against their camera's lens and mount."""

import dataclasses
import functools
from collections.abc import Sequence

import numpy as np

from simuli_jax.logs import images
from simuli_jax.logs.findings import Finding
from simuli_jax.logs.recording import CameraStream, Capture

_UP = np.array([0, -1.0, 0])
_TURNS_ASIDE = (5, 6, 7, 8)  # the orientations that exchange width and height


def as_tagged(
    name: str, stream: CameraStream, chosen: Sequence[Capture]
) -> tuple[CameraStream, list[Finding]]:
    """A calibration may be of the pixels as stored, or as a viewer shows them. It is of the latter
    if the camera's size fits them, and its mount is upright. A bag's is always of the former."""
    if stream.exif is False or (chosen[0].logged is not None and not stream.exif):
        return stream, []
    size, is_upright = (
        (stream.camera.width, stream.camera.height),
        stream.mount.rotate(_UP)[2] > 0.5,
    )
    tagged, turned = 0, set()
    for capture in chosen:
        orientation, stored = images.orientation_of(capture)
        shown = stored[::-1] if orientation in _TURNS_ASIDE else stored
        tagged += orientation > 1
        if orientation > 1 and (stream.exif or (shown == size and (is_upright or stored != size))):
            turned.add(capture.name)
    if not tagged:
        return stream, []
    captures = [
        dataclasses.replace(c, load=functools.partial(images.as_shown, c))
        if c.name in turned
        else c
        for c in stream.captures
    ]
    text = (
        f"{len(turned)} of its images are turned as their EXIF tags say"
        if turned
        else "its images' EXIF turns are ignored, as its lens and mount fit the pixels as stored"
    )
    findings = [] if stream.exif else [Finding(text, name, ("exif",))]
    return dataclasses.replace(stream, captures=captures), findings
