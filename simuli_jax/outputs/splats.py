"""What `export` writes of a scene, and how it knows its own files."""

import jax
import numpy as np

from simuli_jax.geometry import rotations
from simuli_jax.io import claims
from simuli_jax.rendering.frames import bent
from simuli_jax.scene.gaussians import BACKGROUND, Gaussians
from simuli_jax.scene.scene import Scene

# By either of the comments that `write_splats` puts in the header.
is_exported = claims.marked(
    rb"ply\nformat \w+ 1\.0\ncomment (written by simuli-jax|origin( -?\d+\.\d{4}){3})\n"
)
# All that tells the releases' files of one actor, and the first one's of a scene.
has_our_columns = claims.marked(
    rb"ply\nformat \w+ 1\.0\nelement vertex \d+\n(property float \w+\n){61}property float rot_3\n"
)


def in_world(scene: Scene, time: float) -> Gaussians:
    """The camera Gaussians of every body that is there at this time, as one still background."""
    rows = bent(scene, scene.gaussians.camera, np.float32(time))
    gaussians, bodies = jax.device_get((rows, scene.bodies))
    poses, parts = bodies.world_from_bodies(np.array([time], np.float32))[:, 0], []
    for body in np.flatnonzero(bodies.present(time)):
        rows, pose = gaussians.of_body(body), poses[body]
        rows = rows.carried(rotations.as_matrix(pose.wxyz), pose.position)
        parts.append(rows.replace(bodies=np.full_like(rows.bodies, BACKGROUND)))
    return Gaussians.concatenated(parts)
