"""Edits of the path and of single actors. `simuli_jax.edits` offers them to users."""

import dataclasses
import functools
from collections.abc import Iterable, Mapping, Sequence

import jax
import numpy as np
from jaxtyping import Float

from simuli_jax.errors import SimuliError
from simuli_jax.finishing.parked import vacated
from simuli_jax.geometry.poses import Pose
from simuli_jax.geometry.trajectories import Trajectory
from simuli_jax.runs.actors import Actor, body_of
from simuli_jax.scene.bending import Bending
from simuli_jax.scene.bodies import Bodies
from simuli_jax.scene.gaussians import BACKGROUND, Gaussians
from simuli_jax.scene.pair import Pair
from simuli_jax.simulation.additions.cast import without_shadow
from simuli_jax.simulation.additions.gaits import in_step
from simuli_jax.simulation.doubts import warn_of
from simuli_jax.simulation.simulator import Simulator


def follow(simulator: Simulator, path: Trajectory) -> Simulator:
    """Gives the vehicle a new path."""
    return dataclasses.replace(simulator, path=path)


def shift_lane(simulator: Simulator, left: float) -> Simulator:
    """Moves the vehicle's path so many metres to its left. It stays on the road."""
    before = simulator.path.world_from_local
    poses = simulator.road.settled(before, before @ _offset((0, left, 0)))
    return follow(simulator, simulator.path.replace(world_from_local=poses))


def remove(simulator: Simulator, actor: str) -> Simulator:
    """It keeps its id, and is never present."""
    simulator = _unparked(simulator, actor)
    bodies, body = _find(simulator, actor)
    lifetimes = bodies.lifetimes.copy()
    lifetimes[body] = np.inf, -np.inf
    return _with_bodies(simulator, bodies.replace(lifetimes=lifetimes))


def move(
    simulator: Simulator,
    actor: str,
    offset: Sequence[float] = (0, 0, 0),
    yaw: float = 0.0,
    *,
    own_axes: bool = False,
) -> Simulator:
    """Shifts its path along the world's axes or its own (forward, left, up), and turns it.

    It rises, pitches and rolls with the road, and the offset's last number lifts it over that.
    """
    simulator = loosened(simulator, actor)
    bodies, body = _find(simulator, actor)
    poses, shift = _poses(bodies, body, bodies.knot_times), _offset(offset)
    moved = (poses @ shift if own_axes else shift @ poses) @ _offset((0, 0, 0), yaw)
    poses = simulator.road.settled(poses, moved, shift.position[2])
    bodies = bodies.with_path(body, poses, bodies.lifetimes[body])
    return warn_of(_with_bodies(simulator, bodies), [body])


def retime(simulator: Simulator, actor: str, delay: float = 0.0, speed: float = 1.0) -> Simulator:
    """It goes `speed` times as fast from the start of the recording, and all that `delay` later."""
    if not (0 <= speed < np.inf and np.isfinite(delay)):
        raise SimuliError(f"{actor} cannot have a speed of {speed} and a delay of {delay}")
    old, body = _find(simulator, actor)
    start, lifetime = simulator.span[0], old.lifetimes[body].astype(float)
    lifetime = start + delay + (lifetime - start) / max(speed, 1e-9)
    bodies = old.covering(*np.clip(lifetime, start, start + 3 * (simulator.span[1] - start + 10)))
    poses = _poses(old, body, start + speed * (bodies.knot_times - start - delay))
    if bending := simulator.scene.bending:
        bending = bending.retimed(body, start - speed * (start + delay), speed)
        scene = simulator.scene.replace(bending=jax.device_put(bending))
        simulator = dataclasses.replace(simulator, scene=scene)
    if (lags := simulator.additions.lags) and body in lags.seconds:
        times = bodies.knot_times
        seconds = lags.of(body, start + speed * (times - start - delay)) / max(speed, 1e-3)
        simulator = simulator.adding(lags=lags.with_body(body, times, seconds))
    return warn_of(_with_bodies(simulator, bodies.with_path(body, poses, lifetime)), [body])


def reroute(simulator: Simulator, actor: str, path: Trajectory) -> Simulator:
    """`path` is that of its box's middle. Before and after it, the actor waits at its ends."""
    simulator = loosened(simulator, actor)
    bodies, body = _find(simulator, actor)
    bodies = bodies.covering(path.times[0], path.times[-1])
    poses = path.at(np.clip(bodies.knot_times, path.times[0], path.times[-1]))
    bodies = bodies.with_path(body, poses, np.array([-np.inf, np.inf]))
    return warn_of(with_bodies(simulator, bodies), [body])


