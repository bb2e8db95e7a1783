"""Raw packets give every ray that was fired, where and when it was."""

import functools

import numpy as np
import pytest

from experiments.bags import bag_at
from simuli_jax.errors import SimuliError
from simuli_jax.geometry.poses import Pose
from tests import helpers
from tests.logs.formats.ros import packets, street
from tests.logs.formats.ros.packets import DOOR, HALF_ROOM, PERIOD

VELODYNE = "velodyne_msgs/VelodyneScan"


def write(path, send, frame="lidar"):
    with bag_at(path) as bag:
        bag.tf("base_link", frame, Pose.identity())
        for time in (0, 0.2, 0.4):
            bag.tf("odom", "base_link", Pose.upright(np.array([time, 0, 0])), time)
        send(bag)
    return path


def scans(path, kind, source, count):
    return write(path, lambda bag: packets.send_scans(bag, kind, source, count))


@functools.cache
def vlp16(dual=False):
    return [*packets.vlp16(0.01, 0.31, dual)]


def sweeps_of(log):
    """Each sweep, and the turns that the head had made at each of its rays' times."""
    for frame in log.drive.select(log.drive.lidars):
        sweep = log.read_sweep(frame)
        yield sweep, (log.drive.epoch - street.EPOCH + frame.time + sweep.rays.times) / PERIOD


def assert_true(log, count, zero=0.0, offsets=0.0, tolerance=0.006):
    """`zero` is the head's azimuth at time zero. Gives the number of rays that were recorded."""
    sweeps = [*sweeps_of(log)]
    assert len(sweeps) == count
    for sweep, turns in sweeps:
        rays, hit = sweep.rays, sweep.returned
        points = (rays.origins + rays.directions * sweep.ranges[..., None])[hit]
        assert np.abs((np.abs(points) - HALF_ROOM).max(1)).max() < tolerance
        np.testing.assert_allclose(sweep.intensities[hit], 0.2, atol=1e-6)
        # Dropped rays too point where the head did at their time, which is right to 0.15 ms.
        azimuths = np.arctan2(rays.directions[..., 1], rays.directions[..., 0])
        late = (azimuths - zero + np.radians(offsets)) / (2 * np.pi) + turns
        assert np.abs((late + 0.5) % 1 - 0.5).max() < 0.0015
        from_door = np.abs(turns % 1 - np.mean(DOOR)) - np.ptp(DOOR) / 2
        assert not hit[from_door < -0.002].any()
        assert (hit == sweep.valid)[from_door > 0.002].all()
    return sum(sweep.valid.sum() for sweep, _ in sweeps)


@pytest.mark.parametrize(("name", "dual", "count"), [("a.bag", False, 76), ("a", True, 50)])
def test_velodyne_however_its_driver_cuts_the_messages(tmp_path, name, dual, count):
    log = street.read(scans(tmp_path / name, VELODYNE, vlp16(dual), count))
    fired = 16 * len(vlp16(dual)) * (12 if dual else 24)
    assert 0.995 * fired < assert_true(log, 3) <= fired
    lidar = log.drive.lidars["lidar_packets"]
    assert lidar.period == pytest.approx(PERIOD, rel=1e-3)
    np.testing.assert_allclose(
        np.degrees(np.arcsin(lidar.rays.directions[:, 9, 2])), np.arange(15, -16, -2), atol=1e-3
    )


@pytest.mark.parametrize(
    ("model", "name", "kind", "dual"),
    [
        ("pandar40p", "a.bag", "hesai_lidar/PandarScan", False),
        ("pandar64", "a", "pandar_msgs/PandarScan", True),
        ("xt32", "a", "nebula_msgs/NebulaPackets", True),
    ],
)
def test_hesai(tmp_path, model, name, kind, dual):
    log = street.read(scans(tmp_path / name, kind, packets.hesai(model, 0, 0.2, dual), 170))
    assert_true(log, 2, np.pi / 2, packets.hesai_angles(model)[:, 1:])
    assert street.said(log, "angle correction file")


def test_a_units_own_angles_overrule_its_models(tmp_path):
    source = packets.hesai("xt32", 0, 0.1, tilt=0.3)
    path = scans(tmp_path / "a.bag", "pandar_msgs/PandarScan", source, 250)
    rows = [f"{i + 1},{up + 0.3},0" for i, (up, _) in enumerate(packets.hesai_angles("xt32"))]
    (tmp_path / "c.yaml").write_text("lidars: {lidar_packets: {calibration: unit.csv}}")
    (tmp_path / "unit.csv").write_text("\n".join(["Channel,Elevation,Azimuth", *rows[::-1]]))
    assert_true(log := street.read(path, corrections=str(tmp_path / "c.yaml")), 1, np.pi / 2)
    assert not street.said(log, "angle correction file")
    (tmp_path / "unit.csv").write_text("\n".join(["Channel,Elevation,Azimuth", *rows[:16]]))
    with pytest.raises(SimuliError, match=r"unit\.csv: has 16 channels"):
        street.read(path, corrections=str(tmp_path / "c.yaml"))


