"""Actors that keep their paths, but brake for what is ahead.

Each has its own clock along its path, which runs at a rate from 0 to 1. It slows only when it would
otherwise run into something, so traffic that is in nobody's way moves as it was recorded.
"""

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from simuli_jax.driving.vehicle import Chassis
from simuli_jax.geometry.boxes import Upright, overlap, yaw_of
from simuli_jax.geometry.poses import Pose
from simuli_jax.geometry.trajectories import Trajectory
from simuli_jax.scene.bodies import KNOT_SECONDS, Bodies
from simuli_jax.simulation.edits import with_bodies
from simuli_jax.simulation.simulator import Simulator

_HORIZON = np.arange(0, 3.01, 0.1)
_RATES = np.linspace(1, 0, 21)
_BRAKING, _ACCELERATION = 8.0, 2.0
# The room that it keeps ahead, as a share of its length.
_GAP = 0.4
# Labelled boxes of a crowd or a queue touch, so untouched actors meet only with this much of them.
_CORE = 0.6


class Traffic:
    def __init__(self, bodies: Bodies, first: float, last: float) -> None:
        self._script: Bodies = jax.device_get(bodies).covering(first, last + _HORIZON[-1])
        self._knot_times = self._script.knot_times.astype(float)
        self._poses = self._script.world_from_bodies(self._knot_times)
        self._table = np.dstack([self._poses.position, np.unwrap(yaw_of(self._poses), axis=1)])
        self._times, self._clocks = [first], [np.full(len(self._table), first)]
        self._rates = np.ones(len(self._table))

    def advance(self, seconds: float, own: Upright, velocity: Float[np.ndarray, "3"]) -> None:
        """`own` is the vehicle's box now."""
        clocks, (born, gone) = self._clocks[-1], self._script.lifetimes.T
        actors = np.flatnonzero((born <= clocks) & (clocks <= gone))[1:]
        is_late = np.r_[clocks[actors] < self._times[-1] - 1e-6, True]
        others = self._boxes(actors, clocks[actors, None] + self._rates[actors, None] * _HORIZON)
        others = Upright(
            np.concatenate([others.centres, [own.centres + velocity * _HORIZON[:, None]]]),
            np.vstack([others.yaws, own.yaws + 0 * _HORIZON]),
            np.concatenate([others.sizes, [[own.sizes]]]),
        )
        for place, actor in enumerate(actors.tolist()):
            free = self._boxes(np.array([actor]), clocks[actor] + _HORIZON[None])
            steps = np.linalg.norm(np.diff(free.centres[0], axis=0), axis=-1)
            if steps.sum() < 1e-3 and self._rates[actor] == 1:  # it stands anyway
                continue
            threats = self._ahead(free, steps.sum(), others) & (np.arange(len(is_late)) != place)
            rate = 1.0
            if threats.any():
                touched = is_late[threats] | is_late[place]
                rate = self._safe_rate(actor, Upright(*(a[threats] for a in others)), touched)
            change = seconds / max(steps[0] / _HORIZON[1], 0.1)
            least, most = self._rates[actor] + change * np.array([-_BRAKING, _ACCELERATION])
            self._rates[actor] = np.clip(rate, least, most)
        self._times.append(self._times[-1] + seconds)
        self._clocks.append(clocks + self._rates * seconds)

    def bodies(self) -> Bodies:
        """As they have moved so far, and from now on at their present rates."""
        bodies, later = self._script, self._knot_times[-1] - self._knot_times[0] + 1
        times = np.r_[self._times[0] - later, self._times, self._times[-1] + later]
        clocks = np.vstack(
            [self._clocks[0] - later, *self._clocks, self._clocks[-1] + later * self._rates]
        )
        for body in np.flatnonzero(clocks[-1] < times[-1] - 1e-6).tolist():
            path = Trajectory(self._knot_times, self._poses[body])
            poses: Pose = path.at(np.interp(self._knot_times, times, clocks[:, body]))
            born, gone = bodies.lifetimes[body]
            rising = clocks[:, body] + 1e-9 * times
            gone = np.interp(gone, rising, times, left=gone, right=np.inf)
            bodies = bodies.with_path(body, poses, np.array([born, gone]))
        return bodies

    def _boxes(
        self, bodies: Int[np.ndarray, " n"], clocks: Float[np.ndarray, "n times"]
    ) -> Upright:
        last = len(self._knot_times) - 2
        places = np.interp(clocks, self._knot_times, np.arange(last + 2))
        knots = np.minimum(places.astype(int), last)
        before, after = (self._table[bodies[:, None], knots + i] for i in (0, 1))
        rows = before + (places - knots)[..., None] * (after - before)
        return Upright(rows[..., :3], rows[..., 3], self._script.sizes[bodies, None])

    @staticmethod
    def _ahead(actor: Upright, reach: float, others: Upright) -> Bool[np.ndarray, " others"]:
        """Those in front of it now that come near enough to matter."""
        start, size = actor.centres[0, 0], actor.sizes[0, 0]
        nearest = np.linalg.norm(others.centres - start, axis=-1).min(1)
        is_near = nearest < reach + size[0] + others.sizes[:, 0, 0]
        return is_near & ((others.centres[:, 0] - start) @ actor.axes[0, 0, 0] > size[0] / 2)

    def _safe_rate(
        self, actor: int, others: Upright, touched: Bool[np.ndarray, " others"]
    ) -> float:
        """The highest at which it meets none of them."""
        for rate in _RATES:
            own = self._boxes(np.array([actor]), self._clocks[-1][actor] + rate * _HORIZON[None])
            gap = _GAP * own.sizes[0, 0, 0] * touched[:, None, None]
            shrink = np.where(touched, 1, _CORE)[:, None, None]
            swept = Upright(
                own.centres + gap / 2 * own.axes[..., 0, :],
                own.yaws,
                shrink * own.sizes + gap * np.array([1, 0, 0]),
            )
            if not overlap(swept, others._replace(sizes=shrink * others.sizes)).any():
                return float(rate)
        return 0.0


def react(simulator: Simulator, until: float | None = None) -> Simulator:
    """Actors brake for each other, and for the vehicle on its path. Make it the last edit."""
    first, last = simulator.span[0], simulator.span[1] if until is None else until
    chassis = Chassis.of(simulator)
    traffic = Traffic(simulator.scene.bodies, first, last)
    for time in np.arange(first, last, KNOT_SECONDS):
        motion = simulator.path.motion(time)
        traffic.advance(KNOT_SECONDS, chassis.box(motion.world_from_local), motion.velocity)
    return with_bodies(simulator, traffic.bodies())
