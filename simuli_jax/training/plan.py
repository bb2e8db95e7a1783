"""How a drive is split, what each stretch trains with, and how long that takes."""

import dataclasses
import math
from collections.abc import Sequence

import jax
import numpy as np
from jaxtyping import Float

from simuli_jax.io.prefetch import cores
from simuli_jax.logs.log import Drive, Frame, Log
from simuli_jax.runs.stretches import Stretch, actors_between
from simuli_jax.training.config import MAX_CUT_OFF, MIN_GAUSSIANS, Config
from simuli_jax.training.novelty import novelties
from simuli_jax.training.strides import stride_of

# Faster than this, in m/s, a stretch is shorter in time so that it is no longer in metres.
_USUAL_SPEED = 10.0
# Of a stretch, on each side. What stands near its first 30 m is seen too briefly to be sharp.
_OVERLAP = 0.16
# The clip that `typical_steps` and `typical_gaussians` are for.
_TYPICAL_IMAGES, _TYPICAL_METRES = 80, 100.0
_SEEN_METRES = 100.0  # of street, which a vehicle sees without moving at all
_FURTHER = 0.5  # of its steps, for a run that is given more Gaussians or pixels and no more steps
_COARSER_A_CAMERA = 0.15
# Rough core-seconds with AVX2: a step's for each pixel and Gaussian; the start's for each frame.
_PIXEL_SECONDS, _ROW_SECONDS, _FRAME_SECONDS = 0.9e-6, 2.1e-7, 1.0
# In a given time, Gaussians grow with this power of the steps.
_ROWS_BY_STEPS = 0.5
# The share of a schedule that training further skips, as its first rates would undo the scene.
_FURTHER_FROM = 0.3


@dataclasses.dataclass(frozen=True)
class Plan:
    """What training makes of a `Config` on one drive. A step takes that of a single `stretch`."""

    config: Config  # as it was asked for
    stretches: tuple[Stretch, ...]
    cameras: int

    def stretch(self, index: int) -> Plan:
        return dataclasses.replace(self, stretches=(self.stretches[index],))

    @property
    def steps(self) -> int:
        """The length of the schedules. Training further takes up a new one partway."""
        return sum(
            math.ceil((s.steps - s.earlier_steps) / (1 - _FURTHER_FROM * bool(s.earlier_steps)))
            for s in self.stretches
        )

    @property
    def gaussians(self) -> int:
        return sum(stretch.gaussians for stretch in self.stretches)

    @property
    def fine_from(self) -> float:
        """Until this step images are coarse, which places Gaussians with less noise."""
        return _FURTHER_FROM * self.steps

    # These two trade a little sharpness for speed. One camera renders in real time without them,
    # and each further one makes speed worth more.
    @property
    def cut_off(self) -> float:
        coarser = 1 + _COARSER_A_CAMERA * max(self.cameras - 1, 0)
        return min(self.config.cut_off * coarser, MAX_CUT_OFF)

    @property
    def camera_scale_weight(self) -> float:
        return self.config.camera_scale_weight * max(self.cameras - 1, 0)


def planned(log: Log, config: Config) -> Plan:
    spans, everyone = _spans(log.drive, config.stretch_seconds), tuple(range(len(log.tracks)))
    casts = [actors_between(log.tracks, *s) for s in spans] if len(spans) > 1 else [everyone]
    stretches = [Stretch(*span, cast, 0, 0) for span, cast in zip(spans, casts, strict=True)]
    return Plan(config, _budgeted(log.drive, stretches, config), len(log.drive.cameras))


def further(
    drive: Drive, done: Sequence[Stretch], config: Config, grew: bool, more_minutes: float = 0
) -> Plan:
    """The plan of a finished run under larger budgets. `grew` says that its images are larger."""

    def grown(old: Stretch, new: Stretch) -> Stretch:
        gaussians, steps = max(old.gaussians, new.gaussians), new.steps
        if more_minutes > 0 and not config.steps:
            steps = old.steps + math.ceil(new.steps * more_minutes / config.minutes)
        if steps <= old.steps:
            if gaussians == old.gaussians and not grew:
                return old
            steps = old.steps + max(1, round(_FURTHER * old.steps))
        return dataclasses.replace(old, steps=steps, gaussians=gaussians, earlier_steps=old.steps)

    stretches = tuple(map(grown, done, _budgeted(drive, done, config), strict=True))
    return Plan(config, stretches, len(drive.cameras))


def hosts_side_by_side(stretches: int) -> int:
    """With a stretch for every host, each trains its own and exchanges nothing."""
    return jax.process_count() if stretches >= jax.process_count() else 1


def forecast(drive: Drive, plan: Plan, done: Sequence[int]) -> str:
    """`done` are the steps that each stretch has had."""
    stretches = plan.stretches
    parts = f" in {len(stretches)} stretches" * (len(stretches) > 1)
    steps, gaussians = np.sum([(s.steps, s.gaussians) for s in stretches], axis=0).tolist()
    size = f"{steps} steps and up to {gaussians} Gaussians{parts}"
    if plan.config.minutes:
        return f"About {size}. Steps are skipped or repeated to end on time."
    if jax.default_backend() != "cpu":
        return f"{size}. The progress bar will say how long that takes on this GPU."
    left = np.subtract([s.steps for s in stretches], done)
    seconds = _step_seconds(drive, plan.config, np.array([s.gaussians for s in stretches])) @ left
    seconds += _start_seconds(drive) * np.mean(np.equal(done, 0))
    minutes = max(1, round(seconds / hosts_side_by_side(len(stretches)) / 60))
    duration = (
        f"{minutes} minute" + "s" * (minutes > 1) if minutes < 120 else f"{minutes / 60:.0f} hours"
    )
    hint = " Add --flagfile=cpu.flags for a shorter run." * (gaussians / len(stretches) > 1.5e6)
    return f"{size}. On {cores()} CPU cores, expect roughly {duration}.{hint}"


