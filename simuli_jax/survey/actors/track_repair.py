"""Mends what detectors, trackers and labels get wrong: jitter, flipped headings and new names."""

import dataclasses
from collections.abc import Sequence

import jax
import numpy as np
from scipy import ndimage

from simuli_jax.geometry.poses import Pose
from simuli_jax.geometry.trajectories import Trajectory
from simuli_jax.logs.log import Track

# An actor goes at least this many metres, this share of its length, and this many times its jitter.
_MIN_TRAVEL, _MIN_LENGTHS, _MIN_JITTERS = 0.5, 0.2, 5.0
_LONGEST_BREAK, _FARTHEST, _SIZE_RATIO = 0.6, 50.0, 1.5
_HALF_TURN = Pose.upright(np.zeros(3), np.pi)


def moves(track: Track) -> bool:
    """A parked car's box jitters, and creeps as more of the car comes into view."""
    places, jitter = track.path.world_from_local.position[:, :2], 0.0
    if len(places) >= 8:
        smooth = ndimage.median_filter(places, (5, 1), mode="nearest")
        jitter = np.linalg.norm(np.median(np.abs(np.diff(places, 2, axis=0)), axis=0)) / 1.65
        places = smooth[1:-1] if jitter > 0.02 else places
    travel = np.linalg.norm(np.ptp(places, axis=0))
    return bool(travel > max(_MIN_TRAVEL, _MIN_LENGTHS * track.size[0], _MIN_JITTERS * jitter))


def unflipped(track: Track) -> Track:
    """Nothing turns round between two boxes, so the heading that most of them have stands."""
    poses = track.path.world_from_local
    ahead = poses.rotate(np.array([1.0, 0, 0]))
    flips = ((ahead[1:] * ahead[:-1]).sum(-1) < -0.5) & (np.diff(track.path.times) < 1.1)
    flipped = np.cumsum(np.r_[False, flips]) % 2 == 1
    flipped ^= flipped.mean() > 0.5
    wxyz = np.where(flipped[:, None], (poses @ _HALF_TURN).wxyz, poses.wxyz)
    return dataclasses.replace(track, path=Trajectory(track.path.times, poses.replace(wxyz=wxyz)))


def rejoined(tracks: Sequence[Track]) -> list[Track]:
    """A track that starts where another has just ended carries on under that one's name."""
    whole: list[Track] = []
    ends = np.full((len(tracks), 3), np.inf)  # the time, x and y of each one's last box
    for track in sorted(tracks, key=lambda track: track.path.times[0]):
        start, end = np.c_[track.path.times, track.path.world_from_local.position[:, :2]][[0, -1]]
        waits, aparts = start[0] - ends[:, 0], np.hypot(*(start - ends)[:, 1:].T)
        is_near = (waits > 0) & (waits <= _LONGEST_BREAK) & (aparts < _FARTHEST)
        earlier = next((i for i in np.flatnonzero(is_near) if _continues(whole[i], track)), None)
        ends[len(whole) if earlier is None else earlier] = end
        if earlier is None:
            whole.append(track)
            continue
        first = whole[earlier]
        path = jax.tree.map(lambda *parts: np.concatenate(parts), first.path, track.path)
        whole[earlier] = Track(first.name, first.label, np.maximum(first.size, track.size), path)
    return whole


def _continues(first: Track, second: Track) -> bool:
    times, wait = first.path.times, second.path.times[0] - first.path.times[-1]
    if not (0 < wait <= _LONGEST_BREAK and first.label == second.label):
        return False
    places, back = first.path.world_from_local.position, max(0, len(times) - 4)
    velocity = (places[-1] - places[back]) / max(times[-1] - times[back], 1e-3)
    miss = np.linalg.norm(places[-1] + wait * velocity - second.path.world_from_local.position[0])
    is_alike = np.abs(np.log(first.size / second.size)).max() < np.log(_SIZE_RATIO)
    return bool(is_alike and miss < 0.6 * first.size[1])
