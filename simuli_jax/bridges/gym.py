"""The closed loop as a Gymnasium environment. docs/bridges.md describes it.

gymnasium.make("simuli_jax.bridges.gym:Drive-v0", run=RUN, scenario="cut_in")
"""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from simuli_jax.driving.closed_loop import ClosedLoop
from simuli_jax.driving.policies import Observation
from simuli_jax.driving.vehicle import Command
from simuli_jax.driving.verdicts import Limits
from simuli_jax.errors import SimuliError, needing_extra
from simuli_jax.logs.log import ReadOptions
from simuli_jax.sensors.cameras import Camera
from simuli_jax.simulation.scenarios import Scenario, apply_scenario, load_scenario
from simuli_jax.simulation.simulator import Simulator, load

with needing_extra("gym", "the Gymnasium environment"):
    import gymnasium
    from gymnasium import spaces

_ROUTE_METRES = np.arange(0.0, 40, 2)
_FASTEST, _FARTHEST = 150.0, 1000.0  # the bounds of the spaces
_PENALTY = 1.0
_Arrays = dict[str, np.ndarray]


class Drive(gymnasium.Env[Any, np.ndarray]):
    metadata: dict[str, Any] = {"render_modes": ["rgb_array"], "render_fps": 10}  # noqa: RUF012

    def __init__(
        self,
        run: str | Path | Simulator,
        scenario: str | Path | Scenario | None = None,
        sensors: Sequence[str] | None = None,
        scale: float | None = None,
        seconds: float | None = None,
        step: float = 0.1,
        render_mode: str | None = None,
    ) -> None:
        loaded = run if isinstance(run, Simulator) else load(run)
        self._simulator = loaded if scale is None else loaded.resized(scale)
        self._scenario = load_scenario(scenario) if isinstance(scenario, str | Path) else scenario
        rig = self._simulator.rig.sensors
        names = tuple(rig if sensors is None else sensors)
        self._sensors = ReadOptions(sensors=names).chosen([*rig], (), "the rig") if names else []
        self._seconds, self._step = seconds, step
        self._loop: ClosedLoop | None = None
        self.render_mode, self.metadata = render_mode, self.metadata | {"render_fps": 1 / step}
        self.action_space = spaces.Box(-1, 1, (2,), np.float32)
        parts: dict[str, Any] = {
            "speed": spaces.Box(-_FASTEST, _FASTEST, (1,), np.float32),
            "route": spaces.Box(-_FARTHEST, _FARTHEST, (len(_ROUTE_METRES), 2), np.float32),
        }
        for name in self._sensors:
            if isinstance(sensor := rig[name], Camera):
                parts[f"cameras/{name}"] = spaces.Box(0, 255, (*sensor.shape, 3), np.uint8)
            else:
                parts[f"lidars/{name}"] = spaces.Box(0, _FARTHEST, sensor.shape, np.float32)
        self.observation_space = spaces.Dict(parts)
        if render_mode and not any(isinstance(own, Camera) for own in rig.values()):
            raise SimuliError("rendering needs a run with a camera")

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[_Arrays, dict[str, Any]]:
        """Draws the scenario's parameters, but for those in `options["values"]`."""
        super().reset(seed=seed)
        staged, draw, values = self._simulator, {}, (options or {}).get("values", {})
        if self._scenario:
            own = self._scenario.drawn(int(self.np_random.integers(2**32))).with_values(values)
            staged, draw = apply_scenario(staged, own), own.draw
        elif values:
            raise SimuliError("values need a scenario")
        self._loop = ClosedLoop(staged, self._seconds, self._step, self._sensors)
        return _arrays(self._loop.observe()), draw

    def step(self, action: np.ndarray) -> tuple[_Arrays, float, bool, bool, dict[str, Any]]:
        """The action is a pedal and a steering wheel. The gear is the route's."""
        if (loop := self._loop) is None:
            raise gymnasium.error.ResetNeeded("call reset() before step()")
        if np.shape(action) != (2,):
            raise SimuliError(f"an action is two numbers, and not of the shape {np.shape(action)}")
        before, (route, start, goal) = loop.steps[-1], loop.course
        if not loop.ending:  # a drive can start in a collision
            (pedal, wheel), own = np.clip(np.asarray(action, float), -1, 1), loop.chassis.vehicle
            push = pedal * (own.max_acceleration if pedal > 0 else own.max_braking)
            gear = float(route.gear(before["metres"]))
            speed = gear * np.maximum(0.0, gear * before["speed"] + push * loop.step)
            loop.advance(Command(speed, np.tan(wheel * own.max_steering) / loop.chassis.wheelbase))
        arrays = _arrays(loop.observe())
        reward = (loop.steps[-1]["metres"] - before["metres"]) / max(goal - start, 1)
        reward -= _PENALTY * (loop.ending not in ("", "end_of_route", "time_limit"))
        info = {"report": loop.rollout(Limits()).report} if loop.ending else {}
        is_cut_short = loop.ending == "time_limit"
        return arrays, float(reward), bool(loop.ending) and not is_cut_short, is_cut_short, info

    def render(self) -> Any:
        """The picture of the camera that looks most nearly ahead."""
        if not self.render_mode or self._loop is None:
            return None
        return self._loop.sensed(self._simulator.rig.cameras_from_ahead()[0])[1].pixels  # type: ignore[union-attr]


def _arrays(seen: Observation) -> _Arrays:
    route = seen.motion.world_from_local.inverse().apply(seen.route(_ROUTE_METRES).position)
    ranges = {name: sweep.ranges.clip(0, _FARTHEST) for name, sweep in seen.lidars.items()}
    return {
        "speed": np.clip([seen.speed], -_FASTEST, _FASTEST).astype(np.float32),
        "route": route[:, :2].astype(np.float32),
        **{f"cameras/{name}": image.pixels for name, image in seen.cameras.items()},
        **{f"lidars/{name}": own.astype(np.float32) for name, own in ranges.items()},
    }


gymnasium.register("Drive-v0", f"{__name__}:Drive")
