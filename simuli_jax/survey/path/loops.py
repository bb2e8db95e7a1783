"""Closes the loop where a drive comes back to a place, so that the place is not built twice."""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import small_gicp
from jaxtyping import Float
from scipy.spatial import KDTree

from simuli_jax.geometry import rotations
from simuli_jax.geometry.arrays import lengths
from simuli_jax.geometry.clouds import at_most
from simuli_jax.geometry.poses import Pose
from simuli_jax.geometry.trajectories import Trajectory
from simuli_jax.io.spool import Spool
from simuli_jax.survey.path import bending
from simuli_jax.survey.path.surfaces import Placed, Surfaces, matches, placed

# In metres: between tries, the least way round, and how near two passes must come.
_SPACING, _MIN_WAY, _NEAR = 8.0, 30.0, 12.0
# Odometry drifts by less than this share of the way. Floors of a car park look alike, so a loop
# never raises a path by half of one.
_DRIFT, _MIN_DRIFT, _MAX_RISE, _MAX_TURN = 0.02, 1.0, 1.2, np.radians(10)
_REACHES, _MAX_SEARCH, _STARTS = (3.0, 1.0, 0.4), 12.0, 3
_ON_SURFACE, _MIN_OVERLAP, _MIN_MATCHES = 0.1, 0.2, 10
_STEP_DEVIATION = np.repeat([1e-3, 0.02], 3)  # in radians and metres; only their ratio counts


class Loop(NamedTuple):
    earlier: int
    later: int
    earlier_from_later: Pose


def find_loops(path: Trajectory, sweeps: Spool[Surfaces]) -> list[Loop]:
    """Sweeps that show one place from two passes, each with where the later one really was."""
    poses = path.at(np.array([sweep.time for sweep in sweeps]))
    loops, mend = [], Pose.identity()
    for earlier, later, drift in _returns(poses.position):
        target, source = placed(sweeps[earlier], path), placed(sweeps[later], path)
        if found := _mend(source, target, poses[later].position, drift, mend):
            mend = found
            loops.append(Loop(earlier, later, poses[earlier].inverse() @ mend @ poses[later]))
    return loops


def closed(path: Trajectory, times: Float[np.ndarray, " sweeps"], loops: list[Loop]) -> Trajectory:
    """With what the loops miss by spread over the steps between the sweeps."""
    poses = path.at(times)
    steps = [Loop(i, i + 1, poses[i].inverse() @ poses[i + 1]) for i in range(len(times) - 1)]
    for _ in range(3 * bool(loops)):
        poses = path.at(times)
        blocks = (_block(poses, link) for link in (*steps, *loops))
        terms = [bending.summed(times, blocks), bending.pinned(times, times[:1])]
        path = bending.bent(path, times, terms)
    return path


def _returns(places: Float[np.ndarray, "sweeps 3"]) -> Iterator[tuple[int, int, float]]:
    """An earlier sweep, a later one near it, and how far the path may have drifted between them."""
    ways = np.r_[0, np.cumsum(lengths(np.diff(places, axis=0)))]
    for later in np.unique(ways // _SPACING, return_index=True)[1]:
        way, apart = ways[later] - ways[:later], lengths(places[:later] - places[later])
        drift = _MIN_DRIFT + _DRIFT * way
        is_return = (way > _MIN_WAY + apart) & (apart < _NEAR + drift)
        if is_return.any():
            earlier = np.where(is_return, apart, np.inf).argmin()
            yield int(earlier), int(later), float(drift[earlier])


def _mend(
    source: Placed, target: Placed, place: Float[np.ndarray, "3"], drift: float, last: Pose
) -> Pose | None:
    """The move of the world that lays `source` on `target`, if drift can explain it."""
    if min(len(source.probes), len(target.probes)) < 10 * _MIN_MATCHES:
        return None
    about = Pose.upright(place)  # small_gicp's voxels reach only so far from zero
    prepared, tree = small_gicp.preprocess_points(target.points - place, 0.5)
    moving = small_gicp.preprocess_points(source.points - place, 0.5)[0]
    best, most = None, _MIN_OVERLAP
    for start in _starts(source, target, drift, last):
        local, matrix = about.inverse() @ start @ about, np.eye(4)
        matrix[:3] = np.c_[rotations.as_matrix(local.wxyz), local.position]
        for reach in _REACHES:
            aligned = small_gicp.align(
                prepared, moving, tree, matrix, max_correspondence_distance=reach
            )
            matrix = aligned.T_target_source
        if np.isfinite(matrix).all() and _is_drift(local := Pose.from_matrix(matrix), drift):
            mend = about @ local @ about.inverse()
            if (overlap := _overlap(source, target, mend)) > most:
                best, most = mend, overlap
    return best


def _starts(source: Placed, target: Placed, drift: float, last: Pose) -> list[Pose]:
    """The last loop's mend, and the level shifts that bring the most walls together."""
    walls = [one.points[np.abs(one.normals[:, 2]) < 0.5, :2] for one in (source, target)]
    if not all(map(len, walls)):
        return []
    tree, probes, reach = KDTree(walls[1]), at_most(200, walls[0]), int(min(drift, _MAX_SEARCH))
    shifts = np.array([*itertools.product(range(-reach, reach + 1), repeat=2)], float)
    misses = tree.query(probes + shifts[:, None], distance_upper_bound=1.0)[0].clip(0, 1).mean(-1)
    return [last, *(Pose.upright(np.r_[s, 0]) for s in shifts[np.argsort(misses)[: _STARTS - 1]])]


def _is_drift(mend: Pose, drift: float) -> bool:
    turn, shift = lengths(rotations.as_rotation_vector(mend.wxyz)), mend.position
    return bool(turn < _MAX_TURN and lengths(shift) < drift and abs(shift[2]) < _MAX_RISE)


def _overlap(source: Placed, target: Placed, mend: Pose) -> float:
    """The share of flat places that lie on the other's, among those that face the worst way."""
    moved = source._replace(points=mend.apply(source.points), normals=mend.rotate(source.normals))
    found = matches(moved, target, _ON_SURFACE)
    on = found.own[(np.abs(found.misses) < _ON_SURFACE) & (found.weights > 0)]
    angles = np.linspace(0, np.pi, 12, endpoint=False)
    ways = np.r_[np.c_[np.cos(angles), np.sin(angles), 0 * angles], [[0, 0, 1]]]
    facing = np.abs(moved.normals @ ways.T) > 0.7
    hits, tries = facing[on].sum(0), facing[source.probes].sum(0)
    return float((hits / np.maximum(tries, 1)).min()) if hits.min() >= _MIN_MATCHES else 0.0


def _block(poses: Pose, link: Loop) -> bending.Block:
    earlier, later = poses[link.earlier], poses[link.later]
    wanted = earlier @ link.earlier_from_later
    turn = rotations.as_rotation_vector((wanted @ later.inverse()).wxyz)
    carried = np.eye(6)
    carried[3:, :3] = np.cross(np.eye(3), wanted.position - earlier.position).T
    slopes = np.c_[-carried, np.eye(6)] / _STEP_DEVIATION[:, None]
    misses = np.r_[turn, wanted.position - later.position] / _STEP_DEVIATION
    columns = (6 * np.array(link[:2])[:, None] + np.arange(6)).ravel()
    return bending.Block(columns, slopes.T @ slopes, slopes.T @ misses)
