"""The text of --help: what a command does, then its flags in groups, the most needed first."""

import textwrap
from collections.abc import Iterator, Sequence

from absl import flags

from simuli_jax.training.config import READING

_WIDTH, _INDENT = 96, " " * 6
_LAST = "Loss weights"
_GROUPS = {
    "What is read of the log": ("hold_out_every", *READING),
    "Time, memory and detail": (
        *("steps", "max_gaussians", "max_pixels", "typical_steps", "typical_gaussians"),
        *("stretch_seconds", "lidar_share", "sweep_every", "harmonics_degree", "sky_size"),
        *("step_pixels", "grid_size", "voxel_size"),
    ),
    "Devices and hosts": ("cpu_devices", "coordinator", "processes", "process"),
}
_FLAGFILE = (
    "Read flags from a file, one on each line. These come with the package: {}. A later flag "
    "overrules an earlier one."
)


def help_text(summary: str, values: flags.FlagValues, first: Sequence[str], presets: str) -> str:
    """`first` names the flags that most people need."""
    groups = {"Main flags": first, **_GROUPS, "More": [], _LAST: []}
    placed = {name for names in groups.values() for name in names}
    for name in (name for name in values if name not in placed):
        title = _LAST if name.endswith("_weight") else "More"
        groups[title] = [*groups[title], name]
    lines, shown = [summary.strip()], set()
    for title, names in groups.items():
        if names := [name for name in names if name in values and name not in shown]:
            lines += ["", f"{title}:", *(line for n in names for line in _entry(values[n]))]
            shown |= {*names}
        if title == "Main flags":
            lines += ["  --flagfile=FILE", *_wrapped(_FLAGFILE.format(presets))]
    return "\n".join(lines)


def _entry(flag: flags.Flag) -> Iterator[str]:
    if flag.boolean:
        yield f"  --{flag.name}" + f", --no{flag.name}  (on by default)" * bool(flag.default)
    else:
        default = ",".join(flag.default) if isinstance(flag.default, list) else flag.default
        yield f"  --{flag.name}" + ("=..." if default in (None, "") else f"={default}")
    yield from _wrapped(flag.help)


def _wrapped(text: str) -> list[str]:
    return textwrap.wrap(
        text, _WIDTH, initial_indent=_INDENT, subsequent_indent=_INDENT, break_on_hyphens=False
    )
