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
from simuli_jax.logs.findings import Finding
from simuli_jax.logs.log import Track
from simuli_jax.logs.recording import Box, Capture, Fixes, Imu, Points
from simuli_jax.logs.skipping import readable
from simuli_jax.sensors.platform import Platform
from simuli_jax.survey.actors import tracks
from simuli_jax.survey.actors.foliage import Foliage
from simuli_jax.survey.actors.moving_points import find_obstacles
from simuli_jax.survey.actors.road_users import find_road_users
from simuli_jax.survey.path import satellites
from simuli_jax.survey.path.odometry import estimate_path
from simuli_jax.survey.path.polishing import drafted, finished
from simuli_jax.survey.path.surfaces import Excluded
from simuli_jax.survey.path.sweeps import Undone, sweeps_of
from simuli_jax.survey.sensors.cameras import ImageReader
from simuli_jax.survey.sensors.sweeps import SweepReader

# A vehicle that stands at the origin. Sweeps can be read on it before the path is known.
AT_REST = Trajectory(np.zeros(1), Pose.stack([Pose.identity()]))
_BOX_MARGIN = 0.7


class Route(NamedTuple):
    path: Trajectory  # from the training sweeps alone
    whole_path: Trajectory  # through the held-out sweeps too, where the log has no poses
    found: list[Box]
    findings: list[Finding]

    def anchored(self, fixes: Fixes) -> Route:
        """In the fixes' world, if they bear it out."""
        pose, finding = satellites.anchor(self.path, fixes, is_moved=True)
        paths = (Trajectory(p.times, pose @ p.world_from_local) if pose else p for p in self[:2])
        return Route(next(paths), next(paths), self.found, [*self.findings, finding])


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
    imu: Imu | None = None,
    cameras: Sequence[ImageReader] = (),
) -> Route:
    """It starts from `reader`'s path. `boxes` are in the vehicle's frame."""
    path = reader.path
    if not polishes:
        found = _road_users(reader, cameras, path, boxes) if finds_actors else []
        return Route(path, path, found, [])
    text = (
        f"the poses are corrected by registering the training sweeps of {reader.name}; "
        "--register_sweeps=no keeps them as they are"
        if given
        else f"the log has no poses, so they are estimated from the sweeps of {reader.name}"
    )
    is_undone = not given and reader.points == Points.COMPENSATED
    undone = Undone(path, reader.mount, reader.delay) if is_undone else None
    draft = drafted(path, sweeps_of(_clouds(reader, "poses"), reader.period, undone), given, imu)
    found = _road_users(reader, cameras, draft.path, boxes) if finds_actors else []
    clouds = (cloud for _, cloud in readable(reader.cloud, [] if given else held_out))
    excluded = _inside(tracks.movers([*boxes, *found], draft.path))
    paths = finished(draft, sweeps_of(clouds, reader.period, undone), excluded)
    return Route(*paths, found, [Finding(text), *draft.findings])


def _clouds(reader: SweepReader, purpose: str) -> Iterator[TimedCloud]:
    clouds = (cloud for _, cloud in readable(reader.cloud, reader.training))
    count = len(reader.training)
    yield from tqdm.tqdm(clouds, purpose, count, leave=False, unit="sweep", disable=None)


def _road_users(
    reader: SweepReader, cameras: Sequence[ImageReader], path: Trajectory, boxes: Sequence[Box]
) -> list[Box]:
    """Those that have no box yet, named by class and number."""
    obstacles = find_obstacles(_clouds(reader, "road users"), path, reader.mount.position)
    is_boxed, taken = _inside(tracks.movers(boxes, path)), {box.name for box in boxes}
    found, numbers = [], collections.Counter[str]()
    ground, sensor = obstacles[0].ground, obstacles[0].sensor
    level = reader.mount.position[2] - sensor[2] + ground.height_at(sensor[None, :2])[0]
    platform = Platform.of({reader.name: reader.mount}, path, level)
    for user in find_road_users(obstacles, platform, Foliage(cameras, path, obstacles)):
        times, poses = user.path.times, user.path.world_from_local
        if np.mean([is_boxed(t, poses.position[i, None]) for i, t in enumerate(times)]) > 0.3:
            continue
        name = ""
        while not name or name in taken:
            numbers[user.label] += 1
            name = f"{user.label.lower()}_{numbers[user.label]}"
        poses = path.at(times).inverse() @ poses
        found += [
            Box(name, user.label, time, poses[i], user.size, moves=user.moves, on_vehicle=True)
            for i, time in enumerate(times)
        ]
    return found


def _inside(movers: Sequence[Track]) -> Excluded:
    def inside(time: float, points: Float[np.ndarray, "n 3"]) -> Bool[np.ndarray, " n"]:
        marked = np.zeros(len(points), bool)
        for track in movers:
            if track.path.times[0] - 0.3 <= time <= track.path.times[-1] + 0.3:
                x, y, _ = np.abs(track.path.at(np.float64(time)).inverse().apply(points)).T
                length, width, _ = track.size / 2 + _BOX_MARGIN
                marked |= (x < length) & (y < width)
        return marked

    return inside
