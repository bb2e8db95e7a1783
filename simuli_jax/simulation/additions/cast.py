"""The actors that are drawn or given a shadow apart from the scene, and their poses at a time."""

import dataclasses
import functools
from collections.abc import Mapping

import jax
import jax.numpy as jnp
import numpy as np
from flax import struct
from jaxtyping import Array, Float, Int

from simuli_jax.geometry import rotations
from simuli_jax.geometry.arrays import AnyArray, normalised, single_precision
from simuli_jax.ground.heights import ROUGH_ROAD
from simuli_jax.scene.bodies import KNOT_SECONDS, Bodies
from simuli_jax.scene.gaussians import BACKGROUND, DEAD, Gaussians
from simuli_jax.simulation.assets.asset import (
    LIMBS,
    OUTLINE_POINTS,
    PHASES,
    RIGID,
    Asset,
    Gait,
    Surfels,
    outline_of,
)

# Arrays are padded to a power of two from these up, so that few casts compile a program.
_FEWEST_ROWS, _FEWEST_SLOTS = 1 << 16, 16
_SKIN = 0.2  # metres by which a recorded actor's surface may lie outside its box
_FULL_SWING = 0.7  # the metres a second from which limbs swing in full


class Outline(struct.PyTreeNode):
    """Points that cast an actor's shadow."""

    points: Float[AnyArray, "*slots points 3"]
    limbs: Int[AnyArray, "*slots points"]

    @classmethod
    def rigid(cls, points: Float[np.ndarray, "points 3"]) -> Outline:
        return cls(points, np.zeros(len(points), int))


class Troupe(struct.PyTreeNode):
    """A cast as arrays. Slot 0 is the background, and so are those after the `count`."""

    bodies: Int[AnyArray, " slots"]  # among the scene's
    count: Int[AnyArray, ""]
    gaits: Gait
    outlines: Outline
    surfels: Surfels | None
    slots: Int[AnyArray, " rows"] | None  # of each surfel, or DEAD


@dataclasses.dataclass(frozen=True, eq=False)
class Cast:
    inserted: Mapping[int, Asset] = dataclasses.field(default_factory=dict)  # by body
    moved: Mapping[int, Outline] = dataclasses.field(default_factory=dict)  # these the scene draws

    def __bool__(self) -> bool:
        return bool(self.inserted or self.moved)

    @functools.cached_property
    def troupe(self) -> Troupe:
        assets, bodies = [*self.inserted.values()], [*self.inserted, *self.moved]
        spare = _room(len(bodies) + 1, _FEWEST_SLOTS) - len(bodies) - 1
        nobody = Outline.rigid(np.zeros((OUTLINE_POINTS, 3)))
        gaits = [RIGID, *(asset.gait for asset in assets), *[RIGID] * (len(self.moved) + spare)]
        outlines = [nobody, *map(_outline, assets), *self.moved.values(), *[nobody] * spare]
        tables = (jax.tree.map(lambda *a: np.stack(a), *rows) for rows in (gaits, outlines))
        places = np.array([BACKGROUND, *bodies, *[BACKGROUND] * spare])
        troupe = Troupe(places, len(bodies), *tables, *_rows(assets))  # type: ignore[call-arg]
        with jax.ensure_compile_time_eval():  # the first frame may be asked for under `jit`
            return jax.device_put(single_precision(troupe))


def without_shadow(
    rows: Gaussians, body: int, size: Float[np.ndarray, "3"]
) -> tuple[Gaussians, Outline | None]:
    """A camera set without the road that a recorded actor carries around it; and its outline."""
    own, bodies = jax.device_get(rows), np.array(rows.bodies)
    places = np.flatnonzero(bodies == body)
    is_low = own.means[places, 2] < min(ROUGH_ROAD, size[2] / 4) - size[2] / 2
    beyond = (np.abs(own.means[places]) - size / 2).max(-1)
    if not len((solid := own[places[~is_low & (beyond < _SKIN)]]).means):
        return rows, None
    bodies[places[is_low & (np.abs(own.means[places, :2]) > size[:2] / 2).any(-1)]] = DEAD
    picked = solid[outline_of(solid.means, solid.log_scales, solid.opacity_logits)]
    # Its Gaussians are few and large, so each point is drawn from within one.
    steps = np.random.default_rng(0).normal(size=(OUTLINE_POINTS, 3)) * np.exp(picked.log_scales)
    points = picked.means + rotations.rotate(normalised(picked.rotations), steps)
    outline = Outline.rigid(np.clip(points, -size / 2, size / 2))
    return rows.replace(bodies=jax.device_put(bodies)), outline


