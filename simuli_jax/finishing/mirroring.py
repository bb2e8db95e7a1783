"""A vehicle's unseen side, as the mirror image of the side that was seen."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float
from scipy.spatial import KDTree

from simuli_jax.geometry import rotations
from simuli_jax.geometry.poses import Pose
from simuli_jax.ground.heights import is_over_floor
from simuli_jax.logs.log import Track
from simuli_jax.scene.classes import class_of
from simuli_jax.scene.gaussians import BACKGROUND, Gaussians

_SYMMETRIC = ("car", "truck", "bus", "train", "trailer", "vehicle")
_PADDING, _EMPTY = 0.1, 0.2  # metres


def is_symmetric(label: str) -> bool:
    return class_of(label).name in _SYMMETRIC


def mirrored(rows: Gaussians, tracks: Sequence[Track], parked: Sequence[Track]) -> Gaussians:
    """The rows to add, those of the moving vehicles first. `tracks` are of bodies 1, 2, ..."""
    parts, still = [Gaussians.none(rows.degree)], rows.of_body(BACKGROUND)
    for body, track in enumerate(tracks, 1):
        if is_symmetric(track.label):
            parts.append(_other_side(rows.of_body(body), Pose.identity(), track.size))
    tree = KDTree(np.nan_to_num(still.means), balanced_tree=False, compact_nodes=False)
    for track in parked:
        if is_symmetric(track.label):
            pose = track.path.world_from_local[0]
            near = tree.query_ball_point(pose.position, np.linalg.norm(track.size) / 2 + _PADDING)
            parts.append(_other_side(still[np.array(near, int)], pose, track.size))
    return Gaussians.concatenated(parts)


def _other_side(rows: Gaussians, from_box: Pose, size: Float[np.ndarray, "3"]) -> Gaussians:
    local = from_box.inverse().apply(rows.means)
    inside = (np.abs(local) < size / 2 + _PADDING).all(-1) & is_over_floor(local[:, 2], size[2])
    inside &= rows.opacity_logits > -2
    rows, local = rows[inside], local[inside]
    gaps = KDTree(local).query(local * [1, -1, 1], distance_upper_bound=_EMPTY)[0]
    across = rotations.as_matrix(from_box.wxyz)[:, 1]
    matrix = np.eye(3) - 2 * np.outer(across, across)
    return rows[np.isinf(gaps)].carried(matrix, 2 * across * (across @ from_box.position))
