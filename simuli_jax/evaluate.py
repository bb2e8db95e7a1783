"""Compares a run's simulated frames with the recorded ones that training never saw.

    python -m simuli_jax.evaluate --run=runs/my_drive

It prints the figures, and writes metrics.json and report.html in the run's folder.
"""

import contextlib
import sys
from collections.abc import Sequence

from absl import flags

from simuli_jax.building import log_of
from simuli_jax.commands import cli, devices
from simuli_jax.evaluation import detr, lpips, scores
from simuli_jax.evaluation.report import write_report
from simuli_jax.io import claims
from simuli_jax.io.files import write_json
from simuli_jax.logs.log import SPLITS
from simuli_jax.rendering import backend
from simuli_jax.runs.run import open_run
from simuli_jax.simulation.simulator import Simulator

FORMAT_VERSION = 1
_MARKS = {
    "metrics.json": rb'\{\s*"format_version": \d+,\s*"step"',
    "report.html": rb"<!doctype html>.*<title>.* at step \d+ of \d+: ",
}


def _flags() -> flags.FlagValues:
    f = cli.run_flags()
    text = "The weights for the LPIPS figure: a folder, or hf://OWNER/MODEL."
    cli.define(f, "lpips_weights", str, text)
    cli.define(
        f,
        "detector",
        str,
        "Compare what a detector finds in recorded and in simulated images. Give DETR's weights: "
        "hf://facebook/detr-resnet-50 (167 MB), or a folder. It takes seconds for each image.",
    )
    cli.define(f, "data", str, "The log, if it has moved since training.")
    flags.DEFINE_enum("split", "test", list(SPLITS), "The frames to score.", flag_values=f)
    devices.define(f, hosts=False)
    return f


def _evaluate(f: flags.FlagValues) -> None:
    run = open_run(cli.required(f, "run"))
    for name, mark in _MARKS.items():
        claims.claim_report(run.folder / name, claims.marked(mark), "--run")
    devices.start(f)
    step, log = run.step(), log_of(run, f.data)
    layers = lpips.load_weights(f.lpips_weights) if f.lpips_weights else None
    simulator, curves = Simulator.of(run.scene(), log.drive, run.actors), run.curves()
    detector = detr.load_weights(f.detector) if f.detector else None
    frames = scores.score_frames(simulator, log, f.split, layers, detector)
    figures = scores.summary(frames)

    title = f"{run.folder} at step {step} of {run.steps}: {len(frames)} {f.split} frames"
    print(title)
    for name, figure in figures.items():
        if figure["value"] is not None or not name.startswith(("actor", "detector")):
            print(f"  {scores.FIGURES[name][0]:<30}{scores.shown(figure)}")
    record = {
        "format_version": FORMAT_VERSION,
        "step": step,
        "split": f.split,
        "back_end": backend.describe(),
        "metrics": figures,
        "sensors": scores.by_sensor(frames),
        "frames": {f"{s.frame.sensor}/{s.frame.name}": s.figures for s in frames},
    }
    write_report(page := run.folder / "report.html", title, frames, curves, simulator, log)
    with contextlib.ExitStack() as unfinished:  # both files, or neither
        unfinished.callback(page.unlink)
        write_json(path := run.folder / "metrics.json", record)
        unfinished.pop_all()
    print(f"Wrote {path} and {page}")


def main(arguments: Sequence[str] | None = None) -> int:
    return cli.execute(
        __doc__, _flags(), _evaluate, arguments, ("run", "split", "detector", "data")
    )


if __name__ == "__main__":
    sys.exit(main())
