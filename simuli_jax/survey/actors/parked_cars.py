"""Finds the cars that stand, parked or in a queue, by their shape."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from scipy.spatial import KDTree

from simuli_jax.geometry.poses import Pose
from simuli_jax.geometry.trajectories import Trajectory
from simuli_jax.io.spool import Spool
from simuli_jax.survey.actors import standing
from simuli_jax.survey.actors.boxes import RoadUser
from simuli_jax.survey.actors.car_shapes import CarFit, fit_car, main_axis, relief
from simuli_jax.survey.actors.foliage import Foliage
from simuli_jax.survey.actors.moving_points import Obstacles
from simuli_jax.survey.actors.shape_matching import Place, Points, turned
from simuli_jax.survey.actors.tracking import Free

_REACH = 50.0
# Points are clustered in each of these ways: under a ceiling, with links so long. Long links hold
# the few returns of a far or dark car together, and short ones part a car from what it stands by.
# What reaches the ceiling is a wall, a post or a trunk.
_WAYS = {2.8: (1.0,), 2.2: (0.6, 0.3)}
_OVER_CEILING = 0.4
# Of a car's length and width, in metres: the most, and the least that is seen of one by itself.
_MOST, _ALONE = np.array([7.2, 2.7]), np.array([2.4, 0.6])
_LEAST_POINTS, _LEAST_POINTS_ALONE, _LEAST_ACROSS, _LEAST_RELIEF = 40, 120, 1.5, 0.25
_WHEEL, _BONNET, _VAN = 0.6, 0.9, 1.9  # heights
_QUEUE, _ASIDE = 14.0, 1.3  # how far ahead of a car, and to its side, the next in its row may be
_UNDECIDED = 0.08  # with less of a lead, a car faces as its row does


class _Part(NamedTuple):
    points: Points
    yaw: float
    extent: Float[np.ndarray, "2"]  # along that yaw, and across it


class _Standing(NamedTuple):
    car: CarFit
    empty: Float[np.ndarray, " sweeps"]  # the share of its core that each sweep sees through
    met: Bool[np.ndarray, " sweeps"]


def find_parked_cars(
    sweeps: Spool[Obstacles], free: Free, movers: Sequence[RoadUser], foliage: Foliage
) -> list[RoadUser]:
    """Each has one pose, at the time when the sensor passed nearest to it.

    One whose place is empty at another time has a pose for each sweep while it is there.
    """
    points = standing.gathered(map(_still_points, sweeps, free, strict=True))
    parts, around = [*_parts(points)], KDTree(points[:, :2], balanced_tree=False)
    found: list[_Standing] = []

    def add(fits: Iterator[tuple[int, CarFit]]) -> None:
        """Of those that overlap, the one that fits best and accounts for most points."""
        cars = [car for _, car in sorted(fits, key=lambda f: -f[1].score - 0.1 * np.log(f[0]))]
        for one in _watched(sweeps, free, cars):
            car = one.car
            if (
                not any(_overlap(car, other.car) for other in found)
                and _stands_clear(car, points[around.query_ball_point(car.place.xy, car.size[0])])
                and _is_solid(one)
                and (car.is_plain or not foliage.covers(car.place, car.size))
            ):
                found.append(one)

    add(_by_themselves(parts))
    add(_in_lanes(parts, [one.car for one in found], movers))
    sensors = np.array([(*sweep.sensor[:2], sweep.time) for sweep in sweeps])
    return [*filter(None, (_road_user(sweeps, sensors, movers, one) for one in found))]


def _still_points(sweep: Obstacles, free: Bool[np.ndarray, " n"]) -> Points:
    x, y, height = (sweep.points - np.r_[sweep.sensor[:2], 0]).T
    is_near = (x * x + y * y < _REACH**2) & (height < max(_WAYS) + _OVER_CEILING)
    return sweep.points[free & ~sweep.moved & is_near]


def _parts(points: Points) -> Iterator[_Part]:
    """The clusters that are of a car's size, or of a part of one."""
    known, heights = set(), points[:, 2]
    for ceiling, links in _WAYS.items():
        tall = points[(heights > ceiling) & (heights < ceiling + _OVER_CEILING), :2]
        low = points[heights < ceiling]
        low = low[~standing.are_beside(low[:, :2], tall)]
        for rows in (rows for link in links for rows in standing.clusters(low, link)):
            if len(rows) < _LEAST_POINTS:
                continue
            own = low[rows]
            key, across = (len(own), *own.max(0)), np.hypot(*np.ptp(own[:, :2], axis=0))
            fits = _LEAST_ACROSS < across < 1.5 * _MOST[0] and _BONNET < key[3] < ceiling - 0.05
            if fits and key not in known:
                known.add(key)
                local = turned(own, -(yaw := main_axis(own)))
                extent = np.subtract(*np.percentile(local[:, :2], [99.7, 0.3], axis=0))
                if (extent < _MOST).all() and relief(local) > _LEAST_RELIEF:
                    yield _Part(own, yaw, extent)


