"""Sweeps and bags of drives whose true path is known at every moment."""

import functools
from pathlib import Path

import numpy as np

from simuli_jax.geometry import rotations
from simuli_jax.geometry.clouds import TimedCloud
from simuli_jax.geometry.poses import Pose
from simuli_jax.geometry.trajectories import Trajectory
from simuli_jax.logs.recording import Capture, Cloud, LidarStream, Points, Recording
from simuli_jax.logs.synthetic import street
from simuli_jax.sensors.lidars import Lidar

MOUNT = Pose.upright([0.5, 0, 1.9])
LIDAR = Lidar.spinning(np.radians(np.linspace(6, -15, 24)), 480)
STREET = street.scenery()


def swaying(seconds, speed=8.0, hertz=1.7):
    """It pitches by up to 0.3° in 0.1 s, rolls by half that, and swerves."""
    t = np.arange(-0.3, seconds + 0.3, 0.005)
    sway = np.radians(0.3) * np.sin(2 * np.pi * hertz * np.c_[0.8 * t + 0.2, t]) * [0.5, 1]
    places = np.c_[speed * t, 0.3 * np.sin(t), 0 * t]
    return Trajectory(t, Pose.from_roll_pitch_yaw(places, np.c_[sway, 0.3 * np.cos(t) / speed]))


def cloud_at(path, time, shapes=STREET, lidar=LIDAR):
    """Raw, with a centimetre of noise."""
    rays = lidar.rays.flat()
    poses, delays = path.at(time + rays.times.astype(float)) @ MOUNT, rays.times.astype(float)
    ranges = street.trace(poses.position, poses.rotate(rays.directions), delays, shapes).ranges
    hit = ranges < 80
    ranges = ranges[hit] + 0.01 * np.random.default_rng(round(abs(100 * time))).normal(
        size=hit.sum()
    )
    return TimedCloud(time, MOUNT.apply(rays.directions[hit] * ranges[:, None]), delays[hit])


def deskewed(cloud, path, stamp):
    world = path.at(cloud.time + cloud.delays).apply(cloud.points)
    return cloud._replace(points=path.at(np.float64(stamp)).inverse().apply(world))


def recording_of(path, times, is_deskewed=False):
    """With no poses. Each cloud is stamped at its end."""

    @functools.cache
    def load(time):
        cloud = cloud_at(path, time)
        cloud = deskewed(cloud, path, time + 0.05) if is_deskewed else cloud
        return Cloud(MOUNT.inverse().apply(cloud.points), 0 * cloud.delays, cloud.delays - 0.05)

    captures = [
        Capture(i, str(i), t + 0.05, "lidar", functools.partial(load, t))
        for i, t in enumerate(times)
    ]
    points = Points.COMPENSATED if is_deskewed else Points.RAW
    return Recording(Path("drive"), None, {}, {"lidar": LidarStream(MOUNT, captures, points)})


def path_of(log):
    return log.drive.vehicle.shifted(log.drive.epoch, log.drive.origin)


def degrees_off(found, true, times):
    """How each turns from its first pose differs, about each of the vehicle's axes."""
    a, b = (poses[0].inverse() @ poses for poses in (found.at(times), true.at(times)))
    return np.degrees(np.abs(rotations.as_rotation_vector((b.inverse() @ a).wxyz)))
