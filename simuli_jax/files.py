"""Reading with errors that name the file, and writing that never leaves half a file."""

import codecs
import contextlib
import json
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any, BinaryIO

from simuli_jax.errors import SimuliError


@contextlib.contextmanager
def reading(path: Path) -> Iterator[None]:
    """Blames `path` for whatever goes wrong inside: decoders raise nearly anything on bad data."""
    try:
        yield
    except SimuliError:
        raise
    except FileNotFoundError as error:
        raise SimuliError(f"{path}: the file is missing") from error
    except KeyError as error:
        raise SimuliError(f"{path}: has no {error}") from error
    except Exception as error:
        cause = " ".join(str(error).split()) or type(error).__name__
        raise SimuliError(f"{path}: cannot be read: {cause}") from error


def read_text(path: Path) -> str:
    """UTF-8 or UTF-16, with or without a byte-order mark; or else Windows' Western code page."""
    with reading(path):
        data = path.read_bytes()
        if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
            return data.decode("utf-16")
        try:
            return data.decode("utf-8-sig")
        except UnicodeDecodeError:
            return data.decode("cp1252")


def read_json(path: Path) -> Any:
    with reading(path):
        return json.loads(read_text(path))


def inside(folder: Path, *names: str) -> Path:
    """Joins names that came from a file, which must not lead out of the folder."""
    for name in names:
        if name in ("", ".", "..") or {"/", "\\", "\0"} & {*name}:
            raise SimuliError(f"{folder}: {name!r} cannot be the name of a file in it")
    return folder.joinpath(*names)


@contextlib.contextmanager
def writing(path: Path) -> Iterator[BinaryIO]:
    """A file that gets its name only once it is whole."""
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f".{path.name}.{os.getpid()}.partial")
    try:
        with partial.open("wb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def write_json(path: Path, value: Any) -> None:
    with writing(path) as file:
        file.write(json.dumps(value, indent=1, allow_nan=False).encode() + b"\n")
