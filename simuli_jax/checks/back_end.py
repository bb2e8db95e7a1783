"""The active back end against the reference, and the report of all its checks."""

import platform
from collections.abc import Iterable, Iterator

import jax
import numpy as np

from simuli_jax.checks import full_size, operation_cases, renderer_cases
from simuli_jax.rendering import backend
from simuli_jax.sensors.cameras import Camera
from simuli_jax.sensors.lenses import Fisheye, Pinhole
from simuli_jax.sensors.lidars import Lidar
from simuli_jax.sensors.tiling import LidarTiles

_RECIPES = {
    "ordinary": renderer_cases.Recipe(),
    "small and fast": renderer_cases.Recipe(sizes=(0.005, 0.05), speed=60),
    "large and near": renderer_cases.Recipe(
        distances=(0.2, 5), sizes=(0.1, 1), opacities=(0.005, 0.2)
    ),
}


def versions() -> str:
    cuda = backend.cuda_kernels()
    built = f"CUDA kernels for sm {cuda.architectures}" if cuda else "no CUDA kernels"
    client = " ".join(jax.local_devices()[0].client.platform_version.split())
    return (
        f"{backend.describe()}; devices: {jax.local_device_count()}; {built}\n"
        f"Python {platform.python_version()}, JAX {jax.__version__}, {client}"
    )


def comparisons() -> Iterator[tuple[str, float]]:
    """Each case's worst error in values and gradients, as a share of its tolerance."""
    lidar = Lidar.spinning(np.radians(np.linspace(12, -24, 12)), 180, origins=0.1, divergence=2e-3)
    scans = {
        "pinhole": Camera(Pinhole(50, 50, 28, 20), 56, 40, 0.03).scan(),
        "fisheye": Camera(Fisheye(13, 13, 24, 24), 48, 48, 0.03).scan(),
        "LiDAR": lidar.scan(LidarTiles(rows=2, max_rays=400)),
    }
    for sensor, scan in scans.items():
        for seed, (name, recipe) in enumerate(_RECIPES.items()):
            with jax.default_device(jax.local_devices(backend="cpu")[0]):
                case = renderer_cases.random_case(seed, scan, recipe)
                wanted = renderer_cases.expected(case)
            yield (
                f"{sensor}, {name}",
                float(np.max([*renderer_cases.errors(case, wanted).values()])),
            )
    squares = Camera(Pinhole(300, 300, 28, 20), 56, 40, 0.003).scan(squares=True)
    recipe = renderer_cases.Recipe(distances=(2, 40), sizes=(0.002, 0.03), scatter=0.04)
    errors = renderer_cases.photo_errors(renderer_cases.random_case(0, squares, recipe))
    yield "a finished frame", float(np.max([*errors.values()]))
    for name in operation_cases.OPERATIONS:
        yield name, operation_cases.operation_error(name, 0)


def report(size: full_size.Size) -> Iterator[tuple[str, bool]]:
    """Lines, each with whether it is right. A part that fails does not stop the others."""

    def judged(shares: Iterable[tuple[str, float]]) -> Iterator[tuple[str, bool]]:
        return ((f"{name}: {share:.1%} of the tolerance", share < 1) for name, share in shares)

    parts = {
        "the small cases": judged(comparisons()),
        "the full size": judged(full_size.comparisons(size)),
        "timing": ((line, True) for line in full_size.speeds(size)),
        "the tilings": ((line, True) for line in full_size.tilings(size)),
        "training": full_size.training(size),
    }
    for name, lines in parts.items():
        try:
            yield from lines
        except (RuntimeError, ValueError, MemoryError) as error:
            yield f"{name} stopped: {error}", False
