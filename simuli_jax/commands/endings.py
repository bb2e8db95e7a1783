"""How a command ends on a signal, on a full disk, or for lack of memory."""

import contextlib
import errno
import logging
import os
import re
import signal
import sys
import threading
from collections.abc import Container, Iterator
from typing import Any

from simuli_jax.errors import Interrupted, SimuliError
from simuli_jax.io.files import NO_ROOM

# Orbax, XLA and SQLite report the system's errors as text.
_NO_ROOM = re.compile("|".join([*map(os.strerror, NO_ROOM), "database or disk is full"]))
_NO_MEMORY = re.compile(
    rf"RESOURCE_EXHAUSTED|[Oo]ut of memory|bad_alloc|can't start new thread|"
    rf"{os.strerror(errno.ENOMEM)}"
)
_FILE = re.compile(r"""file:? ["']([^"']+)["']""")
# The flags that set how much memory a command takes, if it has them.
_MEMORY_FLAGS = ("max_gaussians", "max_pixels", "stretch_seconds", "rig", "sensors", "seconds")
_RETRY_SECONDS = 0.02


def shortage(error: BaseException, flags: Container[str] = (), folder: str = "") -> str | None:
    """One line, if the root of an error is a lack of room or memory."""
    causes = [*_causes(error)]
    raw = [cause for cause in causes if not isinstance(cause, SimuliError)]
    for cause in raw:
        if found := _NO_ROOM.search(str(cause)):
            named = (getattr(c, "filename", None) or [*_FILE.findall(str(c)), ""][0] for c in raw)
            where = next(filter(None, named), folder or "a file")
            return f"{where}: cannot be written: {found[0]}. Make room, and give the command again"
    for cause in raw:
        if isinstance(cause, MemoryError) or _NO_MEMORY.search(str(cause)):
            detail = str(error if isinstance(error, SimuliError) else cause).partition("\n")[0]
            names = ", ".join(f"--{name}" for name in _MEMORY_FLAGS if name in flags)
            advice = f"ask for less with {names}" if names else "free some, or use a larger machine"
            return (
                "there is not enough memory" + f" ({detail[:200]})" * bool(detail) + f"; {advice}"
            )
    return None


def _causes(error: BaseException | None) -> Iterator[BaseException]:
    seen = set()
    while error is not None and id(error) not in seen:
        seen.add(id(error))
        yield error
        error = error.__cause__ or error.__context__


@contextlib.contextmanager
def quiet_shortages() -> Iterator[None]:
    """Libraries' threads print a traceback for an error that the command then meets itself.

    Those of a failed checkpoint go on failing until the process ends, so the quiet lasts as long.
    """
    before, said, has_failed = threading.excepthook, set(), False
    loggers = [logging.getLogger(name) for name in ("absl", "asyncio", "concurrent.futures")]

    def is_aftermath(error: BaseException) -> bool:
        return has_failed and bool(shortage(error) or "cannot schedule new futures" in str(error))

    def on_thread_error(failure: Any) -> None:
        if failure.exc_value and is_aftermath(failure.exc_value):
            return
        if not (line := failure.exc_value and shortage(failure.exc_value)):
            before(failure)
        elif line not in said:  # nobody may be waiting for this thread
            said.add(line)
            print(f"warning: {line}", file=sys.stderr)

    def is_news(record: logging.LogRecord) -> bool:
        error = record.exc_info[1] if record.exc_info else sys.exception()
        return not (has_failed or shortage(error or RuntimeError(record.getMessage())))

    threading.excepthook = on_thread_error
    for logger in loggers:
        logger.addFilter(is_news)
    try:
        yield
    except Exception as error:
        has_failed = bool(shortage(error))
        raise
    finally:
        if not has_failed:
            threading.excepthook = before
            for logger in loggers:
                logger.removeFilter(is_news)


@contextlib.contextmanager
def stopping_on_sigterm() -> Iterator[None]:
    """It unwinds the command as Ctrl-C does, so that drafts are removed and reports are written."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    retries: list[threading.Timer] = []

    def stop(number: int, _: Any) -> None:
        raise Interrupted("stopped", number)

    def on_unraisable(failure: Any) -> None:
        """Python drops what is raised in a finaliser, or in JAX's hook on the garbage collector."""
        if not isinstance(error := failure.exc_value, KeyboardInterrupt):
            hook(failure)
            return
        number = getattr(error, "signal", signal.SIGINT)
        retries.append(threading.Timer(_RETRY_SECONDS, os.kill, (os.getpid(), number)))
        retries[-1].start()

    handler, hook = signal.signal(signal.SIGTERM, stop), sys.unraisablehook
    sys.unraisablehook = on_unraisable
    try:
        yield
    finally:
        for retry in retries:
            retry.cancel()
        sys.unraisablehook = hook
        signal.signal(signal.SIGTERM, handler)
