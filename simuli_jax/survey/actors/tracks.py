"""Actors from boxes."""

import collections
import dataclasses
import functools
from collections.abc import Sequence

import jax
import numpy as np
from jaxtyping import Float

from simuli_jax.geometry.poses import Pose
from simuli_jax.geometry.trajectories import Trajectory
from simuli_jax.logs.log import Drive, Track
from simuli_jax.logs.recording import Box
from simuli_jax.sensors.lidars import Lidar
from simuli_jax.survey.actors import track_repair

_MARGIN_SECONDS = 0.5
_PROBES = np.array([[[x, y, 0]] for x in (-0.5, 0, 0.5) for y in (-0.4, -0.15, 0.15, 0.4)])


def movers(
    boxes: Sequence[Box], vehicle: Trajectory, names: Sequence[str] | None = None
) -> list[Track]:
    """The tracks of those that move, or else of `names`, in the log's own world and clock."""
    groups = collections.defaultdict(list)
    for box in boxes:
        if vehicle.times[0] - _MARGIN_SECONDS <= box.time <= vehicle.times[-1] + _MARGIN_SECONDS:
            groups[box.name].append(box)
    tracks = {name: _track(group, vehicle) for name, group in groups.items()}
    if names is not None:
        return [tracks[name] for name in names if name in tracks]
    stated = {n for n, group in groups.items() if all(box.moves is not None for box in group)}
    kept = {n for n in stated if any(box.moves for box in groups[n])}
    # A dataset that says what moves has its identities right; a tracker may not.
    unstated = track_repair.rejoined([t for name, t in tracks.items() if name not in stated])
    moving = {t.name: track_repair.unflipped(t) for t in unstated if track_repair.moves(t)}
    return [moving.get(n, t) for n, t in tracks.items() if n in kept or n in moving]


def _track(boxes: Sequence[Box], vehicle: Trajectory) -> Track:
    times, poses = _times(boxes), Pose.stack([box.pose for box in boxes])
    if any(riding := [box.on_vehicle for box in boxes]):
        both = (vehicle.at(times) @ poses, poses)
        poses = jax.tree.map(functools.partial(np.where, np.c_[riding]), *both)
    times, rows = np.unique(times, return_index=True)
    size = np.max([box.size for box in boxes], axis=0)
    return Track(boxes[0].name, boxes[0].label, size, Trajectory(times, poses[rows]))


def tracks_of(
    boxes: Sequence[Box],
    vehicle: Trajectory,
    drive: Drive,
    are_swept: bool,
    names: Sequence[str] | None = None,
) -> tuple[Track, ...]:
    """Those that move within the drive's span of time, in its frame. `vehicle` is in the log's."""
    first, last = np.add(drive.span, drive.epoch) + np.array([-1, 1]) * _MARGIN_SECONDS
    tracks = []
    for track in movers([box for box in boxes if first <= box.time <= last], vehicle, names):
        path = track.path.shifted(-drive.epoch, -drive.origin)
        if are_swept and drive.lidars:
            poses = path.world_from_local
            times = _swept_at(drive, path.times, poses.apply(_PROBES * track.size))
            times, rows = np.unique(times, return_index=True)
            path = Trajectory(times, poses[rows])
        tracks.append(dataclasses.replace(track, path=path))
    return tuple(tracks)


def parked_of(
    boxes: Sequence[Box], vehicle: Trajectory, drive: Drive, actors: Sequence[Track]
) -> tuple[Track, ...]:
    """Those that never move, each at its usual place, in the drive's frame."""
    first, last = np.add(drive.span, drive.epoch) + np.array([-1, 1]) * _MARGIN_SECONDS
    boxes = [box for box in boxes if first <= box.time <= last]
    names = {box.name: None for box in boxes if not box.moves}
    for actor in actors:
        names.pop(actor.name, None)
    # The bounds of each actor's times and places spare asking most of them where they are.
    courses = [np.c_[a.path.times, a.path.world_from_local.position] for a in actors]
    low, high = (np.reshape([end(c, 0) for c in courses], (-1, 4)) for end in (np.min, np.max))
    parked, taken = [], np.zeros((0, 3))
    for track in map(track_repair.unflipped, movers(boxes, vehicle, [*names])):
        path = track.path.shifted(-drive.epoch, -drive.origin)
        pose, moment = path.world_from_local.median(), np.median(path.times)
        # A tracker may have given one object several names.
        here, reach = np.r_[moment, pose.position], np.r_[0, [track.size.max()] * 3]
        near = np.flatnonzero(((low - reach <= here) & (here <= high + reach)).all(-1))
        present = (actors[index].path for index in near.tolist())
        places = np.vstack([taken, *(path.at(moment).position for path in present)])
        is_known = (np.abs(pose.inverse().apply(places)) < track.size / 2).all(-1).any()
        if not is_known:
            path = Trajectory(moment[None], Pose.stack([pose]))
            parked.append(dataclasses.replace(track, path=path))
            taken = np.vstack([taken, pose.position])
    return tuple(parked)


def _times(boxes: Sequence[Box]) -> Float[np.ndarray, " boxes"]:
    return np.array([box.time for box in boxes])


def _swept_at(
    drive: Drive, times: Float[np.ndarray, " boxes"], probes: Float[np.ndarray, "probes boxes 3"]
) -> Float[np.ndarray, " boxes"]:
    """When the nearest sweep passes each box. It needs no returns, so held-out frames can tell."""
    name, lidar = next(iter(drive.lidars.items()))
    middles = np.array([frame.time for frame in drive.select([name])])
    nearest = middles[np.abs(middles - times[:, None]).argmin(1)]
    # A sweep may be missing, or outside the chosen frames; they all come at one steady rate.
    period = np.median(np.diff(middles)) if len(middles) > 1 else np.inf
    middles = nearest + np.nan_to_num(np.round((times - nearest) / period) * min(period, 1e3))
    sensor: Pose = drive.vehicle.at(middles) @ drive.mounts[name]
    x, y, _ = np.moveaxis(sensor.inverse().apply(probes), -1, 0)
    return middles + _time_at(lidar, np.arctan2(y, x)).mean(0)


def _time_at(lidar: Lidar, azimuths: Float[np.ndarray, "*n"]) -> Float[np.ndarray, "*n"]:
    if not lidar.spin:
        return 0 * azimuths
    x, y, _ = lidar.rays.directions.mean(0).T
    return np.interp(azimuths, np.arctan2(y, x), lidar.rays.times.mean(0), period=2 * np.pi)
