"""Writes a run's simulated frames: as recorded, or with another path, rig or traffic.

python -m simuli_jax.render --run=runs/my_drive --split=all --lane_shift=2 --formats=png,mcap
"""

import sys
from collections.abc import Sequence
from pathlib import Path

import jax
from absl import flags

from simuli_jax import edits
from simuli_jax.commands import cli, devices, simulating, varying
from simuli_jax.logs.log import SPLITS
from simuli_jax.outputs.folder import FORMATS
from simuli_jax.simulation.schedule import MAX_RATE, Schedule, scheduled


def _flags() -> flags.FlagValues:
    f = cli.run_flags()
    simulating.define_scene(f)
    simulating.define_outputs(f, "renders", ["png", "ply"], react=False)
    text = "The frames to render. By default test, or all if some are at times that the log lacks."
    flags.DEFINE_enum("split", None, list(SPLITS), text, flag_values=f)
    cli.define(f, "frames", "", "FIRST:END of each sensor's frames.")
    cli.define(f, "seconds", "", "FROM:TO, after the first frame. It may outlast the log.")
    cli.define(f, "rate", 0.0, "Frames a second, or 0 for each sensor's own.", 0, MAX_RATE)
    varying.define(f)
    devices.define(f)
    return f


def _render(f: flags.FlagValues) -> None:
    if not f.formats:
        raise flags.Error(f"--formats takes any of {', '.join(FORMATS)}")
    if f.variations:
        varying.render(f)
        return
    for name in ("seed", "workers", "cluster"):
        if f[name].present:
            raise flags.Error(f"--{name} needs --variations")
    run, simulator = simulating.opened(f)
    frames = scheduled(simulator, Schedule(f.split, f.sensors, f.frames, f.seconds, f.rate))
    if f.react:
        simulator = edits.react(simulator, max(frames[-1].time, simulator.span[1]))
    folder = Path(f.output or run.folder / "renders").expanduser()
    with simulating.holding(folder, run, jax.process_index() == 0):
        simulating.write(f, folder, run, simulator, frames, simulating.video_style(f, run))


def main(arguments: Sequence[str] | None = None) -> int:
    first = ["run", "output", "formats", "split", "lane_shift", "rig", "scenario", "react"]
    first += ["scale", "sensors", "frames", "seconds", "rate", "variations", "seed", "overwrite"]
    return cli.execute(__doc__, _flags(), _render, arguments, first)


if __name__ == "__main__":
    sys.exit(main())
