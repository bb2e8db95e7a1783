"""Shows a run in a browser, even while it trains.

python -m simuli_jax.view --run=runs/my_drive
"""

import sys
from collections.abc import Sequence
from pathlib import Path

from absl import flags

from simuli_jax.building import log_of
from simuli_jax.commands import cli, devices, simulating
from simuli_jax.driving.replaying import read_report
from simuli_jax.errors import SimuliError, needing_extra
from simuli_jax.runs.run import open_run
from simuli_jax.simulation.scenarios import load_scenario
from simuli_jax.viewer.session import Session


def _flags() -> flags.FlagValues:
    f = cli.run_flags()
    cli.define(f, "data", str, "The log, if it has moved since training.")
    simulating.define_scenario(f)
    cli.define(f, "replay", str, "A drive's report, to show that drive in its own scenario.")
    cli.define(f, "host", "127.0.0.1", "The address to listen on. There is no password.")
    text = "The port to listen on. If it is taken, the next free one is used."
    cli.define(f, "port", 8080, text, 0, 65535)
    cli.define(f, "width", 1024, "The pixels along a resting picture's longer side.", 64, 4096)
    devices.define(f, hosts=False)
    return f


def _view(f: flags.FlagValues) -> None:
    run = open_run(cli.required(f, "run"))
    with needing_extra("view", "the viewer"):
        import viser

        from simuli_jax.viewer.page import Page
    scenario = simulating.scenario_of(f)
    report = read_report(Path(f.replay).expanduser()) if f.replay else None
    if report and (source := report["scenario"]):  # --scenario names its file, if that has moved
        scenario = (scenario or load_scenario(source["file"])).with_draw(source)
    devices.start(f)
    try:
        log = log_of(run, f.data)
    except SimuliError as error:
        log = None
        print(f"There is no recording to compare with: {error}")
    session = Session(run, log, scenario, report)
    server = viser.ViserServer(f.host, f.port, "simuli-jax", verbose=False)
    page = Page(server, session, f.width)
    print(f"Open http://{f.host}:{server.get_port()}; Ctrl-C stops the viewer", flush=True)
    page.serve()


def main(arguments: Sequence[str] | None = None) -> int:
    return cli.execute(__doc__, _flags(), _view, arguments, ("run", "scenario", "replay", "port"))


if __name__ == "__main__":
    sys.exit(main())
