"""Found tracks and odometry against a log's labels and poses: python -m experiments.road_users LOG.

A labelled box counts if its object travels over 2 m and a training sweep has 10 returns in it. It
is found if a found box's middle is within 1 m, or within the labelled box. Found boxes count only
in a camera's view, as KITTI labels nothing else.
"""

import dataclasses
import sys
import time
from pathlib import Path

import numpy as np

from experiments import common
from experiments.stripped import sweeps_alone
from simuli_jax.geometry import rotations
from simuli_jax.logs.formats import read_recording
from simuli_jax.logs.log import Log, ReadOptions, Track
from simuli_jax.scene.classes import class_of
from simuli_jax.survey.assemble import assemble

MIN_TRAVEL, MIN_RETURNS, NEAR = 2.0, 10, 30.0


def travel(track: Track) -> float:
    return float(np.linalg.norm(np.ptp(track.path.world_from_local.position, axis=0)))


def at(tracks: tuple[Track, ...], moment: float) -> list[Track]:
    return [t for t in tracks if t.path.times[0] - 0.06 <= moment <= t.path.times[-1] + 0.06]


def in_view(log: Log, moment: np.float64, points: np.ndarray) -> np.ndarray:
    vehicle, mounts = log.drive.vehicle.at(moment), log.drive.mounts
    views = [c.project_from(vehicle @ mounts[n], points)[1] for n, c in log.drive.cameras.items()]
    return np.any(views, axis=0)


def detection(labelled: Log, found: Log) -> list[float]:
    """Recall within `NEAR` and at any range, precision, and tracks found of those labelled."""
    recalled, right, matched, wanted = [], [], set(), set()
    for frame in labelled.drive.select([*labelled.drive.lidars][:1], "train"):
        moment, points = np.float64(frame.time), labelled.read_sweep(frame).points(frame.motion)
        ours = at(found.tracks, moment)
        middles = np.reshape([track.path.at(moment).position for track in ours], (-1, 3))
        vehicle = labelled.drive.vehicle.at(moment)
        middles = (vehicle @ found.drive.vehicle.at(moment).inverse()).apply(middles)
        is_right = np.zeros(len(ours), bool)
        for track in at(labelled.tracks, moment):
            box_from_world = track.path.at(moment).inverse()
            local = np.abs(box_from_world.apply(middles))[:, :2]
            near = (local < track.size[:2] / 2).all(-1) | (np.hypot(*local.T) < 1)
            is_right |= near
            returns = (np.abs(box_from_world.apply(points)) < track.size / 2).all(-1).sum()
            if travel(track) > MIN_TRAVEL and returns >= MIN_RETURNS:
                distance = np.linalg.norm(box_from_world.apply(vehicle.position))
                recalled.append((near.any(), distance < NEAR))
                wanted.add(track.name)
                matched |= {track.name} if near.any() else set()
        right += [*is_right[in_view(labelled, moment, middles)]]
    hit, is_near = np.transpose(recalled)
    return [hit[is_near].mean(), hit.mean(), float(np.mean(right)), len(matched), len(wanted)]


def parked(labelled: Log, found: Log) -> list[float]:
    """Of the labelled cars that stand within `NEAR` of the path: how many, recall and precision."""

    def holds(track: Track, other: Track) -> bool:
        local = track.path.world_from_local.inverse().apply(other.path.world_from_local.position)
        return bool((np.abs(local[0, :2]) < track.size[:2] / 2).all())

    def is_near(track: Track) -> bool:
        gaps = labelled.drive.waypoints - track.path.world_from_local.position
        return bool(np.linalg.norm(gaps, axis=-1).min() < NEAR)

    cars = [t for t in labelled.parked if class_of(t.label).name in ("car", "truck")]
    recalled = [any(holds(car, t) for t in found.parked) for car in filter(is_near, cars)]
    right = [any(holds(car, t) for car in cars) for t in found.parked]
    return [len(recalled), float(np.mean(recalled)), len(right), float(np.mean(right))]


def drift(given: Log, estimated: Log) -> list[float]:
    """Of the LiDAR, from the first sweep to the last: the distance, and the misses in m and °."""
    steps = []
    for log in (given, estimated):
        poses = [f.motion.world_from_local for f in log.drive.select([*log.drive.lidars][:1])]
        steps.append(poses[0].inverse() @ poses[-1])
    driven = np.linalg.norm(np.diff([pose.position for pose in poses], axis=0), axis=-1).sum()
    miss = steps[0].inverse() @ steps[1]
    turn = np.degrees(np.linalg.norm(rotations.as_rotation_vector(miss.wxyz)))
    return [driven, float(np.linalg.norm(miss.position)), turn]


def main(path: Path) -> None:
    options = ReadOptions()
    recording = read_recording(path, options)
    bare = dataclasses.replace(recording, boxes=())
    if recording.boxes:
        labelled, start = assemble(recording, options), time.monotonic()
        found, seconds = assemble(bare, options), time.monotonic() - start
        header = ["Recall within 30 m", "Recall", "Precision", "Tracks found", "Of", "Seconds"]
        print(common.table(header, [[*detection(labelled, found), seconds]]))
        print(
            common.table(["Parked cars", "Recall", "Found", "Precision"], [parked(labelled, found)])
        )
    as_given = ReadOptions(register_sweeps="no", find_actors="no")
    given = assemble(bare, as_given)
    blind = sweeps_alone(given, None)
    start = time.monotonic()
    estimated, seconds = assemble(blind, options), time.monotonic() - start
    header = ["Driven, m", "End point off by, m", "Heading and tilt off by, °", "Seconds"]
    print(common.table(header, [[*drift(given, estimated), seconds]]))


if __name__ == "__main__":
    main(Path(sys.argv[1]))
