"""Renders frames on request, over AlpaSim's sensorsim protocol (gRPC).

python -m simuli_jax.serve --run=runs/my_drive --port=50051
"""

import sys
from collections.abc import Sequence
from pathlib import Path

from absl import flags

from simuli_jax.commands import cli, devices, simulating
from simuli_jax.errors import needing_extra


def _flags() -> flags.FlagValues:
    f = cli.run_flags()
    simulating.define_scene(f)
    cli.define(f, "host", "127.0.0.1", "The address to listen on. There is no password.")
    cli.define(f, "port", 50051, "The port, or 0 for a free one.", 0, 65535)
    cli.define(f, "scene_id", str, "The scene's name, or * for any. By default, the run's.")
    cli.define(f, "max_request_mb", 4, "The largest request.", 1, 1024)
    cli.define(f, "max_pixels", 3840 * 2160, "The largest image.", 1)
    cli.define(f, "usdz", str, "First write this file, from which AlpaSim's runtime reads a scene.")
    simulating.define_camera_names(f)
    simulating.define_vehicle(f)
    devices.define(f, hosts=False)
    return f


def _serve(f: flags.FlagValues) -> None:
    with needing_extra("grpc", "serving frames"):
        from simuli_jax.bridges.alpasim import conversions, sensorsim, usdz
    if f.usdz and (not f.usdz.endswith(".usdz") or f.scene_id == "*"):
        raise flags.Error("--usdz must end in .usdz, and needs a --scene_id other than *")
    run, simulator = simulating.opened(f)
    scene = f.scene_id or run.folder.resolve().name
    cameras = conversions.camera_names(simulator.rig, simulating.pairs(f, "camera_names"))
    service = sensorsim.Sensorsim(simulator, scene, f.max_pixels, cameras)
    if f.usdz:
        usdz.write_usdz(Path(f.usdz).expanduser(), simulator, scene, cameras)
        print(f"Wrote {f.usdz}")
    server, address = sensorsim.started(service, f.host, f.port, f.max_request_mb << 20)
    origin = ", ".join(f"{metres:.3f}" for metres in run.drive.origin)
    print(f"Positions count from ({origin}) in the log's world. Times are on the log's clock.")
    print(f"Serving the scene {scene!r} on {address}; Ctrl-C stops it", flush=True)
    try:
        server.wait_for_termination()
    finally:
        server.stop(1).wait()


def main(arguments: Sequence[str] | None = None) -> int:
    first = ("run", "port", "host", "scene_id", "usdz", "camera_names", "rig", "scenario")
    return cli.execute(__doc__, _flags(), _serve, arguments, first)


if __name__ == "__main__":
    sys.exit(main())
