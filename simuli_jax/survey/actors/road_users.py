"""Finds what moves in a drive's sweeps, with no labels and no learned model."""

from collections.abc import Iterator, Sequence

import numpy as np

from simuli_jax.io.spool import Spool
from simuli_jax.survey.actors.boxes import RoadUser, boxed
from simuli_jax.survey.actors.moving_points import CLUSTERED, Obstacles
from simuli_jax.survey.actors.tracking import (
    MOVED_SHARE,
    Free,
    Sighting,
    follow,
    moved_share,
    with_low_parts,
)

_MIN_MOVED = 4  # points of a cluster that starts a track
_MIN_TRAVEL, _MAX_JITTER = 1.0, 0.12
_MAX_SIZE = np.array([22.0, 4.0, np.inf])
_CLAIM_MARGIN = 0.3
_GLASS = 0.15  # how thick a pane may seem, in metres


def find_road_users(sweeps: Spool[Obstacles]) -> list[RoadUser]:
    """In the order in which they appear. The clearest is followed first, and keeps its points."""
    free = [np.ones(len(sweep.points), bool) for sweep in sweeps]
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
            if _is_plausible(sweeps, sightings, user):
                found.append(user)
                _claim(sweeps, free, sightings, user)
        for sighting in sightings:
            tried[sighting.sweep][sighting.rows] = True
    return sorted(found, key=lambda user: user.path.times[0])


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


def _is_plausible(sweeps: Spool[Obstacles], sightings: Sequence[Sighting], user: RoadUser) -> bool:
    positions = user.path.world_from_local.position
    sensors = np.array([sweeps[sighting.sweep].sensor for sighting in sightings])
    local = user.path.world_from_local.inverse().apply(sensors)
    is_own_vehicle = np.median((np.abs(local) - user.size / 2)[:, :2].max(-1)) < 0.5
    travel = np.linalg.norm(np.ptp(positions, axis=0))
    # A few points can line up by chance, so a faint track must last.
    evidence = sum(min(sweeps[s.sweep].moved[s.rows].sum(), 20) for s in sightings)
    return bool(
        travel > _MIN_TRAVEL
        and evidence >= 45
        and user.jitter < min(_MAX_JITTER, travel / 15)
        and (user.size < _MAX_SIZE).all()
        # Crowns and awnings reach the top of what is clustered, and people do not.
        and (user.size[2] < CLUSTERED - 0.2 or user.label in ("Car", "Truck"))
        and not is_own_vehicle
        and not _is_glint(sweeps, sightings, user)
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
    for index in range(sightings[0].sweep, sightings[-1].sweep + 1):
        sweep = sweeps[index]
        motion = user.path.motion(np.float64(sweep.time))
        pose = motion.world_from_local
        xy = sweep.points[:, :2] - sweep.delays[:, None] * motion.velocity[:2] - pose.position[:2]
        local = pose.inverse().rotate(np.c_[xy, np.zeros(len(xy))])
        margin = _CLAIM_MARGIN * (0.3 if user.label == "Pedestrian" else 1)
        free[index][(np.abs(local[:, :2]) < user.size[:2] / 2 + margin).all(-1)] = False
