"""A mesh's surface as surfels. Each has the spread of the piece that it stands for, so edges stay
sharp, and it does not matter how the mesh was cut into triangles."""

import warnings
from pathlib import Path
from typing import Any

import numpy as np
import trimesh
from jaxtyping import Float
from scipy import sparse
from scipy.spatial.transform import Rotation

from simuli_jax.errors import SimuliError
from simuli_jax.geometry.arrays import normalised
from simuli_jax.geometry.colours import linear
from simuli_jax.simulation.assets.asset import OPAQUE, THICKNESS, Surfels, intensities_of

_CELLS, _SAMPLES_A_CELL = 40_000, 14
_WIDENING = 2.5  # of a piece's own spread, so that neighbours overlap
_LEAST_WIDTH = 0.2  # cells
_GLOSS = 0.3  # where the file does not say


def read_mesh(path: Path) -> Surfels:
    """In the file's own axes and units."""
    parts = [m for m in trimesh.load_scene(path).dump() if isinstance(m, trimesh.Trimesh)]
    if not 0 < (area := sum(mesh.area for mesh in parts)) < np.inf:
        raise SimuliError(f"{path}: holds no triangles")
    rng, cell = np.random.default_rng(0), np.sqrt(area / _CELLS)
    is_gltf = path.suffix.lower() in (".gltf", ".glb")
    samples = [
        _samples(path, mesh, int(mesh.area / cell**2 * _SAMPLES_A_CELL) + 1, rng, is_gltf)
        for mesh in parts
        if mesh.area > 0
    ]
    return _merged(np.concatenate(samples), cell)


def _samples(
    path: Path, mesh: trimesh.Trimesh, count: int, rng: np.random.Generator, is_gltf: bool
) -> Float[np.ndarray, "count 10"]:
    """Each one's place, normal, albedo and gloss."""
    sums = np.cumsum(mesh.area_faces)
    faces = np.searchsorted(sums, (np.arange(count) + 0.5) / count * sums[-1])
    # Steps of the plastic number's powers fill a square more evenly than random ones do.
    square = (rng.random(2) + np.arange(count)[:, None] / 1.324717957244746 ** np.array([1, 2])) % 1
    square = np.where(square.sum(-1, keepdims=True) > 1, 1 - square, square)
    weights, corners = np.c_[square, 1 - square.sum(-1)], mesh.faces[faces]

    def blended(values: np.ndarray) -> np.ndarray:
        return np.einsum("nk,nkc->nc", weights, np.asarray(values, float)[corners])

    visual: Any = mesh.visual
    gloss = _GLOSS
    if visual.kind == "texture":
        uv = None if visual.uv is None else blended(visual.uv)
        albedos, gloss = _of_material(path, visual.material, uv)
    else:
        is_flat = visual.kind != "vertex"
        levels = (visual.face_colors[faces] if is_flat else blended(visual.vertex_colors))[:, :3]
        albedos = levels / 255 if is_gltf and visual.kind else linear(levels / 255)
    rest = np.broadcast_to(albedos, (count, 3)), np.full(count, gloss)
    return np.column_stack([blended(mesh.vertices), mesh.face_normals[faces], *rest])


def _of_material(path: Path, material: Any, uv: np.ndarray | None) -> tuple[np.ndarray, float]:
    """glTF's factors are linear, and its textures are sRGB, as all of an OBJ's colours are."""
    if isinstance(material, trimesh.visual.material.PBRMaterial):
        image, factor = material.baseColorTexture, material.baseColorFactor
        albedo = np.ones(3) if factor is None else factor[:3] / 255
        gloss = 1 - (1.0 if material.roughnessFactor is None else material.roughnessFactor)
    else:
        image, gloss = material.image, _GLOSS
        # For a texture that it cannot find, trimesh makes a plain one of 2×2 pixels.
        if uv is not None and (image is None or image.size == (2, 2)):
            warnings.warn(f"{path}: a part's texture was not found, so it is plain", stacklevel=2)
            image = None
        albedo = np.ones(3) if image and uv is not None else linear(material.main_color[:3] / 255)
    if image is None or uv is None:
        return albedo, gloss
    texels = np.asarray(image.convert("RGB"))
    x, y = np.floor(np.c_[uv[:, 0], 1 - uv[:, 1]] * image.size).astype(int).T
    return albedo * linear(np.arange(256) / 255)[texels[y % image.height, x % image.width]], gloss


def _merged(samples: Float[np.ndarray, "n 10"], cell: float) -> Surfels:
    """One surfel for the samples in a cell that face the same way."""
    samples[:, :3] -= (corner := samples[:, :3].min(0) - 0.37 * cell)
    points = samples[:, :3]
    parts = np.c_[points // cell, np.round(1.4 * samples[:, 3:6]) + 1].astype(np.int64)
    groups = np.unique(np.ravel_multi_index(parts.T, parts.max(0) + 1), return_inverse=True)[1]
    mean = sparse.csr_array((1 / np.bincount(groups)[groups], (groups, np.arange(len(groups)))))
    means = mean @ samples
    arms, normals = points - means[groups, :3], normalised(means[:, 3:6])
    spreads = (mean @ (arms[:, :, None] * arms[:, None]).reshape(-1, 9)).reshape(-1, 3, 3)
    flat = np.eye(3) - normals[:, :, None] * normals[:, None]
    variances, axes = np.linalg.eigh(
        flat @ spreads @ flat * _WIDENING**2 + flat * (_LEAST_WIDTH * cell) ** 2
    )
    axes[..., 0] *= np.linalg.det(axes)[:, None]
    variances[:, 0] = (THICKNESS * cell / 0.025) ** 2
    albedos = means[:, 6:9]
    return Surfels(
        means[:, :3] + corner,
        np.roll(Rotation.from_matrix(axes).as_quat(), 1, axis=-1),
        np.log(variances) / 2,
        np.full(len(means), OPAQUE),
        normals,
        albedos,
        means[:, 9].clip(0, 1),
        intensities_of(albedos),
        np.zeros(len(means), int),
    )
