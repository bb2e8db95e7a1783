"""What a scenario says beyond paths: how a drive starts and ends, and who acts on a cue."""

import dataclasses
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from simuli_jax.errors import SimuliError
from simuli_jax.geometry.routes import Route
from simuli_jax.geometry.trajectories import Trajectory

MAX_SECONDS = 3600


@dataclasses.dataclass(frozen=True)
class Vehicle:
    """Metres, seconds and radians. The usual values are those of a mid-sized car."""

    length: float = 4.6
    width: float = 1.9
    height: float = 1.6
    # How far its middle is ahead of the vehicle frame's origin; by default, under the sensors'.
    centre: float | None = None
    max_acceleration: float = 3.0
    max_braking: float = 8.0
    max_steering: float = 0.6

    def __post_init__(self) -> None:
        for name, value in dataclasses.asdict(self).items():
            if value is not None and not (np.isfinite(value) and (value > 0 or name == "centre")):
                raise SimuliError(f"a vehicle's {name} cannot be {value}")


class Start(NamedTuple):
    """An actor's, in the route's terms."""

    along: float  # to its middle; or, if `is_gap`, from the vehicle's front to its near end
    is_gap: bool = False
    left: float = 0.0
    yaw: float = 0.0
    speed: float = 0.0


class Cue(NamedTuple):
    """All of these must hold."""

    time: float = 0.0  # the least seconds since the start
    after: float = 0.0  # and since the action before
    gap: float = np.inf  # the most metres from the vehicle's front
    gap_over: float = -np.inf
    seconds_away: float = np.inf  # the most that the vehicle needs to close that gap


class ChangeSpeed(NamedTuple):
    to: float
    rate: float


class ChangeLane(NamedTuple):
    left: float
    seconds: float


class Cross(NamedTuple):
    left: float
    speed: float


class Role(NamedTuple):
    """An actor's part. Its actions come in turn, each on its cue."""

    start: Start
    actions: tuple[tuple[Cue, ChangeSpeed | ChangeLane | Cross], ...] = ()
    # Some of its places as the scenario left them, by which a later edit of it is known.
    marks: Float[np.ndarray, "times 3"] | None = None


class Course(NamedTuple):
    """The part of a route that is to be driven."""

    route: Route
    start: float
    goal: float


@dataclasses.dataclass(frozen=True, eq=False)
class Staging:
    vehicle: Vehicle | None = None
    course: Course | None = None
    path: Trajectory | None = None  # the course holds until an edit replaces this
    speed: float | None = None  # that the vehicle starts with, and is meant to keep
    seconds: float | None = None
    roles: Mapping[int, Role] = dataclasses.field(default_factory=dict)  # by actor id
    yields: Mapping[int, bool] = dataclasses.field(default_factory=dict)  # those that were told
    source: Mapping[str, Any] | None = None  # the scenario's file and draw
