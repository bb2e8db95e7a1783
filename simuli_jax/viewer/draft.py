"""The viewer's edits, as a scenario. So what is shown is what a saved file gives."""

import copy
import itertools
from pathlib import Path
from typing import Any

import numpy as np
import yaml
from jaxtyping import Float

from simuli_jax.errors import SimuliError
from simuli_jax.io.files import writing
from simuli_jax.runs.actors import Actor, body_of
from simuli_jax.simulation.scenarios import Scenario, parameters
from simuli_jax.simulation.scenarios.files import SHIPPED, scenario_of

_FARTHEST = 1e4  # metres


class Draft:
    def __init__(self, opened: Scenario | None, folder: Path) -> None:
        """It is saved beside the file that was opened, whose paths then hold; or in this folder."""
        self._opened = opened
        is_own = opened and opened.path.parent != SHIPPED
        self._path = opened.path if opened and is_own else folder / "scenario.yaml"
        self.document: dict[str, Any] = _lowered(copy.deepcopy(opened.document) if opened else {})
        actors = self.document.get("actors") or {}
        self.document["actors"] = {str(name): _lowered(own or {}) for name, own in actors.items()}
        self.document["version"] = opened.version if opened else 1

    def scenario(self) -> Scenario:
        own = scenario_of(self.document, self._path)
        if not self._opened:
            return own
        values = {k: value for k, value in self._opened.values.items() if k in own.parameters}
        return own.with_draw({"seed": self._opened.seed, "values": values})

    def entry(self, actors: tuple[Actor, ...], name: str) -> dict[str, Any]:
        """An actor's keys, under whichever of its names the file uses."""
        body, own = body_of(actors, name), self.document["actors"]
        return own.get(next((key for key in own if body_of(actors, key) == body), None), {})

    def change(self, actors: tuple[Actor, ...], name: str, **keys: Any) -> None:
        own, body = self.document["actors"], body_of(actors, name)
        key = next((key for key in own if body_of(actors, key) == body), name)
        own[key] = own.get(key, {}) | keys

    def drag(
        self, actors: tuple[Actor, ...], name: str, step: Float[np.ndarray, "3"], heading: float
    ) -> None:
        """`heading` is the route's, there."""
        if not np.abs(step).max() < _FARTHEST:
            raise SimuliError(f"{name} cannot be dragged by {step}")
        if not (start := self.entry(actors, name).get("start")):
            old = self.entry(actors, name).get("move") or [0, 0, 0]
            self.change(actors, name, move=[*map(_plus, old, step, strict=True)])
            return
        start, (cos, sin) = _lowered(start), (np.cos(heading), np.sin(heading))
        ahead = "gap" if "gap" in start else "along"
        start[ahead] = _plus(start[ahead], step[0] * cos + step[1] * sin)
        start["left"] = _plus(start.get("left") or 0, step[1] * cos - step[0] * sin)
        self.change(actors, name, start=start)

    def place(self, actors: tuple[Actor, ...], asset: str, along: float, left: float) -> str:
        """Gives the new actor's name."""
        if self.document["version"] == 1:  # whose actors yield, and whose dollar signs are plain
            self.document = parameters.mapped(self.document, lambda value, _: _escaped(value))
            self.document["version"] = 2
            for entry in self.document["actors"].values():
                entry["yields"] = True
        taken = {actor.name for actor in actors} | self.document["actors"].keys()
        name = next(n for i in itertools.count(1) if (n := f"new_{asset}_{i}") not in taken)
        start = {"along": round(along, 2), "left": round(left, 2)}
        self.document["actors"][name] = {"asset": asset, "start": start}
        return name

    def save(self) -> Path:
        """Under a new name each time."""
        stem = self._path.stem
        paths = (self._path.with_name(f"{stem}{n}.yaml") for n in itertools.count(1))
        document = {"version": self.document["version"], **self.document}
        plain = parameters.mapped(document, lambda value, _: _unquoted(value))
        with writing(path := next(path for path in paths if not path.exists())) as file:
            file.write(yaml.safe_dump(plain, sort_keys=False, default_flow_style=None).encode())
        return path


def _lowered(mapping: Any) -> dict[str, Any]:
    return {str(key).strip().lower(): value for key, value in mapping.items()}


def _escaped(value: Any) -> Any:
    return value.replace("$", "$$") if isinstance(value, str) else value


def _unquoted(value: Any) -> Any:
    """Numbers are read as text, which would be written in quotes."""
    if isinstance(value, dict):  # a range that is written in place
        return {
            key: parameters.mapped(v, lambda own, _: _unquoted(own)) for key, v in value.items()
        }
    if isinstance(value, str) and isinstance(number := parameters.value_of(value), float):
        return next((n for n in (int(number), number) if str(n) == value), value)
    return value


def _plus(value: Any, change: float) -> Any:
    """A range moves as a whole, and arithmetic stays arithmetic."""
    if parameters.is_inline(value):
        return {
            key: own if key == "whole" else parameters.mapped(own, lambda v, _: _plus(v, change))
            for key, own in _lowered(value).items()
        }
    if isinstance(number := parameters.value_of(value), float):
        return round(float(number + change), 3)
    return f"{value} {'-' if change < 0 else '+'} {abs(change):.3f}" if change else value
