"""The tiny street, as the parts of a bag."""

import numpy as np

from simuli_jax.logs.log import ReadOptions
from simuli_jax.survey.reading import read_log
from tests import helpers

EPOCH = 1_700_000_000
MOUNTS = helpers.RIG.mounts
# Each driver's field for a point's time, and when it stamps a sweep, from its middle.
DRIVERS = {
    "velodyne": (lambda times, _: {"time": times.astype("f4")}, 0.05),
    "ouster": (lambda times, _: {"t": np.round(1e9 * times).astype("u4")}, -0.05),
    "hesai": (lambda times, stamp: {"timestamp": EPOCH + stamp + times}, -0.05),
    "own clock": (lambda times, stamp: {"timestamp": 77 + stamp + times}, 0.05),
}


def path():
    """Times, and the vehicle's poses."""
    vehicle = helpers.tiny_log().drive.vehicle
    return [(time, vehicle.at(time)) for time in vehicle.times]


def sweeps(log=None):
    """Each one's frame, and its points, times, rings and intensities in firing order."""
    log = log or helpers.tiny_log()
    for frame in log.drive.select(["lidar"]):
        sweep = log.read_sweep(frame)
        hit, rays = sweep.returned.T, sweep.rays
        points = (rays.directions * sweep.ranges[..., None]).swapaxes(0, 1)[hit]
        rings = (len(rays.times) - 1 - np.nonzero(hit)[1]).astype("u2")
        yield frame, points, rays.times.T[hit].astype(float), rings, 255 * sweep.intensities.T[hit]


def drive(bag, parent="odom", child="base_link"):
    for time, pose in path():
        bag.tf(parent, child, pose, time)


def lidar(bag, driver="velodyne", mount=True, clock=0.0, keep=lambda _: True):
    timed, lead = DRIVERS[driver]
    if mount:
        bag.tf("base_link", "lidar", MOUNTS["lidar"])
    for frame, points, times, rings, intensities in sweeps():
        fields = {"ring": rings, "intensity": intensities} | timed(times - lead, frame.time + lead)
        if keep(frame):
            stamp = frame.time + lead + clock
            bag.cloud("/lidar/points", "lidar", stamp, points, fields, frame.time + 0.05)


def camera(bag, mount=True, info=True):
    log = helpers.tiny_log()
    if mount:
        bag.tf("base_link", "front", MOUNTS["front"])
    if info:
        bag.info("/front/camera_info", "front", helpers.CAMERA)
    for frame in log.drive.select(["front"]):
        pixels = log.read_image(frame).colours[..., ::-1]
        bag.image("/front/image_raw", "front", frame.time, pixels, "bgr8")


def read(path, **options):
    return read_log(path, ReadOptions(find_actors="no", **options))


def assert_true_sweeps(log, sensor="lidar", tolerance=0.02):
    helpers.assert_same_sweeps(log, helpers.tiny_log(), sensor, tolerance)


def said(log, text):
    return any(text in note for note in log.notes)
