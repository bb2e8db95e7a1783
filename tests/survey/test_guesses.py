"""The likely ways to read a LiDAR's clouds compete, and the true one wins."""

import dataclasses
import functools
from pathlib import Path

import numpy as np
import pytest

import simuli_jax as sj
from simuli_jax.geometry.poses import Pose
from simuli_jax.logs import synthetic
from simuli_jax.logs.log import ReadOptions
from simuli_jax.logs.recording import Capture, Cloud, LidarStream, Points, Recording
from simuli_jax.sensors.beam_tables import elevations_of
from simuli_jax.sensors.lidars import Lidar
from simuli_jax.survey.assemble import assemble
from simuli_jax.survey.survey import Settled
from tests.logs.formats.test_folder import edit_clouds, edit_manifest
from tests.survey.test_sweeps import written

BEAMS = np.radians(np.r_[6, 4, np.linspace(2, -4, 16), -6, -9, -13, -18])
MOUNT, PATH = synthetic.MOUNTS["lidar"], synthetic.vehicle_path(30, 12.0)
ALL = ReadOptions(hold_out_every=0, find_actors="no")


@functools.cache
def scanned(time, period=0.1, clockwise=True, start=180, place=None):
    """In the order of firing: a raw cloud, and its points in the world."""
    lidar = Lidar.spinning(BEAMS, 360, period=period, clockwise=clockwise)
    turn = Pose.upright(np.zeros(3), np.radians(start - 180))
    motion = PATH.motion(np.float64(time)).carrying(
        Pose.upright(np.array(place)) if place else MOUNT
    )
    rays = lidar.rays.replace(directions=turn.rotate(lidar.rays.directions))
    sweep = synthetic.true_sweep(dataclasses.replace(lidar, rays=rays), motion, time)
    hit, times = sweep.returned.T, rays.times.T
    points = (rays.directions * sweep.ranges[..., None]).swapaxes(0, 1)[hit]
    cloud = Cloud(points, sweep.intensities.T[hit], times[hit], np.nonzero(hit)[1])
    return cloud, motion.to_world(points, cloud.times)


def surveyed(clouds, settled=None, **stated):
    """`clouds` are by their stamps."""
    captures = [
        Capture(i, str(i), t, "test", lambda c=c: c) for i, (t, c) in enumerate(clouds.items())
    ]
    stream = LidarStream(MOUNT, captures, **{"stamp_is_guessed": True} | stated)
    return assemble(Recording(Path("test"), PATH, {}, {"lidar": stream}), ALL, settled)


def stored(log):
    return Settled(log.drive, (), rays=lambda frame: log.read_sweep(frame).rays)


def bare(points):
    return Cloud(np.random.default_rng(0).permutation(points), np.zeros(len(points)))


def deskewed(time, stamp, sway=0.0, **head):
    """By a driver which knew that the vehicle pitched and rolled."""
    cloud, world = scanned(time, **head)
    points = (PATH.at(np.float64(stamp)) @ MOUNT).inverse().apply(world)
    angles = np.radians(sway) * np.sin(np.array([40, 25]) * (time + cloud.times[:, None]))
    return bare(points + np.cross(np.c_[angles, 0 * cloud.times], points))


def said(log, text):
    return any(text in note for note in log.notes)


def read(log, index=1):
    frame = log.drive.frames[index]
    return log.read_sweep(frame), log.read_sweep(frame).points(frame.motion) + log.drive.origin


