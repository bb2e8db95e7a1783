"""The ground of a scene."""

from simuli_jax.ground.road_surface import RoadSurface
from simuli_jax.logs.log import Drive
from simuli_jax.scene.scene import Scene


def road_of(scene: Scene, drive: Drive) -> RoadSurface:
    rows = scene.gaussians.lidar if drive.lidars else scene.gaussians.camera
    return RoadSurface(rows, drive.waypoints, max(m.position[2] for m in drive.mounts.values()))
