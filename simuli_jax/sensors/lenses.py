"""Lenses. Axes are OpenCV's, and so are pixels: (0, 0) is the middle of the top left one."""

import abc
import base64
import dataclasses
import functools
import zlib
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from jaxtyping import Float
from scipy.spatial import KDTree

from simuli_jax.errors import SimuliError
from simuli_jax.geometry.arrays import normalised
from simuli_jax.sensors.distortion import BrownConrady, RisingPolynomial

__all__ = ["DoubleSphere", "Equirectangular", "FTheta", "Fisheye", "Pinhole", "RayTable", "Unified"]

type Pairs = Float[np.ndarray, "*batch 2"]
type Vectors = Float[np.ndarray, "*batch 3"]


class Lens(abc.ABC):
    def project(self, points: Vectors) -> Pairs:
        """Pixels; NaN for points that the lens cannot see."""
        with np.errstate(all="ignore"):
            return self._project(np.asarray(points, float))

    def unproject(self, pixels: Pairs) -> Vectors:
        """Unit directions; NaN for pixels that no ray reaches."""
        with np.errstate(all="ignore"):
            return normalised(self._unproject(np.asarray(pixels, float)))

    def scaled(self, x: float, y: float) -> Lens:
        """For an image of the same view with so many times the columns, and the rows."""
        return _Scaled(self, x, y)

    @abc.abstractmethod
    def _project(self, points: Vectors) -> Pairs: ...

    @abc.abstractmethod
    def _unproject(self, pixels: Pairs) -> Vectors: ...


def _rescaled(pixels: Any, scale: Any) -> Any:
    return (pixels + 0.5) * scale - 0.5


@dataclasses.dataclass(frozen=True)
class _Scaled(Lens):
    lens: Lens
    x: float
    y: float

    def _project(self, points: Vectors) -> Pairs:
        return _rescaled(self.lens.project(points), [self.x, self.y])

    def _unproject(self, pixels: Pairs) -> Vectors:
        return self.lens.unproject(_rescaled(pixels, [1 / self.x, 1 / self.y]))


def _joined(xy: Pairs, z: np.ndarray | float) -> Vectors:
    return np.concatenate([xy, np.broadcast_to(z, xy[..., :1].shape)], axis=-1)


def _squares(xy: Pairs) -> Float[np.ndarray, "*batch 1"]:
    return (xy**2).sum(-1, keepdims=True)


def _off_axis(points: Vectors) -> Float[np.ndarray, "*batch 1"]:
    return np.arctan2(np.sqrt(_squares(points[..., :2])), points[..., 2:])


def _at_angle(bearing: Pairs, angle: Float[np.ndarray, "*batch 1"]) -> Vectors:
    return _joined(normalised(bearing) * np.sin(angle), np.cos(angle))


@dataclasses.dataclass(frozen=True)
class _Focal(Lens):
    """Maps directions to a plane, which focal lengths and a centre take to pixels."""

    fx: float
    fy: float
    cx: float
    cy: float

    def __post_init__(self) -> None:
        _require_finite(self)
        if min(self.fx, self.fy) <= 0:
            raise SimuliError(f"focal lengths must be positive, and are {self.fx} and {self.fy}")
        if len(getattr(self, "distortion", ())) > 8:
            raise SimuliError("a lens has at most eight distortion terms")

    def scaled(self, x: float, y: float) -> Lens:
        cx, cy = _rescaled(self.cx, x), _rescaled(self.cy, y)
        return dataclasses.replace(self, fx=x * self.fx, fy=y * self.fy, cx=cx, cy=cy)

    def _to_pixels(self, plane: Pairs) -> Pairs:
        return plane * [self.fx, self.fy] + [self.cx, self.cy]

    def _to_plane(self, pixels: Pairs) -> Pairs:
        return (pixels - [self.cx, self.cy]) / [self.fx, self.fy]


def _require_finite(lens: Any) -> None:
    for field in dataclasses.fields(lens):
        value = getattr(lens, field.name)
        if not np.isfinite(value).all():
            raise SimuliError(f"a lens's {field.name} must be finite, and is {value}")
        plain = tuple(map(float, value)) if np.ndim(value) else np.asarray(value).item()
        object.__setattr__(lens, field.name, plain)  # hashable, and fit for JSON


@dataclasses.dataclass(frozen=True)
class Pinhole(_Focal):
    """With OpenCV's radial-tangential or rational distortion: k1 k2 p1 p2 [k3 [k4 k5 k6]]."""

    distortion: tuple[float, ...] = ()

    def _project(self, points: Vectors) -> Pairs:
        plane = points[..., :2] / np.where(points[..., 2:] > 0, points[..., 2:], np.nan)
        return self._to_pixels(_distort(self.distortion, plane))

    def _unproject(self, pixels: Pairs) -> Vectors:
        return _joined(_undistort(self.distortion, self._to_plane(pixels)), 1.0)


