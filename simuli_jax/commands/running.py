"""What every command does around its own work: parse flags, and report faults in one line."""

import logging
import sys
from collections.abc import Callable, Sequence

from absl import flags

from simuli_jax.commands import flag_files
from simuli_jax.errors import Interrupted, SimuliError

_USAGE_ERROR, _INTERRUPTED = 2, 130


def execute(
    summary: str | None,
    values: flags.FlagValues,
    work: Callable[[flags.FlagValues], None],
    arguments: Sequence[str] | None,
) -> int:
    """Gives the exit status."""
    arguments = sys.argv[1:] if arguments is None else arguments
    if {"-h", "--help", "--helpshort", "--helpfull"} & {*arguments}:
        print(f"{summary}\n{values.get_help(include_special_flags=True)}")
        return 0
    logging.getLogger("absl").setLevel(logging.ERROR)  # Orbax warns of things that do not apply
    try:
        if extra := values(["simuli_jax", *flag_files.expanded(arguments)])[1:]:
            raise flags.Error(f"{extra[0]!r} is not a flag; write flags as --name=value")
        work(values)
    except flags.Error as error:
        return _fail(f"error: {error} (--help lists the flags)", _USAGE_ERROR)
    except Interrupted as stop:
        return _fail(str(stop), 128 + stop.signal)
    except KeyboardInterrupt:
        return _fail("stopped", _INTERRUPTED)
    except SimuliError as error:
        return _fail(f"error: {error}", 1)
    except OSError as error:
        where = f"{error.filename}: " if error.filename else ""
        return _fail(f"error: {where}{error.strerror or error}", 1)
    return 0


def _fail(message: str, status: int) -> int:
    print(" ".join(message.splitlines()), file=sys.stderr)
    return status


def required(values: flags.FlagValues, name: str) -> str:
    if not values[name].value:
        raise flags.Error(f"--{name} is needed")
    return values[name].value