def _room(count: int, fewest: int) -> int:
    return max(fewest, 1 << (count - 1).bit_length())


def _outline(asset: Asset) -> Outline:
    own = asset.surfels
    rows = outline_of(own.means, own.log_scales, own.opacity_logits)
    return Outline(own.means[rows], own.limbs[rows])


def _rows(assets: list[Asset]) -> tuple[Surfels | None, Int[np.ndarray, " rows"] | None]:
    if not assets:
        return None, None
    counts = [len(asset.surfels.means) for asset in assets]
    spare = _room(sum(counts), _FEWEST_ROWS) - sum(counts)
    blank = jax.tree.map(lambda a: np.zeros((spare, *a.shape[1:]), a.dtype), assets[0].surfels)
    slots = np.repeat([*range(1, len(assets) + 1), DEAD], [*counts, spare])
    return Surfels.joined([*(asset.surfels for asset in assets), blank]), slots


@jax.jit
def bodies_of(bodies: Bodies, places: Int[Array, " slots"]) -> Bodies:
    """A troupe's own. A program of its own keeps the scene's count of bodies from the others."""
    return jax.tree.map(lambda rows: rows[places] if rows.ndim else rows, bodies)


class Limbs(struct.PyTreeNode):
    """Each limb of each slot at one moment: a turn about y, and then a shift."""

    table: Float[Array, "slots*limbs 5"]  # the cosine and sine of half the angle; the shift

    @classmethod
    def at(cls, gaits: Gait, bodies: Bodies, time: Float[Array, ""]) -> Limbs:
        """A gait follows the distance that was walked, so whoever stops also stops striding."""
        steps = jnp.linalg.norm(jnp.diff(bodies.knots[..., 4:6], axis=1), axis=-1)
        since = (time - bodies.start) / KNOT_SECONDS - jnp.arange(steps.shape[1])
        speeds = jnp.linalg.norm(bodies.motions(time).velocity[:, :2], axis=-1)
        walked = (steps * since.clip(0, 1)).sum(1) + speeds * KNOT_SECONDS * (since[-1] - 1).clip(0)
        phases = (walked / gaits.stride * PHASES)[:, None] - jnp.arange(PHASES)
        weights = (1 - jnp.abs((phases + PHASES / 2) % PHASES - PHASES / 2)).clip(0)
        weights = jax.lax.stop_gradient(weights * jnp.minimum(speeds / _FULL_SWING, 1)[:, None])
        halves = (weights[..., None] * gaits.angles).sum(1)[..., None] / 2
        turns = jnp.concatenate([jnp.cos(halves), jnp.sin(halves)], -1)
        joints = gaits.joints + (weights[..., None, None] * gaits.shifts).sum(1)
        shifts = joints - _turned(gaits.joints, turns)
        return cls(jnp.concatenate([turns, shifts], -1).reshape(-1, 5))

    def placed(self, points: Array, slots: Array, limbs: Array) -> Float[Array, "*n 3"]:
        own = self.table[slots * LIMBS + limbs]
        return _turned(points, own[..., :2]) + own[..., 2:]

    def posed(self, rows: Surfels, slots: Int[Array, " rows"]) -> Surfels:
        turns = self.table[slots * LIMBS + rows.limbs, :2]
        wxyz = turns @ np.array([[1, 0, 0, 0], [0, 0, 1, 0]], np.float32)
        return rows.replace(
            means=self.placed(rows.means, slots, rows.limbs),
            rotations=rotations.multiply(wxyz, rows.rotations),
            normals=_turned(rows.normals, turns),
        )


def _turned(vectors: Float[Array, "*n 3"], halves: Float[Array, "*n 2"]) -> Float[Array, "*n 3"]:
    cos, sin = 1 - 2 * halves[..., 1] ** 2, 2 * halves[..., 0] * halves[..., 1]
    x, y, z = (vectors[..., axis] for axis in range(3))
    return jnp.stack([cos * x + sin * z, y, cos * z - sin * x], -1)
