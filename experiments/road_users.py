"""Found road users and odometry against a log's labels and poses.

python -m experiments.road_users LOG [BOXES]

BOXES is a table of labels, as `--boxes` takes it, for a log that has none of its own.

A labelled box counts if its object travels over 2 m and a training sweep has 10 returns in it. It
is found if a found box's middle is within 1 m, or within the labelled box. Found boxes count only
in a camera's view, as KITTI labels nothing else.
"""

import dataclasses
import sys
import time
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from experiments import common
from experiments.stripped import sweeps_alone
from simuli_jax.geometry import rotations
from simuli_jax.geometry.trajectories import Trajectory
from simuli_jax.logs.formats import read_recording
from simuli_jax.logs.log import Log, ReadOptions, Track
from simuli_jax.logs.pose_files import read_boxes
from simuli_jax.logs.recording import Box
from simuli_jax.scene.bodies import LINGER_SECONDS
from simuli_jax.scene.classes import class_of
from simuli_jax.survey.actors import tracks
from simuli_jax.survey.assemble import assemble
from simuli_jax.survey.survey import Survey

MIN_TRAVEL, MIN_RETURNS, NEAR = 2.0, 10, 30.0
REACH, BESIDE, MIN_FRAMES = 40.0, 2.5, 3
FURNITURE = ("sign", "cone", "barrier", "object")
AHEAD = np.eye(3)[0]


def travel(track: Track) -> float:
    return float(np.linalg.norm(np.ptp(track.path.world_from_local.position, axis=0)))


def at(among: tuple[Track, ...], moment: float) -> list[Track]:
    return [t for t in among if t.path.times[0] - 0.06 <= moment <= t.path.times[-1] + 0.06]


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
    if not recalled:
        return [np.nan, np.nan, np.nan, 0, 0]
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


def whole_road_users(boxes: Sequence[Box], given: Trajectory | None, found: Log) -> list[float]:
    """How many move and their recall, the same of those that stand, precision, and right facing.

    Each counts once, by its frames within `REACH`. A label and an actor that are `BESIDE` each
    other in half of the frames of either make that one right.
    """
    drive, actors = found.drive, (*found.tracks, *found.parked)
    by_time: dict[np.float64, list[Box]] = {}
    for box in boxes:
        moment = np.float64(box.time - drive.epoch)
        if drive.span[0] <= moment <= drive.span[1] and class_of(box.label).name not in FURNITURE:
            by_time.setdefault(moment, []).append(box)
    lives = [t.path.times[[0, -1]] + [-LINGER_SECONDS, LINGER_SECONDS] for t in found.tracks]
    lives += [drive.span] * len(found.parked)
    theirs, ours = [], []
    for moment, labels in by_time.items():
        vehicle = drive.vehicle.at(moment)
        present = [a for a, life in zip(actors, lives, strict=True) if life[0] <= moment <= life[1]]
        poses = [vehicle.inverse() @ actor.path.at(moment) for actor in present]
        places = np.reshape([pose.position[:2] for pose in poses], (-1, 2))
        is_real = np.zeros(len(present), bool)
        for box in labels:
            pose = box.pose
            if given and not box.on_vehicle:
                pose = given.at(np.float64(box.time)).inverse() @ pose
            gaps = np.linalg.norm(places - pose.position[:2], axis=-1)
            is_real |= (beside := gaps < BESIDE)
            facing = (
                poses[gaps.argmin()].rotate(AHEAD) @ pose.rotate(AHEAD) if beside.any() else None
            )
            if np.hypot(*pose.position[:2]) < REACH:
                theirs.append((box.name, beside.any(), facing, *(vehicle @ pose).position[:2]))
        near = np.flatnonzero(np.hypot(*places.T) < REACH)
        ours += [(present[i].name, is_real[i]) for i in near]

    def grouped(rows: list[tuple], *columns: str) -> Any:
        table = pd.DataFrame(rows, columns=["name", *columns])
        return table[table.groupby("name").name.transform("size") >= MIN_FRAMES].groupby("name")

    truth = grouped(theirs, "found", "facing", "x", "y")
    is_found, moves = (
        truth.found.mean() >= 0.5,
        np.hypot(*truth[["x", "y"]].agg(np.ptp).values.T) > MIN_TRAVEL,
    )
    recalls = [
        figure for kind in (moves, ~moves) for figure in (int(kind.sum()), is_found[kind].mean())
    ]
    precision = (grouped(ours, "real").real.mean() >= 0.5).mean()
    return [*recalls, precision, (truth.facing.mean().dropna() > 0).mean()]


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


def with_labels(found: Survey, boxes: Sequence[Box]) -> Log:
    """On the path that was estimated, for a log that has no poses."""
    assert found.estimates
    path = found.estimates.route.path
    moving = tracks.tracks_of(boxes, path, found.drive, are_swept=False)
    parked = tracks.parked_of(boxes, path, found.drive, moving)
    return dataclasses.replace(found, tracks=moving, parked=parked)


def main(path: Path, table: Path | None = None) -> None:
    options = ReadOptions()
    recording = read_recording(path, options)
    bare = dataclasses.replace(recording, boxes=())
    if table:
        recording = dataclasses.replace(recording, boxes=read_boxes(table), boxes_are_swept=False)
    if boxes := recording.boxes:
        start = time.process_time()
        found, seconds = assemble(bare, options), time.process_time() - start
        labelled = assemble(recording, options) if recording.vehicle else with_labels(found, boxes)
        header = ["Recall within 30 m", "Recall", "Precision", "Tracks found", "Of", "CPU seconds"]
        print(common.table(header, [[*detection(labelled, found), seconds]]))
        print(
            common.table(["Parked cars", "Recall", "Found", "Precision"], [parked(labelled, found)])
        )
        header = ["Moving", "Recall", "Standing", "Recall", "Precision", "Facing rightly"]
        print(common.table(header, [whole_road_users(boxes, recording.vehicle, found)]))
    if not recording.vehicle:
        return
    as_given = ReadOptions(register_sweeps="no", find_actors="no")
    given = assemble(bare, as_given)
    blind = sweeps_alone(given, None)
    start = time.monotonic()
    estimated, seconds = assemble(blind, options), time.monotonic() - start
    header = ["Driven, m", "End point off by, m", "Heading and tilt off by, °", "Seconds"]
    print(common.table(header, [[*drift(given, estimated), seconds]]))


if __name__ == "__main__":
    main(*map(Path, sys.argv[1:3]))
