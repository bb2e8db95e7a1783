"""Draws from a scenario's ranges, each at one moment of the drive."""

import dataclasses
import functools
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from simuli_jax.geometry.boxes import Upright, overlap, yaw_of
from simuli_jax.logs.log import Frame
from simuli_jax.sensors.cameras import Camera
from simuli_jax.simulation import scenarios
from simuli_jax.simulation.chassis import Chassis
from simuli_jax.simulation.coverage import Coverage
from simuli_jax.simulation.doubts import EditWarning
from simuli_jax.simulation.objects import objects_at
from simuli_jax.simulation.replay import replay
from simuli_jax.simulation.simulator import Simulator, reduced

VARIED = Path(scenarios.__file__).parent / "varied.yaml"
_TRIES, _CHOOSINESS = 4, 4
_GLIMPSE = 5000  # the pixels by which a view is judged


class Variation(NamedTuple):
    simulator: Simulator
    frames: list[Frame]  # one of each sensor
    draw: dict[str, Any]  # all that `apply_scenario` needs to make it again


@dataclasses.dataclass(frozen=True, eq=False)
class Variations:
    """`at` is pure, so the indices can be drawn in any order and by any process."""

    recorded: Simulator  # as it was loaded
    simulator: Simulator  # with its rig
    frames: Sequence[Frame]  # to choose from
    scenario: scenarios.Scenario
    seed: int

    def at(self, index: int) -> Variation:
        """The more a draw is trusted, the likelier it is kept. Of a few that fail, the best."""
        rng, tried = np.random.default_rng([self.seed, index]), []
        for _ in range(_TRIES):
            tried.append(own := self._drawn(rng))
            if rng.random() < own.draw["trust"] ** _CHOOSINESS:
                return own
        return max(tried, key=lambda own: own.draw["trust"])

    @functools.cached_property
    def sensors(self) -> list[str]:
        return [*dict.fromkeys(frame.sensor for frame in self.frames)]

    def _drawn(self, rng: np.random.Generator) -> Variation:
        scenario = self.scenario.drawn(int(rng.integers(2**31)))
        time = self.frames[int(rng.integers(len(self.frames)))].time
        with warnings.catch_warnings(action="ignore", category=EditWarning):  # the labels tell
            edited = scenarios.apply_scenario(self.simulator, scenario, time, self.sensors)
        frames = [self._frame(edited, name, time) for name in self.sensors]
        judges = [frame for frame in frames if self._is_camera(frame.sensor)] or frames
        trust = self._trust(judges[rng.integers(len(judges))]) * _is_possible(edited, time)
        draw = {**scenario.draw, "time": time, "sensors": self.sensors, "trust": round(trust, 3)}
        return Variation(edited, frames, draw)

    def _is_camera(self, name: str) -> bool:
        return isinstance(self.simulator.rig.sensors[name], Camera)

    def _frame(self, edited: Simulator, sensor: str, time: float) -> Frame:
        """Its nearest, from the edited path."""
        frame = min(
            (f for f in self.frames if f.sensor == sensor), key=lambda f: abs(f.time - time)
        )
        mount = self.simulator.path.at(frame.time).inverse() @ frame.motion.world_from_local
        return dataclasses.replace(frame, motion=edited.path.motion(frame.time).carrying(mount))

    def _trust(self, frame: Frame) -> float:
        """The mean coverage of the recorded scene in that view."""
        small, coverage = self._judge
        reading = replay(small, frame)[0]
        scores = coverage.of_frame(reading, small.boxes(frame.time))[reading.ranges > 0]
        return float(scores.mean()) if scores.size else 0.0

    @functools.cached_property
    def _judge(self) -> tuple[Simulator, Coverage]:
        small = reduced(self.simulator.without_own_vehicle(), _GLIMPSE, antialias=False)
        return small, Coverage(self.recorded.without_own_vehicle(), _GLIMPSE)


def _is_possible(simulator: Simulator, time: float) -> bool:
    """Whether the vehicle is still on its path, and in no actor."""
    objects, vehicle = objects_at(simulator, time), simulator.path.at(np.float64(time))
    poses = objects.motions.world_from_local
    others = Upright(poses.position, yaw_of(poses), objects.sizes)
    is_over = simulator.staging.course is not None and time > simulator.path.times[-1]
    return not (is_over or overlap(Chassis.of(simulator).box(vehicle), others).any())
