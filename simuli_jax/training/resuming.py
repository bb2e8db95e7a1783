"""What a command may do with a run that is already there: resume it, or train it further."""

import dataclasses
from typing import Any

from simuli_jax.errors import SimuliError
from simuli_jax.logs.log import Log
from simuli_jax.runs.run import Run, digests_of, successor_in
from simuli_jax.runs.stretches import Stretch
from simuli_jax.training.config import Config
from simuli_jax.training.plan import Plan, further

_TOTALS = ("steps", "max_gaussians")  # zero leaves these as the run has them
_GROWING = {*_TOTALS, "typical_steps", "typical_gaussians", "max_pixels", "minutes"}
# Releases' flag files differ in these, and the command that began a run must still resume it.
_KEPT = (
    "sweep_every",
    "anchor_neighbours",
    "lidar_share",
    "ssim_weight",
    "drop_weight",
    "scale_weight",
    "camera_scale_weight",
    "entropy_weight",
)


def with_kept_settings(run: Run, config: Config) -> tuple[Config, list[str]]:
    """Also gives a note for each setting that the run overrules."""
    kept = {n: old for n in _KEPT if (old := run.settings.get(n)) not in (None, getattr(config, n))}
    if run.settings.get("typical_gaussians", 0) > config.typical_gaussians:
        kept["typical_gaussians"] = run.settings["typical_gaussians"]
    # Before strides, cpu.flags had as its max_pixels what it now has as its step_pixels.
    limits = run.settings["max_pixels"], config.max_pixels
    if "step_pixels" not in run.settings and limits == (config.step_pixels, 0) != (0, 0):
        kept["max_pixels"] = config.step_pixels
    notes = [f"The run began with --{name}={value}, and keeps that" for name, value in kept.items()]
    return dataclasses.replace(config, **kept), notes


def check_settings(run: Run, config: Config) -> list[str]:
    """Gives those that differ, which only a finished run's budgets may."""
    settings = dataclasses.asdict(with_kept_settings(run, config)[0])
    changed = [
        name
        for name, old in _settings(run).items()
        if settings[name] != old and not (name in _TOTALS and not settings[name])
    ]
    is_finished = sum(run.progress()) == run.steps
    if refused := [name for name in changed if not (is_finished and name in _GROWING)]:
        raise _other_settings(run, refused)
    for name, digest in digests_of(settings).items():
        if run.digests.get(name) != digest:
            raise SimuliError(
                f"{run.folder}: was trained before {settings[name]} changed; give another --output"
            )
    return changed


def plan_for(run: Run, log: Log, source: str, config: Config) -> Plan:
    changed = check_settings(run, config)
    run.check_log(log, source)
    if not changed:
        return Plan(config, run.stretches, len(log.drive.cameras))
    scales = [c.downscale - run.drive.cameras[n].downscale for n, c in log.drive.cameras.items()]
    planned = {"steps": run.steps, "max_gaussians": sum(s.gaussians for s in run.stretches)}
    smaller = [n for n in _TOTALS if n in changed and getattr(config, n) < planned[n]]
    more_minutes = config.minutes - _settings(run)["minutes"]
    smaller += ["minutes"] * bool(config.minutes and more_minutes < 0)
    if smaller := smaller + ["max_pixels"] * (max(scales, default=0) > 0):
        raise _other_settings(run, smaller)
    return further(log.drive, run.stretches, config, any(scales), more_minutes)


def minutes_for(run: Run | None, config: Config) -> float:
    """For the steps that were not finished before. With zero, they take as long as they take."""
    is_finished = run and sum(run.progress()) == run.steps
    return max(config.minutes - (_settings(run)["minutes"] if run and is_finished else 0), 0)


def _settings(run: Run) -> dict[str, Any]:
    return {"minutes": 0.0, **run.settings}


def taken_up(run: Run, stretches: tuple[Stretch, ...], config: Config) -> tuple[Run, list[str]]:
    """The run's successor, if one was begun with this plan. Also gives a note on any other."""
    if not (successor := successor_in(run.folder)):
        return run, []
    if successor.stretches == stretches and successor.settings["max_pixels"] == config.max_pixels:
        return successor, []
    changed = (f"--{k}={v}" for k, v in successor.settings.items() if v != run.settings.get(k, v))
    fate = "goes on if you give those flags" if stretches == run.stretches else "is given up"
    stop = f"stopped at step {successor.step()} of {successor.steps}"
    return run, [f"Training further with {' '.join(changed)} {stop}, and {fate}"]


def _other_settings(run: Run, names: list[str]) -> SimuliError:
    return SimuliError(
        f"{run.folder}: holds a run with other settings "
        f"({' '.join(f'--{name}={_settings(run)[name]}' for name in names)}); choose another "
        "--output, or give the same flags to resume it. A finished run can also go on with more "
        "steps, Gaussians or pixels"
    )
