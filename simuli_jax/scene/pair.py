"""What a scene has twice: once for the cameras, and once for the LiDARs."""

from collections.abc import Callable
from typing import Any, NamedTuple


class Pair[T](NamedTuple):
    camera: T
    lidar: T

    def map[U](self, function: Callable[..., U], *others: tuple[Any, Any]) -> Pair[U]:
        """Of the cameras' parts of this pair and the others, and then of the LiDARs'."""
        return Pair(*map(function, self, *others, strict=True))


IS_CAMERA = Pair(camera=True, lidar=False)
