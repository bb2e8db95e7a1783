"""PandaSet's sensors. A sequence holds none of this.

Beam angles and extrinsics are those published by Hesai and Scale AI in the PandaSet devkit.
"""

import numpy as np

from simuli_jax.geometry.arrays import normalised
from simuli_jax.geometry.poses import Pose
from simuli_jax.logs.beams import Head

_ELEVATIONS = """
    14.87 11.02 8.047 5.045 3.028 2.016 1.848 1.676 1.51 1.339 1.172 1.001 0.834 0.663 0.496
    0.325 0.157 -0.012 -0.181 -0.349 -0.52 -0.687 -0.857 -1.025 -1.196 -1.363 -1.534 -1.7 -1.872
    -2.04 -2.21 -2.377 -2.548 -2.712 -2.885 -3.052 -3.222 -3.387 -3.56 -3.724 -3.896 -4.062
    -4.233 -4.397 -4.57 -4.732 -4.904 -5.069 -5.241 -5.403 -5.577 -5.738 -5.91 -6.073 -7.075
    -8.071 -9.072 -9.897 -11.044 -12.018 -12.986 -13.942 -18.901 -24.909
"""
# Clockwise, in steps of 1.0417°.
_AZIMUTH_OFFSETS = """
    -1 -1 -1 -1 -1 -1 1 3 5 -5 -3 -1 1 3 5 -5 -3 -1 1 3 5 -5 -3 -1 1 3 5 -5 -3 -1 1 3 5 -5 -3 -1
    1 3 5 -5 -3 -1 1 3 5 -5 -3 -1 1 3 5 -5 -3 -1 -1 -1 -1 -1 -1 -1 -1 -1 -1 -1
"""
PANDAR64 = Head(
    elevations=np.radians(np.array(_ELEVATIONS.split(), float)),
    leads=np.radians(-1.0417 * np.array(_AZIMUTH_OFFSETS.split(), float)),
    columns=1800,
    spin=-20 * np.pi,
    divergence=1.5e-3,
    own_vehicle_range=2.2,
)
# A sweep ends at its timestamp.
SWEEP_DELAY = -0.05

# The shutter as neurad-studio takes it; training corrects both figures.
READOUT = 0.03
MIDDLE_ROW_DELAY = -0.01
# The share of an image, from the bottom, that shows the car's roof.
ROOF = {"back_camera": 260 / 1080}

# camera_from_lidar as wxyz and position, with the devkit's LiDAR axes: y points backwards.
_EXTRINSICS = {
    "back_camera": (0.713789, 0.700359, -0.001596, -0.000533, -0.0004, -0.2168, -1.0553),
    "front_camera": (0.016213, 0.003058, 0.711472, -0.702521, 0.0003, -0.0391, -0.0440),
    "front_left_camera": (0.335400, 0.327749, -0.628349, 0.620697, -0.2584, -0.3071, -0.9244),
    "front_right_camera": (0.353763, 0.349318, 0.612031, -0.615017, 0.2547, -0.2493, -0.8687),
    "left_camera": (0.505039, 0.492531, -0.498927, 0.503410, 0.2386, -0.2801, -0.5377),
    "right_camera": (0.508745, 0.494752, 0.497783, -0.498609, -0.2310, -0.3084, -0.6850),
}
_DEVKIT_FROM_LIDAR = Pose.from_offset(np.array([0, 0, -np.pi / 2, 0, 0, 0]))
CAMERA_FROM_LIDAR = {
    name: Pose(normalised(np.array(row[:4])), np.array(row[4:])) @ _DEVKIT_FROM_LIDAR
    for name, row in _EXTRINSICS.items()
}
