"""A survey is made once, and is never taken up for anything but what it was made from."""

import dataclasses

import numpy as np
import PIL.Image
import pytest

import simuli_jax as sj
from simuli_jax.io.cache import digest
from simuli_jax.logs import synthetic
from simuli_jax.sensors.platform import Platform
from simuli_jax.survey import assemble
from tests import helpers
from tests.logs.formats.test_folder import edit_clouds, edit_manifest


@pytest.fixture
def made(monkeypatch):
    """An entry for each time that a survey is worked out."""
    calls, estimate = [], assemble.estimate
    monkeypatch.setattr(assemble, "estimate", lambda *a: calls.append(a) or estimate(*a))
    return calls


def whole(log):
    read = dict.fromkeys(log.drive.cameras, log.read_image)
    frames = [read.get(frame.sensor, log.read_sweep)(frame) for frame in log.drive.frames]
    return digest([log.drive, log.tracks, log.parked, log.findings, log.platform, frames])


def test_train_takes_up_what_check_worked_out(command, street_folder, tmp_path, monkeypatch, made):
    edit_manifest(street_folder, lambda m: [m.pop("trajectory"), m.pop("boxes")])
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    monkeypatch.setattr("simuli_jax.checks.agreement.estimate_path", pytest.fail)
    command("check", f"--data={street_folder}", f"--output={tmp_path / 'c.png'}")
    tiny = helpers.flags_of(dataclasses.replace(helpers.TINY, steps=1, sensors="front,lidar"))
    printed = command("train", f"--data={street_folder}", f"--output={tmp_path / 'run'}", *tiny)
    assert len(made) == 1 and "estimated from the sweeps" in printed


def test_a_kept_survey_is_a_fresh_one_at_any_size_and_mends_itself(street_folder, tmp_path, made):
    edit_manifest(street_folder, lambda m: [m.pop("trajectory"), m.pop("boxes")])
    fresh, cache = whole(sj.read_log(street_folder, max_pixels=500)), tmp_path / "cache"
    sj.read_log(street_folder, cache=cache)
    assert whole(sj.read_log(street_folder, cache=cache, max_pixels=500)) == fresh
    assert len(made) == 2
    (path,) = cache.iterdir()
    path.write_bytes(path.read_bytes()[:900])
    for _ in range(2):
        assert whole(sj.read_log(street_folder, cache=cache, max_pixels=500)) == fresh
    assert len(made) == 3


def test_whatever_changes_is_surveyed_anew(street_folder, tmp_path, made):
    def is_new(**options):
        before = len(made)
        sj.read_log(street_folder, cache=tmp_path / "cache", **options)
        return len(made) > before

    assert is_new() and not is_new(seconds="0:")
    assert is_new(frames="1:") and is_new(hold_out_every=3) and is_new(sensors="lidar")
    edit_clouds(street_folder, lambda f, path: f | {"xyz": f["xyz"] + 1e-3 * (path.stem == "05")})
    assert is_new()
    image = PIL.Image.open(street_folder / "front/02.png").rotate(180)
    image.save(street_folder / "front/02.png")
    assert is_new()
    np.savetxt(street_folder / "poses.txt", np.loadtxt(street_folder / "poses.txt") + np.eye(8)[1])
    assert is_new()
    (tmp_path / "masks").mkdir()
    for level in (0, 255):
        (tmp_path / "fix.yaml").write_text(f"lidars: {{lidar: {{intensity_scale: {level + 1}}}}}")
        assert is_new(corrections=tmp_path / "fix.yaml")
        PIL.Image.new("L", image.size, level).save(tmp_path / "masks/front.png")
        assert is_new(masks=tmp_path / "masks")


def test_an_unknown_option_is_named():
    with pytest.raises(sj.SimuliError, match=r"second is none of the options .*seconds"):
        sj.read_log("synthetic", second="0:1")


def test_the_platform_is_measured_from_the_ground(street_folder):
    """Here the vehicle's frame is the LiDAR's, 1.9 m up."""
    edit_manifest(street_folder, lambda m: m["lidars"]["lidar"]["mount"].update(position=[0, 0, 0]))
    platform = sj.read_log(street_folder, sensors="lidar").platform
    found = platform.sensor_height, platform.ground, platform.usual_speed
    np.testing.assert_allclose(found, (1.9, -1.9, 6), atol=0.1)
    robot = Platform.of({"a": sj.Pose.upright(np.array([0, 0, 0.4]))}, synthetic.vehicle_path(9, 1))
    assert robot.width < 0.5 < robot.length < 1.2 and robot.usual_speed == pytest.approx(1, 0.01)
