"""Builds a scene from a recorded drive. The same command resumes an unfinished run."""

import dataclasses
import sys
from collections.abc import Sequence
from pathlib import Path

import jax
from absl import flags

from simuli_jax.commands import devices, running
from simuli_jax.evaluation.preview import write_preview
from simuli_jax.logs.formats import full_name, read_log
from simuli_jax.training.config import Config
from simuli_jax.training.trainer import train_on

_DEFINERS = {
    bool: flags.DEFINE_bool,
    int: flags.DEFINE_integer,
    float: flags.DEFINE_float,
    str: flags.DEFINE_string,
}


def _flags() -> flags.FlagValues:
    f = flags.FlagValues()
    flags.DEFINE_string("data", None, "The log's folder, or 'synthetic'.", flag_values=f)
    flags.DEFINE_string("output", None, "The run's folder; else runs/<log's name>.", flag_values=f)
    flags.DEFINE_float("checkpoint_seconds", 300, "Time between checkpoints.", 0, flag_values=f)
    for field in dataclasses.fields(Config):
        define = _DEFINERS[type(field.default)]
        define(field.name, field.default, field.metadata["help"], flag_values=f)  # type: ignore[operator]
    devices.define(f)
    return f


def _config(f: flags.FlagValues) -> Config:
    return Config(**{field.name: f[field.name].value for field in dataclasses.fields(Config)})


def _say(message: str) -> None:
    if jax.process_index() == 0:
        print(message, flush=True)


def _train(f: flags.FlagValues) -> None:
    config, data = _config(f), running.required(f, "data")
    devices.start(f)
    log, source = read_log(data, config.read_options), full_name(data)
    folder = Path(f.output or Path("runs", Path(source).name)).expanduser()
    run = train_on(log, source, folder, config, f.checkpoint_seconds, _say)
    if jax.process_index() == 0:
        _say(f"Recorded beside simulated: {write_preview(run, log)}")


def main(arguments: Sequence[str] | None = None) -> int:
    return running.execute(__doc__, _flags(), _train, arguments)


if __name__ == "__main__":
    sys.exit(main())
