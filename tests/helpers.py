"""What many tests share. Training tests keep to a few sizes, as each size compiles anew."""

import dataclasses
import functools
import os
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest
from scipy.spatial import KDTree

from simuli_jax.errors import SimuliError
from simuli_jax.logs import synthetic
from simuli_jax.logs.log import ReadOptions
from simuli_jax.sensors.cameras import Camera
from simuli_jax.sensors.lenses import Pinhole
from simuli_jax.sensors.lidars import Lidar
from simuli_jax.sensors.rigs import Rig
from simuli_jax.training.config import Config
from simuli_jax.training.plan import planned

ROOT = Path(__file__).parents[1]
DATA = ROOT.parent / "shared" / "data"
needs_data = pytest.mark.skipif(
    not DATA.is_dir(), reason="the recordings in ../shared/data are absent"
)

# Tests that train must hold for any seed: SIMULI_TEST_SEED=1 pytest tries another.
SEED = int(os.environ.get("SIMULI_TEST_SEED", "0"))
_SIZES = {"harmonics_degree": 1, "sky_size": 64, "grid_size": 4, "lidar_share": 0.5}
SMALL = Config(
    steps=400, recycle=0.04, max_pixels=15_000, max_gaussians=50_000, seed=SEED, **_SIZES
)
TINY = Config(steps=60, max_gaussians=4000, anchor_every=25, seed=SEED, **_SIZES)

CAMERA = Camera(Pinhole(42, 42, 31.5, 17.5), 64, 36, readout=0.03)
LIDAR = Lidar.spinning(np.radians(np.linspace(10, -20, 16)), 240)
RIG = Rig({"front": CAMERA, "lidar": LIDAR}, synthetic.MOUNTS)


@functools.cache
def tiny_log(speed=6.0):
    return synthetic.read(ReadOptions(), frames=6, speed=speed, rig=RIG)


def tiny_plan(config=TINY):
    return planned(tiny_log(), config)


def flags_of(config):
    return [f"--{name}={value}" for name, value in dataclasses.asdict(config).items()]


def start(command, *arguments, **options):
    line = [sys.executable, "-m", f"simuli_jax.{command}", *map(str, arguments)]
    environment = os.environ | options.pop("env", {})
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
    return subprocess.Popen(line, env=environment, **pipes, **options)


def finish(process, status=0):
    try:
        output = process.communicate(timeout=600)[0]
    finally:
        process.kill()
    assert process.returncode == status, output
    assert "Traceback" not in output
    return output


def with_rows(scene, **sets):
    return scene.replace(gaussians=scene.gaussians._replace(**sets))


def assert_trees_equal(a, b):
    for x, y in zip(jax.tree.leaves(a), jax.tree.leaves(b), strict=True):
        np.testing.assert_array_equal(x, y)


def read_everything(log):
    """Each frame's measurements, in order."""
    drive = log.drive
    images = [vars(log.read_image(frame)) for frame in drive.select(drive.cameras)]
    return images + [vars(log.read_sweep(frame)) for frame in drive.select(drive.lidars)]


def assert_same_sweeps(found, wanted, sensor="lidar", tolerance=2e-3):
    """The same returns, at the same places in the world."""
    theirs = wanted.drive.select(wanted.drive.lidars)
    for a, b in zip(found.drive.select([sensor]), theirs, strict=True):
        points = found.read_sweep(a).points(a.motion) + found.drive.origin
        truth = wanted.read_sweep(b).points(b.motion) + wanted.drive.origin
        assert len(points) == len(truth)
        assert KDTree(truth).query(points)[0].max() < tolerance


def spoilt_copies(data, count=25):
    """Cut short, or with a few bytes changed."""
    rng = np.random.default_rng(len(data))
    for _ in range(count):
        copy = np.frombuffer(data, "u1").copy()
        # Headers come first, and are where parsers go wrong.
        places = (len(data) * rng.random(rng.integers(1, 5)) ** 3).astype(int)
        copy[places] = rng.choice([0, 10, 45, 57, 101, 255, rng.integers(256)], len(places))
        yield data[: places[0]] if rng.random() < 0.3 else copy.tobytes()


def assert_survives_corruption(path, read, count=25):
    """`read` must succeed or raise our own error, in one line."""
    original, refusals = path.read_bytes(), []
    for data in spoilt_copies(original, count):
        path.write_bytes(data)
        try:
            read()
        except SimuliError as error:
            refusals.append(str(error))
    path.write_bytes(original)
    assert refusals