@dataclasses.dataclass(frozen=True)
class Fisheye(_Focal):
    """Kannala-Brandt, with OpenCV's k1 to k4. With none it is equidistant."""

    distortion: tuple[float, ...] = ()

    @functools.cached_property
    def _radius(self) -> RisingPolynomial:
        return RisingPolynomial([c for k in (1, *self.distortion) for c in (0, k)], np.pi)

    def _project(self, points: Vectors) -> Pairs:
        return self._to_pixels(normalised(points[..., :2]) * self._radius(_off_axis(points)))

    def _unproject(self, pixels: Pairs) -> Vectors:
        plane = self._to_plane(pixels)
        return _at_angle(plane, self._radius.inverse(np.sqrt(_squares(plane))))


@dataclasses.dataclass(frozen=True)
class FTheta(Lens):
    """A polynomial, lowest power first, from the angle off the axis to the radius in pixels."""

    cx: float
    cy: float
    polynomial: tuple[float, ...]
    from_radius: bool = False  # the polynomial goes the other way
    # A matrix, by rows, on offsets from the centre.
    stretch: tuple[float, ...] = (1.0, 0.0, 0.0, 1.0)
    max_angle: float = np.pi

    def __post_init__(self) -> None:
        _require_finite(self)
        if len(self.polynomial) < 2 or self.polynomial[1] <= 0:
            raise SimuliError("an f-theta polynomial must rise from zero")
        if len(self.stretch) != 4 or np.linalg.det(np.reshape(self.stretch, (2, 2))) <= 0:
            raise SimuliError("an f-theta stretch must be a 2×2 matrix that does not mirror")

    def scaled(self, x: float, y: float) -> Lens:
        cx, cy = _rescaled(self.cx, x), _rescaled(self.cy, y)
        stretch = tuple(np.multiply(self.stretch, [x, x, y, y]))
        return dataclasses.replace(self, cx=cx, cy=cy, stretch=stretch)

    @functools.cached_property
    def _curve(self) -> RisingPolynomial:
        limit = 4 * np.pi / self.polynomial[1] if self.from_radius else np.pi
        return RisingPolynomial(self.polynomial, limit)

    def _within(self, angle: np.ndarray) -> np.ndarray:
        return np.where(angle <= self.max_angle, angle, np.nan)

    def _project(self, points: Vectors) -> Pairs:
        radius_of = self._curve.inverse if self.from_radius else self._curve
        offsets = normalised(points[..., :2]) * radius_of(self._within(_off_axis(points)))
        return offsets @ np.reshape(self.stretch, (2, 2)).T + [self.cx, self.cy]

    def _unproject(self, pixels: Pairs) -> Vectors:
        angle_of = self._curve if self.from_radius else self._curve.inverse
        offsets = (pixels - [self.cx, self.cy]) @ np.linalg.inv(np.reshape(self.stretch, (2, 2))).T
        return _at_angle(offsets, self._within(angle_of(np.sqrt(_squares(offsets)))))


def _onto_sphere(direction: Vectors, xi: float) -> Vectors:
    """Where a ray from (0, 0, -xi) leaves the unit sphere."""
    unit = normalised(direction)
    z = unit[..., 2:]
    return unit * (xi * z + np.sqrt(1 - xi**2 * (1 - z**2))) - [0, 0, xi]


def _from_behind(points: Vectors, xi: float) -> Vectors:
    """The inverse of `_onto_sphere`; NaN on the part of the sphere that hides the rest."""
    unit = normalised(points)
    return np.where(1 + xi * unit[..., 2:] > 0, unit + np.array([0, 0, xi]), np.nan)


@dataclasses.dataclass(frozen=True)
class Unified(_Focal):
    """Mei's model: a sphere, seen by a pinhole that stands `xi` behind its centre."""

    xi: float
    distortion: tuple[float, ...] = ()

    @property
    def _pinhole(self) -> Pinhole:
        return Pinhole(self.fx, self.fy, self.cx, self.cy, self.distortion)

    def _project(self, points: Vectors) -> Pairs:
        return self._pinhole.project(_from_behind(points, self.xi))

    def _unproject(self, pixels: Pairs) -> Vectors:
        return _onto_sphere(self._pinhole.unproject(pixels), self.xi)


@dataclasses.dataclass(frozen=True)
class DoubleSphere(_Focal):
    """Usenko, Demmel and Cremers (2018): the unified model behind a second sphere."""

    xi: float
    alpha: float

    @property
    def _inner(self) -> Unified:
        if not 0 <= self.alpha < 1:
            raise SimuliError(
                f"a double sphere's alpha must be from 0 to under 1, not {self.alpha}"
            )
        rest = 1 - self.alpha
        return Unified(self.fx / rest, self.fy / rest, self.cx, self.cy, self.alpha / rest)

    def _project(self, points: Vectors) -> Pairs:
        return self._inner.project(_from_behind(points, self.xi))

    def _unproject(self, pixels: Pairs) -> Vectors:
        return _onto_sphere(self._inner.unproject(pixels), self.xi)


