"""What a command does before it writes, so that it replaces only what simuli-jax wrote."""

import contextlib
import os
import re
import shutil
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path

import filelock

from simuli_jax.errors import SimuliError
from simuli_jax.io.files import LONGEST_NAME, draft_of

IsOurs = Callable[[Path], bool]
_HEAD_BYTES = 4096
# Any process's draft, and a bag's as the releases named it.
_DRAFT = re.compile(r"\.(.+\.(?P<process>[0-9]{1,9})|[a-z0-9_]{8})\.partial", re.DOTALL)


def marked(pattern: bytes) -> IsOurs:
    """Knows a file by how it starts."""

    def is_ours(path: Path) -> bool:
        if not path.is_file():
            return False
        with path.open("rb") as file:
            return bool(re.match(pattern, file.read(_HEAD_BYTES), re.DOTALL))

    return is_ours


def require_path(path: Path, flag: str = "--output") -> None:
    if any(len(os.fsencode(part)) > LONGEST_NAME or "\0" in part for part in path.parts):
        raise SimuliError(f"{str(path)!r} cannot be a path; choose another {flag}")


def require_ours(paths: Iterable[Path], is_ours: IsOurs, flag: str = "--output") -> None:
    """Each path is free, or holds what an earlier command wrote there."""
    paths = [*paths]
    for folder in {path.parent for path in paths}:
        _require_folder(folder, flag)
    if others := [path for path in paths if os.path.lexists(path) and not is_ours(path)]:
        more = f", nor {len(others) - 1} more like it" * (len(others) > 1)
        raise SimuliError(
            f"{others[0]}: this command did not write it{more}, and will not replace it. "
            f"Move it, or choose another {flag}"
        )


def claim(path: Path, is_ours: IsOurs, flag: str = "--output") -> None:
    """For a file in a folder that others may be writing to."""
    require_path(path, flag)
    require_ours([path], is_ours, flag)
    for draft, process in _drafts(path.parent):
        if process and draft == draft_of(path, process) and not _is_running(process):
            _remove(draft)


def claim_report(path: Path, is_ours: IsOurs, flag: str = "--output") -> None:
    """However the command ends, an older report will not stand for it."""
    claim(path, is_ours, flag)
    path.unlink(missing_ok=True)


def clear_drafts(folders: Iterable[Path]) -> None:
    """What a killed writer left. Call it only while `holding` these folders or one above."""
    for folder in {*folders}:
        for draft, _ in _drafts(folder):
            _remove(draft)


@contextlib.contextmanager
def holding(folder: Path) -> Iterator[None]:
    """Makes this the folder's only writer. The system frees the lock if the process dies."""
    claim(path := folder / ".lock", marked(rb"\Z"))
    folder.mkdir(parents=True, exist_ok=True)
    is_new = not path.exists()
    try:
        lock = filelock.FileLock(path).acquire(blocking=False)
    except filelock.Timeout as error:
        raise SimuliError(
            f"{folder}: another process is writing to it; wait, or choose another --output"
        ) from error
    with lock:
        try:
            yield
        finally:
            if is_new:  # a folder that was refused is left as it was
                path.unlink(missing_ok=True)


def _require_folder(folder: Path, flag: str) -> None:
    nearest = next(path for path in (folder, *folder.parents) if os.path.lexists(path))
    if not nearest.is_dir():
        raise SimuliError(f"{nearest}: is not a folder; choose another {flag}")
    if not os.access(nearest, os.W_OK):
        raise SimuliError(f"{nearest}: cannot be written to; choose another {flag}")


def _drafts(folder: Path) -> Iterator[tuple[Path, int]]:
    """Each with the number of the process that wrote it, or zero."""
    for path in folder.glob(".*.partial"):
        if (match := _DRAFT.fullmatch(path.name)) and (match["process"] or path.is_dir()):
            yield path, int(match["process"] or 0)


def _is_running(process: int) -> bool:
    try:
        os.kill(process, 0)
    except OSError as error:
        return isinstance(error, PermissionError)
    return True


def _remove(draft: Path) -> None:
    if draft.is_dir():
        shutil.rmtree(draft, ignore_errors=True)
    else:
        draft.unlink(missing_ok=True)
