"""What each camera sees of the own vehicle, as a run keeps it."""

import dataclasses
from pathlib import Path

import numpy as np

from simuli_jax.geometry.clouds import at_most
from simuli_jax.io.files import reading, writing
from simuli_jax.io.prefetch import ahead
from simuli_jax.logs.images import shrunk
from simuli_jax.logs.log import Drive, Log
from simuli_jax.sensors.bonnet import Bonnet
from simuli_jax.survey.survey import Survey

_IMAGES = 48


def _path(folder: Path, camera: int) -> Path:
    return folder / "own_vehicle" / f"camera{camera}.npz"


def write_bonnets(folder: Path, log: Log) -> None:
    """From training images alone."""
    fits = log.estimates.cameras if isinstance(log, Survey) and log.estimates else {}
    for number, (name, camera) in enumerate(log.drive.cameras.items()):
        shown = fits[name].shown if name in fits else None
        if shown is None or not (covered := ~shrunk(shown, camera) & camera.lit).any():
            _path(folder, number).unlink(missing_ok=True)
            continue
        frames = log.drive.select([name], "train")
        frames = [frames[i] for i in at_most(_IMAGES, np.arange(len(frames)))]
        images = ahead(lambda frame: (frame.time, log.read_image(frame).colours), frames)
        arrays = dataclasses.asdict(Bonnet.of(covered, images))
        with writing(_path(folder, number)) as file:
            np.savez_compressed(file, downscale=camera.downscale, **arrays)


def read_bonnets(folder: Path, drive: Drive) -> dict[str, Bonnet]:
    """At the size of the drive's cameras, which grow when a run is trained further."""
    bonnets = {}
    for number, (name, camera) in enumerate(drive.cameras.items()):
        if (path := _path(folder, number)).exists():
            with reading(path), np.load(path) as file:
                arrays = dict(file)
                then = dataclasses.replace(camera, downscale=int(arrays.pop("downscale")))
                bonnets[name] = Bonnet(**arrays).through(then, camera)
    return {name: bonnet for name, bonnet in bonnets.items() if bonnet}
