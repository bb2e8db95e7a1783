"""Gaussians as the PLY files of 3D Gaussian splatting, which web viewers open."""

from pathlib import Path

import numpy as np
from jaxtyping import Float
from numpy.lib import recfunctions
from plyfile import PlyData, PlyElement

from simuli_jax.errors import SimuliError
from simuli_jax.geometry.arrays import normalised
from simuli_jax.io.files import reading, writing
from simuli_jax.scene.gaussians import BACKGROUND, Gaussians


def _names(prefix: str, count: int) -> list[str]:
    return [f"{prefix}_{i}" for i in range(count)]


def write_splats(
    path: Path, gaussians: Gaussians, origin: Float[np.ndarray, "3"] | None = None
) -> None:
    """Always of degree 3, which some viewers assume. `origin` is where zero is in the log."""
    g, count = gaussians.with_degree(3), gaussians.capacity
    rest = g.harmonics[:, 1:].swapaxes(1, 2).reshape(count, 45)  # all the red terms first
    columns = [g.means, 0 * g.means, g.harmonics[:, 0], rest, g.opacity_logits, g.log_scales]
    names = ["x", "y", "z", "nx", "ny", "nz", *_names("f_dc", 3), *_names("f_rest", 45), "opacity"]
    names += [*_names("scale", 3), *_names("rot", 4)]
    table = np.column_stack([*columns, normalised(g.rotations)]).astype("<f4")
    place = [] if origin is None else ["origin {:.4f} {:.4f} {:.4f}".format(*origin)]
    with writing(path) as file:
        PlyData(
            [
                PlyElement.describe(
                    recfunctions.unstructured_to_structured(table, names=names), "vertex"
                )
            ],
            comments=[*place, "written by simuli-jax"],
        ).write(file)


def load_splats(path: str | Path) -> Gaussians:
    """With `means`, `rotations` (wxyz), `log_scales`, `opacity_logits` and `harmonics`."""
    with reading(path):
        ply = PlyData.read(path)
        if "chunk" in ply:
            raise SimuliError(
                f"{path}: is in PlayCanvas's compressed PLY format; save it as plain PLY"
            )
        rows = ply["vertex"].data

        def columns(*names: str) -> np.ndarray:
            return (
                np.array([rows[name] for name in names], np.float32)
                .reshape(len(names), len(rows))
                .T
            )

        terms = sum(name.startswith("f_rest_") for name in rows.dtype.names)
        if terms not in (0, 9, 24, 45):
            raise ValueError(f"its {terms} f_rest terms are not those of a degree up to 3")
        rest = columns(*_names("f_rest", terms)).reshape(len(rows), 3, terms // 3).swapaxes(1, 2)
        return Gaussians(
            means=columns("x", "y", "z"),
            rotations=columns(*_names("rot", 4)),
            log_scales=columns(*_names("scale", 3)),
            opacity_logits=columns("opacity")[:, 0],
            harmonics=np.concatenate([columns(*_names("f_dc", 3))[:, None], rest], axis=1),
            bodies=np.full(len(rows), BACKGROUND, np.int32),
        )
