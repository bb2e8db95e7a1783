"""A hand-made level road, on which the truth of all that is added is known."""

import functools

import numpy as np

import simuli_jax as sj
from simuli_jax.geometry import harmonics
from simuli_jax.geometry.arrays import single_precision
from simuli_jax.scene.gaussians import Gaussians
from simuli_jax.sensors.rigs import FACING_FROM_CAMERA

CAMERA = sj.Camera(sj.lenses.Pinhole(200, 200, 119.5, 59.5), 240, 136)
LIDAR = sj.Lidar.spinning(np.radians(np.linspace(4, -20, 48)), 300, span=1.0)
EYE = np.array([0, 0, 1.6])
RIG = sj.Rig(
    {"camera": CAMERA, "lidar": LIDAR},
    {"camera": sj.Pose.upright(EYE) @ FACING_FROM_CAMERA, "lidar": sj.Pose.upright(EYE)},
)
HERE = sj.Pose.identity()


def at(x, y, yaw=0.0):
    return sj.Pose.upright(np.array([x, y, 0.0]), yaw)


def going(*points, yaw=0.0):
    """Each point is a time, x and y."""
    times, x, y = np.array(points, float).T
    return sj.Trajectory(times, sj.Pose.upright(np.c_[x, y, 0 * x], yaw))


def blobs(points, scales, features):
    count = len(points)
    rows = Gaussians(
        np.array(points, float),
        np.tile([1.0, 0, 0, 0], (count, 1)),
        np.log(np.broadcast_to(scales, (count, 3))),
        np.full(count, 6.0),
        harmonics.from_features(np.broadcast_to(features, (count, 3)) * 1.0, 0),
        np.zeros(count, int),
    )
    return single_precision(rows)


def grid(x, y, z):
    return np.stack(np.meshgrid(x, y, z), -1).reshape(-1, 3)


FLOOR = grid(np.arange(-8, 45, 0.25), np.arange(-10, 10, 0.25), [0.0])


def scene_on(street_run, greys=0.5, standing=()):
    """A level road of these greys, with these points on it; and the street's rig and two actors."""
    sim = sj.load(street_run)
    road = blobs(FLOOR, [0.18, 0.18, 0.002], np.broadcast_to(greys, len(FLOOR))[:, None])
    camera = road.followed_by(blobs(np.reshape(standing, (-1, 3)), 0.1, 0.3)).padded(24_000)
    lidar = camera.replace(harmonics=blobs(camera.means, 1, [0.3, 1, 0]).harmonics)
    lifetimes = np.array([[-np.inf, np.inf], *[[np.inf, -np.inf]] * 2], np.float32)
    scene = sim.scene.replace(
        gaussians=sim.scene.gaussians._replace(camera=camera, lidar=lidar),
        bodies=sim.scene.bodies.replace(lifetimes=lifetimes),
        sky=np.full_like(sim.scene.sky, 0.75),
    )
    return sj.Simulator.of(scene, sim.drive, sim.actors).with_rig(RIG)


road = functools.cache(scene_on)


def image(sim, time=0.0, vehicle=HERE):
    frame = sim.render(vehicle, time, ["camera"]).cameras["camera"]
    return frame.replace(
        **{k: np.asarray(getattr(frame, k)) for k in ("colours", "ranges", "actor_ids")}
    )


def sweep(sim, time=0.0):
    frame = sim.render(HERE, time, ["lidar"]).lidars["lidar"]
    return frame.replace(
        **{k: np.asarray(getattr(frame, k)) for k in ("intensities", "ranges", "actor_ids")}
    )


def pixel_of(*point):
    """Row and column."""
    place = CAMERA.project(RIG.mounts["camera"].inverse().apply(np.array(point, float)))
    return tuple(np.round(place[::-1]).astype(int))
