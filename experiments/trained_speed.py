"""The part of the speed benchmark that needs a trained run and its log."""

import contextlib
import dataclasses
import subprocess
import sys
from typing import Any

import numpy as np

from experiments import common
from simuli_jax.building import log_of
from simuli_jax.runs.run import open_run
from simuli_jax.simulation.simulator import Simulator
from simuli_jax.training import loop
from simuli_jax.training.batches import TrainingData
from simuli_jax.training.config import Config
from simuli_jax.training.plan import Plan
from simuli_jax.training.replicas import Replicas

LAPS, PERIOD = 24, 0.1
# Answers each line with the seconds of a frame of the whole rig. Any release can run it.
_RACER = """
import sys, time, numpy, simuli_jax
simulator = simuli_jax.load(sys.argv[1])
for share in sys.stdin:
    moment = numpy.interp(float(share), (0, 1), simulator.span)
    motion, start = simulator.path.motion(moment), time.perf_counter()
    snapshot = simulator.render(motion, moment)
    [frame.pixels for frame in snapshot.cameras.values()]
    [numpy.asarray(f.points)[numpy.asarray(f.returned)] for f in snapshot.lidars.values()]
    print(time.perf_counter() - start, flush=True)
"""
_TURNS, _FRAMES = 15, 5


def measure(folder: str, stages: dict[str, Any]) -> dict[str, float]:
    """Also adds this scene's first camera and LiDAR to `stages`."""
    run = open_run(folder)
    simulator = Simulator.of(run.scene(), run.drive, run.actors)
    times = np.linspace(*simulator.span, LAPS + 2)
    motions = [simulator.path.motion(time) for time in times]

    def render(lap: int, sensors: list[str] | None = None) -> Any:
        return simulator.render(motions[lap], times[lap], sensors)

    for name in (*[*run.drive.cameras][:1], *run.drive.lidars):
        stages[f"trained {name}"] = (
            lambda lap, n=name: render(lap, [n]),
            simulator.rig.sensors[name].shape,
        )
    rig = common.race({"": render}, LAPS)[""]

    # Every step here has an image and a sweep, as in the paper.
    config = Config(**run.settings)
    plan = Plan(config, run.stretches[:1], len(run.drive.cameras))
    data, replicas = (
        TrainingData(run.stretches[0].of(log_of(run)), dataclasses.replace(config, sweep_every=1)),
        Replicas(plan),
    )
    states = replicas.replicate(loop.restore(run, 0, plan)[0])
    batches = [replicas.send([data.batch(lap)]) for lap in range(LAPS + 1)]
    names = list(simulator.rig.sensors)
    requests = [[part.request for part in (batch.image, batch.sweep) if part] for batch in batches]
    frames = [
        [(names[int(request.sensor)], float(request.time)) for request in pair] for pair in requests
    ]

    def step(lap: int) -> Any:
        nonlocal states
        states, _ = replicas.step(states, batches[lap])
        return states

    def renders(lap: int) -> Any:
        return [simulator.render(simulator.path.motion(t), t, [name]) for name, t in frames[lap]]

    seconds = common.race({"step": step, "renders": renders}, LAPS)
    print(f"Trained scene: the rig {1e3 * rig:.1f} ms, a step {1e3 * seconds['step']:.1f} ms")
    return {"rig_realtime": PERIOD / rig, "step_vs_render": seconds["step"] / seconds["renders"]}


def against_release(run: str, other_python: str, other_run: str) -> str:
    """The two take turns, as a host's speed drifts."""
    # With -I, the other Python cannot find this package through the working folder.
    commands = [sys.executable, "-c", _RACER, run], [other_python, "-I", "-c", _RACER, other_run]
    turns, pipe = np.linspace(0, 1, (_TURNS + 1) * _FRAMES).reshape(-1, _FRAMES), subprocess.PIPE
    with contextlib.ExitStack() as stack:
        started = (subprocess.Popen(c, stdin=pipe, stdout=pipe, text=True) for c in commands)
        racers = [*map(stack.enter_context, started)]
        laps = [[[_lap(racer, share) for share in turn] for racer in racers] for turn in turns]
    seconds = np.median(laps[1:], axis=-1)
    ours, theirs = 1e3 * np.median(seconds, axis=0)
    ratio = np.median(seconds[:, 1] / seconds[:, 0])
    return f"{ours:.0f} ms against {theirs:.0f} ms: this one is {ratio:.2f} times as fast"


def _lap(racer: subprocess.Popen[str], share: float) -> float:
    assert racer.stdin
    assert racer.stdout
    print(share, file=racer.stdin, flush=True)
    if not (answer := racer.stdout.readline()):
        raise SystemExit("one of the two could not render its run")
    return float(answer)
