"""A scenario file, with a value for each of its parameters."""

import dataclasses
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from simuli_jax.errors import SimuliError
from simuli_jax.io.yaml_json import Fields, read_document
from simuli_jax.simulation.scenarios import parameters
from simuli_jax.simulation.scenarios.parameters import Parameter, Value

FORMAT_VERSION = 2
SHIPPED = Path(__file__).parent / "shipped"


@dataclasses.dataclass(frozen=True)
class Scenario:
    path: Path
    version: int
    document: Mapping[str, Any] = dataclasses.field(repr=False)  # as written
    parameters: Mapping[str, Parameter]  # a range that is written in place has its key's name
    values: Mapping[str, Value]
    seed: int = 0  # for whatever else in it is random

    def with_values(self, values: Mapping[str, Any]) -> Scenario:
        """A value may lie outside its range."""
        given = {name.strip().lower(): parameters.value_of(v) for name, v in values.items()}
        for name, value in given.items():
            if name not in self.parameters:
                known = ", ".join(self.parameters) or "none"
                raise SimuliError(f"{self.path}: has no parameter {name!r}; there are {known}")
            if isinstance(value, str) and self.parameters[name].range:
                raise SimuliError(f"{self.path}: {name} must be a number, and not {value!r}")
        return dataclasses.replace(self, values={**self.values, **given})

    def drawn(self, seed: int) -> Scenario:
        """With a value from each range or list of choices. The other parameters keep theirs."""
        if seed < 0:
            raise SimuliError(f"a seed cannot be {seed}")
        values = {n: p.drawn(seed, n) for n, p in self.parameters.items() if p.varies}
        return dataclasses.replace(self.with_values(values), seed=seed)

    @property
    def source(self) -> str:
        """By which `load_scenario` finds it again."""
        return self.path.stem if self.path.parent == SHIPPED else str(self.path.absolute())

    @property
    def draw(self) -> dict[str, Any]:
        """As JSON can hold it. With the file, it is all that `with_draw` needs."""
        return {"seed": self.seed, "values": dict(self.values)}

    def with_draw(self, draw: Mapping[str, Any]) -> Scenario:
        return dataclasses.replace(self.with_values(draw["values"]), seed=int(draw["seed"]))

    def fields(self) -> Fields:
        """The document, with plain values in the place of parameters."""

        def plain(value: Any, place: str) -> Any:
            if parameters.is_inline(value):
                return self.values[place]
            try:
                return parameters.evaluated(value, self.values) if isinstance(value, str) else value
            except SimuliError as error:
                raise SimuliError(f"{self.path}: {place} {error}") from error

        if self.version == 1:
            return Fields(self.document, self.path)
        return Fields(parameters.mapped(_body(self.document), plain), self.path)


def shipped() -> list[str]:
    return sorted(path.stem for path in SHIPPED.glob("*.yaml"))


def load_scenario(source: str | Path, folder: Path = Path()) -> Scenario:
    """From a file, which may be named from this folder; or one that is shipped, by its name."""
    path = folder / Path(source).expanduser()
    if not path.is_file() and str(source) in shipped():
        path = SHIPPED / f"{source}.yaml"
    elif not path.exists() and not path.suffix:
        raise SimuliError(f"{path}: is no file, and none of the scenarios {', '.join(shipped())}")
    f = read_document(path)
    return scenario_of({key: f.raw(key.strip(), None) for key in f}, path)


def scenario_of(document: Mapping[str, Any], path: Path) -> Scenario:
    (f := Fields(document, path)).require_version(FORMAT_VERSION)
    version = int(f.number("version", 1))
    found: dict[str, Parameter] = {}

    def note(value: Any, place: str) -> None:
        if parameters.is_inline(value):
            found[place] = Parameter.read(Fields(value, path, place))

    if version > 1:
        found |= parameters.declared(f)
        parameters.mapped(_body(document), note)
    return Scenario(path, version, document, found, {n: p.default for n, p in found.items()})


def _body(document: Mapping[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in document.items() if key.strip().lower() != "parameters"}
