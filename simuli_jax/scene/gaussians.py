"""A set of 3D Gaussians, as it is stored and optimised."""

import math
from collections.abc import Sequence

import jax
import numpy as np
from flax import struct
from jaxtyping import Bool, Float, Int

from simuli_jax.geometry import harmonics, rotations
from simuli_jax.geometry.arrays import AnyArray, morton_code, single_precision
from simuli_jax.geometry.poses import Pose

DEAD = -1
BACKGROUND = 0
_SORT_CELL = 0.25


class CutOffs(struct.PyTreeNode):
    """What a renderer leaves out. A scene is drawn with those that its training ended with."""

    alpha: Float[AnyArray, ""] = np.float32(1 / 255)  # a fainter hit does not count
    transmittance: Float[AnyArray, ""] = np.float32(1e-3)  # a ray ends here


FINE = CutOffs()


class Gaussians(struct.PyTreeNode):
    """The number of rows is a fixed capacity; dead rows cost next to nothing."""

    means: Float[AnyArray, "rows 3"]  # in the frame of the row's body
    rotations: Float[AnyArray, "rows 4"]  # wxyz, of any length
    log_scales: Float[AnyArray, "rows 3"]
    opacity_logits: Float[AnyArray, " rows"]
    harmonics: Float[AnyArray, "rows coefficients 3"]
    bodies: Int[AnyArray, " rows"]  # DEAD, BACKGROUND, or 1 + an actor's index

    @classmethod
    def none(cls, degree: int = 0) -> Gaussians:
        shapes: list[tuple[int, ...]] = [(3,), (4,), (3,), (), ((degree + 1) ** 2, 3)]
        return cls(*(np.zeros((0, *s), np.float32) for s in shapes), np.zeros(0, np.int32))  # type: ignore[call-arg]

    @staticmethod
    def concatenated(parts: Sequence[Gaussians]) -> Gaussians:
        """Of sets of one degree."""
        return jax.tree.map(lambda *arrays: np.concatenate(arrays), *parts)

    @property
    def capacity(self) -> int:
        return self.means.shape[0]

    @property
    def live(self) -> Bool[AnyArray, " rows"]:
        return self.bodies != DEAD

    @property
    def degree(self) -> int:
        return math.isqrt(self.harmonics.shape[1]) - 1

    def __getitem__(self, rows: AnyArray) -> Gaussians:
        return jax.tree.map(lambda array: array[rows], self)

    def of_body(self, body: int) -> Gaussians:
        return self[self.bodies == body]

    def with_degree(self, degree: int) -> Gaussians:
        """A degree no lower than its own."""
        more = (degree + 1) ** 2 - self.harmonics.shape[1]
        return self.replace(harmonics=np.pad(self.harmonics, [(0, 0), (0, more), (0, 0)]))

    def followed_by(self, other: Gaussians) -> Gaussians:
        degree = max(self.degree, other.degree)
        return Gaussians.concatenated([self.with_degree(degree), other.with_degree(degree)])

    def by_body(self) -> Int[np.ndarray, " rows"]:
        """An order that keeps each body's rows together, which the CPU kernels read faster."""
        return np.argsort(self.bodies.astype(np.uint32), kind="stable")

    def carried(self, matrix: Float[np.ndarray, "3 3"], shift: Float[np.ndarray, "3"]) -> Gaussians:
        """Turned or mirrored by `matrix`, then shifted. Each looks as before from its own sides."""
        # A Gaussian is its own image through its centre, so a mirroring serves as a turn.
        turn = Pose.from_matrix(np.c_[matrix * np.sign(np.linalg.det(matrix)), shift]).wxyz
        moved = self.replace(
            means=self.means @ matrix.T + shift,
            rotations=rotations.multiply(turn, self.rotations),
            harmonics=harmonics.turning(matrix, self.harmonics.shape[1]) @ self.harmonics,
        )
        return single_precision(moved)

    def spatial_order(self) -> Int[np.ndarray, " rows"]:
        """By body, then along a Morton curve, so that what a frame sees lies together in memory."""
        means, bodies = jax.device_get((self.means, self.bodies))
        cells = np.clip(np.nan_to_num(means) / _SORT_CELL + 2**14, 0, 2**15 - 1).astype(np.int64)
        return np.lexsort((morton_code(cells, 15), bodies.astype(np.uint32))).astype(np.int32)

    def padded(self, capacity: int) -> Gaussians:
        """With dead rows added."""

        def pad(array: np.ndarray, fill: int = 0) -> np.ndarray:
            rest = np.full((capacity - len(array), *array.shape[1:]), fill, array.dtype)
            return np.concatenate([array, rest])

        return jax.tree.map(pad, self).replace(bodies=pad(self.bodies, DEAD))
