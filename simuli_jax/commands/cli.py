"""What every command does around its own work: parse flags, and report faults in one line."""

import dataclasses
import io
import logging
import sys
import warnings
from collections.abc import Callable, Iterable, Sequence
from typing import Any

from absl import flags

from simuli_jax.commands import endings, flag_files
from simuli_jax.commands.help import help_text
from simuli_jax.errors import Interrupted, SimuliError
from simuli_jax.io.prefetch import serial_blas

_USAGE_ERROR, _INTERRUPTED = 2, 130
_DEFINERS: dict[type, Any] = {
    bool: flags.DEFINE_bool,
    int: flags.DEFINE_integer,
    float: flags.DEFINE_float,
    str: flags.DEFINE_string,
    list: flags.DEFINE_list,
}


def execute(
    summary: str | None,
    values: flags.FlagValues,
    work: Callable[[flags.FlagValues], int | None],
    arguments: Sequence[str] | None,
    first: Sequence[str] = (),
) -> int:
    """Gives the exit status. `first` names the flags that --help opens with."""
    arguments = sys.argv[1:] if arguments is None else arguments
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # an ASCII terminal has no degree sign
    if {"-h", "--help", "--helpshort", "--helpfull"} & {*arguments}:
        print(help_text(summary or "", values, first, flag_files.shipped()))
        return 0
    logging.getLogger("absl").setLevel(logging.ERROR)  # Orbax warns of things that do not apply
    warnings.formatwarning = lambda message, *_: f"warning: {message}\n"
    try:
        if extra := values(["simuli_jax", *flag_files.expanded(arguments)])[1:]:
            raise flags.Error(f"{extra[0]!r} is not a flag; write flags as --name=value")
        with endings.stopping_on_sigterm(), endings.quiet_shortages(), serial_blas():
            return work(values) or 0
    except flags.Error as error:
        return _fail(f"error: {error} (--help lists the flags)", _USAGE_ERROR)
    except Interrupted as stop:
        return _fail(str(stop), 128 + stop.signal)
    except KeyboardInterrupt:
        return _fail("stopped", _INTERRUPTED)
    except Exception as error:
        if not (line := _fault(error, values)):
            raise
        return _fail(f"error: {line}", 1)


def _fault(error: Exception, values: flags.FlagValues) -> str | None:
    """What the user can act on. Anything else is a fault of ours, and keeps its traceback."""
    folders = (values[name].value for name in ("output", "run") if name in values)
    if line := endings.shortage(error, [*values], next(filter(None, folders), "")):
        return line
    if isinstance(error, OSError):
        return f"{error.filename}: " * bool(error.filename) + f"{error.strerror or error}"
    is_known = isinstance(error, SimuliError) or str(error).startswith("INTERNAL: CUDA failed")
    return str(error) if is_known else None


def _fail(message: str, status: int) -> int:
    print(" ".join(message.splitlines()), file=sys.stderr)
    return status


def define(values: flags.FlagValues, name: str, default: Any, text: str, *bounds: float) -> None:
    """A flag of the default's type. A type stands for no default. `bounds` are low, then high."""
    kind, default = (default, None) if isinstance(default, type) else (type(default), default)
    _DEFINERS[kind](name, default, text, *bounds, flag_values=values)


def run_flags() -> flags.FlagValues:
    values = flags.FlagValues()
    flags.DEFINE_string("run", None, "The folder that `train` wrote.", flag_values=values)
    return values


def define_settings(
    values: flags.FlagValues, record: Any, names: Sequence[str] | None = None
) -> None:
    """A flag for each field of a dataclass, or for the named ones."""
    for field in dataclasses.fields(record):
        if names is None or field.name in names:
            define(values, field.name, field.default, field.metadata["help"])


def settings(values: flags.FlagValues, names: Iterable[str]) -> dict[str, Any]:
    return {name: values[name].value for name in names}


def required(values: flags.FlagValues, name: str) -> str:
    if not values[name].value:
        raise flags.Error(f"--{name} is needed")
    return str(values[name].value)
