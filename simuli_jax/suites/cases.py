"""One case of a suite, and how a worker drives it."""

import contextlib
import dataclasses
import faulthandler
import functools
import hashlib
import json
import random
import sys
import threading
import traceback
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from simuli_jax.commands.memory import keep_freed_memory
from simuli_jax.driving.closed_loop import ClosedLoop
from simuli_jax.driving.policies import Answer, Observation, Policy, load_policy
from simuli_jax.driving.replaying import FORMAT_VERSION
from simuli_jax.driving.verdicts import Limits
from simuli_jax.errors import SimuliError, needing_extra
from simuli_jax.io.prefetch import serial_blas
from simuli_jax.sensors.cameras import Camera
from simuli_jax.sensors.rigs import load_rig
from simuli_jax.simulation.scenarios import Scenario, apply_scenario
from simuli_jax.simulation.simulator import Simulator, load

# A policy may use the process's own random numbers, so a worker with threads drives in turn.
_TURN = threading.Lock()
_last_digests: dict[str, str] = {}


class Setup(NamedTuple):
    """What all of a suite's drives share. Paths are absolute."""

    policy: str = ""
    driver: str = ""
    sensors: tuple[str, ...] | None = None
    rig: str = ""
    scale: float | None = None
    step: float = 0.1
    warm_up: float = 0.0
    react: bool = True
    timeout: float = 120.0
    camera_names: tuple[tuple[str, str], ...] = ()
    sources: tuple[tuple[str, str], ...] = ()  # the policy's files, each with its digest


@dataclasses.dataclass(frozen=True)
class Case:
    run_name: str
    scenario_name: str
    name: str
    varied: Mapping[str, Any]  # the values in which it differs from its scenario's other cases
    run: Path
    scenario: Scenario
    setup: Setup
    limits: Limits
    inputs: str  # a digest of the run and the rig

    @functools.cached_property
    def key(self) -> str:
        """Of all that decides how it drives. Limits do not, so new ones need no new drive."""
        own = self.scenario.document, self.scenario.draw, self.setup, self.inputs, FORMAT_VERSION
        return hashlib.sha256(json.dumps(own, default=str).encode()).hexdigest()[:20]

    def simulator(self) -> Simulator:
        loaded = _loaded(self.run, self.setup.rig, self.setup.scale, self.inputs)
        return apply_scenario(loaded, self.scenario)


@functools.lru_cache(maxsize=1)
def _loaded(run: Path, rig: str, scale: float | None, _inputs: str) -> Simulator:
    keep_freed_memory()
    simulator = load(run)
    simulator = simulator.with_rig(load_rig(rig)) if rig else simulator
    return simulator if scale is None else simulator.resized(scale)


def error_report(cause: str) -> dict[str, Any]:
    """For a drive that never started."""
    return {"format_version": FORMAT_VERSION, "ending": "error", "error": cause, "collisions": []}


def drive(case: Case) -> dict[str, Any]:
    """Its report. A fault of the policy's, or of this case's values, spoils no other case."""
    loop, setup = None, case.setup
    with _TURN, serial_blas():
        try:
            simulator = case.simulator()
            sensors = _sensors(simulator, setup)
            loop = ClosedLoop(
                simulator, None, setup.step, sensors, setup.react, None, setup.warm_up
            )
            with _policy(case, simulator, loop) as policy:
                loop.run(policy)
            return loop.rollout().report
        except Exception as error:
            cause = str(error) if isinstance(error, SimuliError) else _traced(error)
            if loop is None:
                return error_report(cause)
            loop.failure = cause
            return loop.rollout().report


def _traced(error: Exception) -> str:
    frame = traceback.extract_tb(error.__traceback__)[-1]
    return f"{type(error).__name__}: {error} ({frame.filename}, line {frame.lineno})"


def _sensors(simulator: Simulator, setup: Setup) -> list[str] | None:
    """Runs name their sensors differently, so `cameras` and `lidars` stand for all of that kind."""
    rig = simulator.rig.sensors
    cameras = [name for name, sensor in rig.items() if isinstance(sensor, Camera)]
    if setup.sensors is None:
        return [*dict(setup.camera_names)] or cameras if setup.driver else None
    kinds = {"cameras": cameras, "lidars": [name for name in rig if name not in cameras]}
    return [n for word in setup.sensors for n in (word not in rig and kinds.get(word)) or [word]]


@contextlib.contextmanager
def _policy(case: Case, simulator: Simulator, loop: ClosedLoop) -> Iterator[Policy]:
    setup = case.setup
    if setup.driver:
        with needing_extra("grpc", "a driver"):
            from simuli_jax.bridges.alpasim.egodriver import remote_policy
        options = case.run.name, setup.timeout, case.scenario.seed, dict(setup.camera_names)
        with remote_policy(setup.driver, simulator, loop, *options) as remote:
            yield remote
        return
    _forget_modules(dict(setup.sources))
    _seed(case.scenario.seed)
    policy = load_policy(setup.policy)
    _seed(case.scenario.seed)  # again, as only a worker's first case pays for imports

    def watched(seen: Observation) -> Answer:
        """Nothing can interrupt a policy that hangs, so it costs its worker's life."""
        faulthandler.dump_traceback_later(setup.timeout, file=2, exit=True)
        try:
            return policy(seen)
        finally:
            faulthandler.cancel_dump_traceback_later()

    yield watched


def _seed(seed: int) -> None:
    random.seed(seed)
    np.random.seed(seed)  # noqa: NPY002


def _forget_modules(sources: Mapping[str, str]) -> None:
    """A cluster's worker outlives a suite, and must not test the code that it imported then."""
    if any(_last_digests.get(file, digest) != digest for file, digest in sources.items()):
        for name, module in [*sys.modules.items()]:
            if name != "__main__" and getattr(module, "__dict__", {}).get("__file__") in sources:
                del sys.modules[name]
    _last_digests.update(sources)
