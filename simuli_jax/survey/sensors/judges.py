"""Three measures of a way to read a LiDAR's clouds. Each gives a score for each of its samples."""

import functools
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy import ndimage
from scipy.spatial import KDTree

from simuli_jax.geometry.arrays import dot, lengths
from simuli_jax.geometry.clouds import at_most, one_per_voxel
from simuli_jax.geometry.poses import Pose
from simuli_jax.logs.recording import Capture, Cloud, Points
from simuli_jax.logs.skipping import readable
from simuli_jax.survey import agreement
from simuli_jax.survey.sensors import cones
from simuli_jax.survey.sensors.cameras import ImageReader
from simuli_jax.survey.sensors.sweeps import SweepReader

_RING_SWEEPS, _RING_POINTS, _BIN, _NOISE = 5, 4000, np.radians(0.02), np.radians(0.005)
_PAIRS, _PAIR_POINTS, _PAIR_TRAVEL, _NEIGHBOURS, _MIN_MATCHES = 4, 30_000, 6.0, 10, 100
_VOXEL, _REACH, _ON_SURFACE = 0.2, 1.0, 0.05
_IMAGE_SWEEPS, _IMAGE_POINTS, _CAMERAS = 12, 15_000, 2


class Judge(NamedTuple):
    evidence: str
    scores: Callable[[SweepReader], Sequence[float]]  # higher is better; NaN where it cannot tell
    margin: float  # a mean gain that is more than chance
    fewest: int  # samples


def by_rings(reader: SweepReader, moving: Sequence[Capture]) -> Judge:
    """Only the right times and motion put a deskewed cloud back on its beams."""
    samples = [*readable(reader.load, _spread(_RING_SWEEPS, moving))]
    numbers = cones.ring_numbers([cloud for _, cloud in samples])
    if numbers:
        samples = [(c, s._replace(rings=n)) for (c, s), n in zip(samples, numbers, strict=True)]
    else:  # motion moves the near returns most, and sway moves all alike
        samples = [
            (c, s.among((r := lengths(s.points)) <= np.percentile(r, 30))) for c, s in samples
        ]
    samples = [(capture, thinned(cloud, _RING_POINTS)) for capture, cloud in samples]

    def width(reading: SweepReader, capture: Capture, cloud: Cloud) -> float:
        """Its logarithm. Without ring numbers that is the entropy of the elevations."""
        returns = reading.measured(capture, cloud)
        if returns.rings is not None and numbers:
            found = cones.fitted([returns], [returns.rings], rounds=3)
            return np.log(found.miss + _NOISE) if found else np.nan
        counts = np.bincount(((returns.elevations + np.pi / 2) / _BIN).astype(int))
        shares = ndimage.gaussian_filter1d(counts / counts.sum(), 2.0)
        return float(-shares @ np.log(shares + 1e-12))

    def scores(reading: SweepReader) -> list[float]:
        return [-width(reading, *sample) for sample in samples]

    raw = functools.cache(lambda: scores(reader.but(points=Points.RAW)))
    return Judge("its rings", lambda r: raw() if r.points == Points.RAW else scores(r), 0.1, 1)


def by_sweeps(reader: SweepReader, moving: Sequence[Capture]) -> Judge:
    """A wrong skew bends a sweep, so that no pose lays it on one from a little further on."""
    times = np.array([capture.time for capture in moving])
    steps = lengths(np.diff(reader.path.at(times).position, axis=0))
    travel = np.r_[0, steps.cumsum()]
    later = np.searchsorted(travel, travel + _PAIR_TRAVEL).clip(0, len(moving) - 1)

    def matched(index: int) -> Callable[[SweepReader], float]:
        captures = moving[index], moving[later[index]]
        clouds = [thinned(reader.load(capture), _PAIR_POINTS) for capture in captures]
        *rows, normals = _on_the_same_walls(
            *map(_in_world, [reader] * 2, captures, clouds, strict=True)
        )
        clouds = [cloud.among(own) for cloud, own in zip(clouds, rows, strict=True)]

        def score(reading: SweepReader) -> float:
            first, second = map(_in_world, [reading] * 2, captures, clouds, strict=True)
            return -np.log(_misfit(first, second, normals))

        return score if len(normals) >= _MIN_MATCHES else lambda _: np.nan

    pairs = [score for _, score in readable(matched, at_most(_PAIRS, np.arange(len(moving) - 1)))]
    return Judge(
        "how its sweeps agree", lambda reading: [score(reading) for score in pairs], 0.1, 2
    )


