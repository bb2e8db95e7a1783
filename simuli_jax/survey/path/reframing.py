"""The same recording, told in another world and another frame of the vehicle."""

import dataclasses
import functools
from typing import Any

import numpy as np

from simuli_jax.geometry.poses import Motion, Pose
from simuli_jax.geometry.trajectories import Trajectory
from simuli_jax.logs.recording import Box, Capture, Imu, LidarStream, Points, RangeImage, Recording
from simuli_jax.survey.path.up import Z, raising


def reframed(recording: Recording, world: Pose, vehicle: Pose) -> Recording:
    """`world` and `vehicle` are each new_from_old. Satellite fixes have a world of their own."""

    def moved(path: Trajectory | None, by: Pose = world) -> Trajectory | None:
        return path and Trajectory(path.times, by @ path.world_from_local @ vehicle.inverse())

    def stream_of(stream: Any) -> Any:
        captures = [_capture(capture, stream, world, vehicle) for capture in stream.captures]
        return dataclasses.replace(stream, mount=vehicle @ stream.mount, captures=captures)

    imu, fixes = recording.imu, recording.fixes
    return dataclasses.replace(
        recording,
        vehicle=moved(recording.vehicle),
        cameras={name: stream_of(stream) for name, stream in recording.cameras.items()},
        lidars={name: stream_of(stream) for name, stream in recording.lidars.items()},
        boxes=[_box(box, vehicle if box.on_vehicle else world) for box in recording.boxes],
        imu=Imu(*(moved(path, Pose.identity()) for path in imu)) if imu else None,
        fixes=fixes._replace(antenna=vehicle.apply(fixes.antenna)) if fixes else None,
    )


def _box(box: Box, by: Pose) -> Box:
    """One that was drawn with z down rolls over."""
    pose = by @ box.pose
    return box._replace(pose=pose @ raising(-Z) if pose.rotate(Z)[2] < -0.5 else pose)


def _capture(capture: Capture, stream: Any, world: Pose, vehicle: Pose) -> Capture:
    if motion := capture.motion:
        rates = map(world.rotate, (motion.velocity, motion.angular_velocity))
        motion = Motion(world @ motion.world_from_local, *rates)
    load = capture.load
    if isinstance(stream, LidarStream):
        load = functools.partial(_sweep, capture, stream, world, vehicle)
    return dataclasses.replace(capture, load=load, motion=motion)


def _sweep(capture: Capture, stream: LidarStream, world: Pose, vehicle: Pose) -> Any:
    sweep = capture.load()
    if isinstance(sweep, RangeImage):
        poses = sweep.world_from_vehicle
        return sweep._replace(world_from_vehicle=poses and world @ poses @ vehicle.inverse())
    if stream.points == Points.WORLD or stream.is_on_vehicle:
        by = world if stream.points == Points.WORLD else vehicle
        return sweep._replace(points=by.apply(sweep.points.astype(np.float64)))
    return sweep
