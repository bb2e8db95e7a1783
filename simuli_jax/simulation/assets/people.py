"""The stock adult, child and cyclist: one figure, whose joints are placed for each phase."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from simuli_jax.geometry.arrays import normalised
from simuli_jax.simulation.assets.asset import PHASES, Gait, Surfels
from simuli_jax.simulation.assets.solids import (
    CLOTH,
    METAL,
    RUBBER,
    Material,
    Points,
    Solid,
    Values,
    ellipsoid,
    rod,
    skin,
    surfels,
    union,
)

_SKIN, _HAIR = Material((198, 150, 122), 0.1, 0.35), Material((48, 36, 28), 0.1, 0.1)
_TROUSERS, _SHOE = Material((52, 62, 88), 0.0, 0.2), Material((44, 40, 38), 0.2, 0.1)
_FRAME = Material((150, 30, 28), 0.8, 0.3)
_SPACING = 0.013
_FOLDS, _FOLD_WIDTHS, _FOLD_SLOPE = 24, (0.05, 0.2), 1.0  # waves; their metres; how steep
_THIGH, _SHIN, _UPPER_ARM, _FOREARM, _TRUNK = 0.43, 0.42, 0.29, 0.27, 0.5
_ANKLE = 0.08  # over the sole
_WHEEL, _CRANK, _AXLE = 0.34, 0.17, np.array([-0.08, 0, 0.29])


class Joints(NamedTuple):
    hips: Float[np.ndarray, "3"]
    neck: Float[np.ndarray, "3"]
    chains: Float[np.ndarray, "4 3 3"]  # two legs and two arms, each from its root to its tip


def _down(angle: float, length: float) -> Float[np.ndarray, "3"]:
    """A positive angle swings it ahead."""
    return length * np.array([np.sin(angle), 0, -np.cos(angle)])


def _walking(phase: float, swing: float = 1.0) -> Joints:
    legs, arms = list[np.ndarray](), list[np.ndarray]()
    for side, own in ((1, phase), (-1, phase + np.pi)):
        thigh = swing * (0.1 + 0.31 * np.sin(own))
        knee = swing * (0.1 + 0.85 * max(np.cos(own + 0.5), 0) ** 2)
        steps = [np.array([0, 0.095 * side, 0]), _down(thigh, _THIGH), _down(thigh - knee, _SHIN)]
        legs.append(np.cumsum(steps, axis=0))
        arm, out = -0.35 * swing * np.sin(own), np.array([0, 0.035 * side, 0])
        steps = [np.array([0, 0.18 * side, _TRUNK - 0.055]), _down(arm, _UPPER_ARM) + out]
        arms.append(np.cumsum([*steps, _down(arm + 0.2 + 0.2 * swing, _FOREARM)], axis=0))
    hips = np.array([0, 0, _ANKLE - min(leg[2, 2] for leg in legs)])  # one foot is on the ground
    return Joints(hips, hips + np.array([0.01, 0, _TRUNK]), hips + np.array([*legs, *arms]))


def _bent(root: np.ndarray, tip: np.ndarray, first: float, second: float) -> np.ndarray:
    """Two links from `root` to `tip`. Their joint points ahead, or back if `first` is negative."""
    span = np.linalg.norm(tip - root)
    along, way = (span**2 + first**2 - second**2) / (2 * span), (tip - root) / span
    aside = np.sign(first) * np.sqrt(max(first**2 - along**2, 0)) * np.array([-way[2], 0, way[0]])
    return np.array([root, root + along * way + aside, tip])


def _riding(phase: float) -> Joints:
    hips = np.array([-0.3, 0, 1.0])
    neck, legs, arms = hips + _TRUNK * np.array([0.55, 0, 0.835]), [], []
    for side, own in ((1, phase), (-1, phase + np.pi)):
        left = np.array([0, side, 0])
        ankle = _AXLE + _CRANK * np.array([np.cos(own), 0, -np.sin(own)]) + [-0.06, 0, 0.09]
        legs.append(_bent(hips + 0.1 * left, ankle + 0.13 * left, _THIGH, _SHIN))
        grip = np.array([0.33, 0.24 * side, 1.06])
        arms.append(_bent(neck + 0.19 * left - [0, 0, 0.02], grip, -_UPPER_ARM, _FOREARM))
    return Joints(hips, neck, np.array([*legs, *arms]))


def _skin_about(solid: Solid, points: np.ndarray, spacing: float) -> tuple[Points, Points]:
    return skin(solid, points.min(0) - 0.3, points.max(0) + 0.3, spacing)


def _creased(rows: Surfels, where: Bool[np.ndarray, " rows"]) -> Surfels:
    """Folds that only tilt the normals. Without them, clothes are shaded like plastic."""
    rng = np.random.default_rng(0)
    ways = normalised(rng.normal(size=(_FOLDS, 3)) * [1, 1, 2])
    phases = rows.means @ ways.T * (2 * np.pi / rng.uniform(*_FOLD_WIDTHS, _FOLDS))
    slopes = np.sin(phases + rng.uniform(0, 2 * np.pi, _FOLDS)) @ ways / np.sqrt(_FOLDS)
    return rows.replace(normals=normalised(rows.normals + _FOLD_SLOPE * slopes * where[:, None]))


def _trunk(joints: Joints, head_size: float) -> Surfels:
    hips, neck, chains = joints
    up = normalised(neck - hips)
    head = neck + 0.05 * up + np.array([0.02, 0, 0.06 + 0.085 * head_size])

    def solid(p: Points) -> Values:
        halves = np.c_[p[:, 0], np.abs(p[:, 1]), p[:, 2]]
        left = np.array([0, 0.065, 0])
        chest = rod(halves, hips + left + 0.04 * up, neck + 0.8 * left - 0.14 * up, 0.11, 0.122)
        shoulders = rod(halves, neck - 0.01 * up, chains[2, 0], 0.062, 0.056)
        skull = ellipsoid(p, head, head_size * np.array([0.103, 0.083, 0.118]))
        nose = ellipsoid(p, head + head_size * np.array([0.095, 0, -0.015]), (0.02, 0.015, 0.025))
        return union(0.03, chest, shoulders, rod(p, neck, head, 0.048), np.minimum(skull, nose))

    p, normals = _skin_about(solid, np.array([hips, head]), _SPACING)
    (x, y, z), rise = (p - head).T / head_size, (p - hips) @ up
    is_head = rise > _TRUNK + 0.06
    is_eye = (x > 0) & (np.hypot(np.abs(y) - 0.032, 1.5 * (z - 0.015)) < 0.016)
    is_mouth = (x > 0) & (np.abs(y) < 0.022) & (np.abs(z + 0.058) < 0.005)
    is_hair = z > np.interp(x, [-0.04, 0.02, 0.06], [-0.07, 0.01, 0.06])
    coats = [(CLOTH, True), (_TROUSERS, rise < -0.01), (_SKIN, is_head)]
    coats.append((_HAIR, is_head & (is_hair | is_eye | is_mouth)))
    return _creased(surfels(p, normals, _SPACING, coats), ~is_head | is_hair)


def _limb(chains: np.ndarray, chain: int, link: int) -> Surfels:
    (start, end), is_leg = chains[chain, link : link + 2], chain < 2
    radii = ((0.09, 0.064, 0.045) if is_leg else (0.054, 0.044, 0.033))[link : link + 2]
    way = normalised(end - start)

    def tip(p: Points) -> Values:
        if is_leg:
            sole = end - [0, 0, _ANKLE - 0.042]
            return rod(p, sole - [0.03, 0, 0], sole + np.array([0.14, 0, -0.004]), 0.042, 0.038)
        return rod(p, end + 0.03 * way, end + 0.1 * way, 0.034, 0.026)

    def solid(p: Points) -> Values:
        own = rod(p, start, end, *radii)
        return union(0.02, own, tip(p)) if link else own

    p, normals = _skin_about(solid, np.array([start, end]), _SPACING)
    cloth, bare = (_TROUSERS, _SHOE) if is_leg else (CLOTH, _SKIN)
    is_bare = (tip(p) < 0.008) & bool(link)
    coats = [(cloth, True), (bare, is_bare)]
    return _creased(surfels(p, normals, _SPACING, coats, 1 + 2 * chain + link), ~is_bare)


def _figure(
    rest: Joints, at: Callable[[float], Joints], stride: float, head_size: float = 1.0
) -> tuple[Surfels, Gait]:
    def roots(joints: Joints) -> Float[np.ndarray, "limbs 3"]:
        return np.vstack([joints.hips, joints.chains[:, :2].reshape(-1, 3)])

    def angles(joints: Joints) -> Float[np.ndarray, " limbs"]:
        x, _, z = np.diff(joints.chains, axis=1).reshape(-1, 3).T
        return np.r_[0, np.arctan2(-x, -z)]

    cycle = [at(phase) for phase in 2 * np.pi * np.arange(PHASES) / PHASES]
    shifts, turns = (np.array([f(own) - f(rest) for own in cycle]) for f in (roots, angles))
    limbs = [_limb(rest.chains, chain, link) for chain in range(4) for link in range(2)]
    whole = Surfels.joined([_trunk(rest, head_size), *limbs])
    return whole, Gait(roots(rest), shifts, turns, stride)


def walker(head_size: float = 1.0) -> tuple[Surfels, Gait]:
    return _figure(_walking(0.0, swing=0.0), _walking, 1.3, head_size)


def cyclist() -> tuple[Surfels, Gait]:
    rider, gait = _figure(_riding(0.0), _riding, 4.5)
    return Surfels.joined([rider, _bicycle()]), gait


def _bicycle() -> Surfels:
    back, front = (-0.52, 0, _WHEEL), (0.54, 0, _WHEEL)
    seat, head, stem = (-0.25, 0, 0.8), (0.37, 0, 0.84), (0.35, 0, 1.0)
    tubes = np.array(
        [(back, _AXLE), (back, seat), (_AXLE, seat), (_AXLE, head), (seat, head), (front, stem)]
    )
    spacing = 0.7 * _SPACING

    def frame(p: Points) -> Values:
        return np.min([rod(p, *ends, 0.017) for ends in tubes], axis=0)

    def from_hub(p: Points) -> Values:
        return np.hypot(
            np.minimum(*(np.abs(p[:, 0] - x) for x, _, _ in (back, front))), p[:, 2] - _WHEEL
        )

    def solid(p: Points) -> Values:
        tyres = np.hypot(from_hub(p) - _WHEEL + 0.024, p[:, 1]) - 0.024
        bar = rod(p, (0.38, -0.28, 1.01), (0.38, 0.28, 1.01), 0.015)
        saddle = rod(p, (-0.37, 0, 0.88), (-0.18, 0, 0.88), 0.05, 0.02)
        return np.min([frame(p), tyres, bar, saddle], axis=0)

    p, normals = skin(solid, (-0.9, -0.3, 0), (0.9, 0.3, 1.1), spacing)
    coats = [(RUBBER, True), (METAL, from_hub(p) < _WHEEL - 0.038), (_FRAME, frame(p) < 0.003)]
    return surfels(p, normals, spacing, coats)
