"""Finds which way is up, on the vehicle and in the log's world, by where sweeps show ground."""

from collections.abc import Mapping, Sequence

import numpy as np
from jaxtyping import Float

from simuli_jax.geometry import rotations
from simuli_jax.geometry.arrays import lengths, normalised
from simuli_jax.geometry.clouds import at_most, one_per_voxel
from simuli_jax.geometry.earth import earth_from_level, place_of
from simuli_jax.geometry.poses import Pose
from simuli_jax.ground.fitting import fit_ground

Direction = Float[np.ndarray, "3"]
Z: Direction = np.array([0, 0, 1.0])
# Cosines. The steepest streets rise by 20°, and a frame is seldom mounted as askew as 15°.
_UPRIGHT, _ALONG_AXIS = np.cos(np.radians([30, 15]))
_REACH, _VOXEL, _RETURNS, _MIN_RETURNS = 40.0, 0.2, 20_000, 50
# The sine from which a ray goes down. Fewer such rays than this share show no ground.
_DOWNWARD, _MIN_DOWNWARD = np.sin(np.radians(5)), 0.04
_MIN_TRAVEL, _SLIP = 1.0, 0.005  # metres; and radians between heading and course
_ON_GROUND, _UNDER_GROUND = 0.15, 0.5  # metres
# A ground takes this share of the rays that go down, and another so many times the stated one's.
MIN_FIT, _HANDICAP = 0.25, 3.0


def ground_fit(sweeps: Sequence[Float[np.ndarray, "n 3"]], up: Direction) -> float:
    """The share of the downward rays that end on a ground, less those that pass through it.

    Each sweep's points count from the sensor. It is the median, as a vehicle may hide the ground.
    """

    def fit(points: Float[np.ndarray, "n 3"]) -> float:
        points = raising(up).rotate(at_most(_RETURNS, points[lengths(points) < _REACH]))
        points = points[one_per_voxel(points, _VOXEL)] if len(points) else points
        down = points[-points[:, 2] > _DOWNWARD * lengths(points)]
        if len(down) < _MIN_RETURNS:
            return 0.0
        heights = down[:, 2] - fit_ground(points, np.zeros(3)).height_at(down[:, :2])
        on, under = np.sum(np.abs(heights) < _ON_GROUND), np.sum(heights < -_UNDER_GROUND)
        return max(0, on - under) / max(len(down), _MIN_DOWNWARD * len(points))

    return float(np.median([fit(points) for points in sweeps])) if sweeps else 0.0


def up_on_vehicle(
    sweeps: Sequence[Float[np.ndarray, "n 3"]], others: Sequence[Direction]
) -> tuple[Direction, float]:
    """z, unless it has no ground under it and one of the `others` clearly has; and its fit."""
    if (stated := ground_fit(sweeps, Z)) >= MIN_FIT:
        return Z, stated
    for up in (snapped(up) for up in others if not is_upright(up)):
        if (fit := ground_fit(sweeps, up)) >= max(MIN_FIT, _HANDICAP * stated):
            return up, fit
    return Z, stated


def level_from_world(
    up: Direction, position: Float[np.ndarray, "3"], frames: Mapping[str, Pose]
) -> tuple[Pose, str] | None:
    """For a world in which the vehicle's mean `up` is not z; and the change in words.

    `frames` are others that the log fixes in that world. One that is level is the best choice.
    """
    place = place_of(position)
    earth = earth_from_level(place) if place else Pose.identity()
    is_centred = bool(place) and up @ earth.rotate(Z) > _UPRIGHT
    if is_upright(up) and not is_centred:
        return None
    fault = "is centred on the Earth" if is_centred else f"has {named(snapped(up))} up"
    for name, frame in sorted(frames.items()):  # `map` before `odom`
        is_local = not (is_centred and place_of(frame.inverse().apply(position)))
        if up @ frame.rotate(Z) > _UPRIGHT and is_local:
            return frame.inverse(), f"{fault}, so the frame {name!r} takes its place"
    if place and is_centred:
        return earth.inverse(), f"{fault}, so it is moved to have {place.axes()}"
    return raising(snapped(up)), f"{fault}, so it is turned to have z up"


def are_driven(poses: Pose, up: Direction) -> bool:
    """Whether they go as a vehicle does. Poses with their quaternions misread also tilt a world."""

    def travel_of(wxyz: Float[np.ndarray, "n 4"]) -> Float[np.ndarray, "n-1 3"]:
        return rotations.rotate(rotations.conjugate(wxyz[1:]), np.diff(poses.position, axis=0))

    def slip_of(travel: Float[np.ndarray, "n-1 3"]) -> float:
        spreads = np.linalg.eigvalsh(travel.T @ travel).clip(0)
        return float(np.sqrt(spreads[:2].sum() / spreads[2]))

    if (way := lengths(travel := travel_of(poses.wxyz)).sum()) < _MIN_TRAVEL:
        return True
    others = (slip_of(travel_of(np.roll(poses.wxyz, places, -1))) for places in (1, -1))
    is_level = np.abs(travel @ up).sum() < way / 2
    return bool(is_level and slip_of(travel) < _HANDICAP * min(others) + _SLIP)


def is_upright(direction: Direction) -> bool:
    return bool(normalised(direction)[2] > _UPRIGHT)


def snapped(direction: Direction) -> Direction:
    """To an axis, if it is near one. A frame that is only named otherwise stays exactly level."""
    direction = normalised(direction)
    return direction.round() if np.abs(direction).max() > _ALONG_AXIS else direction


def raising(up: Direction) -> Pose:
    """The turn that takes `up` to z. What is upside down rolls over, so that x stays ahead."""
    over = Pose(np.array([0.0, 1, 0, 0]), np.zeros(3)) if up[2] < -0.5 else Pose.identity()
    return Pose(rotations.from_z_to(over.rotate(up)), np.zeros(3)).inverse() @ over


def named(direction: Direction) -> str:
    axis = int(np.abs(direction).argmax())
    if abs(direction[axis]) == 1:
        return "-" * int(direction[axis] < 0) + "xyz"[axis]
    return str((direction.round(3) + 0).tolist())
