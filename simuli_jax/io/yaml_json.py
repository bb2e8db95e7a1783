"""YAML and JSON files, with errors that name the file and the key."""

import io
import json
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any, NoReturn

import numpy as np
import yaml

from simuli_jax.errors import SimuliError
from simuli_jax.io.files import read_text, reading

_MAX_VALUES = 5_000_000
_NEEDED: Any = object()


def _refuse_repeats(keys: Iterable[Any]) -> None:
    """Both parsers would keep the last and say nothing."""
    for key, count in Counter(str(key).strip().lower() for key in keys).items():
        if count > 1:
            raise ValueError(f"the key {key!r} is there twice")


def _json_object(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    _refuse_repeats(key for key, _ in pairs)
    return dict(pairs)


class _Loader(yaml.SafeLoader):
    """Keeps scalars as text, since YAML 1.1 reads 1e-5 as a word and the name 010 as eight."""

    yaml_implicit_resolvers: dict[Any, Any] = {}  # noqa: RUF012

    def construct_mapping(self, node: Any, deep: bool = False) -> dict[Any, Any]:
        _refuse_repeats(key.value for key, _ in node.value)
        return super().construct_mapping(node, deep)


_Loader.add_implicit_resolver("tag:yaml.org,2002:null", re.compile(r"^(~|null|)$"), ["~", "n", ""])
_Loader.add_constructor("tag:yaml.org,2002:opencv-matrix", _Loader.construct_mapping)


def _size(value: Any, known: dict[int, int]) -> int:
    """With every alias written out."""
    if isinstance(value, dict | list) and id(value) not in known:
        parts = value.values() if isinstance(value, dict) else value
        known[id(value)] = 1 + sum(_size(part, known) for part in parts)
    return known.get(id(value), 1)


def read_document(path: Path) -> Fields:
    return parse_document(read_text(path), path)


def parse_document(text: str, path: Path) -> Fields:
    # A web page or a word processor puts these where spaces were typed.
    text = re.sub("[\N{NO-BREAK SPACE}\N{NARROW NO-BREAK SPACE}\N{FIGURE SPACE}]", " ", text)
    with reading(path):
        try:
            values = json.loads(text, object_pairs_hook=_json_object)
        except json.JSONDecodeError:
            stream = io.StringIO(re.sub(r"(?m)^%YAML[: ]1\.\d", "", text))
            stream.name = path.name  # for PyYAML's messages
            values = yaml.load(stream, _Loader)
        if _size(values, {}) > _MAX_VALUES:
            raise SimuliError(f"{path}: holds more than {_MAX_VALUES} values")
    return Fields(values, path)


class Fields:
    """A mapping from a file. Keys may be in any letter case."""

    def __init__(self, values: Any, path: Path, place: str = "") -> None:
        self.path, self._place = path, place
        if not isinstance(values, Mapping):
            self.fail("must be keys with values")
        self._names = [str(key) for key in values]
        self._values = {str(key).strip().lower(): value for key, value in values.items()}

    def fail(self, problem: str, key: str = "") -> NoReturn:
        place = f"{self._place}.{key}".strip(".")
        raise SimuliError(f"{self.path}: {place}{' ' * bool(place)}{problem}")

    def __contains__(self, key: str) -> bool:
        return self._values.get(key.lower()) is not None

    def __iter__(self) -> Iterator[str]:
        return iter(self._names)

    def allow(self, *keys: str) -> None:
        for key in self._values.keys() - {*keys}:
            self.fail(f"has the unknown key {key!r}; the valid ones are {', '.join(keys)}")

    def require_version(self, newest: int) -> None:
        if self.number("version", 1) not in range(1, newest + 1):
            self.fail(
                f"is {self.raw('version')}, and this simuli-jax reads up to {newest}", "version"
            )

    def raw(self, key: str, default: Any = _NEEDED) -> Any:
        if key not in self and default is _NEEDED:
            self.fail("is missing", key)
        return self._values[key.lower()] if key in self else default

    def part(self, key: str, default: Any = _NEEDED) -> Fields:
        return Fields(self.raw(key, default), self.path, f"{self._place}.{key}")

    def named_parts(self, key: str) -> dict[str, "Fields"]:
        group = self.part(key, {})
        return {name: group.part(name.strip(), {}) for name in group}

    def parts(self, key: str) -> list[Fields]:
        rows = self.raw(key, [])
        if not isinstance(rows, list):
            self.fail("must be a list", key)
        return [Fields(row, self.path, f"{self._place}.{key}[{i}]") for i, row in enumerate(rows)]

    def text(self, key: str, default: Any = _NEEDED) -> str:
        value = self.raw(key, default)
        if isinstance(value, dict | list):
            self.fail("must be text", key)
        return str(value).strip()

    def choice(self, key: str, options: Mapping[str, Any], default: Any = _NEEDED) -> Any:
        word = self.text(key, default).lower()
        if word not in options:
            self.fail(f"is {word!r}, and must be one of {', '.join(options)}", key)
        return options[word]

    def flag(self, key: str, default: bool) -> bool:
        return self.choice(key, {"true": True, "yes": True, "false": False, "no": False}, default)

    def file(self, key: str) -> Path:
        """Taken from this file's own folder."""
        return self.path.parent / Path(self.text(key).replace("\\", "/")).expanduser()

    def numbers(self, key: str, count: int | None = None, default: Any = _NEEDED) -> np.ndarray:
        """Flat. A matrix may also be written as ROS and OpenCV do, under `data`."""
        value = self.raw(key, default)
        if isinstance(value, dict):
            return self.part(key).numbers("data", count)
        try:
            array = np.array(value, float).ravel()
        except TypeError, ValueError, OverflowError:
            self.fail(f"must be numbers, and is {str(value)[:60]!r}", key)
        if not np.isfinite(array).all():
            self.fail("must be finite", key)
        if count is not None and array.size != count:
            self.fail(f"must be {count} number{'s' * (count > 1)}, not {array.size}", key)
        return array

    def number(self, key: str, default: Any = _NEEDED) -> float:
        return float(self.numbers(key, 1, default)[0])

    def count(self, key: str, default: Any = _NEEDED) -> int:
        value = self.number(key, default)
        if value < 1 or not value.is_integer():
            self.fail(f"must be a whole number above zero, and is {value:g}", key)
        return int(value)
