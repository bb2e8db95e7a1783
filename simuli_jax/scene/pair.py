"""What a scene has twice: once for the cameras, and once for the LiDARs."""

from collections.abc import Callable
from typing import Any, Generic, NamedTuple, TypeVar

T = TypeVar("T")
U = TypeVar("U")


class Pair(NamedTuple, Generic[T]):
    camera: T
    lidar: T

    def map(self, function: Callable[..., U], *others: tuple[Any, Any]) -> "Pair[U]":
        """Of the cameras' parts of this pair and the others, and then of the LiDARs'."""
        return Pair(*map(function, self, *others))


IS_CAMERA = Pair(camera=True, lidar=False)
