"""Finds the road users in a drive's sweeps, with no labels and no learned model."""

from collections.abc import Iterator, Sequence

import numpy as np

from simuli_jax.io.spool import Spool
from simuli_jax.sensors.platform import Platform
from simuli_jax.survey.actors import standing, waits
from simuli_jax.survey.actors.boxes import RoadUser, boxed
from simuli_jax.survey.actors.foliage import Foliage
from simuli_jax.survey.actors.moving_points import CLUSTERED, Obstacles
from simuli_jax.survey.actors.parked_cars import find_parked_cars
from simuli_jax.survey.actors.tracking import (
    MOVED_SHARE,
    Free,
    Sighting,
    follow,
    moved_share,
    points_of,
    with_low_parts,
)

_MIN_MOVED = 4  # points of a cluster that starts a track
_MIN_TRAVEL, _MAX_JITTER = 1.0, 0.12
_EVIDENCE = 45  # points that moved, of which a sighting brings at most 20
_MAX_SIZE = np.array([22.0, 4.0, np.inf])
_CLAIM_MARGIN = 0.3
_FIXED = 0.3  # metres: no one keeps so exact a distance from a vehicle that drives
_SWAY = 3.0  # metres
_GLASS = 0.15  # how thick a pane may seem, in metres


def find_road_users(
    sweeps: Spool[Obstacles], platform: Platform, foliage: Foliage
) -> list[RoadUser]:
    """In the order in which they appear, and the parked last. Those have one pose each."""
    free = [np.ones(len(sweep.points), bool) for sweep in sweeps]
    movers = _movers(sweeps, free, platform, foliage)
    users = [*movers, *find_parked_cars(sweeps, free, movers, foliage)]
    return sorted(users, key=lambda user: (not user.moves, user.path.times[0]))


def _movers(
    sweeps: Spool[Obstacles], free: Free, platform: Platform, foliage: Foliage
) -> list[RoadUser]:
    """The clearest is followed first, and keeps its points."""
    tried = [np.zeros(len(rows), bool) for rows in free]
    found = []
    for _, index, cluster in sorted(_starts(sweeps), reverse=True):
        rows = np.flatnonzero(sweeps[index].clusters == cluster)
        if np.mean(free[index][rows] & ~tried[index][rows]) < 0.7:
            continue
        sightings = _while_seen_well(follow(sweeps, free, index, rows[free[index][rows]]))
        if moved_share(sweeps, sightings) >= MOVED_SHARE:
            sightings = with_low_parts(sweeps, free, sightings)
            user = boxed(sweeps, sightings)
            user = (car := waits.completed(sweeps, free, sightings, user)) or user
            if _is_plausible(sweeps, sightings, user, platform, car is not None) and (
                car or not _is_scenery(sweeps, sightings, user, foliage)
            ):
                found.append(waits.staying_on(sweeps, free, sightings, user))
                _claim(sweeps, free, sightings, found[-1])
        for sighting in sightings:
            tried[sighting.sweep][sighting.rows] = True
    return found


def _starts(sweeps: Spool[Obstacles]) -> Iterator[tuple[int, int, int]]:
    """How many points moved, the sweep and the cluster, of those that stand on the ground."""
    for index, sweep in enumerate(sweeps):
        rows = sweep.clusters >= 0
        clusters, heights = sweep.clusters[rows], sweep.points[rows, 2]
        counts, moved, low, high = (
            np.bincount(clusters, weights)
            for weights in (None, sweep.moved[rows], heights < 1.1, heights > 0.7)
        )
        good = (moved >= np.maximum(_MIN_MOVED, MOVED_SHARE * counts)) & (low > 0) & (high > 0)
        yield from ((int(moved[c]), index, int(c)) for c in np.flatnonzero(good))


def _while_seen_well(sightings: list[Sighting]) -> list[Sighting]:
    """Without the stray sightings at either end that follow a long gap."""
    for _ in range(2):
        while len(sightings) > 2 and abs(sightings[-1].sweep - sightings[-2].sweep) > 2:
            sightings = sightings[:-1]
        sightings = sightings[::-1]
    return sightings


