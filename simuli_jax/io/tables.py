"""Tables of text, as programs, people and spreadsheets save them."""

import csv
import dataclasses
import math
import re
import unicodedata
from pathlib import Path

import numpy as np

from simuli_jax.errors import SimuliError
from simuli_jax.io.files import read_text, reading

_UNIT = r"[(\[]?(|-|[mnuµ]?s|m?m|°|deg|degrees|rad|radians)[)\]]?"
# A spreadsheet quotes a cell that holds a line break.
_QUOTED = re.compile(r'(?:^|(?<=[,;\t]))"(?:[^"]|"")*"(?=[,;\t\r\n]|$)', re.MULTILINE)
_SHOWN = 40  # letters of a cell, in an error
_CHECKSUM = re.compile(r"[0-9a-fA-F]{64}[,;\s]*$")


def _number(cell: str) -> float | None:
    try:
        return float(
            unicodedata.normalize("NFKC", cell).replace(",", ".").replace("\N{MINUS SIGN}", "-")
        )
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
            name = pattern.split("|")[0].replace("_?", "")
            raise SimuliError(f"{self.path}: has no column {name!r} among {self.header}")
        return index

    def texts(self, column: int) -> list[str]:
        return [row[column] for row in self.rows.values()]

    def is_text(self, column: int) -> bool:
        return all(_number(cell) is None for cell in self.texts(column))

    def numbers(self, *columns: int) -> np.ndarray:
        """With an axis for the rows and one for these columns."""

        def number(line: int, cell: str) -> float:
            if (value := _number(cell)) is None or not math.isfinite(value):
                raise SimuliError(f"{self.path}: line {line}: {cell[:_SHOWN]!r} is not a number")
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


def _is_comment(line: str) -> bool:
    """A spreadsheet's #N/A or #DIV/0! is not one."""
    return line.startswith("#") and not re.match(r"#(N/A|[A-Z/0]+[!?])", line)


def _header(above: list[list[str]], width: int) -> list[str]:
    """Of the lines above the numbers, the last that is wide enough; with a row of units, if any."""
    wide = [[cell.lower() for cell in cells] for cells in above if len(cells) >= width]
    if len(wide) > 1 and all(re.fullmatch(_UNIT, cell) for cell in wide[-1]):
        return [f"{name} ({unit})" for name, unit in zip(wide[-2], wide[-1], strict=False)][:width]
    return wide[-1][:width] if wide else []


def read_table(path: Path) -> Table:
    """It starts at the first line that is mostly numbers, so titles are skipped."""
    text = _QUOTED.sub(lambda cell: " ".join(cell[0].splitlines()), read_text(path))
    lines = {n: s.strip("\0\x1a ") for n, s in enumerate(text.splitlines(), 1)}
    lines = {n: line for n, line in lines.items() if line.strip(',;"\t ')}
    # Hesai ends a table with its checksum, and after that a sensor sends whatever its flash holds.
    end = next((n for n, line in lines.items() if n > 2 and _CHECKSUM.match(line)), math.inf)
    lines = {n: line for n, line in lines.items() if n < end}
    content = [line for line in lines.values() if not _is_comment(line)] or [""]
    # One mark may be a part of a name, where another stands between all the cells.
    middle = content[len(content) // 2]
    marks = [mark for mark in ";\t|," if mark in middle]
    delimiter = next((m for m in marks if 3 * middle.count(m) >= middle.count(marks[-1])), None)
    above: list[list[str]] = []
    rows: dict[int, list[str]] = {}
    with reading(path):
        for n, line in lines.items():
            cells = _split(line.lstrip("#") if _is_comment(line) else line, delimiter)
            is_numbers = 2 * sum(_number(cell) is not None for cell in cells) > len(cells)
            is_numbers &= cells[:1] != ["EEFF"]  # Hesai's mark, and its format's version
            if not _is_comment(line) and (rows or is_numbers):
                rows[n] = cells
            elif not rows:
                above.append(cells)
    if not rows:
        raise SimuliError(f"{path}: holds no rows of numbers")
    # Only some rows may have a remark after their numbers.
    width = min(map(len, rows.values()))
    for n, row in rows.items():
        if any(_number(cell) is not None for cell in row[width:]):
            short = min(rows, key=lambda line: len(rows[line]))
            raise SimuliError(f"{path}: line {short} has {width} values, and line {n} {len(row)}")
    width = max(map(len, rows.values())) if _header(above, width + 1) else width
    rows = {n: [*row, *[""] * width][:width] for n, row in rows.items()}
    return Table(path, _header(above, width), rows)
