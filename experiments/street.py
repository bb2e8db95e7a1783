"""Checks against the synthetic street's ground truth: python -m experiments.street DIR."""

import dataclasses
import sys
from pathlib import Path

import numpy as np

from experiments import common
from simuli_jax.building import train_on
from simuli_jax.evaluation.comparison import write_preview
from simuli_jax.geometry import rotations
from simuli_jax.geometry.arrays import normalised
from simuli_jax.geometry.poses import Pose
from simuli_jax.logs import synthetic
from simuli_jax.logs.log import Frame, Image, Log
from simuli_jax.logs.synthetic import street
from simuli_jax.scene.scene import Scene
from simuli_jax.simulation import edits
from simuli_jax.simulation.schedule import frames_of
from simuli_jax.simulation.simulator import Simulator
from simuli_jax.training.config import Config

CONFIG = Config(
    steps=600,
    max_pixels=60_000,
    max_gaussians=80_000,
    lidar_share=0.4,
    sweep_every=3,
    harmonics_degree=0,
    sky_size=256,
    grid_size=4,
)
SKY_RANGE = 1e4
GAINS = {"front": 0.8, "right": 1.2}
# Half a degree and five centimetres.
PLANTED = Pose.from_offset(
    np.r_[np.radians(0.5) * np.array([0.6, 0.64, 0.48]), 0.03, -0.032, 0.024]
)


def with_frames(log: Log, frames: list[Frame]) -> Log:
    return dataclasses.replace(log, drive=dataclasses.replace(log.drive, frames=tuple(frames)))


def with_gains(log: Log) -> Log:
    def image(frame: Frame) -> Image:
        true = log.read_image(frame)
        return Image(
            np.round(GAINS[frame.sensor] * true.colours).clip(0, 255).astype("u1"), true.valid
        )

    return dataclasses.replace(log, read_image=image)


def with_wrong_mount(log: Log) -> Log:
    """The front camera is not where the log says."""
    truth = {
        dataclasses.replace(f, motion=f.motion.carrying(PLANTED.inverse()))
        if f.sensor == "front"
        else f: f
        for f in log.drive.frames
    }
    return dataclasses.replace(
        with_frames(log, [*truth]), read_image=lambda f: log.read_image(truth[f])
    )


def mount_error(scene: Scene, log: Log) -> str:
    """Of the corrected poses of held-out frames, as root mean squares."""
    misses = []
    for frame in log.drive.select(["front"], "test"):
        found, time = scene.calibration.corrected(0, frame.motion, frame.time)
        truth = log.drive.vehicle.at(np.float64(time)) @ synthetic.MOUNTS["front"]
        miss = truth.inverse() @ found.world_from_local
        misses.append(
            [np.linalg.norm(rotations.as_rotation_vector(miss.wxyz)), np.linalg.norm(miss.position)]
        )
    angle, distance = np.sqrt(np.mean(np.square(misses), axis=0))
    return f"{np.degrees(angle):.3f}° and {100 * distance:.1f} cm remain"


def was_seen(log: Log, frame: Frame) -> np.ndarray:
    """The pixels whose surface, or patch of sky, lies open in some training image."""
    rays, motion = log.drive.cameras[frame.sensor].rays, frame.motion
    ranges = synthetic.cast(rays, motion, frame.time).ranges.clip(max=SKY_RANGE)
    rays = rays.flat()
    points = motion.to_world(rays.directions * ranges[:, None], rays.times)
    from_car = points - street.CAR_START - np.outer(frame.time + rays.times, street.CAR_VELOCITY)
    on_car = (np.abs(from_car) < street.CAR_SIZE / 2 + 0.01).all(-1) & (points[:, 2] > 0.01)
    seen = np.zeros(len(points), bool)
    for other in log.drive.select(log.drive.cameras, "train"):
        pose, camera = other.motion.world_from_local, log.drive.cameras[other.sensor]
        then = points + np.outer(
            on_car * (other.time - frame.time - rays.times), street.CAR_VELOCITY
        )
        rows = np.flatnonzero(camera.project_from(pose, then)[1] & ~seen)
        arms, times = then[rows] - pose.position, np.full(len(rows), other.time)
        hits = street.trace(pose.position + 0 * arms, normalised(arms), times)
        seen[rows] = hits.ranges > 0.99 * np.linalg.norm(arms, axis=-1)
    return seen.reshape(log.drive.cameras[frame.sensor].shape)


def where_seen(log: Log, shifted: Log) -> Log:
    """`shifted`, without the pixels that training on `log` could know nothing of."""

    def image(frame: Frame) -> Image:
        true = shifted.read_image(frame)
        return Image(true.colours, true.valid & was_seen(log, frame))

    return dataclasses.replace(shifted, read_image=image)


def road_faults(simulator: Simulator, log: Log) -> str:
    """The shares of the road's pixels that show something over 30 cm above it, and nothing."""
    heights = []
    for frame in log.drive.select(log.drive.cameras, "test"):
        rays, motion = log.drive.cameras[frame.sensor].rays, frame.motion
        true = synthetic.cast(rays, motion, frame.time).ranges.clip(max=SKY_RANGE)
        vehicle = motion.carrying(log.drive.mounts[frame.sensor].inverse())
        found = simulator.render(vehicle, frame.time, [frame.sensor]).cameras[frame.sensor].ranges
        rays = rays.flat()
        road, shown = (
            motion.to_world(rays.directions * np.reshape(ranges, (-1, 1)), rays.times)[:, 2]
            for ranges in (true, found)
        )
        heights.append(np.where(np.ravel(found) > 0, shown, np.nan)[road < 0.01])
    shown = np.concatenate(heights)
    return f"{np.mean(shown > 0.3):.1%} floaters and {np.mean(np.isnan(shown)):.1%} holes"


def main(folder: Path) -> None:
    common.prepare()
    log, rows = synthetic.read(CONFIG.read_options), []

    def add(name: str, scene: Scene, log: Log, sensors: list[str] | None = None) -> None:
        figures = common.figures(
            scene, with_frames(log, log.drive.select(sensors or log.drive.mounts))
        )
        rows.append(
            [name, *(figures[key] for key in ("psnr", "ssim", "range_median", "drop_accuracy"))]
        )
        print(*rows[-1], file=sys.stderr)

    def train(name: str, log: Log) -> Scene:
        return train_on(log, synthetic.NAME, folder / name, CONFIG).scene()

    scene = train("plain", log)
    add("Held-out frames on the path", scene, log)
    for side, left in (("left", 3), ("right", -3)):
        shifted = with_frames(
            log, frames_of(edits.shift_lane(Simulator.of(scene, log.drive), left), "test")
        )
        add(f"3 m to the {side}", scene, shifted)
        add(f"3 m to the {side}, on what the drive saw", scene, where_seen(log, shifted))
        write_preview(folder / f"{side}.png", there := Simulator.of(scene, shifted.drive), shifted)
        print(f"To the {side}, the road has {road_faults(there, shifted)}")
    scene = train("gains", with_gains(log))
    for camera, gain in GAINS.items():
        add(f"The camera with a gain of {gain}", scene, with_gains(log), [camera])
    scene = train("mount", wrong := with_wrong_mount(log))
    add(f"A mount off by 0.5° and 5 cm: {mount_error(scene, wrong)}", scene, wrong)
    print(common.table(["", "PSNR", "SSIM", "Range, m", "Drop"], rows))


if __name__ == "__main__":
    main(Path(sys.argv[1]))
