"""Works out from a LiDAR's training sweeps what a log lacks: the path, and the road users."""

import collections
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import tqdm
from jaxtyping import Bool, Float

from simuli_jax.geometry.clouds import TimedCloud
from simuli_jax.geometry.poses import Pose
from simuli_jax.geometry.trajectories import Trajectory
from simuli_jax.io.prefetch import ahead
from simuli_jax.io.spool import Spool
from simuli_jax.logs.findings import Finding
from simuli_jax.logs.log import Track
from simuli_jax.logs.recording import Box, Capture
from simuli_jax.logs.skipping import readable
from simuli_jax.survey.actors import tracks
from simuli_jax.survey.actors.moving_points import find_obstacles
from simuli_jax.survey.actors.parked_cars import find_parked_cars
from simuli_jax.survey.actors.road_users import find_road_users
from simuli_jax.survey.path import registration
from simuli_jax.survey.path.odometry import estimate_path
from simuli_jax.survey.sensors.sweeps import SweepReader

# A vehicle that stands at the origin. Sweeps can be read on it before the path is known.
AT_REST = Trajectory(np.zeros(1), Pose.stack([Pose.identity()]))
_BOX_MARGIN = 0.7


class Route(NamedTuple):
    path: Trajectory  # from the training sweeps alone
    whole_path: Trajectory  # through the held-out sweeps too, where the log has no poses
    found: list[Box]
    findings: list[Finding]


def rough_path(reader: SweepReader) -> Trajectory:
    """It does not depend on how the sweeps are timed, or whether they are deskewed."""
    return estimate_path(_clouds(reader, "odometry"), reader.mount.position)


def find_route(
    reader: SweepReader,
    held_out: Sequence[Capture],
    given: Trajectory | None,
    boxes: Sequence[Box],
    polishes: bool,
    finds_actors: bool,
) -> Route:
    """It starts from `reader`'s path. `boxes` are in the vehicle's frame."""
    path, notes = reader.path, []
    if not given:
        notes.append(
            f"the log has no poses, so they are estimated from the sweeps of {reader.name}"
        )
    if polishes:
        surfaces = Spool(ahead(registration.surfaces_of, _clouds(reader, "poses")))
        path = registration.polished(path, surfaces, reader.period, registration.ROUGH, given)
        notes += _unfixed_note(surfaces, given is not None)
        if given:
            notes.append(
                f"the poses are corrected by registering the training sweeps of {reader.name}; "
                "--register_sweeps=no keeps them as they are"
            )
    found = _road_users(reader, path, boxes) if finds_actors else []
    if not polishes:
        return Route(path, path, found, [*map(Finding, notes)])
    excluded = _inside(tracks.movers([*boxes, *found], path))
    path = registration.polished(path, surfaces, reader.period, registration.FINE, given, excluded)
    if given or not held_out:
        return Route(path, path, found, [*map(Finding, notes)])
    read = readable(lambda sweep: registration.surfaces_of(reader.cloud(sweep)), held_out)
    others = Spool(surfaces for _, surfaces in read)
    return Route(
        path, registration.with_sweeps(path, surfaces, others), found, [*map(Finding, notes)]
    )


def _clouds(reader: SweepReader, purpose: str) -> Iterator[TimedCloud]:
    clouds = (cloud for _, cloud in readable(reader.cloud, reader.training))
    count = len(reader.training)
    yield from tqdm.tqdm(clouds, purpose, count, leave=False, unit="sweep", disable=None)


def _road_users(reader: SweepReader, path: Trajectory, boxes: Sequence[Box]) -> list[Box]:
    """Those that have no box yet, named by class and number."""
    obstacles = find_obstacles(_clouds(reader, "road users"), path, reader.mount.position)
    is_boxed, taken = _inside(tracks.movers(boxes, path)), {box.name for box in boxes}
    found, numbers = [], collections.Counter[str]()
    movers = find_road_users(obstacles)
    for place, user in enumerate([*movers, *find_parked_cars(obstacles, movers)]):
        times, poses = user.path.times, user.path.world_from_local
        if np.mean([is_boxed(t, poses.position[i, None]) for i, t in enumerate(times)]) > 0.3:
            continue
        name = ""
        while not name or name in taken:
            numbers[user.label] += 1
            name = f"{user.label.lower()}_{numbers[user.label]}"
        poses, moves = path.at(times).inverse() @ poses, place < len(movers)
        found += [
            Box(name, user.label, time, poses[i], user.size, moves=moves, on_vehicle=True)
            for i, time in enumerate(times)
        ]
    return found


def _inside(movers: Sequence[Track]) -> registration.Excluded:
    def inside(time: float, points: Float[np.ndarray, "n 3"]) -> Bool[np.ndarray, " n"]:
        marked = np.zeros(len(points), bool)
        for track in movers:
            if track.path.times[0] - 0.3 <= time <= track.path.times[-1] + 0.3:
                x, y, _ = np.abs(track.path.at(np.float64(time)).inverse().apply(points)).T
                length, width, _ = track.size / 2 + _BOX_MARGIN
                marked |= (x < length) & (y < width)
        return marked

    return inside


def _unfixed_note(sweeps: Spool[registration.Surfaces], has_poses: bool) -> list[str]:
    times = [sweep.time - sweeps[0].time for sweep in sweeps if registration.unfixed(sweep)]
    if not times:
        return []
    result = "the log's own poses stand" if has_poses else "the speed is a guess; give poses"
    return [
        f"the scene does not fix the path in {len(times)} sweeps from {times[0]:.1f} s to "
        f"{times[-1]:.1f} s, as in a tunnel or an open field: there {result}"
    ]