def _by_themselves(parts: Sequence[_Part]) -> Iterator[tuple[int, CarFit]]:
    for points, yaw, extent in parts:
        is_enough = len(points) >= _LEAST_POINTS_ALONE and (extent > _ALONE).all()
        if is_enough and points[:, 2].min() < _WHEEL:
            car = fit_car(points, yaw)
            if car.is_good and car.shows_its_top:
                yield len(points), car


def _in_lanes(
    parts: Sequence[_Part], cars: Sequence[CarFit], movers: Sequence[RoadUser]
) -> Iterator[tuple[int, CarFit]]:
    """Less of a car is enough in line with these cars, or where others drove."""
    steps = np.arange(-_QUEUE, _QUEUE, 0.5)[:, None] * np.eye(3)[0]
    lanes = [np.c_[car.place.to_world(steps)[:, :2], [car.place.yaw] * len(steps)] for car in cars]
    for user in movers:
        if user.is_vehicle:
            poses = user.path.at(np.arange(user.path.times[0], user.path.times[-1], 0.05))
            x, y, _ = poses.rotate(np.eye(3)[0]).T
            lanes.append(np.c_[poses.position[:, :2], np.arctan2(y, x)])
    places = np.concatenate([np.zeros((0, 3)), *lanes])
    tree, taken = KDTree(places[:, :2]), KDTree(np.reshape([c.place.xy for c in cars], (-1, 2)))
    for points, *_ in parts:
        gap, nearest = tree.query(middle := points[:, :2].mean(0))
        if gap < _ASIDE < taken.query(middle)[0]:
            car = fit_car(points, yaw := places[nearest, 2], may_turn=False)
            if car.lead < _UNDECIDED:
                car = car._replace(place=Place(car.place.xy, yaw))
            # A van's bare side is too like a wall.
            if car.is_good and (car.shows_its_top or car.size[2] < _VAN):
                yield len(points), car


def _watched(sweeps: Spool[Obstacles], free: Free, cars: Sequence[CarFit]) -> list[_Standing]:
    empty, met = np.zeros((len(cars), len(sweeps))), np.zeros((len(cars), len(sweeps)), bool)
    cores = [standing.core(car.place, car.size) for car in cars]
    for index, sweep in enumerate(sweeps):
        empty[:, index] = standing.emptiness(sweep, cores)
        for row, car in enumerate(cars):
            if np.hypot(*car.place.xy - sweep.sensor[:2]) < _REACH + car.size[0]:
                met[row, index] = standing.is_met(sweep, free[index], car.place, car.size)
    return [*map(_Standing, cars, empty, met, strict=True)]


def _overlap(car: CarFit, other: CarFit) -> bool:
    core = standing.core(car.place, car.size)
    return bool(standing.inside(other.place, other.size, core, 0).any())


def _stands_clear(car: CarFit, near: Points) -> bool:
    """A piece that was cut from a wall or a thicket has more of that in its box, or on top."""
    near = near[standing.inside(car.place, car.size, near, 0.15)]
    over = near[:, 2] - car.size[2]
    within, is_just_over = near[over < 0], (over > 0.15) & (over < 0.15 + _OVER_CEILING)
    goes_on_up = car.size[2] > _VAN and is_just_over.sum() > (np.abs(over + 0.2) < 0.2).sum() / 2
    return bool(car.misses(within).sum() < 0.15 * len(within) and not goes_on_up)


def _is_solid(one: _Standing) -> bool:
    """The rays that pass between posts, or over a bed of flowers, go through its body."""
    return bool((one.empty[one.met] > standing.EMPTY / 2).sum() < one.met.sum() / 4)


def _road_user(
    sweeps: Spool[Obstacles],
    sensors: Float[np.ndarray, "sweeps 3"],
    movers: Sequence[RoadUser],
    one: _Standing,
) -> RoadUser | None:
    """It has left, or came late, if its place is seen empty or is driven over."""
    place, size, times = one.car.place, one.car.size + np.array([0, 0, 0.05]), sensors[:, 2]
    nearest = int(np.linalg.norm(sensors[:, :2] - place.xy, axis=-1).argmin())
    level = sweeps[nearest].ground.height_at(place.xy[None])
    pose = Pose.upright(np.r_[place.xy, level + size[2] / 2], place.yaw)
    gone = one.empty > standing.EMPTY
    gone &= gone.sum() > 1
    for user in movers:
        over = standing.inside(place, size, user.path.world_from_local.position, 0)
        gone |= np.isin(times, user.path.times[over]) & user.is_vehicle
    if gone.any():
        spells, met = np.cumsum(gone), one.met & ~gone
        rows = np.flatnonzero(met & (spells == np.bincount(spells, met).argmax()))
        if len(rows) < 3:
            return None
    times = times[rows[0] : rows[-1] + 1] if gone.any() else times[[nearest]]
    return RoadUser("Car", size, Trajectory(times, Pose.stack([pose] * len(times))), 0.0)
