"""When sensors fire, what a rig file adds to a LiDAR, and batches of poses."""

import dataclasses

import jax
import numpy as np
import pytest

import simuli_jax as sj
from simuli_jax.logs.synthetic import street
from simuli_jax.simulation.schedule import Schedule, scheduled

RIG = """
cameras:
  fast: {{lens: {{model: pinhole, fx: 9, fy: 9, cx: 8, cy: 4}}, width: 16, height: 9, period: 0.04,
         mount: {{position: [1, 0, 1.5]}}}}
lidars:
  lidar: {{model: vlp16, columns: 360, mount: {{position: [0, 0, 1.9]}}, {}}}
"""


@pytest.fixture(scope="module")
def sim(street_run):
    return sj.load(street_run)


def with_rig(sim, folder, keys=""):
    (folder / "rig.yaml").write_text(RIG.format(keys))
    return sim.with_rig(sj.load_rig(folder / "rig.yaml"))


def times(sim, sensor, **choice):
    return [frame.time for frame in scheduled(sim, Schedule(**choice)) if frame.sensor == sensor]


def test_a_late_span_costs_only_its_own_frames(sim, monkeypatch):
    posed, motion = [], type(sim.path).motion
    monkeypatch.setattr(type(sim.path), "motion", lambda *a: posed.append(a) or motion(*a))
    late = {"sensors": ["front"], "seconds": "5000:5001"}
    assert times(sim, "front", **late) == pytest.approx(5000 + np.arange(10) / 10)
    assert len(posed) < 20
    assert times(sim, "front", frames="50003:50005", **late) == pytest.approx([5000.3, 5000.4])


def test_choosing_sensors_frames_seconds_and_a_rate(sim):
    assert {frame.sensor for frame in scheduled(sim, Schedule(sensors=["right"]))} == {"right"}
    assert times(sim, "front", frames="2:6") == pytest.approx([0.3, 0.5])
    assert times(sim, "front", split="all", seconds="1:1.3") == pytest.approx([1, 1.1, 1.2])
    assert times(sim, "lidar", rate=4, seconds=":1") == pytest.approx([0, 0.25, 0.5, 0.75])
    with pytest.raises(sj.SimuliError, match="nothing to render"):
        times(sim, "front", frames="50:60")


def test_a_new_rigs_sensors_fire_at_their_own_periods(sim, tmp_path):
    other = with_rig(sim, tmp_path, "period: 0.2")
    assert times(other, "fast") == pytest.approx(0.04 * np.arange(48))
    assert times(other, "lidar") == pytest.approx(0.2 * np.arange(10))


def test_a_path_may_outlast_the_log_and_traffic_carries_on(sim):
    path = sj.Trajectory(np.array([0.0, 4]), sj.Pose.upright(np.array([[0, 0, 0], [8.0, 0, 0]])))
    assert times(sj.edits.follow(sim, path), "front") == pytest.approx(0.1 * np.arange(41))
    longer = sj.edits.reroute(sj.edits.copy(sim, "red_car", "other"), "other", path)
    for edited in (sim, longer):
        boxes = edited.boxes(6.0)
        assert boxes.present.all()
        wanted = street.CAR_START + 6 * street.CAR_VELOCITY
        np.testing.assert_allclose(boxes.world_from_box.position[0], wanted, atol=0.1)
    np.testing.assert_allclose(boxes.world_from_box.position[2], [8, 0, 0], atol=1e-3)


def test_a_lidars_limits_noise_and_drops_are_seeded(sim, tmp_path):
    def ranges(keys, time=0.5):
        sweep = (
            with_rig(sim, tmp_path, keys).render(sim.path.at(0.5), time, ["lidar"]).lidars["lidar"]
        )
        assert not np.asarray(sweep.intensities)[~np.asarray(sweep.returned)].any()
        return np.asarray(sweep.ranges)

    exact = ranges("")
    np.testing.assert_array_equal(
        ranges("min_range: 8, max_range: 20"), exact * ((exact >= 8) & (exact <= 20))
    )
    noisy = ranges(keys := "range_noise: 0.03, drop_rate: 0.2, seed: 4")
    assert (noisy[exact > 0] == 0).mean() == pytest.approx(0.2, abs=0.03)
    assert (noisy - exact)[noisy > 0].std() == pytest.approx(0.03, rel=0.1)
    np.testing.assert_array_equal(noisy, ranges(keys))
    for other in (ranges(keys + "1"), ranges(keys, 0.501)):
        assert ((other > 0) != (noisy > 0)).mean() > 0.1
    with pytest.raises(sj.SimuliError, match=r"rig\.yaml.*drop_rate"):
        ranges("drop_rate: 5")


def test_a_recorded_lidar_keeps_its_logs_ring_numbers(sim):
    upwards = range(sim.drive.lidars["lidar"].shape[0])[::-1]
    lidars = {"lidar": dataclasses.replace(sim.drive.lidars["lidar"], rings=upwards)}
    velodyne = sj.Simulator.of(sim.scene, dataclasses.replace(sim.drive, lidars=lidars))
    sweep = velodyne.render(sim.path.at(0.5), 0.5, ["lidar"]).lidars["lidar"]
    elevations = sweep.rays.directions[..., 2]
    assert sweep.rings.ravel()[elevations.argmin()] == 0 < sweep.rings.ravel()[elevations.argmax()]


def test_a_batch_of_poses_gives_a_batch_of_frames(sim):
    moments, sensors = np.array([0.3, 1.2]), ["front", "lidar"]
    motions = sim.path.motion(moments)
    batch = sim.render(motions, moments, sensors)
    mapped = jax.vmap(lambda motion, time: sim.render(motion, time, sensors))(motions, moments)
    for i, time in enumerate(moments):
        one = sim.render(sim.path.motion(time), time, sensors)
        for many in (batch, mapped):
            colours = np.abs(many.cameras["front"].colours[i] - one.cameras["front"].colours)
            points = np.abs(many.lidars["lidar"].world_points[i] - one.lidars["lidar"].world_points)
            assert np.percentile(colours, 99.9) < 1e-3
            assert np.percentile(points, 99.9) < 1e-3
    with pytest.raises(sj.SimuliError, match="do not match"):
        sim.render(motions, np.zeros(3))
