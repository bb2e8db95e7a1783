"""Seeded scenes that are hard on a renderer, and a back end against the reference on them."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from simuli_jax.geometry.arrays import AnyArray, normalised, single_precision
from simuli_jax.geometry.poses import Motion, Pose
from simuli_jax.rendering import photos, reference
from simuli_jax.rendering.composite import composite
from simuli_jax.rendering.types import FIT_TOLERANCE, Finish, Sums, View
from simuli_jax.scene.gaussians import FINE, CutOffs, Gaussians
from simuli_jax.sensors.rays import Rays, Scan

# A ray sits on a cut-off if moving every cut-off by this share changes what it gives.
LEEWAY = 2e-3
# Of the largest value in each array.
VALUE_TOLERANCE = 5e-4
GRADIENT_TOLERANCE = 2e-3
# A photo's alphas may be off by this share at three deviations. Its colours are within half a byte.
PHOTO_LEEWAY, PHOTO_TOLERANCE = 3 * FIT_TOLERANCE, 0.5 / 255


@dataclasses.dataclass(frozen=True)
class Recipe:
    """Pairs are the ends of a log-uniform spread."""

    count: int = 256
    degree: int = 3
    distances: tuple[float, float] = (0.5, 40.0)
    sizes: tuple[float, float] = (0.01, 0.3)  # as a share of the distance
    flatness: float = 20.0  # an axis may be this many times shorter
    opacities: tuple[float, float] = (0.003, 0.999)
    speed: float = 20.0
    turn_rate: float = 0.7
    scatter: float = 0.2  # radians between a Gaussian and the ray that it is put on


class Case(NamedTuple):
    gaussians: Gaussians
    view: View
    scan: Scan
    tags: Float[AnyArray, " rows"]
    cut_offs: CutOffs = FINE
    order_from: Float[AnyArray, "3"] = np.zeros(3, np.float32)


def random_case(seed: int, scan: Scan, recipe: Recipe, aim: Rays | None = None) -> Case:
    """Gaussians on three moving bodies, around the rays of `aim` or else of the whole scan."""
    rng, count = np.random.default_rng(seed), recipe.count

    def spread(low: float, high: float, *shape: int) -> np.ndarray:
        return np.exp(rng.uniform(np.log(low), np.log(high), (count, *shape)))

    def motion(*shape: int) -> Motion:
        pose = Pose(normalised(rng.normal(size=(*shape, 4))), rng.normal(size=(*shape, 3)))
        velocity, spin = normalised(rng.normal(size=(2, *shape, 3)))
        return Motion(pose, recipe.speed / 2 * velocity, recipe.turn_rate * spin)

    bodies, sensor = motion(3), motion()
    body = rng.choice([-1, 0, 1, 2], count, p=[0.05, 0.65, 0.15, 0.15])
    directions = rng.choice((aim or scan.rays).directions, count)
    directions = normalised(directions + recipe.scatter * rng.normal(size=(count, 3)))
    distances = spread(*recipe.distances, 1)
    in_world = sensor.world_from_local.apply(directions * distances)
    opacities = spread(*recipe.opacities)
    gaussians = Gaussians(
        means=bodies.world_from_local[body].inverse().apply(in_world),
        rotations=rng.normal(size=(count, 4)),
        log_scales=np.log(distances * spread(*recipe.sizes, 1) / spread(1, recipe.flatness, 3)),
        opacity_logits=np.log(opacities / (1 - opacities)),
        harmonics=rng.normal(0, 0.4, (count, (recipe.degree + 1) ** 2, 3)),
        bodies=body,
    )
    return single_precision(Case(gaussians, View.of(bodies, sensor), scan, rng.normal(size=count)))


def _render(renderer: Any, case: Case, **options: float) -> Sums:
    settings = {"tags": case.tags, "cut_offs": case.cut_offs, "order_from": case.order_from}
    return renderer(*case[:3], feature_floor=0.0, **settings, **options)


@functools.partial(jax.jit, static_argnums=0)
def _values_and_gradients(renderer: Any, case: Case, cotangents: Sums) -> dict[str, Array]:
    g = case.gaussians

    def render(rows: Gaussians, view: View, rays: Rays, tags: Array) -> Sums:
        rows, scan = rows.replace(bodies=g.bodies), case.scan.replace(rays=rays)
        return _render(renderer, Case(rows, view, scan, tags, *case[4:]))

    inputs = (g.replace(bodies=None), case.view, case.scan.rays, case.tags)
    sums, pull_back = jax.vjp(render, *inputs)
    *records, d_tags = pull_back(cotangents)
    named = {**vars(sums), "d tags": d_tags}
    for prefix, record in zip(("d ", "d view ", "d ray "), records, strict=True):
        named |= {prefix + name: d for name, d in vars(record).items() if d is not None}
    return named


@jax.jit
def _clear_of_cut_offs(case: Case, leeway: float = LEEWAY) -> Bool[Array, " rays"]:
    strict, lax = (_render(reference.composite, case, leeway=s * leeway) for s in (1, -1))
    same = jnp.abs(strict.opacities - lax.opacities) < 1e-9
    return same & (jnp.abs(strict.median_ranges - lax.median_ranges) < 1e-9)


class Expected(NamedTuple):
    clear: Bool[np.ndarray, " rays"]  # of every cut-off; only these rays are compared
    cotangents: Sums
    arrays: dict[str, np.ndarray]


def _in_double(tree: Any) -> Any:
    return jax.tree.map(lambda a: a.astype(float) if a.dtype.kind == "f" else a, tree)


def expected(case: Case) -> Expected:
    """The reference's values and gradients, in float64."""
    rng = np.random.default_rng(0)
    with jax.enable_x64():
        wide = _in_double(case)
        clear = np.asarray(_clear_of_cut_offs(wide))
        noise = rng.normal(size=(7, len(clear))) * clear
        cotangents = Sums(noise[:3].T, noise[3], 0.1 * noise[4], noise[5], 0.1 * noise[6])
        arrays = jax.device_get(_values_and_gradients(reference.composite, wide, cotangents))
    return Expected(clear, single_precision(cotangents), arrays)


