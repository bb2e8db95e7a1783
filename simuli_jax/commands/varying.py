"""`render --variations`: one pure task for each index, mapped over a pool of workers."""

import contextlib
import dataclasses
import functools
import os
import pickle
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import tqdm
from absl import flags

from simuli_jax.commands import cli, devices, pooling, simulating
from simuli_jax.errors import SimuliError
from simuli_jax.io.workers import Lost
from simuli_jax.outputs import contents
from simuli_jax.outputs.folder import require_formats
from simuli_jax.outputs.variations import FORMATS, DataSet
from simuli_jax.rendering.caches import cache_compilations
from simuli_jax.runs.run import Run, open_run
from simuli_jax.simulation.coverage import Coverage
from simuli_jax.simulation.scenarios import Scenario, load_scenario, parameters
from simuli_jax.simulation.schedule import Schedule, scheduled
from simuli_jax.simulation.simulator import simulator_of
from simuli_jax.simulation.variations import VARIED, Variations

_MOST = 1_000_000  # which is as far as KITTI's six digits go


def define(f: flags.FlagValues) -> None:
    text = "Render so many draws from the scenario's ranges, each at one moment."
    cli.define(f, "variations", 0, text, 0, _MOST)
    cli.define(f, "seed", 0, "Of the --variations.", 0)
    pooling.define(f)


@dataclasses.dataclass(frozen=True)
class _Order:
    """All that a worker needs."""

    run: Path
    fitting: simulating.Fitting
    schedule: Schedule
    scenario: Scenario
    seed: int
    folder: Path
    formats: tuple[str, ...]


def render(f: flags.FlagValues) -> None:
    if others := [*{*f.formats} - {*FORMATS}]:
        raise flags.Error(f"--variations has no format {others[0]}, only {', '.join(FORMATS)}")
    for name in ("react", "lane_shift"):
        if f[name].value:
            raise flags.Error(f"--variations takes no --{name}; its scenario says what is edited")
    run, scenario = open_run(cli.required(f, "run")), _scenario(f)
    folder = Path(f.output or run.folder / "variations").expanduser().absolute()
    schedule = Schedule(f.split or "all", f.sensors, f.frames, f.seconds, f.rate)
    what = schedule, scenario, f.seed
    order = _Order(run.folder.absolute(), simulating.Fitting.of(f), *what, folder, (*f.formats,))
    devices.start(f)
    if jax.process_count() > 1:
        raise flags.Error("--variations uses several hosts through --cluster, and in no other way")
    variations, data, _ = _prepared(key := pickle.dumps((order, _stamps(run, order))))
    require_formats(variations.simulator, f.formats)
    with simulating.holding(folder, run):
        source = repr((schedule, scenario.document, scenario.parameters, f.seed, _files(scenario)))
        if count := data.claim(f.variations, source, f.overwrite):
            print(f"Replacing {count} files of another simulation in {folder}")
        due = [i for i in range(f.variations) if not all(p.exists() for p in data.paths(i))]
        task = functools.partial(_render, key, contents.fingerprint(variations.simulator))
        with contextlib.closing(pooling.pool_of(f).mapped(task, due)) as work:
            results = tqdm.tqdm(work, total=len(due), unit="draw", disable=None)
            lost = [(index, result) for index, result in results if isinstance(result, Lost)]
        for index, result in lost:
            raise SimuliError(f"{len(lost)} variations are missing, as {index} is: {result.cause}")
        data.finish(f.variations)
    print(f"Rendered {len(due)} of the {f.variations} variations in {folder}")


def _scenario(f: flags.FlagValues) -> Scenario:
    """A parameter that the flags set is not drawn."""
    given = simulating.pairs(f, "parameters")
    scenario = load_scenario(f.scenario or VARIED).with_values(given)
    fixed = {n: parameters.Parameter(scenario.values[n]) for n in map(str.lower, given)}
    return dataclasses.replace(
        scenario, path=scenario.path.absolute(), parameters={**scenario.parameters, **fixed}
    )


def _files(scenario: Scenario) -> list[tuple[str, int]]:
    """Those that it names, such as meshes, with a digest of each."""
    words: list[Any] = [word for own in scenario.parameters.values() for word in own.choices]
    parameters.mapped(dict(scenario.document), lambda value, _: words.append(value))
    paths = {word: scenario.path.parent / word for word in words if isinstance(word, str)}
    return [(w, zlib.crc32(p.read_bytes())) for w, p in paths.items() if os.path.isfile(p)]  # noqa: PTH113


def _stamps(run: Run, order: _Order) -> tuple[int, int]:
    """A worker may outlive a command, and must not keep a run or a rig that has changed."""
    return run.step(), order.fitting.rig.stat().st_mtime_ns if order.fitting.rig else 0


@functools.lru_cache(maxsize=1)
def _prepared(key: bytes) -> tuple[Variations, DataSet, Callable[[], Coverage]]:
    order: _Order = pickle.loads(key)[0]
    cache_compilations()
    recorded = simulator_of(open_run(order.run))
    simulator = order.fitting.applied(recorded)
    frames = scheduled(simulator, order.schedule)
    variations = Variations(recorded, simulator, frames, order.scenario, order.seed)
    data = DataSet(order.folder, simulator, variations.sensors, order.formats)
    return variations, data, functools.cache(lambda: Coverage(recorded))


@functools.lru_cache(maxsize=1)
def _require_same(key: bytes, fingerprint: str) -> None:
    devices.keep_freed_memory()
    if contents.fingerprint(_prepared(key)[0].simulator) != fingerprint:
        raise SimuliError(
            "a worker has another run or rig than this command. Is it still training?"
        )


def _render(key: bytes, fingerprint: str, index: int) -> None:
    _require_same(key, fingerprint)
    variations, data, coverage = _prepared(key)
    data.write(index, variations.at(index), coverage)
