"""The ground of a scene."""

import numpy as np

from simuli_jax.ground.road_surface import RoadSurface
from simuli_jax.logs.log import Drive
from simuli_jax.scene.scene import Scene


def road_of(scene: Scene, drive: Drive) -> RoadSurface:
    rows = scene.gaussians.lidar if drive.lidars else scene.gaussians.camera
    path = drive.vehicle.at(np.unique([frame.time for frame in drive.frames])).position
    return RoadSurface(rows, path, max(m.position[2] for m in drive.mounts.values()))
