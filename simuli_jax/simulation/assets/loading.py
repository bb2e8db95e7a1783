"""An asset by its stock name, or from its file."""

import dataclasses
import functools
import warnings
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import PIL.ImageColor
from jaxtyping import Float

from simuli_jax.errors import SimuliError, needing_extra
from simuli_jax.geometry import harmonics, rotations
from simuli_jax.geometry.arrays import normalised
from simuli_jax.geometry.colours import linear
from simuli_jax.geometry.poses import Pose
from simuli_jax.io.files import reading
from simuli_jax.scene.splat_files import load_splats
from simuli_jax.simulation.assets.asset import Asset, Surfels, intensities_of
from simuli_jax.simulation.assets.stock import STOCK, stock

_AXES = {"x": (1, 0, 0), "y": (0, 1, 0), "z": (0, 0, 1)}
# Up and ahead. glTF lays its own down, and an OBJ or STL does not say.
_USUAL_AXES = {".glb": "yz", ".gltf": "yz", ".obj": "yz", ".stl": "zx", ".ply": "zx"}
_LEAST, _LARGEST = 0.05, 40.0  # metres, of an actor's longest side
_STRAYS = 0.002  # the share of a splat file's Gaussians, at each side, that its box leaves out


def load_asset(
    source: str | Path,
    *,
    colour: str | Sequence[float] | None = None,
    label: str | None = None,
    height: float | None = None,
    up: str | None = None,
    ahead: str | None = None,
) -> Asset:
    """A stock actor's name, or a glTF, OBJ, STL or PLY file. The last may hold Gaussian splats.

    `colour` is a CSS name, "#rrggbb", or red, green and blue from 0 to 1. `height` scales it to so
    many metres. `up` and `ahead` are a file's axes, such as "y" and "-z".
    """
    if isinstance(source, str) and source.lower() in STOCK:
        if up or ahead:
            raise SimuliError(f"up and ahead are a file's axes, and {source} is a stock actor")
        asset = stock(source.lower())
    else:
        path = Path(source).expanduser()
        if path.suffix.lower() not in _USUAL_AXES:
            raise SimuliError(
                f"{path}: is no stock actor ({', '.join(STOCK)}), and no file that ends in "
                f"{', '.join(_USUAL_AXES)}"
            )
        with reading(path):
            asset = _from_file(path.resolve(), path.stat().st_mtime_ns, up, ahead)
    if height is not None:
        if not 0 < height < np.inf:
            raise SimuliError(f"{source}: a height is in metres and above zero, and not {height}")
        asset = asset.scaled(height / asset.size[2])
    if not _LEAST <= asset.size.max() <= _LARGEST:
        sides = "×".join(f"{side:.3g}" for side in asset.size)
        raise SimuliError(f"{source}: would be {sides} m; give its height in metres")
    asset = asset if colour is None else asset.coloured(_albedo(colour))
    return asset if label is None else dataclasses.replace(asset, label=label)


def _albedo(colour: str | Sequence[float]) -> Float[np.ndarray, "3"]:
    try:
        is_word = isinstance(colour, str)
        srgb = np.divide(PIL.ImageColor.getrgb(str(colour))[:3], 255) if is_word else colour
        if (srgb := np.array(srgb, float)).shape == (3,) and ((srgb >= 0) & (srgb <= 1)).all():
            return linear(srgb)
    except ValueError:
        pass
    raise SimuliError(
        f'a colour is a name, "#rrggbb" or three numbers from 0 to 1, and not {colour!r}'
    )


@functools.lru_cache(maxsize=16)
def _from_file(path: Path, _changed: int, up: str | None, ahead: str | None) -> Asset:
    usual = _USUAL_AXES[path.suffix.lower()]
    if up is None and path.suffix.lower() in (".obj", ".stl"):
        message = f"{path}: does not say which way is up, so {usual[0]} is taken; `up` changes that"
        warnings.warn(message, stacklevel=2)
    z = _axis(up or usual[0])
    x = _axis(ahead or next(name for name in (usual[1], "x", "y") if not _axis(name) @ z))
    if x @ z:
        raise SimuliError(f"{path}: up and ahead must be two different axes")
    matrix = np.array([x, np.cross(z, x), z])
    rows = _splats(path) if _holds_splats(path) else _mesh(path)
    turn = Pose.from_matrix(np.c_[matrix, np.zeros(3)]).wxyz
    rows = rows.replace(
        means=rows.means @ matrix.T,
        normals=rows.normals @ matrix.T,
        rotations=rotations.multiply(turn, rows.rotations),
    )
    return Asset.boxed(Surfels.joined([rows]), path.stem)


def _axis(name: str) -> Float[np.ndarray, "3"]:
    if (letter := name.lower().lstrip("+-")) not in _AXES:
        raise SimuliError(f"an axis is x, y or z, perhaps after a minus, and not {name!r}")
    return np.array(_AXES[letter], float) * (-1 if name.startswith("-") else 1)


def _holds_splats(path: Path) -> bool:
    with path.open("rb") as file:
        header = file.read(1 << 14).partition(b"end_header")[0]
    return header.startswith(b"ply") and (b"f_dc_0" in header or b"element chunk" in header)


def _mesh(path: Path) -> Surfels:
    with needing_extra("mesh", "an actor from a mesh"):
        from simuli_jax.simulation.assets.meshes import read_mesh
    return read_mesh(path)


def _splats(path: Path) -> Surfels:
    """Their colours hold the light that they were captured in, and their own normals are noise.
    So they are lit gently, as a round thing would be."""
    rows = load_splats(path)
    rows = rows[np.isfinite(rows.means).all(-1)]
    if not (is_solid := rows.opacity_logits > -2).any():
        raise SimuliError(f"{path}: holds no Gaussians that can be seen")
    low, high = np.quantile(rows.means[is_solid], [_STRAYS, 1 - _STRAYS], axis=0)
    rows = rows[((rows.means >= low) & (rows.means <= high)).all(-1)]
    albedos = linear((0.5 + harmonics.CONSTANT_TERM * rows.harmonics[:, 0]).clip(0, 1))
    normals = normalised((rows.means - (low + high) / 2) / np.maximum(high - low, 1e-6) ** 2)
    zeros = np.zeros(rows.capacity, np.int32)
    shape = rows.means, rows.rotations, rows.log_scales, rows.opacity_logits
    return Surfels(*shape, normals, albedos, 1.0 * zeros, intensities_of(albedos), zeros)
