"""The errors that a user can act on. The commands print these as one line, with no traceback."""

import contextlib
from collections.abc import Iterator


class SimuliError(Exception):
    """A file, a setting or the installation is at fault; the message says which, and why."""


class Interrupted(KeyboardInterrupt):
    """A command met a signal. Training saves before it raises this."""

    def __init__(self, message: str, signal: int) -> None:
        super().__init__(message)
        self.signal = signal


@contextlib.contextmanager
def needing_extra(extra: str, purpose: str) -> Iterator[None]:
    """Around the import of a module whose dependencies are optional."""
    try:
        yield
    except ModuleNotFoundError as error:
        install = f"pip install -e '.[{extra}]'" if extra else "pip install -e ."
        raise SimuliError(
            f"{purpose} needs {error.name}: run `{install}` in simuli-jax's folder"
        ) from error
