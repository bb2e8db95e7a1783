"""The flags that choose who does a command's many like tasks."""

import jax
from absl import flags

from simuli_jax.commands import cli
from simuli_jax.io.workers import Pool


def define(f: flags.FlagValues) -> None:
    text = "Processes to work in: by default one a core. With 0, as with a GPU, this one works."
    cli.define(f, "workers", int, text, 0)
    text = "A Dask scheduler, as tcp://HOST:PORT. Its workers need simuli-jax and the same paths."
    cli.define(f, "cluster", "", text)


def pool_of(f: flags.FlagValues) -> Pool:
    if f.cluster and f.workers is not None:
        raise flags.Error("give only one of --workers and --cluster")
    if f.workers is None and not f.cluster and jax.default_backend() != "cpu":
        return Pool(0)  # this process holds the GPU's memory
    return Pool(f.workers, f.cluster)
