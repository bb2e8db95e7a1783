"""The ground of a scene."""

from simuli_jax.ground.road_surface import RoadSurface
from simuli_jax.logs.log import Drive
from simuli_jax.scene.joined import AnyScene


def road_of(scene: AnyScene, drive: Drive) -> RoadSurface:
    rows = scene.lidar_gaussians if drive.lidars else scene.camera_gaussians
    return RoadSurface(rows, drive.waypoints, max(m.position[2] for m in drive.mounts.values()))
