"""Weather and sensors' flaws, against their laws."""

import jax
import numpy as np
import pytest

import simuli_jax as sj
from simuli_jax.geometry.colours import linear
from simuli_jax.sensors.camera_flaws import CameraFlaws
from simuli_jax.simulation.additions.weather import Weather
from tests.simulation import flat
from tests.simulation.flat import at, image, sweep


@pytest.fixture
def sim(street_run):
    return flat.road(street_run)


@pytest.mark.parametrize("metres", [15, 30])
def test_a_black_target_at_the_visibility_has_a_contrast_of_5_percent(street_run, metres):
    wall = flat.grid([metres], np.arange(-2, 2, 0.1), np.arange(0, 3.5, 0.1))
    sim = flat.scene_on(street_run, standing=wall)
    harmonics = sim.parameters()["camera"]["harmonics"]
    sim = sim.with_parameters({"camera": {"harmonics": 0 * harmonics - 2}})
    light = linear(image(sj.edits.weather(sim, visibility=metres)).colours)
    contrast = 1 - light[flat.pixel_of(metres, 0, 1.6)] / light[0, 0]
    np.testing.assert_allclose(contrast, 0.05, atol=0.001)


def test_rain_takes_as_much_light_as_its_drops_cover():
    diameters = np.arange(0.005, 15, 0.01)  # millimetres
    drops = 8000 * np.exp(-4.1 * 25**-0.21 * diameters) * 0.01
    wanted = np.sum(2 * np.pi * (diameters / 2000) ** 2 * drops)
    assert Weather(rain=25).extinction == pytest.approx(wanted, rel=1e-3)
    assert Weather(rain=25).large_drops == pytest.approx(drops[diameters > 1].sum(), rel=1e-3)


def test_fog_weakens_and_loses_returns_and_gives_its_own(sim):
    clear, foggy = sweep(sim), sweep(wet := sj.edits.weather(sim, visibility=30))
    kept = foggy.returned & ~foggy.in_air
    np.testing.assert_array_equal(foggy.ranges[kept], clear.ranges[kept])
    wanted = clear.intensities * 0.05 ** (2 * clear.ranges / 30)
    np.testing.assert_allclose(foggy.intensities[kept], wanted[kept], rtol=1e-4)
    assert kept[clear.returned & (clear.ranges < 10)].mean() > 0.95
    assert kept[clear.ranges > 28].mean() < 0.05
    assert 0 < sweep(sj.edits.weather(sim, rain=50)).in_air.sum() < 0.2 * foggy.in_air.sum()
    assert foggy.ranges[foggy.in_air].max() < 10
    truth = sj.Truth(wet, "lidar", foggy, 0.0)
    np.testing.assert_array_equal(truth.classes == truth.CLASSES.index("air"), foggy.in_air)


def test_what_fog_hides_is_not_labelled_visible(sim):
    sim = sj.edits.weather(sj.edits.insert(sim, "van", "van", at(30, 0)), visibility=20)
    (label,) = sj.Truth(sim, "camera", image(sim), 0.0).labels
    assert (label.visible_share, label.ignored) == (0, "faint")


def test_effects_are_seeded_and_change_nothing_when_off(sim):
    def frames(seed, time=0.0):
        wet = sj.edits.flaws(
            sj.edits.weather(sim, 40, 60, seed), "camera", read_noise=0.01, seed=seed
        )
        return np.r_[image(wet, time).colours.ravel(), sweep(wet, time).ranges.ravel()]

    np.testing.assert_array_equal(frames(1), frames(1))
    assert min(np.mean(frames(1) != other) for other in (frames(2), frames(1, 0.1))) > 0.5

    def program(sim):
        return str(
            jax.make_jaxpr(
                lambda t: sim.render(flat.HERE, t, ["camera"]).cameras["camera"].colours
            )(0.0)
        )

    assert program(sj.edits.flaws(sj.edits.weather(sim), "camera", exposure=0)) == program(sim)


def test_exposure_vignetting_and_noise_are_in_linear_light():
    grey, key = np.full((200, 300, 3), 0.4, np.float32), jax.random.key(0)

    def light(**numbers):
        return linear(np.asarray(CameraFlaws(**numbers).measured(grey, None, key)))

    level = linear(np.float32(0.4))
    np.testing.assert_allclose(light(exposure=1), 2 * level, rtol=1e-4)
    dimmed = light(vignetting=0.4)[[0, 100], [0, 150], 0] / level
    np.testing.assert_allclose(dimmed, [0.6, 1], atol=0.005)
    noisy = light(shot_noise=0.03, read_noise=0.01)
    assert noisy.mean() == pytest.approx(level, rel=0.002)
    assert noisy.std() == pytest.approx(np.sqrt(0.03**2 * level + 0.01**2), rel=0.02)


def test_motion_blur_is_the_mean_over_the_exposure(sim):
    sim = sj.edits.insert(sim, "barrier", "barrier", at(6, 0))
    turning = sj.Motion(flat.HERE, np.array([0, 5.0, 0]), np.array([0, 0, 1.0]))
    blurred = image(sj.edits.flaws(sim, "camera", motion_blur=0.02), vehicle=turning).colours
    delays = np.linspace(-0.009, 0.009, 9)
    wanted = np.mean([linear(image(sim, vehicle=at(0, 5 * d, d)).colours) for d in delays], axis=0)
    assert (
        np.abs(linear(blurred) - wanted).mean()
        < 0.45 * np.abs(linear(image(sim).colours) - wanted).mean()
    )


def test_a_rig_file_sets_a_cameras_flaws(sim, tmp_path):
    lens = "{model: pinhole, fx: 50, fy: 50, cx: 30, cy: 20}"
    camera = f"lens: {lens}, width: 60, height: 40, mount: {{position: [0, 0, 1]}}"
    (path := tmp_path / "rig.yaml").write_text(f"cameras: {{c: {{{camera}, vignetting: 0.2}}}}")
    refitted = sim.with_rig(sj.load_rig(path)).resized(0.5)
    assert refitted.instrument("c").flaws == CameraFlaws(vignetting=0.2)
    path.write_text(f"cameras: {{c: {{{camera}, vignetting: 2}}}}")
    with pytest.raises(sj.SimuliError, match=r"rig\.yaml: vignetting is a share"):
        sj.load_rig(path)
