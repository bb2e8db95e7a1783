"""A vehicle that waits is seen for long and from new sides, which following it makes no use of."""

import itertools
from collections.abc import Sequence

import numpy as np

from simuli_jax.geometry.poses import Pose
from simuli_jax.geometry.trajectories import Trajectory
from simuli_jax.io.spool import Spool
from simuli_jax.survey.actors import standing
from simuli_jax.survey.actors.boxes import SIZES, RoadUser
from simuli_jax.survey.actors.car_shapes import fit_car
from simuli_jax.survey.actors.moving_points import CLUSTERED, Obstacles
from simuli_jax.survey.actors.shape_matching import Points
from simuli_jax.survey.actors.tracking import Free, Sighting

_AROUND = np.array([11.0, 2.6])  # the footprint in which the rest of a car may be, from any part
_LINK = 0.7
_SCORE = 0.6  # less than a parked car needs, as this one was seen to move


def completed(
    sweeps: Spool[Obstacles], free: Free, sightings: Sequence[Sighting], user: RoadUser
) -> RoadUser | None:
    """With the box of the car that stands there during its longest wait, if that is a car."""
    spells = [[*run] for waits, run in itertools.groupby(sightings, lambda s: s.waits) if waits]
    if not spells or user.label == "Truck":
        return None
    spell = max(spells, key=len)
    place = user.place_at(sweeps[spell[len(spell) // 2].sweep].time)

    def around(index: int) -> Points:
        sweep = sweeps[index]
        near = standing.inside(place, _AROUND, sweep.points, 0) & free[index] & ~sweep.moved
        return place.to_body(sweep.points[near & (sweep.points[:, 2] < CLUSTERED)])

    points = standing.gathered(around(sighting.sweep) for sighting in spell)
    is_own = (np.abs(points[:, :2]) < user.size[:2] / 2).all(-1)
    if not is_own.any():
        return None
    rows = max(standing.clusters(points, _LINK), key=lambda rows: is_own[rows].sum())
    car = fit_car(points[rows], 0.0, may_turn=False)
    if car.score < _SCORE or not car.shows_its_top:
        return None
    # What was seen as it drove stays in the box, but not what was added to suit its class.
    seen, halves = user.size[:2] * (user.size > SIZES[user.label])[:2], np.array([[-0.5], [0.5]])
    ends = np.r_[halves * car.size[:2] + car.place.xy, halves * seen]
    size = np.r_[np.ptp(ends, axis=0), max(car.size[2] + 0.05, user.size[2])]
    shift = Pose.upright(np.r_[(ends.min(0) + ends.max(0)) / 2, (size[2] - user.size[2]) / 2])
    path = Trajectory(user.path.times, user.path.world_from_local @ shift)
    return user._replace(label="Car", size=size, path=path)


def has_left_a_place(
    sweeps: Spool[Obstacles], sightings: Sequence[Sighting], user: RoadUser
) -> bool:
    """Whether the place where it waited is plainly empty at other times, and was not then."""
    if not (waited := [sighting.sweep for sighting in sightings if sighting.waits]):
        return False
    wait = waited[len(waited) // 2]
    cores = [standing.core(user.place_at(sweeps[wait].time), user.size)]
    empty = [standing.emptiness(sweep, cores)[0] > standing.EMPTY for sweep in sweeps]
    return sum(empty) > 1 and not empty[wait]


def staying_on(
    sweeps: Spool[Obstacles], free: Free, sightings: Sequence[Sighting], user: RoadUser
) -> RoadUser:
    """One that is at rest at an end of its track stays there, until that place is seen empty."""
    times, rows = user.path.times, np.arange(len(sightings))
    for end, onwards in (
        (0, range(sightings[0].sweep - 1, -1, -1)),
        (-1, range(sightings[-1].sweep + 1, len(sweeps))),
    ):
        if not (sightings[end].waits and user.is_vehicle):
            continue
        place = user.place_at(user.path.times[end])
        cores, met = [standing.core(place, user.size)], 0
        more: list[float] = []
        for index in onwards:
            if standing.emptiness(sweeps[index], cores)[0] > standing.EMPTY:
                more = more[:met]
                break
            more.append(sweeps[index].time)
            if standing.is_met(sweeps[index], free[index], place, user.size):
                met = len(more)
        times, rows = np.r_[times, more], np.r_[rows, [end] * len(more)].astype(int)
    order = np.argsort(times)
    return user._replace(path=Trajectory(times[order], user.path.world_from_local[rows[order]]))
