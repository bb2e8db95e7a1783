"""Actors that keep their paths, but act on their cues and brake for what is ahead.

Each has its own clock along its path, which runs at a rate from 0 to 1. It slows only when it would
otherwise run into something, so traffic that is in nobody's way moves as it was recorded.
"""

from typing import Any

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from simuli_jax.geometry.boxes import Upright, overlap, yaw_of
from simuli_jax.geometry.poses import Pose
from simuli_jax.geometry.trajectories import Trajectory
from simuli_jax.runs.actors import short_names
from simuli_jax.scene.bodies import KNOT_SECONDS, Bodies
from simuli_jax.simulation.acting import lasting, performances
from simuli_jax.simulation.chassis import Chassis, course_of
from simuli_jax.simulation.edits import with_bodies
from simuli_jax.simulation.simulator import Simulator
from simuli_jax.simulation.staging import Vehicle

_HORIZON = np.arange(0, 3.01, 0.1)
_RATES = np.linspace(1, 0, 21)
_BRAKING, _ACCELERATION = 8.0, 2.0
# The room that it keeps ahead, as a share of its length.
_GAP = 0.4
# Labelled boxes of a crowd or a queue touch, so untouched actors meet only with this much of them.
_CORE = 0.6
_IN_LINE = np.cos(np.radians(30))
_VEHICLE = 0  # in the place of an actor's id


