"""Distortion polynomials and their inverses. Each gives NaN from where it would fold back."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float
from numpy.polynomial import Polynomial

_SAMPLES = 4096
_NEWTON_STEPS = 20
_CONVERGED = 1e-10


def _rising_part(x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    falls = np.flatnonzero(~(np.diff(y) > 0))
    end = falls[0] + 1 if len(falls) else len(x)
    return x[:end], y[:end]


class RisingPolynomial:
    """A polynomial, lowest power first, from zero to `limit` or to where it first stops rising."""

    def __init__(self, coefficients: Sequence[float], limit: float) -> None:
        self._curve, x = Polynomial(coefficients), np.linspace(0, limit, _SAMPLES)
        self._x, self._y = _rising_part(x, self._curve(x))

    def __call__(self, x: Float[np.ndarray, "*n"]) -> Float[np.ndarray, "*n"]:
        return np.where(x <= self._x[-1], self._curve(x), np.nan)

    def inverse(self, y: Float[np.ndarray, "*n"]) -> Float[np.ndarray, "*n"]:
        x, slope = np.interp(y, self._y, self._x, right=np.nan), self._curve.deriv()
        for _ in range(2):
            x = np.clip(x - (self._curve(x) - y) / np.maximum(slope(x), 1e-12), 0, self._x[-1])
        return x


class BrownConrady:
    """OpenCV's distortion of the plane z = 1, with k1 k2 p1 p2 [k3 [k4 k5 k6]]."""

    def __init__(self, coefficients: Sequence[float]) -> None:
        k1, k2, self._p1, self._p2, k3, k4, k5, k6 = [*coefficients, *[0.0] * 8][:8]
        self._above, self._below = Polynomial([1, k1, k2, k3]), Polynomial([1, k4, k5, k6])
        radii = np.tan(np.linspace(0, 1.57, _SAMPLES))
        self._radii, self._distorted = _rising_part(radii, radii * self._gain(radii**2))

    def _gain(self, squares: np.ndarray) -> np.ndarray:
        return self._above(squares) / self._below(squares)

    def _apply(self, z: np.ndarray) -> np.ndarray:
        """On points as complex numbers, in which the tangential terms are two products."""
        squares, p = z.real**2 + z.imag**2, self._p2 + 1j * self._p1
        return z * self._gain(squares) + 2 * p * squares + p.conjugate() * z * z

    def __call__(self, points: Float[np.ndarray, "*n 2"]) -> Float[np.ndarray, "*n 2"]:
        z = points @ [1, 1j]
        return _pairs(self._apply(z), np.abs(z) <= self._radii[-1])

    def inverse(self, points: Float[np.ndarray, "*n 2"]) -> Float[np.ndarray, "*n 2"]:
        goal, step = points @ [1, 1j], 1e-7
        z = np.interp(np.abs(goal), self._distorted, self._radii) * np.exp(1j * np.angle(goal))
        for _ in range(_NEWTON_STEPS):
            here = self._apply(z)
            miss = (goal - here).conjugate()
            if not (np.abs(miss) > _CONVERGED).any():
                break
            across, down = ((self._apply(z + d) - here) / step for d in (step, 1j * step))
            area = (across.conjugate() * down).imag
            z = z + ((miss * down).imag - 1j * (miss * across).imag) / area
        return _pairs(z, (np.abs(miss) <= _CONVERGED) & (np.abs(z) <= self._radii[-1]))


def _pairs(z: np.ndarray, valid: np.ndarray) -> Float[np.ndarray, "*n 2"]:
    return np.where(valid[..., None], np.stack([z.real, z.imag], axis=-1), np.nan)
