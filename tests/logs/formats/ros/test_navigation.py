"""Satellite fixes and IMUs in bags."""

import re

import numpy as np
import pytest

from experiments.bags import bag_at
from simuli_jax.errors import SimuliError
from simuli_jax.geometry.earth import Place, earth_centred, earth_from_level
from simuli_jax.geometry.poses import Pose
from simuli_jax.geometry.trajectories import Trajectory
from simuli_jax.logs.formats import read_recording
from simuli_jax.logs.log import ReadOptions
from simuli_jax.logs.synthetic import vehicle_path
from tests.logs.formats.ros import street
from tests.survey.path import drives

ANTENNA, HEADING = Pose.upright([-0.5, 0.3, 2.0]), Pose.upright([0, 0, 0.0], 2.0)
IMU = Pose.from_roll_pitch_yaw(np.array([1.0, 0, 0]), np.array([np.pi, 0, np.pi / 2]))
# At 45° on WGS 84, a degree of latitude and one of longitude are this many metres.
NORTH, EAST = 111_131.78, 78_846.84
SWAYING = drives.swaying(1.0)


def fixes(bag, path, spoil=lambda time, place: (place, 0), deviation=0.01):
    """The path's world is turned by HEADING from the Earth's, where it starts at 45° N, 7° E."""
    bag.tf("base_link", "gps", ANTENNA)
    for time in np.arange(0, 0.8, 0.05):
        east, north, up = (HEADING @ path.at(time) @ ANTENNA).position
        place, status = spoil(time, [45 + north / NORTH, 7 + east / EAST, up])
        bag.fix("/fix", "gps", time, place, deviation, status)


def imu(bag, path, world=None):
    """With an attitude if it is given a world."""
    bag.tf("base_link", "imu", IMU)
    times = np.arange(-0.2, 1.0, 0.005)
    motion = path.motion(times, 0.005).carrying(IMU)
    rates = motion.world_from_local.inverse().rotate(motion.angular_velocity)
    for i, time in enumerate(times):
        bag.imu("/imu", "imu", time, rates[i], world and world @ motion.world_from_local[i])


def metres_off(log, path):
    """From the true path in the Earth's frame, whose zero is the first fix."""
    times = np.linspace(0, 0.5, 6)
    true = (HEADING @ path.at(times)).position - (HEADING @ path.at(times[0]) @ ANTENNA).position
    return np.abs(drives.path_of(log).at(street.EPOCH + times).position - true).max()


def read(path, corrections=""):
    (file := path.parent / "c.yaml").write_text(corrections or "{}")
    return street.read(path, corrections=str(file))


def test_places_lie_where_the_ellipsoid_has_them():
    axes = earth_centred(np.array([[0, 0, 0], [0, 90, 10], [-90, 0, 0.0]]))
    np.testing.assert_allclose(axes, np.diag([6378137, 6378147, -6356752.3142]), atol=1e-3)
    near = earth_centred(np.array([[45, 7.001, 0], [45.001, 7, 0], [45, 7, 5]]))
    level = earth_from_level(Place(45, 7, 0)).inverse().apply(near)
    np.testing.assert_allclose(level, np.diag([EAST / 1000, NORTH / 1000, 5]), atol=2e-3)


@pytest.mark.parametrize("name", ["a", "a.bag"])
@pytest.mark.parametrize("world", [Pose.upright([0, 0, 0.0], 1.0), IMU])
def test_fixes_and_an_attitude_give_cameras_a_path(tmp_path, name, world):
    with bag_at(path := tmp_path / name) as bag:
        street.camera(bag), fixes(bag, SWAYING), imu(bag, SWAYING, world)
    log, times = read(path), np.linspace(0, 0.5, 11)
    assert metres_off(log, SWAYING) < 0.02
    assert (
        drives.degrees_off(drives.path_of(log).shifted(-street.EPOCH, 0), SWAYING, times).max()
        < 0.02
    )
    assert street.said(log, "latitude 44.9999") and not any(f.is_warning for f in log.findings)


@pytest.mark.parametrize("has_rates", [False, True])
def test_fixes_alone_give_a_rough_path_despite_those_that_are_none(tmp_path, has_rates):
    def spoil(time, place):
        flaws = {2: ([0, 0, 0], 0), 4: ([46, 7, 0], -1), 5: ([np.nan] * 3, 0)}
        flaws |= {7: ([*place[:2], np.nan], 0), 9: ([place[0] + 1e-5, *place[1:]], 0)}
        return flaws.get(round(time / 0.05), (place, 0))

    with bag_at(path := tmp_path / "a") as bag:
        street.camera(bag), fixes(bag, SWAYING, spoil), has_rates and imu(bag, SWAYING)
    log = read(path)
    assert metres_off(log, SWAYING) < 0.06
    assert any(f.is_warning and "better poses" in f.text for f in log.findings)
    assert street.said(log, "IMU's rates") == has_rates
    with pytest.raises(SimuliError, match="has no poses"):
        read(path, "gnss: no")


def test_lidar_odometry_is_moved_onto_the_fixes(tmp_path):
    with bag_at(path := tmp_path / "a") as bag:
        street.lidar(bag), fixes(bag, vehicle_path(9))
    assert metres_off(log := read(path), vehicle_path(9)) < 0.05
    assert street.said(log, "estimated from the sweeps")


def test_a_logs_own_world_is_placed_on_earth_and_moves_only_if_asked(tmp_path):
    with bag_at(path := tmp_path / "a") as bag:
        street.lidar(bag), street.drive(bag), fixes(bag, vehicle_path(9))
    street.assert_true_sweeps(log := read(path))
    heading = re.search(r"x points (\S+)° left of east", " ".join(log.notes))
    assert float(heading[1]) == pytest.approx(np.degrees(2), abs=0.05)
    assert metres_off(read(path, "gnss: anchor"), vehicle_path(9)) < 0.01


@pytest.mark.parametrize(
    ("speed", "deviation", "cause"), [(30, 0.01, "one of the two is wrong"), (6, 5, "too rough")]
)
def test_fixes_that_do_not_bear_the_path_out_move_nothing(tmp_path, speed, deviation, cause):
    with bag_at(path := tmp_path / "a") as bag:
        (
            street.lidar(bag),
            street.drive(bag),
            fixes(bag, vehicle_path(9, speed), deviation=deviation),
        )
    street.assert_true_sweeps(log := read(path, "gnss: anchor"))
    assert street.said(log, cause)


def test_rates_are_summed_about_the_vehicles_axes(tmp_path):
    with bag_at(path := tmp_path / "a") as bag:
        street.camera(bag), imu(bag, SWAYING)
    turns, attitude = read_recording(path, ReadOptions()).imu
    turns = Trajectory(turns.times - street.EPOCH, turns.world_from_local)
    assert attitude is None
    assert drives.degrees_off(turns, SWAYING, np.linspace(0, 0.9, 31)).max() < 0.005