def copy(simulator: Simulator, actor: str, name: str, source: Simulator | None = None) -> Simulator:
    """Adds a copy on the same path, from this scene or from `source`. Then move or reroute it."""
    return with_copies(simulator, {name: (source or simulator, actor)})


def with_copies(simulator: Simulator, originals: Mapping[str, tuple[Simulator, str]]) -> Simulator:
    """By each copy's name, a simulator and its actor. The scene grows once for them all."""
    require_new(simulator, originals)
    if not originals:
        return simulator
    ours: Bodies = jax.device_get(simulator.scene.bodies)
    taken = functools.cache(functools.partial(_original, ours))
    bodies, rows, bendings, labels = zip(
        *(taken(*pair) for pair in originals.values()), strict=True
    )
    grown = jax.tree.map(lambda *a: np.concatenate(a) if a[0].ndim else a[0], ours, *bodies)
    scene = simulator.scene.with_actors(grown, rows, bendings)
    actors = (*simulator.actors, *map(Actor, originals, labels, strict=True))
    additions = simulator.additions
    for body, (source, actor) in enumerate(originals.values(), len(ours.sizes)):
        additions = additions.with_copy(body, source.additions, body_of(source.actors, actor))
    scene = jax.device_put(scene)
    return dataclasses.replace(simulator, scene=scene, actors=actors, additions=additions)


def require_new(simulator: Simulator, names: Iterable[str]) -> None:
    for name in {*names} & {other.name for other in simulator.actors}:
        raise SimuliError(f"there is already an actor named {name!r}")


def _original(
    ours: Bodies, source: Simulator, actor: str
) -> tuple[Bodies, Pair[Gaussians], Bending | None, str]:
    """An actor's one body on our knots, its rows, its bending and its label."""
    theirs, body = _find(source, actor)
    alone = _taken(ours, [0]).replace(sizes=theirs.sizes[[body]])
    alone = alone.with_path(0, _poses(theirs, body, ours.knot_times), theirs.lifetimes[body])
    scene = source.scene
    return alone, scene.rows_of(body), scene.bending_of(body), source.actors[body - 1].label


def _taken(bodies: Bodies, places: list[int]) -> Bodies:
    return jax.tree.map(lambda array: array[places] if array.ndim else array, bodies)


def _poses(bodies: Bodies, body: int, times: Float[np.ndarray, " times"]) -> Pose:
    """One actor's, at no cost for the others."""
    return _taken(bodies, [BACKGROUND, body]).world_from_bodies(times)[1]


def _unparked(simulator: Simulator, actor: str) -> Simulator:
    """Before a parked actor leaves, there must be road beneath it."""
    actors, body = [*simulator.actors], body_of(simulator.actors, actor)
    if not actors[body - 1].parked:
        return simulator
    actors[body - 1] = dataclasses.replace(actors[body - 1], parked=False)
    scene = jax.device_put(vacated(simulator.scene, body, simulator.road))
    return dataclasses.replace(simulator, scene=scene, actors=tuple(actors))


def loosened(simulator: Simulator, actor: str) -> Simulator:
    """Ready for another place: the shadow that it was recorded with gives way to one that fits."""
    simulator, body = _unparked(simulator, actor), body_of(simulator.actors, actor)
    cast, scene = simulator.additions.cast, simulator.scene
    if simulator.additions.carries_shadows or body in cast.inserted or body in cast.moved:
        return simulator
    rows, outline = without_shadow(
        scene.gaussians.camera, body, np.asarray(scene.bodies.sizes)[body]
    )
    if outline is None:
        return simulator
    simulator = simulator.adding(
        cast=dataclasses.replace(cast, moved={**cast.moved, body: outline})
    )
    scene = scene.replace(gaussians=scene.gaussians._replace(camera=rows))
    return dataclasses.replace(simulator, scene=scene)


def _find(simulator: Simulator, actor: str) -> tuple[Bodies, int]:
    return jax.device_get(simulator.scene.bodies), body_of(simulator.actors, actor)


def _offset(position: Sequence[float], yaw: float = 0.0) -> Pose:
    values = np.r_[0, 0, yaw, position].astype(float)
    if values.shape != (6,) or not np.isfinite(values).all():
        raise SimuliError(f"an offset must be three finite numbers, and is {position}")
    return Pose.from_offset(values)


def with_bodies(simulator: Simulator, bodies: Bodies) -> Simulator:
    """People and cyclists stride as far as their new paths take them."""
    scene = simulator.scene
    lags = in_step(simulator.additions.lags, scene.bending, scene.bodies, bodies)
    return _with_bodies(simulator.adding(lags=lags), bodies)


def _with_bodies(simulator: Simulator, bodies: Bodies) -> Simulator:
    return dataclasses.replace(
        simulator, scene=simulator.scene.replace(bodies=jax.device_put(bodies))
    )
