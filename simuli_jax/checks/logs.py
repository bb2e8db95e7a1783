"""A log's outline, and what shows only when all of it is read."""

import collections
import dataclasses
import zlib
from collections.abc import Iterator

import numpy as np

from simuli_jax.checks.sensor_files import describe_camera, describe_lidar
from simuli_jax.logs.findings import Finding
from simuli_jax.logs.log import Frame, Log, ReadOptions
from simuli_jax.logs.recording import Recording
from simuli_jax.logs.skipping import screened
from simuli_jax.survey import selection
from simuli_jax.survey.survey import Survey
from simuli_jax.survey.vetting import figures, stamps

# A log that lasts longer than the first of these is sampled for the second.
_WHOLE_SECONDS, _SAMPLE_SECONDS = 20, 6
_DARK = 20


def sample_of(recording: Recording, options: ReadOptions) -> tuple[Recording, ReadOptions]:
    """All of a short log. Of a long one the middle, as finding its path and actors is slow."""
    sound = stamps.in_turn(recording, options)
    whole, shared = (span(sound, options) for span in (selection.time_span, selection.shared_span))
    duration = np.ptp(whole)
    # Sensors that never meet have a fault in their clocks, which a sample would hide.
    if options.frames or options.seconds or duration <= _WHOLE_SECONDS or shared[1] < shared[0]:
        return recording, options
    start = max(0, round(np.mean(shared) - whole[0] - _SAMPLE_SECONDS / 2))
    options = dataclasses.replace(options, seconds=f"{start}:{start + _SAMPLE_SECONDS}")
    note = (
        f"the log lasts {duration:.0f} s, and this is of --seconds={options.seconds}; "
        "--seconds=0: looks over all of it"
    )
    return dataclasses.replace(recording, notes=[note, *recording.notes]), options


def read_through(log: Survey) -> tuple[Survey, list[str], list[str]]:
    """The log without its bad frames; what was kept of each LiDAR's returns; and warnings."""
    returns: dict[str, list[tuple[int, int]]] = collections.defaultdict(list)
    brightest: dict[str, list[int]] = collections.defaultdict(list)
    digests: dict[Frame, int] = {}

    def read(frame: Frame) -> None:
        if frame.sensor in log.drive.cameras:
            colours = log.read_image(frame).colours
            brightest[frame.sensor].append(colours.max())
            if (colours[::8, ::8] != colours[0, 0]).any():
                digests[frame] = zlib.crc32(colours.tobytes())
        else:
            sweep = log.read_sweep(frame)
            digests[frame] = zlib.crc32(sweep.ranges.tobytes())
            returns[frame.sensor].append(
                (((sweep.ranges > 0) & sweep.rays.distinct).sum(), sweep.lost)
            )

    log, notes = screened(log, log.drive.frames, read)
    shares = {
        name: np.sum(returns[name], axis=0)[0] / np.sum(returns[name]) for name in log.drive.lidars
    }
    kept = [
        f"{name}: {share:.2%} of its returns are kept, one to a ray"
        for name, share in shares.items()
    ]
    warnings = [
        f"{name} loses {1 - s:.1%} of its returns: its beams are not as they were fitted"
        for name, s in shares.items()
        if s < 0.99
    ]
    warnings += [
        f"{name}'s images are nearly black"
        for name, levels in brightest.items()
        if max(levels) < _DARK
    ]
    warnings += figures.frozen(log.drive, digests)
    return dataclasses.replace(log, findings=(*log.findings, *map(Finding, notes))), kept, warnings


def outline(log: Log) -> Iterator[str]:
    drive, times = log.drive, figures.moments(log.drive)
    poses = drive.vehicle.at(times)
    distance = np.linalg.norm(np.diff(poses.position, axis=0), axis=-1).sum()
    yield f"{np.ptp(times):.1f} s, {distance:.1f} m driven, actors: {len(log.tracks)}"
    descriptions = {name: describe_camera(camera) for name, camera in drive.cameras.items()}
    for name, text in (
        descriptions | {n: describe_lidar(s) for n, s in drive.lidars.items()}
    ).items():
        steps = np.diff(figures.times_of(drive, name))
        rate = f" at {1 / np.median(steps):.3g} Hz" if len(steps) else ""
        yield f"{name}: {len(steps) + 1} frames{rate}; {text}"
