"""What the viewer shows and edits, apart from any browser."""

import dataclasses
import functools
import itertools
from pathlib import Path
from typing import Any

import jax
import numpy as np
import yaml
from jaxtyping import Int

from simuli_jax.errors import SimuliError
from simuli_jax.evaluation import comparison
from simuli_jax.geometry.poses import Motion, Pose
from simuli_jax.io.files import writing
from simuli_jax.logs.log import Log
from simuli_jax.outputs import pictures
from simuli_jax.outputs.overlays import Outline, with_dots, with_outlines
from simuli_jax.runs.run import Run
from simuli_jax.sensors import lenses
from simuli_jax.sensors.cameras import Camera
from simuli_jax.simulation import edits
from simuli_jax.simulation.labels import outline
from simuli_jax.simulation.simulator import Simulator, reduced, simulator_of

LENSES = ("pinhole", "fisheye 190°", "panorama")
LIDAR_COLOURS = ("off", "range", "intensity")
_COMPARED_PIXELS = 1600 * 900
_FARTHEST = 1e4  # metres
_HIGHLIGHT = np.array([255, 230, 0], np.uint8)


def window(side: int, aspect: float) -> tuple[int, int]:
    """Rows and columns, of which the larger is `side`."""
    return max(16, round(side / max(aspect, 1))), max(16, round(side * min(aspect, 1)))


@functools.lru_cache(maxsize=8)
def free_camera(lens: str, side: int, aspect: float, fov: float) -> Camera:
    """`fov` is vertical, and only the pinhole follows it.

    Each shape of image compiles a program that is kept for good. So there are only a few, with
    pixels that are square once the page has stretched the image over its window.
    """
    rows, width = window(side, 2 ** (np.clip(round(2 * np.log2(aspect)), -3, 4) / 2))
    height = width / aspect
    cx, cy = (width - 1) / 2, (height - 1) / 2
    flat, round_ = height / 2 / np.tan(fov / 2), width / np.radians(190)
    models = (
        lenses.Pinhole(flat, flat, cx, cy),
        lenses.FTheta(cx, cy, (0, round_), max_angle=np.radians(95)),
        lenses.Equirectangular(width / 2 / np.pi, width / 2 / np.pi, cx, cy),
    )
    return Camera(models[LENSES.index(lens)].scaled(1, rows / height), width, rows)


class Session:
    def __init__(self, run: Run, log: Log | None) -> None:
        self.run, self.log, self.step = run, log, run.step()
        self.recorded = self.edited = reduced(simulator_of(run), _COMPARED_PIXELS)
        self.hidden: set[str] = set()
        self.offsets: dict[str, np.ndarray] = {}
        self._with_camera = functools.lru_cache(maxsize=8)(self.recorded.with_camera)
        self._cloud = functools.lru_cache(maxsize=1)(_cloud)

    def follow_training(self) -> bool:
        """Takes up a newer checkpoint, if there is one."""
        try:
            if (step := self.run.step()) == self.step:
                return False
            scene = reduced(simulator_of(self.run), _COMPARED_PIXELS)
        except SimuliError:  # training has just replaced it
            return False
        self.step, self.recorded = step, scene
        self.apply_edits()
        return True

    def apply_edits(self) -> None:
        simulator = self.recorded
        for name, offset in list(self.offsets.items()):
            simulator = edits.move(simulator, name, offset.tolist())
        self.edited = functools.reduce(edits.remove, list(self.hidden), simulator)

    def drag(self, actor: str, step: np.ndarray) -> None:
        if not np.abs(offset := self.offsets.get(actor, 0) + step).max() < _FARTHEST:
            raise SimuliError(f"{actor} cannot be dragged by {step}")
        self.offsets[actor] = offset

    def save_scenario(self) -> Path:
        """Under a new name each time."""
        actors: dict[str, dict[str, Any]] = {
            n: {"move": o.round(3).tolist()} for n, o in self.offsets.items()
        }
        for name in self.hidden:
            actors.setdefault(name, {})["remove"] = True
        paths = (self.run.folder / f"scenario{n}.yaml" for n in itertools.count(1))
        with writing(path := next(path for path in paths if not path.exists())) as file:
            file.write(yaml.safe_dump({"version": 1, "actors": actors}).encode())
        return path

    def sensors(self) -> list[str]:
        """The camera that looks most nearly ahead comes first."""
        drive, axis = self.run.drive, np.array([0, 0, 1.0])
        return [
            *sorted(drive.cameras, key=lambda n: -drive.mounts[n].rotate(axis)[0]),
            *drive.lidars,
        ]

    def picture(
        self, camera: Camera, world_from_camera: Pose, time: float, lidar: str, chosen: int
    ) -> tuple[pictures.Picture, Int[np.ndarray, "height width"]]:
        """With the returns in one of `LIDAR_COLOURS`, and the `chosen` id marked. And its ids."""
        pixels, ids = np.zeros((*camera.shape, 3), np.uint8), np.zeros(camera.shape, np.int32)
        if self.run.drive.cameras:
            simulator = dataclasses.replace(
                self._with_camera("", camera, False),
                scene=self.edited.scene,
                additions=self.edited.additions,
            )
            image = simulator.render(world_from_camera, time).cameras[""]
            pixels, ids = image.pixels, np.array(image.actor_ids)
        if lidar != "off":
            points, colours = self._cloud(self.edited, time, lidar)
            points = world_from_camera.inverse().apply(points)
            far_first = np.argsort(-np.linalg.norm(points, axis=-1))
            pixels = with_dots(pixels, camera.project(points[far_first]), colours[far_first])
        if chosen and (boxes := jax.device_get(self.edited.boxes(time))).present[chosen - 1]:
            pixels = np.where((ids == chosen)[..., None], pixels // 3 * 2 + _HIGHLIGHT // 3, pixels)
            eye, body = map(Motion.at_rest, (world_from_camera, boxes.world_from_box[chosen - 1]))
            edges = outline(camera, eye, body, boxes.sizes[chosen - 1])
            pixels = with_outlines(pixels, [Outline(edges, colour="yellow")])
        return pixels, ids

    def comparison(self, sensor: str, time: float, side: int, aspect: float) -> pictures.Picture:
        """The nearest recorded frame above its simulation, as large as fits such a window."""
        assert self.log is not None
        frame = min(self.log.drive.select([sensor]), key=lambda frame: abs(frame.time - time))
        pair = comparison.drawn(*comparison.compare(self.edited, self.log, frame)[:2])[-1][:2]
        (height, width), (rows, columns) = window(side, aspect), pair[0][1].shape[:2]
        fitting = min(width, max(16, (height // 2 - pictures.CAPTION) * columns // rows))
        sheet = pictures.sheet([[item] for item in pair], fitting)[:height, :width]
        return np.pad(sheet, [(0, height - len(sheet)), (0, width - sheet.shape[1]), (0, 0)])


def _cloud(simulator: Simulator, time: float, colour: str) -> tuple[np.ndarray, np.ndarray]:
    """World points and their colours, from the recorded LiDARs on the recorded path."""
    frames = simulator.render(simulator.path.motion(time), time, simulator.drive.lidars).lidars
    points, colours = [np.zeros((0, 3))], [np.zeros((0, 3), np.uint8)]
    for frame in jax.device_get(frames).values():
        by_intensity = pictures.ramp(np.sqrt(frame.intensities))
        shades = pictures.range_colours(frame.ranges) if colour == "range" else by_intensity
        points.append(frame.world_points[frame.returned])
        colours.append(shades[frame.returned])
    return np.concatenate(points), np.concatenate(colours)
