"""What the viewer shows and edits, apart from any browser."""

import contextlib
import copy
import dataclasses
import functools
from collections.abc import Iterator

import jax
import numpy as np
from jaxtyping import Int

from simuli_jax.driving.replaying import replayed
from simuli_jax.driving.verdicts import Report
from simuli_jax.errors import SimuliError
from simuli_jax.evaluation import comparison
from simuli_jax.geometry.boxes import yaw_of
from simuli_jax.geometry.poses import Motion, Pose
from simuli_jax.logs.log import Log
from simuli_jax.outputs import pictures
from simuli_jax.outputs.overlays import Outline, with_dots, with_outlines
from simuli_jax.runs.run import Run
from simuli_jax.sensors import lenses
from simuli_jax.sensors.cameras import Camera
from simuli_jax.simulation import doubts
from simuli_jax.simulation.chassis import Chassis, course_of
from simuli_jax.simulation.labels import outline
from simuli_jax.simulation.scenarios import Scenario, apply_scenario
from simuli_jax.simulation.schedule import end_of
from simuli_jax.simulation.simulator import Simulator, reduced, simulator_of
from simuli_jax.viewer.draft import Draft

LENSES = ("pinhole", "fisheye 190°", "panorama")
LIDAR_COLOURS = ("off", "range", "intensity")
_COMPARED_PIXELS = 1600 * 900
_RAY_METRES = np.linspace(0, 150, 301)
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
    def __init__(
        self,
        run: Run,
        log: Log | None,
        scenario: Scenario | None = None,
        report: Report | None = None,
    ) -> None:
        """With a `report`, it shows that drive."""
        self.run, self.log, self.step, self.report = run, log, run.step(), report
        self.recorded = reduced(simulator_of(run), _COMPARED_PIXELS)
        self.draft = Draft(scenario, run.folder)
        self._with_camera = functools.lru_cache(maxsize=8)(self.recorded.with_camera)
        self._cloud = functools.lru_cache(maxsize=1)(_cloud)
        self.apply_edits()

    @property
    def span(self) -> tuple[float, float]:
        if self.report:
            return self.report["steps"][0]["time"], self.report["steps"][-1]["time"]
        first, seconds = self.edited.span[0], self.edited.staging.seconds
        return first, first + seconds if seconds else end_of(self.edited)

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
        with doubts.silenced():  # a drag would warn at every pixel
            staged = apply_scenario(self.recorded, self.draft.scenario())
        self._route = course_of(staged).route
        self.edited: Simulator = replayed(staged, self.report) if self.report else staged
        self.chassis = Chassis.of(self.edited)

    @contextlib.contextmanager
    def _editing(self) -> Iterator[None]:
        """An edit that the scenario refuses is taken back."""
        before = copy.deepcopy(self.draft.document)
        try:
            yield
            self.apply_edits()
        except Exception:
            self.draft.document = before
            raise

    def is_hidden(self, actor: str) -> bool:
        removal = self.draft.entry(self.edited.actors, actor).get("remove")
        return str(removal).strip().lower() in ("true", "yes")

    def hide(self, actor: str, is_hidden: bool) -> None:
        with self._editing():
            self.draft.change(self.edited.actors, actor, remove=is_hidden)

    def drag(self, actor: str, at: np.ndarray, step: np.ndarray) -> None:
        heading = yaw_of(self._route.beside(self._route.locate(at)[0], 0.0))
        with self._editing():
            self.draft.drag(self.edited.actors, actor, step, float(heading))

    def place(self, asset: str, eye: np.ndarray, direction: np.ndarray) -> str | None:
        """A stock actor where this ray meets the ground, if it does. Gives its name."""
        points = eye + _RAY_METRES[:, None] * direction
        over = points[:, 2] - self.recorded.road.height_at(points)
        if not (index := int((over < 0).argmax())):
            return None
        share = over[index - 1] / (over[index - 1] - over[index])
        spot = points[index - 1] + share * (points[index] - points[index - 1])
        along = self._route.locate(spot)[0]
        ahead, left, _ = self._route.beside(along, 0.0).inverse().apply(spot).tolist()
        with self._editing():
            return self.draft.place(self.edited.actors, asset, along + ahead, left)

    def sensors(self) -> list[str]:
        return [*self.recorded.rig.cameras_from_ahead(), *self.run.drive.lidars]

    def picture(
        self,
        camera: Camera,
        world_from_camera: Pose,
        time: float,
        lidar: str,
        chosen: int,
        with_boxes: bool = False,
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
        boxes, eye = jax.device_get(self.edited.boxes(time)), Motion.at_rest(world_from_camera)
        drawn = [
            (boxes.world_from_box[i], boxes.sizes[i], "yellow" if i + 1 == chosen else "magenta")
            for i in np.flatnonzero(boxes.present)
            if i + 1 == chosen or with_boxes
        ]
        own = self.edited.path.at(np.float64(time)) @ self.chassis.vehicle_from_box
        is_aboard = (
            np.linalg.norm(own.position - world_from_camera.position) < self.chassis.size[0] / 2
        )
        drawn += [(own, self.chassis.size, "white")] * (with_boxes and not is_aboard)
        if chosen:
            pixels = np.where((ids == chosen)[..., None], pixels // 3 * 2 + _HIGHLIGHT // 3, pixels)
        outlines = [
            Outline(outline(camera, eye, Motion.at_rest(pose), size), colour=colour)
            for pose, size, colour in drawn
        ]
        return with_outlines(pixels, outlines), ids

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
    """World points and their colours, from the recorded LiDARs on the vehicle's path."""
    frames = simulator.render(simulator.path.motion(time), time, simulator.drive.lidars).lidars
    points, colours = [np.zeros((0, 3))], [np.zeros((0, 3), np.uint8)]
    for frame in jax.device_get(frames).values():
        by_intensity = pictures.ramp(np.sqrt(frame.intensities))
        shades = pictures.range_colours(frame.ranges) if colour == "range" else by_intensity
        points.append(frame.world_points[frame.returned])
        colours.append(shades[frame.returned])
    return np.concatenate(points), np.concatenate(colours)
