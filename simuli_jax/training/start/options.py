"""The settings that the first scene depends on."""

import dataclasses


@dataclasses.dataclass(frozen=True)
class StartOptions:
    """Each means what it does in `Config`."""

    max_gaussians: int
    lidar_share: float
    harmonics_degree: int
    sky_size: int
    grid_size: int
    voxel_size: float
    refine_sensors: bool
