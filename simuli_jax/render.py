"""Simulates a run's recorded frames: DIR/<camera>/<frame>.png and DIR/<lidar>/<frame>.ply."""

import sys
from collections.abc import Sequence
from pathlib import Path

import jax
import tqdm
from absl import flags

from simuli_jax.commands import devices, running
from simuli_jax.errors import SimuliError
from simuli_jax.files import inside
from simuli_jax.logs.log import SPLITS, Frame
from simuli_jax.outputs.clouds import write_ply
from simuli_jax.outputs.images import write_png
from simuli_jax.rendering.replay import Replay, over_devices
from simuli_jax.runs.run import open_run


def _flags() -> flags.FlagValues:
    f = flags.FlagValues()
    flags.DEFINE_string("run", None, "The run's folder.", flag_values=f)
    flags.DEFINE_string("output", None, "Where to write; else RUN/renders.", flag_values=f)
    flags.DEFINE_enum("split", "test", list(SPLITS), "The frames to render.", flag_values=f)
    devices.define(f)
    return f


def _render(f: flags.FlagValues) -> None:
    run = open_run(running.required(f, "run"))
    devices.start(f)
    drive, folder = run.drive, Path(f.output or run.folder / "renders").expanduser()
    frames = drive.select([*drive.cameras, *drive.lidars], f.split)
    if not frames:
        raise SimuliError(f"{run.folder}: has no {f.split} frames; try --split=all")
    frames = frames[jax.process_index() :: jax.process_count()]

    def write(replay: Replay, frame: Frame) -> None:
        if frame.sensor in drive.cameras:
            write_png(
                inside(folder, frame.sensor, f"{frame.name}.png"), replay.image(frame).colours
            )
        else:
            path = inside(folder, frame.sensor, f"{frame.name}.ply")
            write_ply(path, replay.sweep(frame, run.rays(frame)), frame, drive)

    written = over_devices(run.scene(), drive, frames, write)
    count = len(list(tqdm.tqdm(written, total=len(frames), unit="frame", disable=None)))
    print(f"Wrote {count} frames to {folder}")


def main(arguments: Sequence[str] | None = None) -> int:
    return running.execute(__doc__, _flags(), _render, arguments)


if __name__ == "__main__":
    sys.exit(main())
