"""Keeps a recorded person's or cyclist's limbs in step with a path that an edit has changed."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from simuli_jax.scene.bending import RIGID, Bending
from simuli_jax.scene.bodies import Bodies

_LEAST_WALK = 0.5  # metres. One who went less far has no stride to repeat


@dataclasses.dataclass(frozen=True, eq=False)
class Lags:
    """At each time, a body's limbs are as its bending has them so many seconds later."""

    times: Float[np.ndarray, " knots"]
    seconds: dict[int, Float[np.ndarray, " knots"]]  # by body

    def of(self, body: int, times: Float[np.ndarray, " n"]) -> Float[np.ndarray, " n"]:
        return np.interp(times, self.times, self.seconds.get(body, 0 * self.times))

    def applied(self, bending: Bending, time: Float[Array, ""]) -> Bending:
        table = np.zeros((bending.slots.shape[-1], len(self.times)), np.float32)
        table[[*self.seconds]] = [*self.seconds.values()]
        return _applied(bending, self.times.astype(np.float32), table, time)

    def with_body(self, body: int, times: np.ndarray, seconds: np.ndarray) -> Lags:
        """`times` must span its own."""
        return Lags(times, {own: self.of(own, times) for own in self.seconds} | {body: seconds})


@jax.jit
def _applied(bending: Bending, times: Array, table: Array, time: Array) -> Bending:
    seconds = jax.vmap(jnp.interp, (None, None, 0))(time, times, table)
    return bending.replace(clocks=bending.clocks.at[..., 0].add(bending.clocks[..., 1] * seconds))


def in_step(lags: Lags | None, bending: Bending | None, old: Bodies, new: Bodies) -> Lags | None:
    """Each takes the pose that it had when it had gone as far. At its walk's end it starts over."""
    if not bending:
        return lags
    slots = np.asarray(bending.slots)
    bodies = np.flatnonzero((slots.reshape(-1, slots.shape[-1]) != RIGID).any(0))
    old, new = jax.device_get((old, new))
    times = new.knot_times.astype(float)
    changed = (b for b in bodies.tolist() if _differs(old, new, b))
    for body in changed:
        lived = np.clip(old.lifetimes[body], old.knot_times[0], old.knot_times[-1])
        before, after = _walked(old, body), _walked(new, body)
        start, end = np.interp(lived, old.knot_times, before)
        if not end - start > _LEAST_WALK:
            continue
        after += start - np.interp(lived[0], times, after)
        rising = before + 1e-9 * np.arange(len(before))
        clock = np.interp(start + (after - start) % (end - start), rising, old.knot_times)
        lags = lags or Lags(times, {})
        lags = lags.with_body(body, times, clock + lags.of(body, clock) - times)
    return lags


def _differs(old: Bodies, new: Bodies, body: int) -> bool:
    first = int(np.abs(new.knot_times - old.start).argmin())
    kept = old.knots[body, :-4]  # more knots would straighten its last few
    return not np.array_equal(kept, new.knots[body, first : first + len(kept)])


def _walked(bodies: Bodies, body: int) -> Float[np.ndarray, " knots"]:
    steps = np.diff(bodies.knots[body, :, 4:6].astype(float), axis=0)
    return np.r_[0, np.cumsum(np.hypot(*steps.T))]
