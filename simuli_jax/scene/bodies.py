"""The rigid bodies that Gaussians ride on: the background first, then each actor."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from flax import struct
from jaxtyping import Array, Bool, Float, Int

from simuli_jax.geometry.arrays import AnyArray, namespace, normalised, single_precision
from simuli_jax.geometry.poses import Motion, Pose
from simuli_jax.geometry.smoothing import whittaker
from simuli_jax.geometry.trajectories import Trajectory

KNOT_SECONDS = 0.1
OFFSET_KNOT_SECONDS = 0.2
# How long an actor is there before its first box and after its last.
LINGER_SECONDS = 0.5
# The square of a box's jitter (5 cm) over what 1.5 m/s² does between two knots.
_STIFFNESS = 10.0
_RATE_SECONDS = 0.1
# A spline slows down near its last knots, so a path goes straight on from this many before.
_END_KNOTS = 4
_GROWTH = 32  # offset knots are added so many at a time, as each count compiles a program


class Bodies(struct.PyTreeNode):
    """Paths are cubic B-splines with evenly spaced knots."""

    start: Float[AnyArray, ""]  # the time of the first knot
    knots: Float[AnyArray, "bodies knots 7"]  # wxyz and position of world_from_body
    offsets: Float[AnyArray, "bodies offset_knots 6"]  # learned, in the body's own frame
    sizes: Float[AnyArray, "bodies 3"]
    lifetimes: Float[AnyArray, "bodies 2"]

    @classmethod
    def following(
        cls,
        paths: Sequence[Trajectory],
        sizes: Sequence[Float[np.ndarray, "3"]],
        span: tuple[float, float],
    ) -> Bodies:
        """Smooths each actor's boxes, and carries them on through the `span` of times."""
        start, duration = span[0] - LINGER_SECONDS, span[1] - span[0] + 2 * LINGER_SECONDS
        count = int(duration / KNOT_SECONDS) + 2
        still = np.tile([1.0, 0, 0, 0, 0, 0, 0], (count, 1))
        lifetimes = [(p.times[0] - LINGER_SECONDS, p.times[-1] + LINGER_SECONDS) for p in paths]
        bodies = cls(
            start=start,
            knots=np.array([still, *(_smoothed(path, start, count) for path in paths)]),
            offsets=np.zeros((len(paths) + 1, int(duration / OFFSET_KNOT_SECONDS) + 2, 6)),
            sizes=np.array([(np.inf,) * 3, *sizes]),
            lifetimes=np.array([(-np.inf, np.inf), *lifetimes]),
        )
        return single_precision(bodies)

    def world_from_bodies(self, times: Float[AnyArray, " times"]) -> Pose:
        """With axes for the bodies and then the times. Past its knots, a body goes straight on."""
        place, end = (times - self.start) / KNOT_SECONDS, self.knots.shape[1] - _END_KNOTS
        within = namespace(place).minimum(place, end)
        rows = _spline(self.knots, within) + (place - within)[:, None] * self._last_step()
        offsets = _spline(self.offsets, (times - self.start) / OFFSET_KNOT_SECONDS)
        is_actor = (np.arange(len(rows)) > 0)[:, None, None]
        return Pose(normalised(rows[..., :4]), rows[..., 4:]) @ Pose.from_offset(offsets * is_actor)

    def _last_step(self) -> Float[AnyArray, "bodies 1 7"]:
        """From one knot to the next, with no turn."""
        step = (self.knots[:, 1 - _END_KNOTS] - self.knots[:, -1 - _END_KNOTS]) / 2
        return step[:, None] * (np.arange(7) >= 4)

    def carried_on(self, end: float) -> Bodies:
        """Those that are still there at `end`, when the recording stops, stay for good."""
        lifetimes = np.array(self.lifetimes)
        lifetimes[lifetimes[:, 1] > end + LINGER_SECONDS / 3, 1] = np.inf
        return self.replace(lifetimes=lifetimes)

    def motions(self, time: Float[AnyArray, ""]) -> Motion:
        poses = self.world_from_bodies(time + np.array([-0.5, 0, 0.5], np.float32) * _RATE_SECONDS)
        return Motion.between(poses[:, 0], poses[:, 1], poses[:, 2], _RATE_SECONDS)

    def present(self, time: Float[AnyArray, ""]) -> Bool[AnyArray, " bodies"]:
        return (self.lifetimes[:, 0] <= time) & (time <= self.lifetimes[:, 1])

    @property
    def knot_times(self) -> Float[np.ndarray, " knots"]:
        return self.start + KNOT_SECONDS * np.arange(self.knots.shape[1])

    def with_path(self, body: int, poses: Pose, lifetime: Float[np.ndarray, "2"]) -> Bodies:
        """`poses` are at the `knot_times`."""
        knots, offsets, lifetimes = map(np.array, (self.knots, self.offsets, self.lifetimes))
        knots[body], offsets[body], lifetimes[body] = _rows(poses), 0, lifetime
        return self.replace(knots=knots, offsets=offsets, lifetimes=lifetimes)

    def with_parked(self, poses: Pose, sizes: Float[np.ndarray, "parked 3"]) -> Bodies:
        """With more bodies at the end, which stand at these poses for good."""
        count, rows = len(sizes), np.c_[poses.wxyz, poses.position]
        more = self.replace(
            knots=np.repeat(rows[:, None], self.knots.shape[1], axis=1),
            offsets=np.zeros((count, *self.offsets.shape[1:])),
            sizes=sizes,
            lifetimes=np.tile([-np.inf, np.inf], (count, 1)),
        )
        both = jax.tree.map(lambda a, b: np.concatenate([a, b]) if np.ndim(a) else a, self, more)
        return single_precision(both)

    def covering(self, first: float, last: float) -> Bodies:
        """With more knots if these times need them."""
        spare = KNOT_SECONDS * np.array([1, _END_KNOTS + 1])
        lacking = np.array([self.start - first, last - self.knot_times[-1]]) + spare
        more = _GROWTH * np.ceil(np.maximum(lacking, 0) / OFFSET_KNOT_SECONDS / _GROWTH).astype(int)
        per_offset = round(OFFSET_KNOT_SECONDS / KNOT_SECONDS)
        knots = np.pad(self.knots, [(0, 0), per_offset * more, (0, 0)], "edge")
        if more[1]:
            steps = np.arange(per_offset * more[1] + _END_KNOTS - 1)[:, None]
            knots[:, -len(steps) :] = (
                self.knots[:, 1 - _END_KNOTS, None] + steps * self._last_step()
            )
        return self.replace(
            start=np.float32(self.start - more[0] * OFFSET_KNOT_SECONDS),
            knots=knots,
            offsets=np.pad(self.offsets, [(0, 0), more, (0, 0)], "edge"),
        )

    def roughness(self) -> Float[Array, ""]:
        """Of the offsets: the sum of their squared second differences."""
        return jnp.sum(jnp.diff(self.offsets, 2, axis=1) ** 2)


