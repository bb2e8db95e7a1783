"""From a road user's sightings to a smooth path, a box and a class."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from simuli_jax.geometry.clouds import at_most, voxel_keys
from simuli_jax.geometry.poses import Pose
from simuli_jax.geometry.smoothing import whittaker
from simuli_jax.geometry.trajectories import Trajectory
from simuli_jax.io.spool import Spool
from simuli_jax.survey.actors.moving_points import CLUSTERED, HIGHEST, Obstacles
from simuli_jax.survey.actors.shape_matching import Place, Points, Shape, turned
from simuli_jax.survey.actors.tracking import RIGID_EXTENT, Sighting, is_clear, points_of

# The least length, width and height of each class. What was seen only in part grows to this.
SIZES = {
    "Pedestrian": (0.5, 0.5, 1.2),
    "Cyclist": (1.7, 0.6, 1.6),
    "Car": (4.2, 1.7, 1.4),
    "Truck": (6.0, 2.2, 2.4),
}
_WALKING_SPEED = 2.5
_HEAD = 1.45  # metres: a group of people is higher than this
# A sighting's error over the acceleration that is usual: 5 cm and 1.5 m/s².
_SMOOTHING = (0.05 / 1.5) ** 2
_SHAPE_VIEWS, _WELL_SEEN = 40, 30
_PULLING_AWAY = 0.7  # the seconds that pass before the points of one that starts have moved


class RoadUser(NamedTuple):
    label: str
    size: Float[np.ndarray, "3"]
    path: Trajectory  # of its box's middle, with a pose for each sighting
    jitter: float  # the sightings' usual distance from that path

    @property
    def moves(self) -> bool:
        return len(self.path.times) > 1

    @property
    def is_vehicle(self) -> bool:
        return self.label in ("Car", "Truck")

    def place_at(self, time: float) -> Place:
        pose = self.path.at(np.float64(time))
        x, y, _ = pose.rotate(np.array([1.0, 0, 0]))
        return Place(pose.position[:2], float(np.arctan2(y, x)))


def smoothed(
    times: np.ndarray, values: np.ndarray, stiffness: float = 1.0, weights: np.ndarray | None = None
) -> np.ndarray:
    return whittaker(times, times, values, stiffness * _SMOOTHING, weights)


def boxed(sweeps: Spool[Obstacles], sightings: Sequence[Sighting]) -> RoadUser:
    """It needs three sightings or more."""
    times = np.array([sweeps[s.sweep].time for s in sightings])
    places = [sighting.place for sighting in sightings]

    def velocities(stiffness: float = 4.0) -> Float[np.ndarray, "n 2"]:
        return np.gradient(smoothed(times, _xy(places), stiffness), times, axis=0)

    views = [
        points_of(sweeps[s.sweep], s.rows, v) for s, v in zip(sightings, velocities(), strict=True)
    ]
    clear = [i for i, s in enumerate(sightings) if is_clear(sweeps[s.sweep], s)] or [
        *range(len(views))
    ]

    def bounds() -> Float[np.ndarray, "2 3"]:
        return _bounds(
            [places[i].to_body(views[i]) for i in at_most(_SHAPE_VIEWS, np.array(clear))]
        )

    low, high = bounds()
    places = [Place(place.to_world((low + high) / 2)[:2], place.yaw) for place in places]
    is_rigid = np.hypot(*(high - low)[:2]) > RIGID_EXTENT
    yaws = _headings(velocities(4 if is_rigid else 40), np.array([p.yaw for p in places]))
    places = [Place(place.xy, yaw) for place, yaw in zip(places, yaws, strict=True)]
    rests = _rests(times, sightings)
    fitted = np.setdiff1d(np.arange(len(times)), [i for rest, _ in rests for i in rest])
    # Each half of the sightings is laid on the other's shape, which undoes the drift of following.
    for half in (0, 1, 0, 1):
        shape = _shape(places[1 - half :: 2], views[1 - half :: 2])
        for i in fitted[fitted % 2 == half]:
            start = Place(places[i].xy, yaws[i])
            places[i] = shape.fitted(start, views[i], 0.4, 0.04 if is_rigid else 1e-4)
        for rest, ends in rests:
            x, y, yaw = np.mean([(*places[i].xy, places[i].yaw) for i in ends], axis=0)
            for i in rest:
                places[i] = Place(np.array([x, y]), yaw)
    yaws = smoothed(times, np.array([place.yaw for place in places]), 8)
    places = [Place(place.xy, yaw) for place, yaw in zip(places, yaws, strict=True)]

    low, high = bounds()
    if high[2] > CLUSTERED - 0.2 and high[0] - low[0] > 4:
        high[2] = max(high[2], _roof(sweeps, sightings, places, low, high))
    speeds = np.hypot(*velocities().T)
    # By the way covered and not by time, as it may wait for most of the time.
    speed = np.quantile(speeds, 0.5, weights=speeds + 1e-6, method="inverted_cdf")
    label = _class(high[:2] - low[:2], high[2], speed)
    size = np.maximum(np.r_[high[:2] - low[:2], high[2] + 0.05], SIZES[label])
    sensors = [p.to_body(sweeps[s.sweep].sensor) for p, s in zip(places, sightings, strict=True)]
    # It grows on the side that the sensor never was.
    hidden = (np.min(sensors, 0) < low).astype(int) - (np.max(sensors, 0) > high)
    middle = (low + high + hidden * (size - (high - low))) / 2
    seen = np.array([place.to_world(middle)[:2] for place in places])
    # A few points may lie on a bonnet or on a cabin, so they say little of where a vehicle is.
    counts = np.minimum([len(view) for view in views], _WELL_SEEN)
    weights = np.maximum(counts / counts.max(), 0.1) ** 3
    xy = smoothed(times, seen, 0.3, weights)
    poses = _on_ground([sweeps[s.sweep] for s in sightings], times, xy, yaws, size[2])
    jitter = np.average(
        np.linalg.norm(seen - smoothed(times, seen, 4, weights), axis=-1), weights=counts
    )
    return RoadUser(label, size, Trajectory(times, poses), float(jitter))


def _rests(times: np.ndarray, sightings: Sequence[Sighting]) -> list[tuple[np.ndarray, list[int]]]:
    """Each run of sightings well within a wait, and those next to it, whose place it has.

    Its own may be of sides that were not seen while it went, and so fit the shape badly.
    """
    going = times[[not sighting.waits for sighting in sightings]]
    rows = np.flatnonzero((np.abs(times[:, None] - going) > _PULLING_AWAY).all(-1))
    runs = [run for run in np.split(rows, np.flatnonzero(np.diff(rows) > 1) + 1) if len(run)]
    ends = [[i for i in (run[0] - 1, run[-1] + 1) if 0 <= i < len(times)] for run in runs]
    return [(run, own) for run, own in zip(runs, ends, strict=True) if own]


def _xy(places: Sequence[Place]) -> Float[np.ndarray, "n 2"]:
    return np.array([place.xy for place in places])


def _shape(places: Sequence[Place], views: Sequence[Points]) -> Shape:
    chosen = at_most(_SHAPE_VIEWS, np.arange(len(places)))
    return Shape(np.concatenate([places[i].to_body(views[i]) for i in chosen]))


def _bounds(parts: Sequence[Points]) -> Float[np.ndarray, "2 3"]:
    """Of the parts that several sightings share, which leaves out what it only brushed past."""
    keys, counts = np.unique(
        np.concatenate([np.unique(voxel_keys(part, 0.3)) for part in parts]), return_counts=True
    )
    points = np.concatenate(parts)
    shared = np.isin(
        voxel_keys(points, 0.3), keys[counts >= min(max(2, len(parts) / 8), counts.max())]
    )
    return np.percentile(points[shared], [0.2, 99.8], axis=0)


def _headings(velocities: Float[np.ndarray, "n 2"], yaws: np.ndarray) -> Float[np.ndarray, " n"]:
    """The way that it goes, or backs; while it is slow, turned only as its shape has."""
    speeds, ways = np.hypot(*velocities.T), np.arctan2(velocities[:, 1], velocities[:, 0])
    going = np.flatnonzero(speeds >= min(1.5, 0.6 * speeds.max()))
    slips = np.unwrap((ways - yaws)[going], period=np.pi)
    headings = yaws + np.interp(np.arange(len(yaws)), going, slips)
    return headings + np.pi * ((speeds * np.cos(ways - headings)).sum() < 0)


def _class(footprint: Float[np.ndarray, "2"], height: float, speed: float) -> str:
    length, width = footprint
    if length > 6.5 or (height > 2.8 and length > 4):
        return "Truck"
    if length > 2.9 or (width > 1.25 and (speed > _WALKING_SPEED or height < _HEAD)):
        return "Car"
    return "Cyclist" if speed > _WALKING_SPEED else "Pedestrian"


def _roof(
    sweeps: Spool[Obstacles],
    sightings: Sequence[Sighting],
    places: Sequence[Place],
    low: Float[np.ndarray, "3"],
    high: Float[np.ndarray, "3"],
) -> float:
    """The usual top of what moves along above its footprint."""
    tops = []
    for sighting, place in zip(sightings, places, strict=True):
        sweep = sweeps[sighting.sweep]
        points = place.to_body(sweep.points[~sweep.stays])
        over: Bool[np.ndarray, " n"] = ((points > low - 0.1) & (points < high + 0.1))[:, :2].all(-1)
        tops.append(points[over, 2].max(initial=0))
    return min(float(np.percentile(tops, 70)), HIGHEST)


def _on_ground(
    sweeps: Sequence[Obstacles], times: np.ndarray, xy: np.ndarray, yaws: np.ndarray, height: float
) -> Pose:
    """Standing on the ground, and pitched with it."""
    axles = np.array([[2.0, 0, 0], [-2.0, 0, 0]])
    levels = [
        sweep.ground.height_at(at + turned(axles, yaw)[:, :2])
        for sweep, at, yaw in zip(sweeps, xy, yaws, strict=True)
    ]
    front, rear = smoothed(times, np.array(levels, float), 100).T
    pitches = np.outer(np.arctan2(rear - front, 4), np.eye(6)[1])
    floor = Pose.upright(np.c_[xy, (front + rear) / 2], yaws) @ Pose.from_offset(pitches)
    return floor @ Pose.upright(np.array([0, 0, height / 2]))
