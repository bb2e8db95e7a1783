"""A camera's finished frame, in one pass where its scan is tiled in squares of pixels."""

import functools
from collections.abc import Collection
from typing import Any

import jax
import jax.numpy as jnp
from flax import struct
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, Float, Int, UInt8

from simuli_jax.geometry.arrays import AnyArray
from simuli_jax.rendering import backend, frames
from simuli_jax.rendering.composite import kernel_frame
from simuli_jax.rendering.frames import FrameRequest
from simuli_jax.rendering.types import Finish, View
from simuli_jax.scene.gaussians import CutOffs, Gaussians
from simuli_jax.scene.scene import Scene
from simuli_jax.sensors.rays import Scan

# Each one's type, and its axes after height and width.
_ARRAYS: dict[str, tuple[Any, tuple[int, ...]]] = {
    "colours": (jnp.float32, (3,)),
    "pixels": (jnp.uint8, (3,)),
    "ranges": (jnp.float32, ()),
    "actor_ids": (jnp.int32, ()),
}


class Photo(struct.PyTreeNode):
    """What was not asked for is None."""

    colours: Float[Array, "height width 3"] | None = None  # 0 to 1
    pixels: UInt8[Array, "height width 3"] | None = None
    ranges: Float[Array, "height width"] | None = None  # zero for the sky
    actor_ids: Int[Array, "height width"] | None = None

    def only(self, outputs: Collection[str]) -> Photo:
        """Its pixels are made from its colours, if need be."""
        own = vars(self)
        if "pixels" in outputs and self.pixels is None:
            own = own | {"pixels": as_bytes(own["colours"])}
        return Photo(**{name: own[name] for name in _ARRAYS if name in outputs})


@jax.jit
def as_bytes(colours: Float[AnyArray, "*pixels 3"]) -> UInt8[Array, "*pixels 3"]:
    return (255 * colours + 0.5).astype(jnp.uint8)


def draw(scene: Scene, request: FrameRequest, outputs: Collection[str] = _ARRAYS) -> Photo:
    """`outputs` names those of its arrays that are wanted."""
    wanted = tuple(name for name in _ARRAYS if name in outputs)
    return (_composed if request.scan.planes is None else _fused)(scene, request, wanted)


def _composed(scene: Scene, request: FrameRequest, outputs: tuple[str, ...]) -> Photo:
    image = frames.render_image(scene, request, pick_bodies=True)
    ids = jnp.where(image.ranges > 0, image.tags, 0).astype(jnp.int32)
    return Photo(jnp.clip(image.colours, 0, 1), None, image.ranges, ids).only(outputs)


@functools.partial(jax.custom_jvp, nondiff_argnums=(2,))
def _fused(scene: Scene, request: FrameRequest, outputs: tuple[str, ...]) -> Photo:
    view, motion = frames.view_of(scene, request)
    rows = frames.bent(scene, scene.gaussians.camera, request.time)
    cells = None if request.sensor is None else frames.exposure_cells(scene, request)
    finish = Finish(scene.sky, frames.sky_motion(request, motion, view), cells, scene.bodies.sizes)
    return photo(rows, view, request.scan, scene.cut_offs.camera, finish, outputs)


def photo(
    gaussians: Gaussians,
    view: View,
    scan: Scan,
    cut_offs: CutOffs,
    finish: Finish,
    outputs: Collection[str] = _ARRAYS,
) -> Photo:
    """The kernel, for a scan in squares. It has no gradient. Its twin is `reference.photo`."""
    if finish.cells is None:
        finish = finish._replace(cells=jnp.zeros((0, 0, 0, 4, 3), jnp.float32))
    shapes = [
        jax.ShapeDtypeStruct((*scan.shape, *(axes if name in outputs else (0,))), dtype)
        for name, (dtype, axes) in _ARRAYS.items()
    ]
    frame = kernel_frame(gaussians, view, scan, 0.0, cut_offs)
    return Photo(*backend.call("photo", shapes, frame, scan.planes, finish)).only(outputs)


def _derivative(outputs: tuple[str, ...], primals: Any, tangents: Any) -> tuple[Photo, Photo]:
    """The one pass keeps nothing for a backward one, so gradients go the composed way."""
    tree: Any
    leaves, tree = jax.tree.flatten(primals)
    changes = enumerate(tree.flatten_up_to(tangents))
    varying = {i: change for i, change in changes if not isinstance(change, SymbolicZero)}

    def composed(own: dict[int, Array]) -> Photo:
        scene, request = tree.unflatten([own.get(i, leaf) for i, leaf in enumerate(leaves)])
        return _composed(scene, request, outputs)

    return jax.jvp(composed, ({i: leaves[i] for i in varying},), (varying,))


_fused.defjvp(_derivative, symbolic_zeros=True)
