"""Which frames to simulate: each sensor's times, and where it is then."""

import dataclasses
from collections.abc import Iterator, Sequence

import numpy as np

from simuli_jax.errors import SimuliError
from simuli_jax.logs.log import SPLITS, Frame, ReadOptions
from simuli_jax.sensors.lidars import Lidar
from simuli_jax.simulation.simulator import Simulator

MAX_RATE, _MAX_FRAMES = 1000, 1_000_000
# A period this near the recorded one, as a share of it, is the recorded one.
_SAME_PERIOD = 0.05
_USUAL_PERIOD = 0.1


@dataclasses.dataclass(frozen=True)
class Schedule:
    split: str | None = None  # by default "test", or "all" if any frame is at a new time
    sensors: Sequence[str] = ()  # none for all
    frames: str = ""  # FIRST:END of each sensor's frames
    seconds: str = ""  # FROM:TO, after the first recorded frame
    rate: float = 0.0  # in Hz; zero for each sensor's own


def has_recorded_rig(simulator: Simulator) -> bool:
    return simulator.rig.mounts is simulator.drive.mounts


def frames_of(simulator: Simulator, split: str) -> list[Frame]:
    return scheduled(simulator, Schedule(split))


def scheduled(simulator: Simulator, schedule: Schedule) -> list[Frame]:
    """In order of time. A frame at a new time is in the split of the nearest recorded one."""
    chosen = ReadOptions(
        sensors=tuple(schedule.sensors), frames=schedule.frames, seconds=schedule.seconds
    )
    names, start = [*simulator.rig.sensors], simulator.span[0]
    since = start + float(schedule.seconds.partition(":")[0] or 0)
    end = end_of(simulator, schedule.seconds)
    frames = [
        frame
        for name in chosen.chosen(names, names, "the rig")
        for index, frame in _frames(simulator, name, schedule.rate, since, end)
        if chosen.keeps(index) and chosen.keeps_time(frame.time - start)
    ]
    if not frames:
        raise SimuliError("the chosen frames and seconds leave nothing to render")
    recorded = {frame.name for frame in simulator.drive.frames}
    split = schedule.split or ("test" if all(f.name in recorded for f in frames) else "all")
    if not (frames := [frame for frame in frames if frame.held_out in SPLITS[split]]):
        raise SimuliError(f"the run has no {split} frames; try --split=all")
    return sorted(frames, key=lambda frame: frame.time)


def followers(simulator: Simulator, frames: Sequence[Frame]) -> dict[Frame, Frame]:
    """Each frame's next one from its sensor, among these. The last gets one that is made up."""
    following = dict[Frame, Frame]()
    for name in dict.fromkeys(frame.sensor for frame in frames):
        own = [frame for frame in frames if frame.sensor == name]
        last, path = own[-1], simulator.path
        time = 2 * last.time - own[-2].time if len(own) > 1 else last.time + _USUAL_PERIOD
        mount = path.at(np.float64(last.time)).inverse() @ last.motion.world_from_local
        beyond = Frame(name, "", time, path.motion(np.float64(time)).carrying(mount), True)
        following |= dict(zip(own, [*own[1:], beyond], strict=True))
    return following


def end_of(simulator: Simulator, seconds: str = "") -> float:
    """That of FROM:TO, if it has one; or else of the recording, or of a path that outlasts it."""
    (first, last), times = simulator.span, simulator.path.times
    if to := seconds.partition(":")[2]:
        return first + float(to)
    is_recorded = np.array_equal(times, simulator.drive.vehicle.times)
    return last if is_recorded else max(last, float(times[-1]))


def name_at(simulator: Simulator, time: float) -> str:
    """For a frame that the log does not have: the milliseconds since its first."""
    return f"{round(1000 * (time - simulator.span[0])):07d}ms"


def _own_period(simulator: Simulator, name: str) -> float:
    if has_recorded_rig(simulator):
        return 0.0
    sensor = simulator.rig.sensors[name]
    return sensor.period if isinstance(sensor, Lidar) else simulator.rig.periods.get(name, 0.0)


def _frames(
    simulator: Simulator, name: str, rate: float, since: float, end: float
) -> Iterator[tuple[int, Frame]]:
    """Each with its place among the sensor's frames. New ones long before `since` are skipped."""
    drive, path, mount = simulator.drive, simulator.path, simulator.rig.mounts[name]
    is_recorded = has_recorded_rig(simulator)
    recorded = drive.select([name] if is_recorded else [*drive.lidars, *drive.cameras][:1])
    if not recorded:
        return
    times = np.array([frame.time for frame in recorded])
    usual = float(np.median(np.diff(times))) if len(times) > 1 else _USUAL_PERIOD
    period, first = 1 / rate if rate else _own_period(simulator, name) or usual, drive.span[0]
    is_as_recorded = not rate and abs(period / usual - 1) < _SAME_PERIOD
    if is_as_recorded:
        for index, frame in enumerate(recorded):
            if not is_recorded or path is not drive.vehicle:
                own = drive.vehicle.at(frame.time).inverse() @ frame.motion.world_from_local
                motion = path.motion(frame.time).carrying(own if is_recorded else mount)
                frame = dataclasses.replace(frame, sensor=name, motion=motion)
            yield index, frame
        # It fires on once the recording has ended.
        first = times[-1] + period * (1 + (drive.span[1] - times[-1] + 1e-4) // period)
    count = int(np.floor((end - first) / period + 1e-4)) + 1
    skipped = max(0, int((since - first) / period) - 1)
    if period < 1 / MAX_RATE or count - skipped > _MAX_FRAMES:
        raise SimuliError(f"{name}: the limits are {MAX_RATE} Hz and {_MAX_FRAMES} frames")
    for step in range(skipped, count):
        time = float(first + period * step)
        held_out = time > drive.span[1] + usual / 2 or recorded[abs(times - time).argmin()].held_out
        motion = path.motion(np.float64(time)).carrying(mount)
        frame = Frame(name, name_at(simulator, time), time, motion, bool(held_out))
        yield is_as_recorded * len(recorded) + step, frame
