"""Writes what was found and guessed of a log as a corrections file, for its owner to change."""

import json
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from simuli_jax.geometry.poses import Pose
from simuli_jax.logs.corrections import FORMAT_VERSION
from simuli_jax.logs.recording import CameraStream, LidarStream, Points, Recording
from simuli_jax.sensors import lenses
from simuli_jax.survey.sensors.cameras import CameraFit
from simuli_jax.survey.sensors.sweeps import LidarFit
from simuli_jax.survey.survey import Estimates

_INTRODUCTION = """\
# What was found in this log, and what was guessed. Change what is wrong, and give this file to
# `check` and `train` as --corrections. A line that is left out or starts with # changes nothing.
"""
_Row = tuple[str, Any, str]  # a key, its value and a remark; a key that starts with # is a hint


def corrections_text(recording: Recording, estimates: Estimates | None) -> str:
    """Without estimates, for a log that cannot be read until something is filled in."""
    lines = [_INTRODUCTION + f"version: {FORMAT_VERSION}"]
    if recording.vehicle:
        lines.append("# trajectory: poses.txt  # or `estimate`, to take the path from the LiDAR")
    elif recording.unlinked_poses:
        lines.append("trajectory: estimate  # take this out once the LiDAR's mount is right")
    else:
        lines.append("# trajectory: poses.txt  # the log has none")
    lines += ["# boxes: actors.csv", "# masks: masks"]
    lines += [f"# {frame}_up: z  # in place of what was measured" for frame in ("vehicle", "world")]
    lines += ["# imu: false"] * bool(recording.imu)
    lines += ["# gnss: anchor  # or `path`, or false"] * bool(recording.fixes)
    for kind in ("cameras", "lidars"):
        streams, fits = getattr(recording, kind), getattr(estimates, kind, {})
        lines += [f"{kind}:"] * bool(streams)
        for name, stream in streams.items():
            rows = _camera if kind == "cameras" else _lidar
            lines.append(f"  {json.dumps(name)}:")
            for key, value, remark in (*_shared(stream), *rows(stream, fits.get(name))):
                if key in stream.lacks:
                    key, remark = f"# {key}", "NEEDED: fill this in, and take out the #"
                remark = "guessed" if key in stream.guesses else remark
                lines.append(f"    {key}: {_yaml(value)}" + f"  # {remark}" * bool(remark))
    return "\n".join(lines) + "\n"


def _yaml(value: Any) -> str:
    if isinstance(value, Mapping):
        return "{" + ", ".join(f"{key}: {_yaml(part)}" for key, part in value.items()) + "}"
    if isinstance(value, list | tuple | np.ndarray):
        return "[" + ", ".join(map(_yaml, value)) + "]"
    if isinstance(value, bool | np.bool_):
        return str(value).lower()
    return value if isinstance(value, str) else f"{round(float(value), 8) + 0:.16g}"


def _shared(stream: CameraStream | LidarStream) -> Iterator[_Row]:
    mount: Pose = stream.mount
    if not stream.by_default:
        yield "use", False, ""
    yield "mount", {"position": mount.position, "wxyz": mount.wxyz}, "vehicle from sensor"
    yield "delay", stream.delay, "seconds added to its stamps"


def _camera(stream: CameraStream, fit: CameraFit | None) -> Iterator[_Row]:
    camera = stream.camera
    if not isinstance(camera.lens, lenses.RayTable):
        yield "lens", lenses.lens_to_json(camera.lens), ""
    yield "width", camera.width, ""
    yield "height", camera.height, ""
    yield "readout", camera.readout, "seconds from its first line to its last"
    yield "shutter", camera.shutter, ""
    yield "# own_vehicle_rows", 0, "its lowest rows to leave out, in place of what was found"
    if fit and fit.bits:
        yield "bits", fit.bits, "guessed" * (not stream.bits)


def _lidar(stream: LidarStream, fit: LidarFit | None) -> Iterator[_Row]:
    def guessed(is_guessed: bool) -> str:
        return "guessed" * is_guessed

    if stream.calibrated:
        key = "calibration" if "calibration" in stream.lacks else "# calibration"
        yield key, "FILE", "the unit's own, to decode its packets with"
    if not fit or stream.pattern or stream.points == Points.WORLD:
        return
    timing = fit.timing
    yield "own_vehicle_range", fit.own_vehicle_range, "nearer returns are of the vehicle"
    yield "intensity_scale", fit.intensity_scale, guessed(not stream.intensity_scale)
    yield "# model", "vlp16", "or `calibration: FILE`, in place of the fitted beams"
    is_compensated = fit.points == Points.COMPENSATED
    yield "compensated", is_compensated, guessed(stream.points == Points.UNKNOWN)
    if timing.is_instant:
        return
    yield "period", timing.period, guessed(not stream.period)
    if fit.needs_stamp:
        yield "stamp", timing.stamp, "guessed; " * stream.stamp_is_guessed + "start, middle or end"
    if not fit.has_times:
        yield "clockwise", timing.clockwise, guessed(stream.clockwise is None)
        if timing.start_azimuth is None:
            yield "# start_degrees", 180, "it differs from sweep to sweep"
        else:
            yield (
                "start_degrees",
                np.degrees(timing.start_azimuth),
                guessed(stream.start_azimuth is None),
            )