def _step_seconds(
    drive: Drive, config: Config, gaussians: Float[np.ndarray, " stretches"]
) -> Float[np.ndarray, " stretches"]:
    """On this machine's CPU."""
    cameras = drive.cameras.values()
    pixels = max(
        (np.prod(c.shape) / stride_of(c, config.step_pixels) ** 2 for c in cameras), default=0
    )
    return (_PIXEL_SECONDS * pixels + _ROW_SECONDS * gaussians) * jax.local_device_count() / cores()


def _start_seconds(drive: Drive) -> float:
    return _FRAME_SECONDS * len(drive.select(drive.mounts, "train")) / cores()


def _most_frames(drive: Drive) -> list[Frame]:
    return max((drive.select([sensor], "train") for sensor in drive.mounts), key=len)


def _travel(drive: Drive) -> tuple[Float[np.ndarray, " n"], Float[np.ndarray, " n"]]:
    """Times, and the metres driven by each, from one sensor's training frames."""
    frames = _most_frames(drive)
    positions = np.reshape([frame.motion.world_from_local.position for frame in frames], (-1, 3))
    steps = np.linalg.norm(np.diff(positions, axis=0, prepend=positions[:1]), axis=-1)
    return np.array([frame.time for frame in frames]), np.cumsum(steps)


def _spans(drive: Drive, seconds: float) -> list[tuple[float, float]]:
    times, metres = _travel(drive)
    new = np.diff(times) * novelties(drive, _most_frames(drive))[1:]
    effort = np.r_[0, np.cumsum(np.maximum(new, np.diff(metres) / _USUAL_SPEED))]
    count = min(round(effort[-1] / seconds), len(times) // 2) if seconds else 1
    if count <= 1:
        return [drive.span]
    starts = np.arange(count)[:, None] + [-_OVERLAP, 1 + _OVERLAP]
    spans = np.interp(starts * effort[-1] / count, effort, times)
    spans[0, 0], spans[-1, 1] = drive.span
    return [(first, last) for first, last in spans.tolist()]


def _budgeted(drive: Drive, stretches: Sequence[Stretch], config: Config) -> tuple[Stretch, ...]:
    """Images of one place are much alike, so steps grow only with the root of their number,
    and of the length of street that they show. On less than the typical length, all see the same
    things, and steps fall in proportion.

    Each device of a step takes a frame of its own, so more devices need fewer steps.
    """
    frames = drive.select(drive.cameras or drive.lidars, "train")
    times = np.array([frame.time for frame in frames])
    spans = np.array([(s.first, s.last) for s in stretches])
    images = (((spans[:, :1] <= times) & (times <= spans[:, 1:])) @ novelties(drive, frames)).clip(
        1
    )
    metres = np.diff(np.interp(spans, *_travel(drive)))[:, 0]
    street = (metres + _SEEN_METRES) / (_TYPICAL_METRES + _SEEN_METRES)
    # More cameras see more of the street, but overlap, and need no more LiDAR Gaussians.
    sizes = street * max(1, len(drive.cameras)) ** 0.25
    devices = jax.device_count() // hosts_side_by_side(len(stretches))
    variety = np.sqrt(images / _TYPICAL_IMAGES) * np.minimum(street, np.sqrt(street))
    needs = config.typical_steps * variety / devices
    sizes = config.typical_gaussians * sizes
    if config.minutes and jax.default_backend() == "cpu":
        scale = _scale_to_fit(drive, config, needs, sizes)
        needs, sizes = scale * needs, scale**_ROWS_BY_STEPS * sizes
    steps = _shares(config.steps, needs, 1, 10)
    rows = _shares(config.max_gaussians, sizes, MIN_GAUSSIANS, 1000)
    return tuple(
        dataclasses.replace(stretch, steps=n, gaussians=m)
        for stretch, n, m in zip(stretches, steps, rows, strict=True)
    )


def _scale_to_fit(
    drive: Drive,
    config: Config,
    steps: Float[np.ndarray, " stretches"],
    gaussians: Float[np.ndarray, " stretches"],
) -> float:
    """The factor on the steps at which they fill `config.minutes`."""
    whole = 60 * config.minutes * hosts_side_by_side(len(steps))
    scales = np.geomspace(1e-3, 1e3, 600)
    seconds = [
        k * steps @ _step_seconds(drive, config, k**_ROWS_BY_STEPS * gaussians) for k in scales
    ]
    return float(np.interp(max(whole - _start_seconds(drive), whole / 4), seconds, scales))


def _shares(total: int, needs: Float[np.ndarray, " stretches"], least: int, unit: int) -> list[int]:
    """A given `total` is shared out by need; with none, each gets its need in round units."""
    if not total:
        return np.maximum(unit * np.round(needs / unit), least).astype(int).tolist()
    ends = np.round(total * np.cumsum(needs) / needs.sum())
    return np.maximum(np.diff(ends, prepend=0), least).astype(int).tolist()
