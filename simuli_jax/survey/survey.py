"""A log with all that had to be guessed or estimated of it."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import NamedTuple

from simuli_jax.logs.findings import Finding
from simuli_jax.logs.log import Drive, Frame, Log, Track
from simuli_jax.sensors.platform import Platform
from simuli_jax.sensors.rays import Rays
from simuli_jax.survey.route import Route
from simuli_jax.survey.sensors.cameras import CameraFit
from simuli_jax.survey.sensors.sweeps import LidarFit


class Estimates(NamedTuple):
    """What was slow to work out, in the log's own world and clock. It suits any image size."""

    cameras: Mapping[str, CameraFit]
    lidars: Mapping[str, LidarFit]
    frames: Mapping[str, list[int]]  # the indices of each sensor's captures that can be used
    route: Route
    platform: Platform
    findings: tuple[Finding, ...]
    odometer: str = ""  # the LiDAR that the path comes from, if the log has no poses


@dataclasses.dataclass(frozen=True, kw_only=True)
class Survey(Log):
    platform: Platform
    estimates: Estimates | None = None  # None for a log that is exact


class Settled(NamedTuple):
    """What a run stored of its survey, so that it is not estimated again."""

    drive: Drive
    tracks: tuple[Track, ...] | None  # None to take the log's own boxes
    actors: tuple[str, ...] = ()  # and then only these
    parked: tuple[Track, ...] = ()
    rays: Callable[[Frame], Rays] | None = None  # those that each sweep was taken to fire
