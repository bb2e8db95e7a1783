"""Rotations as quaternions, `wxyz`, with any leading batch axes."""

from collections.abc import Callable

import numpy as np
from jaxtyping import Float

from simuli_jax.geometry.arrays import AnyArray, dot, namespace, normalised


def _bilinear(function: Callable[..., np.ndarray], size: int) -> Callable[..., AnyArray]:
    """As one sum over a table, since XLA takes long to compile slices and joins."""
    basis = np.eye(size, dtype=np.float32)
    table = np.moveaxis(function(basis[:, None], basis[None]), -1, 0)

    def either(a: AnyArray, b: AnyArray) -> AnyArray:
        if namespace(a, b) is np:
            pairs = a[..., :, None] * b[..., None, :]
            return pairs.reshape(*pairs.shape[:-2], size * size) @ table.reshape(-1, size * size).T
        return (a[..., None, :, None] * b[..., None, None, :] * table).sum((-1, -2))

    return either


def _hamilton(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    aw, av, bw, bv = a[..., :1], a[..., 1:], b[..., :1], b[..., 1:]
    w = aw * bw - (av * bv).sum(-1, keepdims=True)
    return np.concatenate([w, aw * bv + bw * av + np.cross(av, bv)], axis=-1)


def conjugate(wxyz: Float[AnyArray, "*batch 4"]) -> Float[AnyArray, "*batch 4"]:
    return wxyz * np.array([1, -1, -1, -1], np.float32)


def _sandwich(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """a v b* for each axis v, as the nine entries of a matrix."""
    axes = np.eye(4, dtype=np.float32)[1:]
    columns = _hamilton(_hamilton(a[..., None, :], axes), conjugate(b)[..., None, :])[..., 1:]
    return columns.swapaxes(-1, -2).reshape(*columns.shape[:-2], 9)


multiply = _bilinear(_hamilton, 4)
_matrix_entries = _bilinear(_sandwich, 4)


def as_matrix(wxyz: Float[AnyArray, "*batch 4"]) -> Float[AnyArray, "*batch 3 3"]:
    return _matrix_entries(wxyz, wxyz).reshape(*wxyz.shape[:-1], 3, 3)


def rotate(
    wxyz: Float[AnyArray, "*batch 4"], vectors: Float[AnyArray, "*batch 3"]
) -> Float[AnyArray, "*batch 3"]:
    if namespace(wxyz, vectors) is not np:
        return (as_matrix(wxyz) * vectors[..., None, :]).sum(-1)
    twice = 2 * np.cross(wxyz[..., 1:], vectors)
    return vectors + wxyz[..., :1] * twice + np.cross(wxyz[..., 1:], twice)


def from_rotation_vector(vector: Float[AnyArray, "*batch 3"]) -> Float[AnyArray, "*batch 4"]:
    xp = namespace(vector)
    # The floor keeps the gradient finite at zero, where learned corrections start.
    angle = xp.sqrt(xp.maximum((vector * vector).sum(-1, keepdims=True), 1e-12))
    return xp.concatenate([xp.cos(angle / 2), vector * (xp.sin(angle / 2) / angle)], axis=-1)


def as_rotation_vector(wxyz: Float[AnyArray, "*batch 4"]) -> Float[AnyArray, "*batch 3"]:
    """The shorter way round."""
    xp = namespace(wxyz)
    wxyz = xp.where(wxyz[..., :1] < 0, -wxyz, wxyz)
    w, v = wxyz[..., :1], wxyz[..., 1:]
    sine = xp.sqrt(xp.maximum((v * v).sum(-1, keepdims=True), 1e-12))
    return v * (2 * xp.arctan2(sine, w) / sine)


def turn(
    vectors: Float[AnyArray, "*batch 3"], rotation: Float[AnyArray, "*batch 3"]
) -> Float[AnyArray, "*batch 3"]:
    """Turns by a small rotation vector in Cayley's form, as the kernels turn a sensor's rays.

    The angle is short by a twelfth of its cube: 1e-5 rad at 3°, which is 1 rad/s for half a sweep.
    """
    xp = namespace(vectors, rotation)
    once = xp.cross(rotation, vectors)
    shrink = 1 + dot(rotation, rotation)[..., None] / 4
    return vectors + (once + xp.cross(rotation, once) / 2) / shrink


def spun(
    vectors: Float[AnyArray, "*batch 3"],
    spin: Float[AnyArray, "*#batch 3"],
    seconds: Float[AnyArray, "*batch 1"],
) -> Float[AnyArray, "*batch 3"]:
    """`turn` by spin times seconds. With one spin for a whole cloud, NumPy is much faster."""
    if spin.ndim > 1 or namespace(vectors, spin, seconds) is not np:
        return turn(vectors, spin * seconds)
    across, share = (
        np.cross(spin, np.eye(3, dtype=spin.dtype)),
        seconds / (1 + seconds**2 * (spin @ spin / 4)),
    )
    return vectors + (vectors @ across + vectors @ (across @ across / 2) * seconds) * share


def from_z_to(normals: Float[AnyArray, "*batch 3"]) -> Float[AnyArray, "*batch 4"]:
    """The least turn from z to each normal. A normal of zero gives no turn."""
    xp = namespace(normals)
    x, y, z = xp.moveaxis(normals, -1, 0)
    return normalised(xp.stack([1 + z, -y, x, 0 * z], axis=-1))