class Traffic:
    def __init__(self, simulator: Simulator, chassis: Chassis, last: float, react: bool) -> None:
        """Without `react`, only those brake that the scenario tells to."""
        first, self._given, self._told = simulator.span[0], simulator, simulator.staging.yields
        self._script = lasting(jax.device_get(simulator.scene.bodies), first, last + _HORIZON[-1])
        self._knot_times = self._script.knot_times.astype(float)
        self._poses = self._script.world_from_bodies(self._knot_times)
        self._table = np.dstack([self._poses.position, np.unwrap(yaw_of(self._poses), axis=1)])
        self._times, self._clocks = [first], [np.full(len(self._table), first)]
        self._rates = np.ones(len(self._table))
        self._yields = np.array([self._told.get(b, react) for b in range(len(self._table))])
        self._yields &= np.ptp(self._poses.position, axis=1).max(-1) > 1e-3
        self._yielded: dict[tuple[int, int], dict[str, Any]] = {}  # by who, and to whom
        self._cast = performances(simulator, chassis, self._knot_times[-1])
        self._simulator: Simulator | None = None
        for body in self._cast:
            self._yields[body] = self._told.get(body, react)
            self._rewrite(body)

    @property
    def changed(self) -> list[int]:
        """The actors whose paths depend on the drive."""
        return sorted({*self._cast, *(actor for actor, _ in self._yielded)})

    def account(self) -> dict[str, Any]:
        names = [None, *short_names(self._given.actors)]
        names += map(str, range(len(names), len(self._table)))
        return {
            "yielded": [
                {"actor": names[actor], "to": names[other], **rest}
                for (actor, other), rest in self._yielded.items()
            ],
            "cues": {names[body]: own.cue_times for body, own in self._cast.items()},
            "missed_cues": [names[body] for body, own in self._cast.items() if own.waiting],
        }

    def cue(self, front: float, speed: float) -> None:
        """Of the vehicle now: the metres along the route of its leading end, and its speed."""
        for body, own in self._cast.items():
            if own.cue(float(self._clocks[-1][body]), front, speed):
                self._rewrite(body)

    def _rewrite(self, body: int) -> None:
        poses = self._cast[body].poses(self._knot_times)
        self._script = self._script.with_path(body, poses, self._script.lifetimes[body])
        self._poses.wxyz[body], self._poses.position[body] = poses.wxyz, poses.position
        self._table[body], self._simulator = np.c_[poses.position, np.unwrap(yaw_of(poses))], None

    def advance(self, seconds: float, own: Upright, velocity: Float[np.ndarray, "3"]) -> None:
        """`own` is the vehicle's box now."""
        clocks, (born, gone) = self._clocks[-1], self._script.lifetimes.T
        actors = np.flatnonzero((born <= clocks) & (clocks <= gone))[1:]
        if self._yields[actors].any():
            self._brake(actors, seconds, own, velocity)
        self._times.append(self._times[-1] + seconds)
        self._clocks.append(clocks + self._rates * seconds)
        if self._yielded:
            self._simulator = None

    def _brake(
        self,
        actors: Int[np.ndarray, " n"],
        seconds: float,
        own: Upright,
        velocity: Float[np.ndarray, "3"],
    ) -> None:
        clocks, whom = self._clocks[-1], np.r_[actors, _VEHICLE]
        is_late = np.r_[clocks[actors] < self._times[-1] - 1e-6, True]
        others = self._boxes(actors, clocks[actors, None] + self._rates[actors, None] * _HORIZON)
        others = Upright(
            np.concatenate([others.centres, [own.centres + velocity * _HORIZON[:, None]]]),
            np.vstack([others.yaws, own.yaws + 0 * _HORIZON]),
            np.concatenate([others.sizes, [[own.sizes]]]),
        )
        for place in np.flatnonzero(self._yields[actors]).tolist():
            actor = int(actors[place])
            free = self._boxes(np.array([actor]), clocks[actor] + _HORIZON[None])
            steps = np.linalg.norm(np.diff(free.centres[0], axis=0), axis=-1)
            if steps.sum() < 1e-3 and self._rates[actor] == 1:  # it stands anyway
                continue
            threats = self._ahead(free, steps.sum(), others) & (whom != actor)
            rate = 1.0
            if threats.any():
                touched = is_late[threats] | is_late[place]
                rate, met = self._safe_rate(actor, Upright(*(a[threats] for a in others)), touched)
                for other in np.flatnonzero(threats)[met]:
                    is_in_line = np.cos(free.yaws[0, 0] - others.yaws[other, 0]) > _IN_LINE
                    entry = {"time": self._times[-1], "following": bool(is_in_line)}
                    entry["told"] = actor in self._told
                    self._yielded.setdefault((actor, int(whom[other])), entry)
            change = seconds / max(steps[0] / _HORIZON[1], 0.1)
            least, most = self._rates[actor] + change * np.array([-_BRAKING, _ACCELERATION])
            self._rates[actor] = np.clip(rate, least, most)

    def simulator(self) -> Simulator:
        """With the actors as they have moved so far, and from now on at their present rates."""
        self._simulator = self._simulator or with_bodies(self._given, self._bodies())
        return self._simulator

    def _bodies(self) -> Bodies:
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
    ) -> tuple[float, Bool[np.ndarray, " others"]]:
        """The highest at which it meets none of them; and those that it would meet any faster."""
        reasons = np.zeros(len(touched), bool)
        for rate in _RATES:
            own = self._boxes(np.array([actor]), self._clocks[-1][actor] + rate * _HORIZON[None])
            gap = _GAP * own.sizes[0, 0, 0] * touched[:, None, None]
            shrink = np.where(touched, 1, _CORE)[:, None, None]
            swept = Upright(
                own.centres + gap / 2 * own.axes[..., 0, :],
                own.yaws,
                shrink * own.sizes + gap * np.array([1, 0, 0]),
            )
            met = overlap(swept, others._replace(sizes=shrink * others.sizes)).any(1)
            if not met.any():
                return float(rate), reasons
            reasons |= met
        return 0.0, reasons


def react(
    simulator: Simulator, until: float | None = None, vehicle: Vehicle | None = None
) -> Simulator:
    """Actors brake for each other, and for the vehicle on its path. Make it the last edit."""
    first, last = simulator.span[0], simulator.span[1] if until is None else until
    (route, metres, _), chassis = course_of(simulator), Chassis.of(simulator, vehicle)
    traffic = Traffic(simulator, chassis, last, react=True)
    for time in np.arange(first, last, KNOT_SECONDS):
        motion = simulator.path.motion(time)
        metres = route.advanced(motion.world_from_local.position, metres)[0]
        traffic.cue(chassis.front(route, metres), float(np.hypot(*motion.velocity[:2])))
        traffic.advance(KNOT_SECONDS, chassis.box(motion.world_from_local), motion.velocity)
    return traffic.simulator()
