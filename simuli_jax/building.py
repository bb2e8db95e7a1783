"""From a log to a finished run."""

import contextlib
import dataclasses
import gc
import time
from collections.abc import Callable
from pathlib import Path

import jax
from jax.experimental import multihost_utils

from simuli_jax.errors import SimuliError
from simuli_jax.evaluation.comparison import write_preview
from simuli_jax.io.files import write_beside
from simuli_jax.io.prefetch import serial_blas
from simuli_jax.logs.formats import full_name
from simuli_jax.logs.log import Frame, Log
from simuli_jax.logs.skipping import screened
from simuli_jax.outputs.box_table import box_table
from simuli_jax.rendering.caches import cache_folder
from simuli_jax.runs import claiming
from simuli_jax.runs import run as runs
from simuli_jax.runs.bonnets import write_bonnets
from simuli_jax.simulation.simulator import Simulator, simulator_of
from simuli_jax.survey.reading import read_log
from simuli_jax.training import resuming
from simuli_jax.training.batches import TrainingData
from simuli_jax.training.config import Config
from simuli_jax.training.loop import train_stretch
from simuli_jax.training.pace import deadlines
from simuli_jax.training.plan import Plan, forecast, hosts_side_by_side, planned
from simuli_jax.training.start.lenses import with_refined_lenses
from simuli_jax.training.training_frames import TrainingFrames

_POLL_SECONDS = 1.0
_ON_TIME = 1.1


def fit(
    data: str | Path,
    output: str | Path,
    config: Config | None = None,
    *,
    checkpoint_seconds: float = 300,
) -> Simulator:
    """Trains on the log at `data`. A run that is in `output` is resumed, or trained further."""
    with serial_blas():
        run = build(data, Path(output).expanduser(), config or Config(), checkpoint_seconds)
        return simulator_of(run)


def build(
    data: str | Path,
    folder: Path,
    config: Config,
    checkpoint_seconds: float,
    say: Callable[[str], None] = print,
    cached: bool = False,
) -> runs.Run:
    """Every stage in turn. `cached` keeps the survey and the first scene for later runs."""
    began = time.monotonic()
    surveys, cache = (cache_folder(name) if cached else None for name in ("surveys", "starts"))
    log = log_for(data, folder, config, surveys)
    run = train_on(log, full_name(data), folder, config, checkpoint_seconds, say, cache, began)
    if jax.process_index() == 0:
        log = log.as_in(run.drive)
        write_preview(path := folder / "preview.png", simulator_of(run), log)
        say(f"Recorded beside simulated: {path}")
    if 0 < _ON_TIME * config.minutes < (minutes := (time.monotonic() - began) / 60):
        say(f"It took {minutes:.1f} minutes, as the start and the first steps are never cut")
    return run


def log_for(data: str | Path, folder: Path, config: Config, cache: Path | None = None) -> Log:
    """With the path and the actors of the run in `folder`, if there is one."""
    claiming.require_room(folder)
    if run := runs.started(folder):
        resuming.check_settings(run, config)
        config, _ = resuming.with_kept_settings(run, config)
    return read_log(data, config.read_options, run.settled() if run else None, cache)


def log_of(run: runs.Run, data: str | None = None) -> Log:
    """The one that the run trained on, from where it was or from `data`."""
    try:
        log = read_log(data or run.data, Config(**run.settings).read_options, run.settled())
    except SimuliError as error:
        raise SimuliError(
            f"the run's log is needed, and --data can say where it is: {error}"
        ) from error
    run.check_log(log, data or run.data)
    return log


