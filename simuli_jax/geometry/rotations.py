"""Rotations as quaternions, `wxyz`, with any leading batch axes."""

from jaxtyping import Float

from simuli_jax.geometry.arrays import AnyArray, namespace


def multiply(
    a: Float[AnyArray, "*batch 4"], b: Float[AnyArray, "*batch 4"]
) -> Float[AnyArray, "*batch 4"]:
    xp = namespace(a, b)
    aw, av, bw, bv = a[..., :1], a[..., 1:], b[..., :1], b[..., 1:]
    w = aw * bw - (av * bv).sum(-1, keepdims=True)
    return xp.concatenate([w, aw * bv + bw * av + xp.cross(av, bv)], axis=-1)


def conjugate(wxyz: Float[AnyArray, "*batch 4"]) -> Float[AnyArray, "*batch 4"]:
    return namespace(wxyz).concatenate([wxyz[..., :1], -wxyz[..., 1:]], axis=-1)


def rotate(
    wxyz: Float[AnyArray, "*batch 4"], vectors: Float[AnyArray, "*batch 3"]
) -> Float[AnyArray, "*batch 3"]:
    xp = namespace(wxyz, vectors)
    twice = 2 * xp.cross(wxyz[..., 1:], vectors)
    return vectors + wxyz[..., :1] * twice + xp.cross(wxyz[..., 1:], twice)


def as_matrix(wxyz: Float[AnyArray, "*batch 4"]) -> Float[AnyArray, "*batch 3 3"]:
    xp = namespace(wxyz)
    return xp.swapaxes(rotate(wxyz[..., None, :], xp.eye(3, dtype=wxyz.dtype)), -1, -2)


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
    shrink = 1 + (rotation * rotation).sum(-1, keepdims=True) / 4
    return vectors + (once + xp.cross(rotation, once) / 2) / shrink
