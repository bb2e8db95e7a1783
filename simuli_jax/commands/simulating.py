"""What `render` and `drive` share: the flags that set up a simulation, and those that write it."""

import contextlib
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import tqdm
from absl import flags

from simuli_jax.building import log_of
from simuli_jax.commands import cli, devices
from simuli_jax.io import claims
from simuli_jax.logs.log import Frame
from simuli_jax.outputs import contents
from simuli_jax.outputs.folder import FORMATS, require_formats, write_frames
from simuli_jax.outputs.rig_video import VideoStyle
from simuli_jax.runs.run import Run, open_run
from simuli_jax.sensors.rigs import load_rig
from simuli_jax.simulation import edits
from simuli_jax.simulation.chassis import sized
from simuli_jax.simulation.scenarios import Scenario, apply_scenario, load_scenario
from simuli_jax.simulation.simulator import Simulator, simulator_of

_SIZES = ("length", "width", "height", "centre")


def define_scene(f: flags.FlagValues) -> None:
    cli.define(f, "rig", str, "A rig file, to simulate other sensors.")
    text = "Images have this times each camera's own width and height. By default, as trained."
    cli.define(f, "scale", float, text)
    cli.define(f, "own_vehicle", True, "Draw the bonnet or roof that recorded cameras see.")
    define_scenario(f)
    cli.define(f, "lane_shift", 0.0, "Drive this many metres to the left of the recorded path.")


def define_scenario(f: flags.FlagValues) -> None:
    cli.define(
        f, "scenario", str, "A scenario file or a shipped one, to edit the path and traffic."
    )
    cli.define(f, "parameters", [], "Values for the scenario's parameters, as speed=8,gap=12.")


def define_vehicle(f: flags.FlagValues) -> None:
    text = "In metres. By default, the scenario's; or else it follows the height of the sensors."
    for key in _SIZES[:3]:
        cli.define(f, f"vehicle_{key}", float, text if key == "length" else "Likewise.", 0)
    text = "How far the vehicle's middle is ahead of the log's vehicle frame."
    cli.define(f, "vehicle_centre", float, f"{text} By default, it is under the sensors' middle.")


def define_camera_names(f: flags.FlagValues) -> None:
    text = "The only cameras that AlpaSim gets, and their names, as front=camera_front_wide_120fov."
    cli.define(f, "camera_names", [], text)


def define_outputs(f: flags.FlagValues, folder: str, formats: list[str], react: bool) -> None:
    cli.define(f, "output", str, f"The folder to write. By default, RUN/{folder}.")
    cli.define(f, "formats", formats, f"What to write: any of {', '.join(FORMATS)}.")
    cli.define(f, "sensors", [], "The sensors to simulate. By default, all of them.")
    cli.define(f, "react", react, "Actors keep their paths, but brake for what is ahead.")
    text = "Delete the frames of another scenario, rig or checkpoint that are in the folder."
    cli.define(f, "overwrite", False, text)
    cli.define(f, "video_boxes", True, "Draw boxes in the rig_video.")
    cli.define(f, "video_recording", False, "Show the recording too in the rig_video.")
    cli.define(f, "data", str, "The log for --video_recording, if it has moved.")


def pairs(f: flags.FlagValues, name: str) -> dict[str, str]:
    """Of a flag that lists NAME=VALUE."""
    parts = [item.partition("=") for item in f[name].value or ()]
    if not all(key and value for key, _, value in parts):
        raise flags.Error(f"--{name} takes NAME=VALUE, with commas between them")
    return {key.strip(): value.strip() for key, _, value in parts}


def scenario_of(f: flags.FlagValues) -> Scenario | None:
    if f.parameters and not f.scenario:
        raise flags.Error("--parameters needs a --scenario")
    return load_scenario(f.scenario).with_values(pairs(f, "parameters")) if f.scenario else None


class Fitting(NamedTuple):
    """What the flags say of the sensors."""

    rig: Path | None
    scale: float | None
    own_vehicle: bool

    @classmethod
    def of(cls, f: flags.FlagValues) -> Fitting:
        if rig := Path(f.rig).expanduser().absolute() if f.rig else None:
            load_rig(f.rig)  # so that a fault in it shows before the run is loaded
        return cls(rig, f.scale, f.own_vehicle)

    def applied(self, simulator: Simulator) -> Simulator:
        if not self.own_vehicle:
            simulator = simulator.without_own_vehicle()
        if self.rig:
            simulator = simulator.with_rig(load_rig(self.rig))
        return simulator if self.scale is None else simulator.resized(self.scale)


def opened(f: flags.FlagValues) -> tuple[Run, Simulator]:
    formats = f.formats if "formats" in f else ()
    if not {*formats} <= {*FORMATS}:
        raise flags.Error(f"--formats takes any of {', '.join(FORMATS)}")
    run, fitting, scenario = open_run(cli.required(f, "run")), Fitting.of(f), scenario_of(f)
    devices.start(f)
    simulator = fitting.applied(simulator_of(run))
    require_formats(simulator, formats)
    given = {key: f[f"vehicle_{key}"].value for key in _SIZES if f"vehicle_{key}" in f}
    sizes = {key: value for key, value in given.items() if value is not None}
    simulator = sized(simulator, sizes)
    if scenario:  # its gaps count from the vehicle's front, but the flags have the last word
        simulator = sized(apply_scenario(simulator, scenario), sizes)
    return run, edits.shift_lane(simulator, f.lane_shift) if f.lane_shift else simulator


def video_style(f: flags.FlagValues, run: Run) -> VideoStyle:
    if f.video_recording and "rig_video" not in f.formats:
        raise flags.Error("--video_recording needs rig_video among the --formats")
    return VideoStyle(f.video_boxes, log_of(run, f.data) if f.video_recording else None)


@contextlib.contextmanager
def holding(folder: Path, run: Run, is_first_host: bool = True) -> Iterator[None]:
    """Around all that a command writes. The first host holds the folder for the others."""
    claims.require_path(folder)
    contents.require_apart(folder, run.data)
    with claims.holding(folder) if is_first_host else contextlib.nullcontext():
        yield


def write(
    f: flags.FlagValues,
    folder: Path,
    run: Run,
    simulator: Simulator,
    frames: Sequence[Frame],
    style: VideoStyle,
) -> None:
    work = write_frames(folder, run, simulator, frames, f.formats, f.overwrite, style)
    with contextlib.closing(work):
        count = sum(tqdm.tqdm(work, total=len(frames), unit="frame", disable=None))
    for name in dict.fromkeys(frame.sensor for frame in frames):
        if (place := contents.place_of(folder, simulator, name)).name != name:
            print(f"A folder cannot be named {name!r}, so that sensor's frames are in {place}")
    print(f"Rendered {count} of the {len(frames)} frames in {folder}")
