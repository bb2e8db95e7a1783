"""What a policy is given and may answer, and how one is loaded."""

import contextlib
import dataclasses
import importlib
import inspect
import runpy
import sys
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Float

from simuli_jax.driving.vehicle import Command
from simuli_jax.errors import SimuliError
from simuli_jax.geometry.poses import Motion, Pose
from simuli_jax.geometry.routes import Route
from simuli_jax.geometry.trajectories import Trajectory
from simuli_jax.io.files import reading
from simuli_jax.simulation.readings import Boxes, CameraFrame, LidarFrame

_PLAN_SECONDS = np.arange(41) / 10


@dataclasses.dataclass(frozen=True)
class Observation:
    """Each frame is the newest that is whole by `time`."""

    time: float
    motion: Motion  # of the vehicle
    speed: float  # negative in reverse
    cameras: dict[str, CameraFrame]
    lidars: dict[str, LidarFrame]
    boxes: Boxes  # the truth, for a policy that may use it
    _route: Route = dataclasses.field(repr=False)
    _metres: float
    cruise_speed: float = 0.0  # the scenario's; or else that at which the route was mostly driven
    # The vehicle's own box: the pose of its middle, and its length, width and height.
    vehicle_from_box: Pose = dataclasses.field(default_factory=Pose.identity)
    size: Float[np.ndarray, "3"] = dataclasses.field(default_factory=lambda: np.zeros(3))
    seed: int = 0  # of the scenario's draw, for a policy's own random numbers

    def route(self, metres: Float[np.ndarray, "*batch"]) -> Pose:
        """The vehicle's poses on the path that it should take, so many metres further on."""
        return self._route.at(self._metres + metres)

    def along_route(self, speed: float) -> Trajectory:
        """A plan that follows the route at this speed, in its gear and up to its next change.

        Zero brakes as hard as the vehicle can.
        """
        metres = np.clip(self._metres + speed * _PLAN_SECONDS, *self._route.leg(self._metres))
        return Trajectory(self.time + _PLAN_SECONDS, self._route.at(metres))


# The vehicle's poses in the world over the next seconds; or None, to keep to the last answer.
type Answer = Trajectory | Command | None
type Policy = Callable[[Observation], Answer]


def parts_of(source: str) -> tuple[str, str]:
    home, _, name = source.rpartition(":")
    if not home or not name.isidentifier():
        raise SimuliError(f"a policy is FILE.py:NAME or MODULE:NAME, and not {source!r}")
    return home, name


def load_policy(source: str) -> Policy:
    """For one drive: a file is run anew, and a class gives a new instance."""
    home, name = parts_of(source)
    with no_exit("the policy's module"), reading(home):
        if home.endswith(".py"):
            path = Path(home).expanduser()
            if str(path.parent) not in sys.path:
                sys.path.append(str(path.parent))  # for the modules beside it
            policy = runpy.run_path(str(path))[name]
        else:
            policy = vars(importlib.import_module(home))[name]
        policy = policy() if inspect.isclass(policy) else policy
    if not callable(policy):
        raise SimuliError(f"{home}: {name} is not a function")
    return policy


@contextlib.contextmanager
def no_exit(who: str) -> Iterator[None]:
    """A user's `sys.exit(0)` would pass for a clean drive."""
    try:
        yield
    except SystemExit as error:
        raise SimuliError(f"{who} called exit({error.code!r})") from error


def checked(plan: Any, time: float) -> Trajectory | Command:
    if isinstance(plan, Command):
        if not np.isfinite(plan).all():
            raise SimuliError(f"the command at {time:.1f} s has a number that is not finite")
        return plan
    if not isinstance(plan, Trajectory):
        raise SimuliError(f"the policy gave a {type(plan).__name__}, and not a Trajectory or None")
    poses = plan.world_from_local
    times, wxyz, places = (np.asarray(a, float) for a in (plan.times, poses.wxyz, poses.position))
    count, lengths = times.size, np.linalg.norm(wxyz, axis=-1, keepdims=True)
    fault = None
    if not count or (times.shape, wxyz.shape, places.shape) != ((count,), (count, 4), (count, 3)):
        fault = "needs one pose for each of its times"
    elif not (np.isfinite(np.c_[times, wxyz, places]).all() and lengths.all()):
        fault = "has a number that is not finite, or a quaternion of zeros"
    elif (np.diff(times) <= 0).any():
        fault = "has times that do not rise"
    elif not times[0] - 1 <= time <= times[-1] + 1e-3:
        fault = f"is for {times[0]:.1f} to {times[-1]:.1f} s; it must be on the simulation's clock"
    if fault:
        raise SimuliError(f"the policy's plan at {time:.1f} s {fault}")
    return Trajectory(times, Pose(wxyz / lengths, places))