def train_on(
    log: Log,
    source: str,
    folder: Path,
    config: Config,
    checkpoint_seconds: float = 300,
    say: Callable[[str], None] = print,
    start_cache: Path | None = None,
    began: float | None = None,
) -> runs.Run:
    """`config.minutes` count from `began`, by `time.monotonic`, or else from now."""
    began = time.monotonic() if began is None else began
    is_first_host = jax.process_index() == 0
    with claiming.locked(folder) if is_first_host else contextlib.nullcontext():
        only, old = None, runs.started(folder)
        minutes = resuming.minutes_for(old, config)
        if old:
            config, overruled = resuming.with_kept_settings(old, config)
            stretches = resuming.plan_for(old, log, source, config).stretches
            old, waiting = resuming.taken_up(old, stretches, config)
            if old.progress() == [s.steps for s in stretches] and not old.is_successor:
                say("\n".join([f"{folder} has already trained its {old.steps} steps", *waiting]))
                if is_first_host and not old.has_scene():
                    old.keep_scene()
                return old
            verb = "Resuming" if stretches == old.stretches else "Training further"
            say(f"{verb} {folder} from step {old.step()}")
            for note in (*overruled, *waiting):
                say(note)
        for note in log.notes:
            say(note)

        multihost_utils.sync_global_devices("run read")
        if is_first_host and old:
            old.drop_later_checkpoints()
        if is_first_host and not old:
            log, only = _read_frames(log, config, folder, say)
            stretches = planned(log, config).stretches
            write_bonnets(folder, log)
            if log.tracks:
                write_beside(folder / "actors.csv", box_table(log))
        if is_first_host and not (old and stretches == old.stretches):
            runs.write_index(folder, source, dataclasses.asdict(config), log, stretches)
        multihost_utils.sync_global_devices("run created")

        is_further = old and (old.is_successor or stretches != old.stretches)
        run = (is_further and runs.successor_in(folder)) or runs.open_run(folder)
        log, stretches, done = log.as_in(run.drive), run.stretches, run.progress()
        if len(stretches) == 1:
            only = only or TrainingData(log, config)
        plan = Plan(config, stretches, len(log.drive.cameras))
        hosts = hosts_side_by_side(len(stretches))
        say(_outline(TrainingFrames(log)))
        say(forecast(log.drive, plan, done))
        own = range(len(stretches))[jax.process_index() % hosts :: hosts]
        ends = deadlines([stretches[i] for i in own], [done[i] for i in own], began, minutes)
        for index, end in zip(own, ends, strict=True):
            if done[index] < stretches[index].steps:
                data = only or TrainingData(stretches[index].of(log), config)
                train_stretch(
                    run, index, data, plan, checkpoint_seconds, start_cache, hosts > 1, end
                )
                del data
                gc.collect()
        # A collective would time out. If another host dies, JAX ends this one.
        while hosts > 1 and not run.has_all_steps():
            time.sleep(_POLL_SECONDS)
        if is_first_host:
            run.keep_scene()
        return dataclasses.replace(run, is_successor=False)


def _read_frames(
    log: Log, config: Config, folder: Path, say: Callable[[str], None]
) -> tuple[Log, TrainingData | None]:
    """Finds a bad file now, not an hour in, and keeps each sweep's rays.

    Gives the log without its bad frames, and with refined lenses. A drive of one stretch
    that needed neither also keeps what was decoded.
    """
    only = TrainingData(log, config) if len(planned(log, config).stretches) == 1 else None
    data, numbers = only or TrainingFrames(log), {f: i for i, f in enumerate(log.drive.frames)}

    def read(frame: Frame) -> None:
        if frame.sensor in log.drive.cameras:
            (log.read_image if frame.held_out else data.image)(frame)
        else:
            sweep = (log.read_sweep if frame.held_out else data.sweep)(frame)
            runs.keep_rays(folder, numbers[frame], sweep.rays)

    whole, notes = screened(log, log.drive.select(log.drive.lidars), read)
    if whole is not log:  # an image's sky mask needs the sweeps near it, and would share their fate
        data = TrainingFrames(whole)
    whole, more = screened(whole, whole.drive.select(whole.drive.cameras), read)
    if config.refine_sensors:
        data = data if whole is log and only else TrainingFrames(whole, config.step_pixels)
        whole, findings = with_refined_lenses(whole, data)
        more = [*more, *map(str, findings)]
    for note in (*notes, *more):
        say(note)
    if whole is log:
        return log, only
    runs.renumber_rays(folder, log.drive, whole.drive)
    return whole, None


def _outline(data: TrainingFrames) -> str:
    sizes = {f"{c.shape[1]}×{c.shape[0]}" for c in data.drive.cameras.values()}
    held_out = sum(frame.held_out for frame in data.drive.frames)
    return (
        f"Training on {len(data.images)} images ({', '.join(sorted(sizes))}) and "
        f"{len(data.sweeps)} sweeps; actors: {len(data.tracks)}; frames held out: {held_out}"
    )
