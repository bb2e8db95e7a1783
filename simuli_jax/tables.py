"""Tables of text, as programs, people and spreadsheets save them."""

import csv
import dataclasses
import math
import re
from pathlib import Path

import numpy as np

from simuli_jax.errors import SimuliError
from simuli_jax.files import read_text, reading


def _number(cell: str) -> float | None:
    try:
        return float(cell.replace(",", ".").replace("\N{MINUS SIGN}", "-"))
    except ValueError:
        return None


@dataclasses.dataclass(frozen=True)
class Table:
    path: Path
    header: list[str]  # in lower case; empty if there is none
    rows: dict[int, list[str]]  # by line number

    @property
    def width(self) -> int:
        return len(next(iter(self.rows.values())))

    def find(self, pattern: str) -> int | None:
        """The first column whose name matches; a unit may follow it."""
        whole = re.compile(rf"({pattern})([ _/]*[(\[].*|[ _/]+(s|m|deg|rad|degrees|radians))?")
        return next((i for i, name in enumerate(self.header) if whole.fullmatch(name)), None)

    def column(self, pattern: str) -> int:
        if (index := self.find(pattern)) is None:
            name = pattern.split("|")[0]
            raise SimuliError(f"{self.path}: has no column {name!r} among {self.header}")
        return index

    def texts(self, column: int) -> list[str]:
        return [row[column] for row in self.rows.values()]

    def numbers(self, *columns: int) -> np.ndarray:
        """With an axis for the rows and one for these columns."""

        def number(line: int, cell: str) -> float:
            if (value := _number(cell)) is None or not math.isfinite(value):
                raise SimuliError(f"{self.path}: line {line}: {cell!r} is not a number")
            return value

        return np.array([[number(n, row[c]) for c in columns] for n, row in self.rows.items()])


def _split(line: str, delimiter: str | None) -> list[str]:
    cells = (
        next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
        if delimiter
        else line.split()
    )
    cells = [cell.strip() for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def read_table(path: Path) -> Table:
    """The header is the last line before the first that is mostly numbers; titles are skipped."""
    lines = {n: s.strip("\0\x1a ") for n, s in enumerate(read_text(path).splitlines(), 1)}
    lines = {n: line for n, line in lines.items() if line.strip(',;"\t ')}
    content = [line for line in lines.values() if not line.startswith("#")] or [""]
    sample = content[(len(content) + 1) // 2 :][:1] or content
    delimiter = next((mark for mark in ";\t|," if mark in sample[0]), None)
    header: list[str] = []
    rows: dict[int, list[str]] = {}
    with reading(path):
        for n, line in lines.items():
            cells = _split(line.lstrip("#"), delimiter)
            is_comment = line.startswith("#")
            if not is_comment and (
                rows or 2 * sum(_number(c) is not None for c in cells) > len(cells)
            ):
                rows[n] = cells
            elif not rows and len(cells) >= min(2, len(header)):
                header = [cell.lower() for cell in cells]
    if not rows:
        raise SimuliError(f"{path}: holds no rows of numbers")
    width = len(next(iter(rows.values())))
    for n, row in rows.items():
        if len(row) != width:
            raise SimuliError(f"{path}: line {n} has {len(row)} values, and the first row {width}")
    return Table(path, header if len(header) >= width else [], rows)
