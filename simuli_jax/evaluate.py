"""Scores a run against its log, prints the figures and writes RUN/metrics.json."""

import sys
from collections.abc import Sequence

from absl import flags

from simuli_jax.commands import devices, running
from simuli_jax.errors import SimuliError
from simuli_jax.evaluation import scores
from simuli_jax.files import write_json
from simuli_jax.logs.formats import read_log
from simuli_jax.logs.log import SPLITS
from simuli_jax.rendering import backend
from simuli_jax.runs.run import open_run
from simuli_jax.training.config import Config

FORMAT_VERSION = 1


def _flags() -> flags.FlagValues:
    f = flags.FlagValues()
    flags.DEFINE_string("run", None, "The run's folder.", flag_values=f)
    flags.DEFINE_string("data", None, "The log, if it has moved since training.", flag_values=f)
    flags.DEFINE_enum("split", "test", list(SPLITS), "The frames to score.", flag_values=f)
    devices.define(f, hosts=False)
    return f


def _evaluate(f: flags.FlagValues) -> None:
    run = open_run(running.required(f, "run"))
    devices.start(f)
    step, data = run.step(), f.data or run.data
    try:
        log = read_log(data, Config(**run.settings).read_options)
    except SimuliError as error:
        raise SimuliError(
            f"the run's log is needed, and --data can say where it is: {error}"
        ) from error
    run.check_log(log, data)
    frames = scores.score_frames(run.scene(step), log, f.split)
    figures = scores.summary(frames)

    print(f"{run.folder} at step {step} of {run.settings['steps']}; {len(frames)} {f.split} frames")
    for name, figure in figures.items():
        print(f"  {scores.FIGURES[name][0]:<28}{scores.shown(figure)}")
    record = {
        "format_version": FORMAT_VERSION,
        "step": step,
        "split": f.split,
        "back_end": backend.describe(),
        "metrics": figures,
        "frames": {f"{s.frame.sensor}/{s.frame.name}": s.figures for s in frames},
    }
    write_json(path := run.folder / "metrics.json", record)
    print(f"Wrote {path}")


def main(arguments: Sequence[str] | None = None) -> int:
    return running.execute(__doc__, _flags(), _evaluate, arguments)


if __name__ == "__main__":
    sys.exit(main())
