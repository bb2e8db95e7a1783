import jax
import numpy as np
import pytest

from simuli_jax.errors import SimuliError
from simuli_jax.logs.formats.pandaset.rig import PANDAR64
from simuli_jax.sensors.lidars import Lidar, directions_of
from simuli_jax.sensors.rays import Rays
from simuli_jax.sensors.tiling import LidarTiles
from tests.rendering import scenes


def rays_per_tile(tiling):
    totals = np.r_[0, np.cumsum((tiling.slots >= 0).sum(1))]
    return np.diff(totals[tiling.first_packet], axis=1)


@pytest.mark.parametrize("name", scenes.SCANS)
def test_every_ray_is_in_exactly_one_slot(name):
    scan = scenes.scan(name)
    used = scan.tiling.slots[: scan.tiling.first_packet[-1, -1]]
    np.testing.assert_array_equal(np.sort(used[used >= 0]), np.arange(scan.rays.times.size))


def test_uneven_beams_give_rows_of_equal_ray_counts():
    rows = rays_per_tile(PANDAR64.lidar().scan(LidarTiles(rows=8)).tiling).sum(0)
    np.testing.assert_array_equal(rows, 8 * 1800)


def test_a_pattern_that_does_not_spin_has_its_columns_equalised_too():
    azimuths, elevations = np.random.default_rng(0).normal(0, 0.2, (2, 1, 40_000))
    lidar = Lidar(Rays(np.zeros((1, 40_000, 3)), directions_of(azimuths, elevations), 0 * azimuths))
    columns = rays_per_tile(lidar.scan().tiling).sum(1)
    assert columns.max() < 1.4 * columns.mean()


def test_sweeps_of_one_sensor_have_the_same_shapes():
    lidars = [Lidar(PANDAR64.grid(np.full(64, p)), PANDAR64.spin) for p in (0.0, 0.001)]
    a, b = (jax.tree.map(np.shape, lidar.scan()) for lidar in lidars)
    assert a == b


def test_each_back_end_has_its_tiles_and_the_user_the_last_word(monkeypatch):
    assert LidarTiles.of_back_end() == LidarTiles(8, 512)
    monkeypatch.setattr("jax.default_backend", lambda: "gpu")
    assert LidarTiles.of_back_end() == LidarTiles(16, 32)
    monkeypatch.setenv("SIMULI_LIDAR_TILES", "32x64")
    assert LidarTiles.of_back_end() == LidarTiles(32, 64)
    monkeypatch.setenv("SIMULI_LIDAR_TILES", "0x64")
    with pytest.raises(SimuliError, match="must be like 16x32"):
        LidarTiles.of_back_end()