@dataclasses.dataclass(frozen=True)
class Equirectangular(_Focal):
    """Longitude across and latitude down; the focal lengths are pixels a radian."""

    def _project(self, points: Vectors) -> Pairs:
        x, y, z = np.moveaxis(points, -1, 0)
        return self._to_pixels(np.stack([np.arctan2(x, z), np.arctan2(y, np.hypot(x, z))], -1))

    def _unproject(self, pixels: Pairs) -> Vectors:
        around, down = np.moveaxis(self._to_plane(pixels), -1, 0)
        level = np.where(np.abs(down) <= np.pi / 2, np.cos(down), np.nan)
        return np.stack([level * np.sin(around), np.sin(down), level * np.cos(around)], axis=-1)


@dataclasses.dataclass(frozen=True, eq=False)
class RayTable(Lens):
    """Any lens, as the direction of every pixel."""

    directions: Float[np.ndarray, "height width 3"]

    @classmethod
    def of(cls, rays_of: Callable[[Pairs], Vectors], width: int, height: int) -> RayTable:
        """From a function of an array of (x, y), which gives NaN where there is no ray."""
        pixels = np.moveaxis(np.indices((height, width), float)[::-1], 0, -1)
        directions = np.asarray(rays_of(pixels), float)
        if directions.shape != (height, width, 3) or min(width, height) < 2:
            raise SimuliError(
                f"a lens function must give {(height, width, 3)}, not {directions.shape}"
            )
        return cls(normalised(directions).astype(np.float32))

    def _unproject(self, pixels: Pairs) -> Vectors:
        corner = np.clip(np.nan_to_num(pixels), 0, np.array(self.directions.shape[1::-1]) - 2)
        x, y = np.moveaxis(corner.astype(int), -1, 0)
        right, down = np.moveaxis(pixels - corner.astype(int), -1, 0)[..., None]

        def blend(a: np.ndarray, b: np.ndarray, share: np.ndarray) -> np.ndarray:
            # A neighbour with no ray must not spoil a pixel's own centre.
            return np.where(share == 0, a, np.where(share == 1, b, a + share * (b - a)))

        rows = (blend(self.directions[r, x], self.directions[r, x + 1], right) for r in (y, y + 1))
        return blend(next(rows), next(rows), down)

    @functools.cached_property
    def _search(self) -> tuple[KDTree, Pairs]:
        y, x = np.nonzero(np.isfinite(self.directions).all(-1))
        return KDTree(self.directions[y, x], balanced_tree=False), np.stack([x, y], -1).astype(
            float
        )

    def _project(self, points: Vectors) -> Pairs:
        """The nearest pixel, and Gauss-Newton steps from there."""
        (tree, centres), goal = self._search, normalised(points)
        pixels = centres[tree.query(np.nan_to_num(goal))[1]]
        for _ in range(2):
            here = self.unproject(pixels)
            slopes = np.stack([self.unproject(pixels + step) - here for step in np.eye(2)], axis=-1)
            steps = (np.linalg.pinv(np.nan_to_num(slopes)) @ (goal - here)[..., None])[..., 0]
            near = _squares(goal - here) <= (slopes**2).sum((-1, -2))[..., None]
            pixels = np.where(near, pixels + steps, np.nan)
        return pixels


_brown_conrady = functools.lru_cache(BrownConrady)


def _distort(coefficients: tuple[float, ...], plane: Pairs) -> Pairs:
    return _brown_conrady(coefficients)(plane) if any(coefficients) else plane


def _undistort(coefficients: tuple[float, ...], plane: Pairs) -> Pairs:
    return _brown_conrady(coefficients).inverse(plane) if any(coefficients) else plane


MODELS: dict[str, Any] = {
    "pinhole": Pinhole,
    "fisheye": Fisheye,
    "ftheta": FTheta,
    "unified": Unified,
    "double_sphere": DoubleSphere,
    "equirectangular": Equirectangular,
}


def matrix_of(lens: Lens) -> Float[np.ndarray, "3 3"] | None:
    """OpenCV's camera matrix, for a lens that has focal lengths."""
    if not isinstance(lens, _Focal):
        return None
    return np.array([[lens.fx, 0, lens.cx], [0, lens.fy, lens.cy], [0, 0, 1]])


def lens_to_json(lens: Lens) -> dict[str, Any]:
    if isinstance(lens, RayTable):
        packed = base64.b64encode(zlib.compress(lens.directions.astype("<f4").tobytes()))
        return {"model": "table", "width": lens.directions.shape[1], "float32": packed.decode()}
    for name, model in MODELS.items():
        if type(lens) is model:
            return {"model": name, **dataclasses.asdict(lens)}  # type: ignore[call-overload]
    raise SimuliError(f"a {type(lens).__name__} cannot be stored; wrap it with RayTable.of")


def lens_from_json(values: Mapping[str, Any]) -> Lens:
    fields = dict(values)
    name = fields.pop("model")
    if name == "table":
        floats = np.frombuffer(zlib.decompress(base64.b64decode(fields["float32"])), "<f4")
        return RayTable(floats.reshape(-1, fields["width"], 3))
    return MODELS[name](**fields)
