"""The errors that a user can act on. The commands print these as one line, with no traceback."""


class SimuliError(Exception):
    """A file, a setting or the installation is at fault; the message says which, and why."""