def spline(
    count: int, place: Float[AnyArray, " n"]
) -> tuple[Int[AnyArray, "n 4"], Float[AnyArray, "n 4"]]:
    """Which four of `count` knots a cubic B-spline blends at each place, and their weights."""
    xp = namespace(place)
    place = xp.clip(place, 0, count - 1)
    f = place - xp.floor(place)
    g = 1 - f
    weights = xp.stack([g**3, 4 - 6 * f * f + 3 * f**3, 4 - 6 * g * g + 3 * g**3, f**3], -1) / 6
    knots = xp.floor(place).astype("int32")[:, None] + xp.arange(-1, 3)
    return xp.clip(knots, 0, count - 1), weights


def _spline(
    knots: Float[AnyArray, "bodies knots values"], place: Float[AnyArray, " times"]
) -> Float[AnyArray, "bodies times values"]:
    four, weights = spline(knots.shape[1], namespace(knots, place).asarray(place))
    return (knots[:, four] * weights[..., None]).sum(2)


def _rows(poses: Pose) -> Float[np.ndarray, "poses 7"]:
    """With signs that let neighbouring quaternions be blended."""
    flips = np.cumprod(np.r_[1, np.where((poses.wxyz[1:] * poses.wxyz[:-1]).sum(-1) < 0, -1, 1)])
    return np.c_[poses.wxyz * flips[:, None], poses.position]


def _smoothed(path: Trajectory, start: float, count: int) -> Float[np.ndarray, "knots 7"]:
    rows = _rows(path.world_from_local)
    if len(rows) == 1:
        return np.repeat(rows, count, axis=0)
    place = (path.times - start) / KNOT_SECONDS
    return whittaker(np.arange(count, dtype=float), place, rows, _STIFFNESS)