def _is_plausible(
    sweeps: Spool[Obstacles],
    sightings: Sequence[Sighting],
    user: RoadUser,
    platform: Platform,
    looks_like_a_car: bool,
) -> bool:
    positions = user.path.world_from_local.position
    travel = np.linalg.norm(np.ptp(positions, axis=0))
    # A few points can line up by chance, so a faint track must last.
    evidence = sum(min(sweeps[s.sweep].moved[s.rows].sum(), 20) for s in sightings)
    return bool(
        travel > _MIN_TRAVEL
        and evidence >= _EVIDENCE / (1 + looks_like_a_car)
        and user.jitter < min(_MAX_JITTER, travel / 15)
        and (user.size < _MAX_SIZE).all()
        # Crowns and awnings reach the top of what is clustered, and people do not.
        and (user.size[2] < CLUSTERED - 0.2 or user.is_vehicle)
        and not _rides_along(sweeps, sightings, user, platform)
        and not _is_glint(sweeps, sightings, user)
    )


def _is_scenery(
    sweeps: Spool[Obstacles], sightings: Sequence[Sighting], user: RoadUser, foliage: Foliage
) -> bool:
    """A bush seems to go a little way as it sways, or as the view of it changes."""
    travel = np.linalg.norm(np.ptp(user.path.world_from_local.position, axis=0))
    if travel > max(_SWAY, 2 * user.size[0]):
        return False
    has_waited = user.is_vehicle and any(sighting.waits for sighting in sightings)
    is_faint = moved_share(sweeps, sightings) < 2 * MOVED_SHARE
    if has_waited and is_faint and not waits.has_left_a_place(sweeps, sightings, user):
        return True
    return foliage.covers(user.place_at(float(np.median(user.path.times))), user.size)


def _rides_along(
    sweeps: Spool[Obstacles], sightings: Sequence[Sighting], user: RoadUser, platform: Platform
) -> bool:
    """The own vehicle, or what its paint and glass mirror: that keeps its distance, close by."""
    sensors = np.array([sweeps[sighting.sweep].sensor for sighting in sightings])
    local = user.path.world_from_local.inverse().apply(sensors)[:, :2]
    gap, ranges = np.median((np.abs(local) - user.size[:2] / 2).max(-1)), np.hypot(*local.T)
    is_fixed = np.subtract(*np.percentile(ranges, [80, 20])) < _FIXED
    return bool(
        gap < platform.width / 4 or (not user.is_vehicle and is_fixed and gap < platform.length / 2)
    )


def _is_glint(sweeps: Spool[Obstacles], sightings: Sequence[Sighting], user: RoadUser) -> bool:
    """Glass returns only rays that meet it square on: a flat patch that slides along abeam."""
    patches = []
    for sighting in sightings:
        sweep = sweeps[sighting.sweep]
        world_from_box = user.path.at(np.float64(sweep.time))
        arms = world_from_box.inverse().rotate(sweep.points[sighting.rows] - sweep.sensor)
        (behind, near), (ahead, far) = np.percentile(arms[:, :2], [5, 95], axis=0)
        patches.append((far - near, abs(ahead + behind) / 2 / max(ahead - behind, 1e-3)))
    thicknesses, off_centre = np.transpose(patches)
    is_always_abeam = np.percentile(off_centre, 80) < 0.5 and np.median(off_centre) < 0.1
    return bool(np.median(thicknesses) < _GLASS and is_always_abeam)


def _claim(
    sweeps: Spool[Obstacles], free: Free, sightings: Sequence[Sighting], user: RoadUser
) -> None:
    """Its whole box, so that a part that was seen apart starts no second track."""
    for sighting in sightings:
        free[sighting.sweep][sighting.rows] = False
    margin = _CLAIM_MARGIN * (0.3 if user.label == "Pedestrian" else 1)
    first = sightings[0].sweep - int((user.path.times < sweeps[sightings[0].sweep].time).sum())
    for index in range(first, len(sweeps)):
        if (sweep := sweeps[index]).time > user.path.times[-1]:
            break
        place, velocity = (
            user.place_at(sweep.time),
            user.path.motion(np.float64(sweep.time)).velocity,
        )
        blur = np.hypot(*velocity[:2]) * np.abs(sweep.delays).max(initial=0)
        rows = np.flatnonzero(standing.inside(place, user.size, sweep.points, margin + blur))
        points = points_of(sweep, rows, velocity[:2])
        free[index][rows[standing.inside(place, user.size, points, margin)]] = False
