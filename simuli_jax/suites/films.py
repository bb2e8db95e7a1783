"""A short video of a drive: the camera that looks ahead, and a view from above."""

import tempfile
import warnings
from pathlib import Path

import numpy as np
from jaxtyping import Float

from simuli_jax.driving.replaying import replayed
from simuli_jax.driving.solids import Solids
from simuli_jax.driving.verdicts import Report
from simuli_jax.geometry.boxes import edge_points, yaw_of
from simuli_jax.geometry.poses import Pose
from simuli_jax.geometry.routes import Route
from simuli_jax.io.prefetch import serial_blas
from simuli_jax.outputs import pictures
from simuli_jax.outputs.overlays import Outline, with_dots, with_outlines
from simuli_jax.outputs.video import video
from simuli_jax.sensors.cameras import Camera
from simuli_jax.simulation.chassis import Chassis, course_of
from simuli_jax.simulation.objects import objects_at
from simuli_jax.simulation.simulator import FarFromRecordingWarning, Simulator
from simuli_jax.suites.cases import Case

_WIDTH, _HEIGHT, _RATE, _MOST_FRAMES = 400, 224, 5, 60
_LENGTHS_SHOWN = 10  # of the vehicle, across the view from above


def film(job: tuple[Case, Report]) -> bytes:
    """MP4. A long drive is sped up."""
    case, report = job
    staged = case.simulator()
    simulator, steps = replayed(staged, report), report["steps"]
    chassis, route = Chassis.of(simulator), course_of(staged).route
    stride = max(1, round(1 / _RATE / case.setup.step), -(-len(steps) // _MOST_FRAMES))
    for name in (ahead := simulator.rig.cameras_from_ahead()[:1]):
        camera = simulator.rig.sensors[name]
        assert isinstance(camera, Camera)
        simulator = simulator.with_camera(name, camera.within(2 * _WIDTH * _HEIGHT), False)

    def sheet(step: Report) -> pictures.Picture:
        motion = simulator.path.motion(np.float64(step["time"]))
        images = simulator.render(motion, step["time"], ahead).cameras if ahead else {}
        caption = f"{step['time'] - steps[0]['time']:.1f} s, {step['speed']:.1f} m/s"
        above = caption, _from_above(simulator, chassis, route, step)
        return pictures.sheet([[*((n, i.pixels) for n, i in images.items()), above]], _WIDTH)

    quiet = warnings.catch_warnings(action="ignore", category=FarFromRecordingWarning)
    with quiet, serial_blas(), tempfile.TemporaryDirectory() as folder:
        sheets = [sheet(step) for step in steps[::-stride][::-1]]
        with video(path := Path(folder, "film.mp4"), sheets[0].shape[:2], _RATE) as add:
            for picture in (*sheets, *[sheets[-1]] * _RATE):
                add(picture)
        return path.read_bytes()


def _from_above(
    simulator: Simulator, chassis: Chassis, route: Route, step: Report
) -> pictures.Picture:
    """The vehicle is white and faces right, actors are magenta, and the route is green."""
    box = simulator.path.at(np.float64(step["time"])) @ chassis.vehicle_from_box
    view_from_world = Pose.upright(box.position, yaw_of(box)).inverse()
    metres, height = _LENGTHS_SHOWN * chassis.vehicle.length, chassis.vehicle.height

    def pixels(points: Float[np.ndarray, "*n 3"]) -> Float[np.ndarray, "*n 2"]:
        local = view_from_world.apply(points)[..., :2]
        return [_WIDTH / 4, _HEIGHT / 2] + local * [1, -1] * _WIDTH / metres

    def floor(pose: Pose, size: Float[np.ndarray, "3"], colour: str) -> Outline:
        edges = edge_points(size, 2)
        return Outline(pixels(pose.apply(edges[(edges[..., 2] < 0).all(1)])), "", colour)

    points = Solids.of(simulator).around(box.position, 0.8 * metres)
    levels = box.inverse().apply(points)[:, 2] / height + 0.5
    order = np.argsort(levels)[: (levels < 1.5).sum()]
    greys = np.interp(levels[order], [0.05, 0.4], [45, 170]).astype(np.uint8)[:, None].repeat(3, 1)
    picture = with_dots(np.zeros((_HEIGHT, _WIDTH, 3), np.uint8), pixels(points[order]), greys)
    objects = objects_at(simulator, step["time"])
    line = route.at(step["metres"] + np.linspace(-metres / 4, metres, 50)).position
    others = zip(range(len(objects.ids)), objects.sizes, strict=True)
    return with_outlines(
        picture,
        [
            Outline(pixels(line)[None], "", "green"),
            *(floor(objects.motions.world_from_local[i], size, "magenta") for i, size in others),
            floor(box, chassis.size, "white"),
        ],
    )
