"""Reading with errors that name the file, and writing that never leaves half a file."""

import codecs
import contextlib
import errno
import hashlib
import itertools
import json
import os
import re
import warnings
from collections.abc import Container, Iterator
from pathlib import Path
from typing import Any, BinaryIO

from simuli_jax.errors import SimuliError

NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
LONGEST_NAME = 255  # bytes
_LONGEST_STEM = 230  # which leaves room for an ending


@contextlib.contextmanager
def reading(path: Path | str) -> Iterator[None]:
    """Blames `path` for whatever goes wrong inside: decoders raise nearly anything on bad data."""
    try:
        yield
    except SimuliError as error:
        if ": " in str(error):  # it names its file already
            raise
        raise SimuliError(f"{path}: {error}") from error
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
            warnings.warn(f"{path}: is not UTF-8, so it is read as Windows-1252", stacklevel=2)
            return data.decode("cp1252", "replace")


def read_json(path: Path) -> Any:
    with reading(path):
        return json.loads(read_text(path))


def listed(folder: Path, endings: tuple[str, ...] | None = None) -> list[Path]:
    """Without hidden files, and with frame2 before frame10. Empty if there is no such folder."""

    def natural(path: Path) -> list[Any]:
        return [int(s) if i % 2 else s for i, s in enumerate(re.split(r"([0-9]+)", path.name))]

    paths = [p for p in folder.iterdir() if not p.name.startswith(".")] if folder.is_dir() else []
    return sorted((p for p in paths if endings is None or p.suffix.lower() in endings), key=natural)


def numbered(folder: Path, endings: tuple[str, ...]) -> dict[int, Path]:
    stems = ((path.name.split(".")[0], path) for path in listed(folder, endings))
    return {int(stem): path for stem, path in stems if stem.isdecimal()}


def inside(folder: Path, *names: str) -> Path:
    """Joins names that came from a file, which must not lead out of the folder."""
    for name in names:
        if name in ("", ".", "..") or {"/", "\\", "\0"} & {*name}:
            raise SimuliError(f"{folder}: {name!r} cannot be the name of a file in it")
    return folder.joinpath(*names)


def file_name(name: str, taken: Container[str] = ()) -> str:
    """The name itself if a file can have it, or else one like it that no other name gives."""
    data = name.encode(errors="surrogatepass")
    is_special = name in ("", ".", "..") or name in taken or {"/", "\\", "\0"} & {*name}
    if not is_special and len(data) <= _LONGEST_STEM:
        return name
    plain = re.sub(r"\W+", "_", name).strip("_")[:40]
    return f"{plain}_{hashlib.sha256(data).hexdigest()[:8]}"


def draft_of(path: Path, process: int | None = None) -> Path:
    """Where a process keeps a file or a folder until it is whole."""
    return path.with_name(f".{file_name(path.name)}.{process or os.getpid()}.partial")


@contextlib.contextmanager
def filling(path: Path | str) -> Iterator[None]:
    """The system does not say which file a full disk had no room for."""
    try:
        yield
    except OSError as error:
        if error.errno in NO_ROOM and not error.filename:
            error.filename = str(path)
        raise


@contextlib.contextmanager
def writing(path: Path) -> Iterator[BinaryIO]:
    """A file that gets its name only once it is whole."""
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = draft_of(path)
    try:
        with filling(path), partial.open("wb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def write_beside(path: Path, data: bytes) -> Path:
    """For a file that its owner may have edited: one that differs stays, and this gets a number."""
    names = (path.with_stem(f"{path.stem}{n}") for n in itertools.chain([""], itertools.count(2)))
    path = next(name for name in names if not os.path.lexists(name) or _holds(name, data))
    with writing(path) as file:
        file.write(data)
    return path


def _holds(path: Path, data: bytes) -> bool:
    return path.is_file() and path.read_bytes() == data


def write_json(path: Path, value: Any) -> None:
    with writing(path) as file:
        file.write(json.dumps(value, indent=1, allow_nan=False).encode() + b"\n")
