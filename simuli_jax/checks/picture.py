"""A picture of a log, with LiDAR returns and boxes over its images."""

from pathlib import Path

import numpy as np

from simuli_jax.geometry.poses import Motion
from simuli_jax.logs.log import Drive, Frame, Log
from simuli_jax.outputs import pictures
from simuli_jax.outputs.images import write_png
from simuli_jax.outputs.overlays import Outline, with_dots, with_outlines
from simuli_jax.runs.actors import short_names
from simuli_jax.simulation.labels import outline

_WIDTH = 800


def _middle(drive: Drive, sensor: str, time: float | None = None) -> Frame:
    frames = drive.select([sensor])
    times = np.array([frame.time for frame in frames])
    return frames[len(frames) // 2 if time is None else np.abs(times - time).argmin()]


def overlay(log: Log, frame: Frame, points: np.ndarray) -> pictures.Picture:
    """World points, coloured by range, and the actors' boxes over an image."""
    camera, picture = log.drive.cameras[frame.sensor], log.read_image(frame)
    colours = np.where(picture.valid[..., None], picture.colours, picture.colours // 3)
    ranges = np.linalg.norm(points - frame.motion.world_from_local.position, axis=-1)
    pixels, outlines = camera.project_moving(frame.motion, points), []
    tracks = (*log.tracks, *log.parked)
    for track, name in zip(tracks, short_names(tracks), strict=True):
        first, last = track.path.times[[0, -1]]
        if first == last or first - 0.1 <= frame.time <= last + 0.1:
            body = Motion.at_rest(track.path.at(np.float64(frame.time)))
            outlines.append(Outline(outline(camera, frame.motion, body, track.size), name))
    return with_outlines(with_dots(colours, pixels, pictures.range_colours(ranges)), outlines)


def write_picture(path: Path, log: Log) -> None:
    drive, tiles = log.drive, []
    time = _middle(drive, next(iter(drive.mounts))).time
    clouds = [np.zeros((0, 3))]
    for name in drive.lidars:
        sweep = log.read_sweep(frame := _middle(drive, name, time))
        clouds.append(sweep.points(frame.motion))
        tiles.append((f"{name}/{frame.name} from above", pictures.from_above(sweep)))
    for name in drive.cameras:
        frame = _middle(drive, name, time)
        tiles.append((f"{name}/{frame.name}", overlay(log, frame, np.concatenate(clouds))))
    write_png(path, pictures.sheet([tiles[i : i + 2] for i in range(0, len(tiles), 2)], _WIDTH))


def is_a_picture(path: Path) -> bool:
    """Whether `write_picture` wrote it, in this release or an earlier one."""
    return pictures.is_a_sheet(path, _WIDTH)
