"""Lets a policy drive through a run's scene, and reports collisions, progress and more as JSON.

    python -m simuli_jax.drive --run=runs/my_drive --driver=127.0.0.1:50051
    python -m simuli_jax.drive --run=runs/demo --policy=examples/policies.py:careful
    python -m simuli_jax.drive --run=runs/my_drive --ros=lock_step --scenario=cut_in

The exit status is 0 for a clean drive, 3 for a failed one, and 1 or 2 for an error.
"""

import contextlib
import sys
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from absl import flags

from simuli_jax.commands import cli, devices, simulating
from simuli_jax.driving.closed_loop import ClosedLoop
from simuli_jax.driving.policies import Policy, load_policy, parts_of
from simuli_jax.driving.verdicts import Limits, ending_of
from simuli_jax.errors import SimuliError, needing_extra
from simuli_jax.io import claims
from simuli_jax.io.files import write_json
from simuli_jax.outputs import contents
from simuli_jax.outputs.rig_video import VideoStyle
from simuli_jax.runs.run import Run, open_run

_FAILED = 3
_is_a_report = claims.marked(rb'\{\s*"format_version": \d+,.*"ending"')
_NUMBERS = {
    "seconds": (float, "The time limit. By default, the scenario's, or twice the path's and 2 s."),
    "step": (0.1, "The seconds from one plan to the next."),
    "warm_up": (0.0, "The seconds for which the vehicle follows its recorded path first."),
    "timeout": (30.0, "The seconds that a driver or a ROS stack has for each answer."),
    "min_progress": (0.0, "The drive fails if it covers less than this share of the route."),
}


def _flags() -> flags.FlagValues:
    f = cli.run_flags()
    cli.define(f, "driver", str, "HOST:PORT of a policy that speaks AlpaSim's egodriver.")
    cli.define(f, "policy", str, "A policy in Python: FILE.py:FUNCTION or MODULE:FUNCTION.")
    simulating.define_scene(f)
    simulating.define_outputs(f, "drive", [], react=True)
    for name, (default, text) in _NUMBERS.items():
        cli.define(f, name, default, text, 0)
    simulating.define_vehicle(f)
    simulating.define_camera_names(f)
    text = "The policy is a live ROS 2 stack, which is waited for at each step or is not."
    flags.DEFINE_enum("ros", None, ["lock_step", "real_time"], text, flag_values=f)
    cli.define(f, "ros_remap", [], "Other names for topics, as /lidar/points=/sensing/points.")
    cli.define(f, "ros_network", False, "Look for the stack on other machines too.")
    cli.define(f, "seed", 0, "The driver's random seed.", 0, 2**32 - 1)
    devices.define(f, hosts=False)
    return f


def _drive(f: flags.FlagValues) -> int:
    if sum(map(bool, (f.driver, f.policy, f.ros))) != 1:
        raise flags.Error("give one of --driver, --policy and --ros")
    for name, mode in (("camera_names", "driver"), ("ros_remap", "ros"), ("ros_network", "ros")):
        if f[name].value and not f[mode].value:
            raise flags.Error(f"--{name} needs --{mode}")
    run = open_run(cli.required(f, "run"))
    with simulating.holding(folder := Path(f.output or run.folder / "drive").expanduser(), run):
        claims.claim_report(folder / "report.json", _is_a_report)
        return _drive_into(folder, f)


def _drive_into(folder: Path, f: flags.FlagValues) -> int:
    session: contextlib.AbstractContextManager[Policy]
    if f.driver:
        with needing_extra("grpc", "--driver"):
            from simuli_jax.bridges.alpasim.egodriver import remote_policy
    elif f.ros:
        with needing_extra("ros_live", "--ros"):
            from simuli_jax.bridges.ros.stack import ros_policy
    else:
        try:
            parts_of(f.policy)
        except SimuliError as error:
            raise flags.Error(f"--policy: {error}") from error
        session = contextlib.nullcontext(load_policy(f.policy))
    run, simulator = simulating.opened(f)
    style = simulating.video_style(f, run)
    # Frames depend on how it will drive, so a used folder is refused before, and not after.
    if not f.overwrite:
        contents.require_unused(folder, simulator)
    sensors, names = f.sensors or None, simulating.pairs(f, "camera_names")
    if f.driver and not f.formats and not sensors:
        sensors = [*names] or simulator.rig.cameras_from_ahead()
    loop = ClosedLoop(simulator, f.seconds, f.step, sensors, f.react, warm_up=f.warm_up)
    if (vehicle := loop.chassis.vehicle).centre is None:
        print(
            f"The vehicle is taken to be {vehicle.length:.3g} by {vehicle.width:.3g} m, with its "
            f"middle {loop.chassis.centre:.1f} m ahead of the log's vehicle frame "
            "(--vehicle_centre)."
        )
    if f.driver:
        scene = run.folder.resolve().name
        session = remote_policy(f.driver, simulator, loop, scene, f.timeout, f.seed, names)
    elif f.ros:
        options = f.timeout, f.ros_network, simulating.pairs(f, "ros_remap")
        session = ros_policy(simulator, loop, f.ros == "real_time", *options)
    try:
        with _failing(loop), session as policy:
            loop.run(policy)
    finally:
        if loop.failure:  # a job that is being stopped may have no time for the frames
            write_json(folder / "report.json", loop.rollout().report)
        try:
            with _failing(loop):
                _write_frames(f, folder, run, loop, style)
        finally:  # only now is it known that nothing went wrong
            report = loop.rollout(Limits.lenient(f.min_progress)).report
            write_json(path := folder / "report.json", report)
            print(f"{_summary(report)} The report is {path}")
    return 0 if report["passed"] else _FAILED


@contextlib.contextmanager
def _failing(loop: ClosedLoop) -> Iterator[None]:
    try:
        yield
    except BaseException as error:
        loop.failure = loop.failure or str(error) or type(error).__name__
        raise


def _write_frames(
    f: flags.FlagValues, folder: Path, run: Run, loop: ClosedLoop, style: VideoStyle
) -> None:
    driven = loop.rollout().simulator
    if f.formats and loop.frames:
        simulating.write(f, folder, run, driven, loop.frames, style)
    elif f.overwrite:
        contents.claim(folder, driven, {}, overwrite=True)


def _summary(report: dict[str, Any]) -> str:
    blocked = f" Its lane was blocked by {report['blocked_by']}." if report["blocked_by"] else ""
    return (
        f"{ending_of(report)} after {report['seconds']:.1f} s and {report['progress']:.0%} of "
        f"the route, at most {report['max_distance_from_path']:.2f} m from it.{blocked}"
    )


def main(arguments: Sequence[str] | None = None) -> int:
    first = ("run", "driver", "policy", "ros", "scenario", "parameters", "rig", "output", "formats")
    return cli.execute(__doc__, _flags(), _drive, arguments, first)


if __name__ == "__main__":
    sys.exit(main())