@pytest.mark.parametrize(
    ("period", "clockwise", "start", "stamp", "sway"),
    [(0.1, True, 0, "end", 0.3), (0.05, False, 90, "start", 0.2), (0.2, True, 180, "middle", 0)],
)
def test_rings_give_the_timing_of_a_shuffled_deskewed_cloud(period, clockwise, start, stamp, sway):
    head = {"period": period, "clockwise": clockwise, "start": start}
    delay = {"start": period / 2, "middle": 0, "end": -period / 2}[stamp]
    clouds = {t - delay: deskewed(t, t - delay, sway, **head) for t in (0.4, 0.6, 0.8, 1.0)}
    fit = (log := surveyed(clouds)).estimates.lidars["lidar"]
    assert (fit.points, fit.timing.clockwise, fit.timing.stamp) == (
        Points.COMPENSATED,
        clockwise,
        stamp,
    )
    assert (fit.timing.period, np.degrees(fit.timing.start_azimuth)) == pytest.approx(
        (period, start)
    )
    np.testing.assert_allclose(fit.table.elevations, BEAMS, atol=np.radians(0.15))
    assert fit.on_beams > 0.95 and said(log, "ruled out by its rings")
    assert said(log, "no intensities") and not said(log, "warning")
    again = surveyed(clouds, stored(log))
    np.testing.assert_allclose(read(again)[0].rays.times, read(log)[0].rays.times, atol=1e-6)


@pytest.mark.parametrize("points", [Points.RAW, Points.COMPENSATED])
def test_a_run_keeps_the_reading_that_it_was_trained_with(points):
    clouds = {t + 0.05: deskewed(t, t + 0.05) for t in (0.4, 0.6, 0.8)}
    old = surveyed(clouds, period=0.2, stamp_is_guessed=False, points=points, start_azimuth=0.0)
    again = surveyed(clouds, stored(old))
    assert [f.time for f in again.drive.frames] == [f.time for f in old.drive.frames]
    np.testing.assert_allclose(read(again)[1], read(old)[1], atol=1e-4)


@pytest.mark.parametrize("clockwise", [True, False])
def test_sweeps_give_the_direction_of_a_shuffled_raw_cloud(clockwise):
    log = surveyed(
        {t: bare(scanned(t, clockwise=clockwise)[0].points) for t in np.arange(2, 16, 2) / 10}
    )
    fit = log.estimates.lidars["lidar"]
    assert (fit.points, fit.timing.clockwise, fit.timing.period) == (
        Points.RAW,
        clockwise,
        pytest.approx(0.1),
    )


@pytest.mark.parametrize("is_timed", [True, False])
@pytest.mark.parametrize("degrees", [182, 100])
def test_parts_of_a_turn_are_joined(degrees, is_timed):
    turns = {t: scanned(t)[0] for t in (0.4, 0.5, 0.6, 0.7, 0.8)}
    whole = Cloud(*(np.concatenate([c[k] for c in turns.values()]) for k in range(4)))
    times, step = np.concatenate([t + c.times for t, c in turns.items()]), degrees / 3600
    clouds = {}
    for middle in np.arange(0.35 + step / 2, 0.85 - step / 2, step):
        part = whole._replace(times=times - middle).among(np.abs(times - middle) < step / 2)
        clouds[middle] = part if is_timed else part._replace(times=None)
    log = surveyed(clouds)
    assert said(log, f"{degrees}° of a turn") and len(log.drive.frames) >= 4
    assert log.drive.lidars["lidar"].period == pytest.approx(0.1, 0.005)
    assert read(log)[0].returned.sum() == pytest.approx(len(turns[0.5].points), 0.01)
    np.testing.assert_allclose(
        np.sort(read(log)[1][:, 0]).mean(), scanned(0.5)[1][:, 0].mean(), atol=0.1
    )


def test_a_sector_is_not_part_of_a_turn():
    clouds = {t: (c := scanned(t)[0]).among(c.points[:, 0] > 0) for t in (0.4, 0.5, 0.6, 0.7, 0.8)}
    assert [frame.name for frame in surveyed(clouds).drive.frames] == [*"01234"]


