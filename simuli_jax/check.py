"""Looks over a log before training: prints what it holds and what was guessed, and draws it.

    python -m simuli_jax.check --data=my_drive.bag

It can also explain a calibration file or a trained run, or test the renderer on this machine.
"""

import sys
from collections.abc import Sequence
from pathlib import Path

import jax
from absl import flags

from simuli_jax.checks import agreement, back_end, full_size, logs, sensor_files
from simuli_jax.checks.corrections_file import corrections_text
from simuli_jax.checks.picture import is_a_picture, write_picture
from simuli_jax.checks.run import describe_run
from simuli_jax.commands import cli, devices
from simuli_jax.errors import SimuliError
from simuli_jax.io import claims
from simuli_jax.io.files import filling, write_beside
from simuli_jax.logs import synthetic
from simuli_jax.logs.formats import read_recording
from simuli_jax.outputs.box_table import box_table
from simuli_jax.rendering.caches import cache_folder
from simuli_jax.simulation.simulator import load
from simuli_jax.survey.assemble import assemble
from simuli_jax.survey.reading import read_log
from simuli_jax.survey.survey import Survey
from simuli_jax.training.config import READING, Config

_PICTURE_PIXELS = 700_000
_SETTINGS = (*READING, "hold_out_every")
_is_a_report = claims.marked(rb"[^\n]*; devices: \d+; [^\n]*\nPython [^\n]*, JAX ")


def _flags() -> flags.FlagValues:
    f = flags.FlagValues()
    cli.define(f, "data", str, "A log to look over.")
    text = "The picture to write. A corrections file and a table of the actors go beside it."
    cli.define(f, "output", "check.png", text)
    cli.define(f, "sensor", str, "A calibration file to explain, or a LiDAR model's name.")
    cli.define(f, "run", str, "A trained run: tells its light, and which actors can be reused.")
    cli.define(f, "backend", False, "Test and time rendering and training on this machine.")
    flags.DEFINE_enum(
        "size",
        None,
        [*full_size.SIZES],
        "The scene for --backend. By default it is the paper's on a GPU, and small on a CPU.",
        flag_values=f,
    )
    cli.define(f, "report", "backend_report.txt", "Where --backend writes what it finds.")
    cli.define_settings(f, Config, _SETTINGS)
    devices.define(f, hosts=False)
    return f


def _check_log(f: flags.FlagValues) -> None:
    options = Config(max_pixels=_PICTURE_PIXELS, **cli.settings(f, _SETTINGS)).read_options
    output = Path(f.output).expanduser()

    if synthetic.named_by(f.data):
        _report(read_log(f.data, options), output)
        return
    recording, options = logs.sample_of(read_recording(Path(f.data).expanduser(), options), options)
    survey = None
    try:
        survey = assemble(recording, options, cache=cache_folder("surveys"))
        _report(survey, output, [n for n, s in recording.streams.items() if s.mount_is_quaternion])
    finally:
        if not options.corrections:
            text = corrections_text(recording, survey.estimates if survey else None)
            path = write_beside(output.with_name(f"{output.stem}_corrections.yaml"), text.encode())
            print(
                f"What was found and guessed is in {path}; change it, and give it as --corrections"
            )


def _report(log: Survey, output: Path, quaternions: Sequence[str] = ()) -> None:
    log, kept, warnings = logs.read_through(log)
    measured = [*agreement.findings(log, quaternions)]
    print(*logs.outline(log), *kept, *(f for f in measured if not f.is_warning), sep="\n")
    for note in (f for f in log.findings if not f.is_warning):
        print(f"note: {note}")
    doubts = (f for f in (*log.findings, *measured) if f.is_warning)
    for warning in (*doubts, *warnings):
        print(f"warning: {warning}")
    write_picture(output, log)
    print(f"LiDAR points and boxes should lie on their objects in {output}")
    if log.tracks:
        table = write_beside(output.with_name(f"{output.stem}_actors.csv"), box_table(log))
        print(f"The actors' boxes are in {table}; correct it, and give it as --boxes")


def _check_back_end(f: flags.FlagValues) -> None:
    devices.start(f)
    size = full_size.SIZES[f.size or ("small" if jax.default_backend() == "cpu" else "paper")]
    path, wrong = Path(f.report).expanduser(), 0
    # Line by line, so that a crash leaves what came before it.
    path.parent.mkdir(parents=True, exist_ok=True)
    with filling(path), path.open("w", encoding="utf-8") as file:

        def say(line: str) -> None:
            for output in (sys.stdout, file):
                print(line, file=output, flush=True)

        say(back_end.versions())
        say("If no verdict ends this report, the checks were cut short.")
        for line, is_right in back_end.report(size):
            wrong += not is_right
            say(f"{'ok' if is_right else 'WRONG':<6}{line}")
        say(f"Verdict: {wrong or 'none'} of the checks failed.")
    if wrong:
        raise SimuliError(f"{wrong} of the back end's checks failed; please send us {path}")
    print(f"The report is in {path}")


def _check(f: flags.FlagValues) -> None:
    if not (f.data or f.sensor or f.run or f.backend):
        raise flags.Error("give --data, --sensor, --run or --backend")
    if f.data:
        claims.claim_report(Path(f.output).expanduser(), is_a_picture)
    if f.backend:
        claims.claim_report(Path(f.report).expanduser(), _is_a_report, "--report")
        _check_back_end(f)
    if f.sensor:
        print(*sensor_files.describe_file(f.sensor), sep="\n")
    if f.run:
        print(*describe_run(load(f.run)), sep="\n")
    if f.data:
        _check_log(f)


def main(arguments: Sequence[str] | None = None) -> int:
    return cli.execute(
        __doc__,
        _flags(),
        _check,
        arguments,
        ("data", "output", "corrections", "sensor", "run", "backend"),
    )


if __name__ == "__main__":
    sys.exit(main())
