"""From a log's name to its survey."""

from pathlib import Path
from typing import Any

from simuli_jax.errors import SimuliError
from simuli_jax.logs import synthetic
from simuli_jax.logs.formats import read_recording
from simuli_jax.logs.log import ReadOptions
from simuli_jax.sensors.platform import Platform
from simuli_jax.survey.assemble import assemble
from simuli_jax.survey.survey import Settled, Survey


def read_log(
    path: str | Path,
    options: ReadOptions | None = None,
    settled: Settled | None = None,
    cache: Path | None = None,
    **changes: Any,
) -> Survey:
    """The log at `path` as training gets it. "synthetic" is the built-in street.

    The flags that say how a log is read are its keywords: `read_log(path, seconds="5:20")`.
    `cache` is a folder in which to keep what was estimated.
    """
    options = (options or ReadOptions()).but(**changes)
    if not (named := synthetic.named_by(path)):
        return assemble(read_recording(Path(path).expanduser(), options), options, settled, cache)
    if options.corrections or options.boxes:
        raise SimuliError(f"{path}: is exact, and takes no corrections or boxes")
    log = synthetic.read(options, named[1], trip=named[0])
    return Survey(**vars(log), platform=Platform.of(log.drive.mounts, log.drive.vehicle))
