"""The errors that a user can act on. The commands print these as one line, with no traceback."""


class SimuliError(Exception):
    """A file, a setting or the installation is at fault; the message says which, and why."""


class Interrupted(KeyboardInterrupt):
    """Training met a signal, and saved before it stopped."""

    def __init__(self, message: str, signal: int) -> None:
        super().__init__(message)
        self.signal = signal
