"""A scenario's parameters, and the arithmetic by which its values follow from them."""

import ast
import operator
import re
import zlib
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from simuli_jax.errors import SimuliError
from simuli_jax.io.yaml_json import Fields

Value = float | str
_NAME = re.compile(r"\$([A-Za-z_][A-Za-z0-9_]*)")
_OPERATORS: dict[type, Callable[..., float]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.USub: operator.neg,
    ast.UAdd: operator.pos,
}


class Parameter(NamedTuple):
    """One with neither a range nor choices is never drawn, but can be set."""

    default: Value
    range: tuple[float, float] | None = None
    choices: tuple[Value, ...] = ()
    is_whole: bool = False

    @classmethod
    def read(cls, f: Fields) -> Parameter:
        f.allow("default", "range", "choices", "whole")
        if "choices" in f:
            words = f.raw("choices")
            is_plain = isinstance(words, list) and all(_is_scalar(word) for word in words)
            if "range" in f or not (is_plain and words):
                f.fail("must be a list of numbers or words, in place of a range", "choices")
            choices = tuple(map(value_of, words))
            return cls(value_of(f.text("default", choices[0])), choices=choices)
        if "range" not in f:
            return cls(value_of(f.text("default")))
        (low, high), is_whole = f.numbers("range", 2).tolist(), f.flag("whole", False)
        if low > high or (is_whole and (low % 1 or high % 1)):
            f.fail(f"must be the least and then the greatest {'whole ' * is_whole}number", "range")
        middle = (low + high) // 2 if is_whole else (low + high) / 2
        return cls(f.number("default", middle), (low, high), is_whole=is_whole)

    @property
    def varies(self) -> bool:
        return bool(self.range or self.choices)

    def drawn(self, seed: int, name: str) -> Value:
        """Each name has a stream of its own, so a new parameter changes no other's draws."""
        share = np.random.default_rng([seed, zlib.crc32(name.encode(errors="replace"))]).random()
        if self.range:
            low, high = self.range
            offset = share * (high - low + self.is_whole)
            return low + (offset // 1 if self.is_whole else offset)
        return self.choices[int(share * len(self.choices))] if self.choices else self.default

    def steps(self, count: int) -> list[Value]:
        """Evenly over its range; or all of its choices."""
        if not self.range or count == 1:
            return [*self.choices] or [self.default]
        values = np.linspace(*self.range, count).round(0 if self.is_whole else 9)
        return [*dict.fromkeys(values.tolist())]


def value_of(word: Any) -> Value:
    try:
        return number if np.isfinite(number := float(word)) else str(word)
    except TypeError, ValueError, OverflowError:
        return str(word)


def _is_scalar(value: Any) -> bool:
    return value is not None and not isinstance(value, dict | list)


def declared(f: Fields) -> dict[str, Parameter]:
    """Those under `parameters`: each a value, a range as a list, or keys."""
    group, found = f.part("parameters", {}), {}
    for name in (key.strip() for key in group):
        if not _NAME.fullmatch(f"${name}"):
            group.fail("cannot be a parameter's name, which has letters, digits and _", name)
        if not isinstance(raw := group.raw(name), dict):
            raw = {"range" if isinstance(raw, list) else "default": raw}
        found[name.lower()] = Parameter.read(Fields(raw, f.path, f"parameters.{name}"))
    return found


def mapped(value: Any, leaf: Callable[[Any, str], Any], place: str = "") -> Any:
    """With `leaf` applied to each scalar and each range written in place, and to its key."""
    if isinstance(value, list):
        return [mapped(item, leaf, f"{place}[{i}]") for i, item in enumerate(value)]
    if not isinstance(value, dict) or is_inline(value):
        return leaf(value, place)
    return {
        key: mapped(item, leaf, f"{place}.{str(key).strip().lower()}".lstrip("."))
        for key, item in value.items()
    }


def is_inline(value: Any) -> bool:
    return isinstance(value, dict) and any(
        str(key).strip().lower() in ("range", "choices") and isinstance(item, list)
        for key, item in value.items()
    )


def evaluated(text: str, values: Mapping[str, Value]) -> Value:
    """`$name` is a parameter, alone or in arithmetic. `$$` is a dollar sign."""
    if not (names := [name.lower() for name in _NAME.findall(text.replace("$$", ""))]):
        return text.replace("$$", "$")
    for name in names:
        if name not in values:
            known = ", ".join(values) or "none"
            raise SimuliError(f"names ${name}, which is no parameter; there are {known}")
    if _NAME.fullmatch(text.strip()):
        return values[names[0]]

    def number(node: ast.AST) -> float:
        match node:
            case ast.Constant(int(value) | float(value)):
                return float(value)
            case ast.Name(name) if name.startswith("_"):
                return float(values[name[1:].lower()])
            case ast.UnaryOp(sign, operand):
                return _OPERATORS[type(sign)](number(operand))
            case ast.BinOp(left, sign, right):
                return _OPERATORS[type(sign)](number(left), number(right))
        raise ValueError

    try:
        return number(ast.parse(_NAME.sub(r"_\1", " ".join(text.split())), mode="eval").body)
    except ZeroDivisionError as error:
        raise SimuliError(f"divides by zero in {text!r}") from error
    except (SyntaxError, ValueError, KeyError, OverflowError, RecursionError) as error:
        raise SimuliError(
            f"is {text[:60]!r}, and may hold only numbers, $parameters, + - * / and brackets"
        ) from error
