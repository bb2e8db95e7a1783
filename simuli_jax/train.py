"""Builds a scene from a recorded drive, and stores it in a folder called a run.

    python -m simuli_jax.train --flagfile=cpu.flags --data=my_drive.bag --output=runs/my_drive

The same command resumes a run that was stopped. With more --steps, --max_gaussians or --max_pixels
it trains a finished run further. To try it with no data, give only --flagfile=demo.flags.
"""

import dataclasses
import sys
from collections.abc import Sequence
from pathlib import Path

import jax
from absl import flags

from simuli_jax.building import build
from simuli_jax.commands import cli, devices
from simuli_jax.logs.formats import full_name
from simuli_jax.training.config import Config


def _flags() -> flags.FlagValues:
    f = flags.FlagValues()
    text = "The log's file or folder. `synthetic` is a built-in street; `synthetic:300` is longer."
    cli.define(f, "data", str, text)
    cli.define(f, "output", str, "The run's folder. By default, runs/<the log's name>.")
    cli.define(f, "checkpoint_seconds", 300.0, "The seconds between checkpoints.", 0)
    text = "Keep the survey and the first scene, so that later runs on this log start sooner."
    cli.define(f, "cache_start", True, text)
    cli.define_settings(f, Config)
    devices.define(f)
    return f


def _config(f: flags.FlagValues) -> Config:
    return Config(**cli.settings(f, (field.name for field in dataclasses.fields(Config))))


def _say(message: str) -> None:
    if jax.process_index() == 0:
        print(message, flush=True)


def _train(f: flags.FlagValues) -> None:
    config, data = _config(f), cli.required(f, "data")
    devices.start(f)
    name = Path(full_name(data)).stem.replace(":", "_")
    folder = Path(f.output or Path("runs", name)).expanduser()
    build(data, folder, config, f.checkpoint_seconds, _say, f.cache_start)


def main(arguments: Sequence[str] | None = None) -> int:
    return cli.execute(
        __doc__,
        _flags(),
        _train,
        arguments,
        ("data", "output", "corrections", "hold_out_every", "seconds", "sensors", "steps"),
    )


if __name__ == "__main__":
    sys.exit(main())