def by_images(
    reader: SweepReader, moving: Sequence[Capture], cameras: Iterable[ImageReader]
) -> Judge:
    """Only images tie the sweeps to a clock."""

    def compared(camera: ImageReader, sweep: Capture) -> Callable[[SweepReader], float]:
        times = np.array([capture.time for capture in camera.training])
        if not (
            len(times) and (around := agreement.images_around(sweep.time, times, reader.motion_at))
        ):
            return lambda _: np.nan
        pictures = (camera.read(camera.training[i]) for i in around)
        details = [
            agreement.detail(camera.camera, agreement.log_grey(p.colours, p.valid))
            for p in pictures
        ]
        cloud = reader.load(sweep)
        cloud = thinned(cloud.among(lengths(cloud.points) < agreement.NEAR), _IMAGE_POINTS)

        def score(reading: SweepReader) -> float:
            seen = agreement.Triplet(
                reading.timed(sweep, cloud), times[[*around]].tolist(), details
            )
            vehicle = agreement.Placing(reading.path, Pose.identity())
            return agreement.with_images(
                [seen], camera.camera, vehicle, vehicle.but(mount=camera.stream.mount)
            )[0]

        return score

    views = [(c, sweep) for c in [*cameras][:_CAMERAS] for sweep in _spread(_IMAGE_SWEEPS, moving)]
    found = [score for _, score in readable(lambda view: compared(*view), views)]
    return Judge("the images", lambda reading: [score(reading) for score in found], 0.005, 3)


def _spread(count: int, captures: Sequence[Capture]) -> list[Capture]:
    return [captures[i] for i in at_most(count, np.arange(len(captures)))]


def thinned(cloud: Cloud, count: int) -> Cloud:
    """In their order. Every nth point could be the same beam's each time."""
    return cloud.among(np.sort(np.random.default_rng(0).permutation(len(cloud.points))[:count]))


def _in_world(reader: SweepReader, capture: Capture, cloud: Cloud) -> Float[np.ndarray, "n 3"]:
    points, times, *_ = reader.measured(capture, cloud)
    return reader.motion_at(capture.time + reader.delay).to_world(points, times)


def _on_the_same_walls(
    first: Float[np.ndarray, "n 3"], second: Float[np.ndarray, "m 3"]
) -> tuple[Int[np.ndarray, " pairs"], Int[np.ndarray, " pairs"], Float[np.ndarray, "pairs 3"]]:
    """Rows of each, and the normals there. Going along the ground does not bend the ground."""
    own, others = at_most(5000, one_per_voxel(first, _VOXEL)), one_per_voxel(second, _VOXEL)
    if len(others) < _NEIGHBOURS:
        return own[:0], own[:0], first[:0]
    distances, nearest = KDTree(second[others], balanced_tree=False).query(first[own], _NEIGHBOURS)
    around = second[others[nearest]]
    around -= around.mean(1, keepdims=True)
    spreads, axes = np.linalg.eigh(around.swapaxes(1, 2) @ around)
    kept = (spreads[:, 0] < 0.05 * spreads[:, 1]) & (spreads[:, 1] > 0.05 * spreads[:, 2])
    kept &= (distances[:, 0] < _REACH) & (np.abs(axes[:, 2, 0]) < 0.7)
    return own[kept], others[nearest[kept, 0]], axes[kept, :, 0]


def _misfit(
    first: Float[np.ndarray, "n 3"],
    second: Float[np.ndarray, "n 3"],
    normals: Float[np.ndarray, "n 3"],
) -> float:
    """After the rigid motion that suits them best, as the path is still rough."""
    slopes = np.c_[np.cross(first - first.mean(0), normals), normals]
    gaps = misses = dot(first - second, normals)
    for scale in _ON_SURFACE * np.array([10, 4, 2, 1, 1]):
        weighted = slopes.T / (1 + (misses / scale) ** 2)
        misses = gaps - slopes @ np.linalg.solve(
            weighted @ slopes + 1e-3 * np.eye(6), weighted @ gaps
        )
    return float(np.minimum(np.abs(misses), 3 * _ON_SURFACE).mean()) + _ON_SURFACE / 10
