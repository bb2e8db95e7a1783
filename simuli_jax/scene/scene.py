"""All that training learns."""

from flax import struct
from jaxtyping import Float

from simuli_jax.geometry.arrays import AnyArray
from simuli_jax.scene.bodies import Bodies
from simuli_jax.scene.corrections import Calibration, Exposure, Response
from simuli_jax.scene.gaussians import Gaussians


class Scene(struct.PyTreeNode):
    camera_gaussians: Gaussians  # features: red, green, blue
    lidar_gaussians: Gaussians  # features: intensity, and the logits of a return and a drop
    bodies: Bodies
    sky: Float[AnyArray, "size size 3"]
    calibration: Calibration
    exposure: Exposure
    responses: tuple[Response, ...]  # one for each LiDAR