def test_each_ray_keeps_its_nearest_echo_beyond_the_vehicle():
    def echoed(cloud):
        scales = np.c_[np.ones(len(cloud.points)), 0.5 / np.linalg.norm(cloud.points, axis=-1)]
        scales = np.random.default_rng(0).permuted(np.c_[scales, 1.5 * scales[:, 0]], axis=1)
        cloud = cloud.among(np.arange(len(scales)).repeat(3))
        return cloud._replace(points=cloud.points * scales.reshape(-1, 1))

    clouds = {t: scanned(t)[0] for t in (0.4, 0.5)}
    log = surveyed({t: echoed(cloud) for t, cloud in clouds.items()})
    np.testing.assert_allclose(read(log)[0].ranges, read(surveyed(clouds))[0].ranges, rtol=1e-5)
    assert said(log, "67% of its returns are further echoes")


@pytest.mark.parametrize("has_rings", [True, False])
def test_a_merged_cloud_keeps_the_lidar_at_its_mount(has_rings):
    def merged(time):
        own, other = scanned(time)[0], scanned(time, place=(2.0, 0.8, 0.6))[0]
        other = other._replace(points=other.points + np.array([2.0, 0.8, 0.6]) - MOUNT.position)
        cloud = Cloud(*map(np.concatenate, zip(own[:4], other[:4], strict=True)))
        return cloud if has_rings else cloud._replace(rings=None)

    log = surveyed({t: merged(t) for t in (0.4, 0.6, 0.8)})
    assert log.drive.lidars["lidar"].shape == (len(BEAMS), 360) and said(
        log, "warning: lidar: its clouds seem merged"
    )
    truth = read(surveyed({t: scanned(t)[0] for t in (0.4, 0.6, 0.8)}))[0]
    # The other's first return lies on a beam and next to the own ones, so nothing can tell it.
    ranges = read(log)[0].ranges
    assert np.count_nonzero(ranges) == np.count_nonzero(truth.ranges)
    assert np.isin(ranges, truth.ranges, invert=True).sum() <= 1


def test_a_head_that_turns_too_fast_is_doubted():
    clouds = {t: (c := scanned(t)[0])._replace(times=c.times / 77) for t in (0.4, 0.5)}
    assert said(surveyed(clouds), "warning: lidar: its head would turn at 770 Hz")


def test_a_named_model_gives_the_beams_and_a_wrong_one_is_doubted(tmp_path):
    def named(model):
        key = "calibration" if "." in model else "model"
        (tmp_path / "fix.yaml").write_text(f"lidars: {{lidar: {{{key}: {model}}}}}")
        return sj.read_log(tmp_path / "log", corrections=tmp_path / "fix.yaml")

    written(tmp_path / "log", lidar := sj.load_lidar("vlp16", 200), 4)
    edit_clouds(tmp_path / "log", lambda f, _: {k: f[k][f["ring"] > 4] for k in ("xyz", "time")})
    rows = (f"{i},{15 - 2 * i},0" for i in range(16))
    (tmp_path / "beams.csv").write_text("\n".join(["Channel,Elevation,Azimuth", *rows]))
    for model in ("vlp16", "beams.csv"):
        found = (log := named(model)).drive.lidars["lidar"]
        assert found.shape == (16, 200) and not said(log, "warning")
        elevations = (elevations_of(each.rays.directions[:, 0]) for each in (found, lidar))
        np.testing.assert_allclose(*elevations, atol=1e-6)
    assert said(named("hdl32e"), "warning: lidar: only")
    with pytest.raises(sj.SimuliError, match=r"fix\.yaml.*none of the LiDARs"):
        named("vlp17")


def test_a_matrix_is_not_taken_for_a_quaternion(command, tmp_path):
    written(tmp_path, synthetic.LIDAR, 10)
    matrix = np.diag([-1.0, -1, 1, 1]) + 1.9 * np.eye(4, k=1) * [0, 0, 0, 1]
    edit_manifest(
        tmp_path, lambda m: m["lidars"]["lidar"].update(mount={"matrix": matrix.tolist()})
    )
    printed = command("check", f"--data={tmp_path}", f"--output={tmp_path / 'c.png'}")
    assert "180° more yaw" in printed and "has its quaternion" not in printed
