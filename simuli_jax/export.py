"""Writes a run's camera Gaussians as a PLY file that Gaussian splatting viewers open.

python -m simuli_jax.export --run=runs/my_drive --time=1.0 --output=scene.ply
"""

import sys
from collections.abc import Sequence
from pathlib import Path

from absl import flags

from simuli_jax.commands import cli
from simuli_jax.errors import SimuliError
from simuli_jax.io import claims
from simuli_jax.outputs.splats import has_our_columns, in_world, is_exported
from simuli_jax.runs.actors import body_of
from simuli_jax.runs.run import open_run
from simuli_jax.scene.splat_files import write_splats


def _flags() -> flags.FlagValues:
    f = cli.run_flags()
    cli.define(f, "output", str, "The file to write. By default, RUN/splats.ply.")
    cli.define(f, "time", 0.0, "The moment to export, in seconds after the first frame.")
    cli.define(f, "actor", str, "Export only this actor, in its own frame.")
    return f


def _is_ours_in_a_run(path: Path) -> bool:
    return is_exported(path) or has_our_columns(path)


def _export(f: flags.FlagValues) -> None:
    run = open_run(cli.required(f, "run"))
    if not run.drive.cameras:
        raise SimuliError(f"{run.folder}: has no camera Gaussians, as it trained on no camera")
    path = Path(f.output or run.folder / "splats.ply").expanduser()
    claims.claim(path, is_exported if f.output else _is_ours_in_a_run)
    if f.actor is None:
        last = max(frame.time for frame in run.drive.frames)
        if not 0 <= f.time <= last + 0.1:
            raise flags.Error(f"--time must be from 0 to {last:.1f}")
        gaussians = in_world(run.scene().at(run.drive.vehicle.at(f.time).position, f.time), f.time)
    else:
        gaussians = run.scene().rows_of(body_of(run.actors, f.actor)).camera
    write_splats(path, gaussians, run.drive.origin if f.actor is None else None)
    print(f"Wrote {gaussians.capacity} Gaussians to {path}")


def main(arguments: Sequence[str] | None = None) -> int:
    return cli.execute(__doc__, _flags(), _export, arguments, ("run", "output", "time", "actor"))


if __name__ == "__main__":
    sys.exit(main())