def ouster(path, profile, window=(0, 511), metadata=True, end=0.2, **options):
    source = packets.ouster(profile, 0, end, window, **options)
    text = packets.ouster_metadata(profile, window) * metadata
    return write(path, lambda bag: packets.send_ouster(bag, source, text), "os_sensor")


OFFSETS = np.tile([3.0, -3.0], 8)[:, None]


@pytest.mark.parametrize(
    ("profile", "name", "clock"),
    [
        ("LEGACY", "a.bag", 77),
        ("RNG19_RFL8_SIG16_NIR16", "a", street.EPOCH),
        ("RNG19_RFL8_SIG16_NIR16_DUAL", "a.bag", street.EPOCH + 37),
        ("RNG15_RFL8_NIR8", "a", 77),
        ("FUSA_RNG15_RFL8_NIR8_DUAL", "a", 77),
    ],
)
def test_ouster_on_its_own_clock_and_on_ptp(tmp_path, profile, name, clock):
    log = street.read(ouster(tmp_path / name, profile, clock=clock))
    assert assert_true(log, 2, np.pi, OFFSETS) == 2 * 16 * 512
    assert not street.said(log, "imu_packets")


def test_an_ouster_whose_window_lies_across_its_zero(tmp_path):
    log = street.read(ouster(tmp_path / "a", "RNG15_RFL8_NIR8", (460, 200), end=0.3))
    assert log.drive.lidars["ouster_lidar_packets"].shape == (16, 253)
    assert assert_true(log, 3, np.pi, OFFSETS) == 16 * (201 + 2 * 253)


def test_ousters_metadata_may_lie_beside_the_bag(tmp_path):
    path = ouster(tmp_path / "a.bag", "LEGACY", metadata=False)
    with pytest.raises(SimuliError, match=r"no /ouster/metadata.*`calibration`"):
        street.read(path)
    (tmp_path / "a.json").write_text(packets.ouster_metadata("LEGACY"))
    assert_true(street.read(path), 2, np.pi, OFFSETS)
    (tmp_path / "a.json").write_text(packets.ouster_metadata("RNG15_RFL8_NIR8"))
    with pytest.raises(SimuliError, match="none of its packets is the 1280 bytes"):
        street.read(path)


def test_lost_repeated_and_swapped_packets_make_no_drops(tmp_path):
    sent = [*vlp16()]
    sent[30], sent[31] = sent[31], sent[30]
    sent = [*sent[:10], sent[9], *sent[10:100], *sent[103:]]
    log = street.read(scans(tmp_path / "a", VELODYNE, sent, 500))
    whole = street.read(scans(tmp_path / "b", VELODYNE, vlp16(), 500))
    assert assert_true(log, 3) == assert_true(whole, 3) - 3 * 24 * 16
    assert street.said(log, "3 packets are missing")


def test_a_lost_sweep_keeps_the_numbers_of_the_rest(tmp_path):
    log = street.read(scans(tmp_path / "a", VELODYNE, vlp16()[:75] + vlp16()[151:], 75))
    assert [frame.name for frame in log.drive.frames] == ["000000", "000002"]
    assert_true(log, 2)
    assert street.said(log, "1 sweeps are missing")


def test_a_head_that_skips_half_its_turn_within_a_packet(tmp_path):
    front, back = (
        [*packets.vlp16(start, start + 0.05)] for start in (0, 0.1 - 12 * 55.296e-6 + 1e-9)
    )
    time, data = front[-1]
    front[-1] = time, data[:600] + back[0][1][600:1200] + data[1200:]
    log = street.read(scans(tmp_path / "a", VELODYNE, front + back[1:], 38))
    assert log.drive.lidars["lidar_packets"].shape[1] < 950
    assert_true(log, 2)


def test_another_model_is_named_with_what_to_do(tmp_path):
    sent = [(0.001 * i, bytes.fromhex("eeff0301") + bytes(1068)) for i in range(9)]
    with pytest.raises(SimuliError, match=r"Hesai QT64.*replay it through its driver"):
        street.read(scans(tmp_path / "a", "pandar_msgs/PandarScan", sent, 5))


def test_a_drivers_clouds_are_preferred_to_their_packets(tmp_path):
    with bag_at(tmp_path / "a") as bag:
        street.drive(bag)
        street.lidar(bag)
        packets.send_scans(bag, VELODYNE, vlp16(), 76)
    log = street.read(tmp_path / "a")
    assert [*log.drive.lidars] == ["lidar"]
    assert street.said(log, "--sensors can name lidar_packets")
    assert_true(street.read(tmp_path / "a", sensors=("lidar_packets",)), 3)


def test_corrupt_packets_give_errors(tmp_path):
    path = ouster(tmp_path / "a.bag", "RNG15_RFL8_NIR8")
    helpers.assert_survives_corruption(path, lambda: helpers.read_everything(street.read(path)))
