"""A suite's file, as a list of cases. docs/suites.md describes the format."""

import dataclasses
import hashlib
import importlib.util
import itertools
import json
import math
import zlib
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from simuli_jax.driving.policies import parts_of
from simuli_jax.driving.verdicts import Limits
from simuli_jax.errors import SimuliError
from simuli_jax.io.files import reading
from simuli_jax.io.yaml_json import Fields, read_document
from simuli_jax.runs.run import open_run
from simuli_jax.sensors.rigs import load_rig
from simuli_jax.simulation.scenarios import Scenario, load_scenario
from simuli_jax.simulation.scenarios.parameters import Value, value_of
from simuli_jax.suites.cases import Case, Setup

FORMAT_VERSION = 1
_KEYS = ("version", "runs", "scenarios", "limits", "seed", *Setup._fields[:-1])
_MOST_CASES = 100_000


def read_suite(
    path: Path,
    runs: Sequence[str] = (),
    policy: str = "",
    driver: str = "",
    seed: int | None = None,
) -> list[Case]:
    """The other arguments take the place of the file's. Their paths count from here."""
    f = read_document(path)
    f.require_version(FORMAT_VERSION)
    f.allow(*_KEYS)
    setup, limits = _setup(f, policy, driver), _limits(f, Limits())
    folders = {name: Path(name).expanduser() for name in runs} or {
        name: path.parent / Path(name.replace("\\", "/")).expanduser() for name in _words(f, "runs")
    }
    if not folders:
        f.fail("needs runs; list them there, or give --runs")
    if not (parts := f.named_parts("scenarios")):
        f.fail("is missing", "scenarios")
    seed = int(f.number("seed", 0)) if seed is None else seed
    cases = []
    for run_name, folder in folders.items():
        run = open_run(folder)
        files = [folder / "run.json", *[Path(setup.rig)] * bool(setup.rig)]
        stamps = [scene.stat().st_mtime_ns for scene in sorted(folder.glob("scene/*.npz"))]
        inputs = json.dumps([run.step(), stamps, *map(_digest, files)])
        for name, part in parts.items():
            own = _limits(part, limits)
            cases += [
                Case(run_name, name, title, varied, folder.resolve(), scenario, setup, own, inputs)
                for title, varied, scenario in _variants(name, part, seed)
            ]
    return cases


def _words(f: Fields, key: str) -> list[str]:
    words = f.raw(key, [])
    words = words if isinstance(words, list) else [words]
    if any(word is None or isinstance(word, dict | list) for word in words):
        f.fail("must be a list of words or numbers", key)
    return [str(word).strip() for word in words]


def _setup(f: Fields, policy: str, driver: str) -> Setup:
    folder = Path() if policy else f.path.parent
    if not policy and not driver:
        policy, driver = f.text("policy", ""), f.text("driver", "")
    if bool(policy) == bool(driver):
        f.fail("needs one of policy and driver")
    sources: list[Path] = []
    if policy:
        with reading(f.path):
            home, name = parts_of(policy)
        if home.endswith(".py"):
            home = str((folder / Path(home.replace("\\", "/")).expanduser()).absolute())
        policy, sources = f"{home}:{name}", _sources(home)
    if "rig" in f:
        load_rig(f.file("rig"))  # so that a fault in it is said once
    if (timeout := f.number("timeout", Setup().timeout)) <= 0:
        f.fail("must be above zero", "timeout")
    names = f.part("camera_names", {})
    return Setup(
        policy,
        driver,
        tuple(_words(f, "sensors")) if "sensors" in f else None,
        str(f.file("rig").absolute()) if "rig" in f else "",
        f.number("scale") if "scale" in f else None,
        f.number("step", Setup().step),
        f.number("warm_up", 0),
        f.flag("react", True),
        timeout,
        tuple((own.strip(), names.text(own.strip())) for own in names),
        tuple((str(path), _digest(path)) for path in sources),
    )


def _sources(home: str) -> list[Path]:
    """A file and those beside it, or all of a module's package."""
    if home.endswith(".py"):
        return sorted({Path(home), *filter(Path.is_file, Path(home).parent.glob("*.py"))})
    if not (spec := importlib.util.find_spec(home.partition(".")[0])):
        raise SimuliError(f"{home}: there is no such module")
    folders = map(Path, spec.submodule_search_locations or ())
    files = [path for folder in folders for path in folder.rglob("*.py")]
    return sorted(files) or [Path(str(spec.origin))] * spec.has_location


def _digest(path: Path) -> str:
    with reading(path):
        return hashlib.sha256(path.read_bytes()).hexdigest()


def _limits(f: Fields, usual: Limits) -> Limits:
    (own := f.part("limits", {})).allow(*vars(usual))
    changes: dict[str, Any] = {}
    for key in (key for key in vars(usual) if key in own):
        if key.startswith("allow_"):
            changes[key] = own.flag(key, False)
        else:
            changes[key] = None if own.text(key).lower() == "none" else own.number(key)
    return dataclasses.replace(usual, **changes)


def _variants(name: str, f: Fields, seed: int) -> Iterator[tuple[str, dict[str, Value], Scenario]]:
    """Each with its title, and the values that vary."""
    f.allow("file", "values", "steps", "draws", "limits")
    source = f.text("file", name).replace("\\", "/")
    scenario, given = load_scenario(source, f.path.parent.absolute()), f.part("values", {})
    axes = {key.strip().lower(): [*map(value_of, _words(given, key.strip()))] for key in given}
    free = {key: own for key, own in scenario.parameters.items() if own.varies and key not in axes}
    if "steps" in f and "draws" in f:
        f.fail("takes only one of steps and draws")
    if "steps" in f:
        axes |= {
            key: own.steps(min(f.count("steps"), _MOST_CASES + 1)) for key, own in free.items()
        }
    draws = f.count("draws", 1)
    if not 0 < (count := draws * math.prod(map(len, axes.values()))) <= _MOST_CASES:
        f.fail(f"makes {count} cases, and must make from 1 to {_MOST_CASES}")
    varied = [key for key, values in axes.items() if len(values) > 1] + [*free] * ("draws" in f)
    for point in dict.fromkeys(itertools.product(*axes.values())):
        values = dict(zip(axes, point, strict=True))
        for index in range(draws):
            # A case keeps its seed when others are added, and has the same one on every run.
            own_seed = zlib.crc32(json.dumps([seed, name, values, index]).encode())
            own = scenario.drawn(own_seed) if "draws" in f else scenario
            own = own.with_draw({"seed": own_seed, "values": values})
            shown = {key: own.values[key] for key in varied}
            words = [f"{k}={v if isinstance(v, str) else format(v, 'g')}" for k, v in shown.items()]
            yield " ".join([f"#{index + 1}"] * (draws > 1) + words) or "default", shown, own