def errors(case: Case, wanted: Expected) -> dict[str, float]:
    """The active back end's worst error in each array, as a share of that array's tolerance."""
    found = jax.device_get(_values_and_gradients(composite, case, wanted.cotangents))
    shares = {}
    for name, truth in wanted.arrays.items():
        is_gradient = name.startswith("d ")
        miss = np.abs(found[name] - truth)
        miss = miss if is_gradient else miss[wanted.clear]
        tolerance = GRADIENT_TOLERANCE if is_gradient else VALUE_TOLERANCE
        shares[name] = miss.max(initial=0) / (tolerance * np.abs(truth).max(initial=1e-6))
    return shares


def photo_arguments(case: Case) -> tuple[Gaussians, View, Scan, CutOffs, Finish]:
    """With a sky, an exposure, and boxes that hold some of each actor."""
    rng = np.random.default_rng(0)
    cells = np.eye(4, 3) + rng.normal(0, 0.1, (3, 4, 5, 4, 3))
    motion = np.r_[case.view.rotations[0].T.ravel(), case.view.spin]
    finish = Finish(rng.random((33, 33, 3)), motion, cells, rng.uniform(10, 30, (3, 3)))
    return *case[:3], case.cut_offs, single_precision(finish)


def photo_errors(case: Case) -> dict[str, float]:
    """As `errors`, for a case whose scan is in squares. Bytes and ids are right or wrong."""
    arguments = photo_arguments(case)
    found = jax.device_get(jax.jit(photos.photo)(*arguments))
    with jax.enable_x64():
        clear = np.asarray(_clear_of_cut_offs(_in_double(case), PHOTO_LEEWAY))
        colours, ranges, ids = jax.device_get(jax.jit(reference.photo)(*_in_double(arguments)))
    misses = {
        "colours": np.abs(found.colours.reshape(-1, 3) - colours) / PHOTO_TOLERANCE,
        "pixels": 2.0 * (np.abs(found.pixels - 255 * found.colours).reshape(-1, 3) > 0.501),
        "ranges": np.abs(found.ranges.ravel() - ranges) / (VALUE_TOLERANCE * ranges.max() + 1e-9),
        "actor_ids": 2.0 * (found.actor_ids.ravel() != ids),
    }
    if clear.mean() < 0.2:
        raise ValueError(f"only {clear.mean():.0%} of this case's rays are clear of the cut-offs")
    return {name: float(miss[clear].max()) for name, miss in misses.items()}
