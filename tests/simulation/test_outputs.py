"""A caller names the arrays that it wants."""

import dataclasses

import jax
import numpy as np
import pytest

import simuli_jax as sj
from simuli_jax.errors import SimuliError
from simuli_jax.rendering import photos
from simuli_jax.sensors.camera_flaws import CameraFlaws
from simuli_jax.simulation.observing import observe

TIME = 0.9


@pytest.fixture(scope="module")
def sim(street_run):
    return sj.load(street_run)


def frames(sim, outputs=None):
    seen = sim.render(sim.path.motion(TIME), TIME, ["front", "lidar"], outputs)
    return seen.cameras["front"], seen.lidars["lidar"]


@pytest.mark.parametrize("scale", [1, 0.5])
def test_pixels_alone_are_those_of_the_whole_frame(sim, scale):
    sim = sim.resized(scale)
    (image, sweep), (whole_image, whole_sweep) = frames(sim, ["pixels"]), frames(sim)
    np.testing.assert_allclose(image.pixels, 255 * whole_image.colours, atol=0.501)
    np.testing.assert_array_equal(sweep.points, whole_sweep.points)
    left_out = image.colours, image.ranges, image.actor_ids, sweep.intensities, sweep.actor_ids
    assert all(array is None for array in left_out)
    assert image.pixels.flags.writeable
    assert whole_image.pixels.flags.writeable


def test_pixels_follow_a_change_of_colours(sim):
    image = frames(sim)[0]
    assert image.pixels.any()
    assert not image.replace(colours=0 * image.colours).pixels.any()


def test_a_cameras_flaws_reach_pixels_alone(sim):
    camera = dataclasses.replace(sim.instrument("front"), given_flaws=CameraFlaws(vignetting=0.5))
    shot = (
        sim.scene,
        sim.additions,
        [(camera, sim.path.motion(TIME).carrying(camera.mount))],
        TIME,
    )
    (alone,), (whole,) = observe(*shot, frozenset({"pixels"})), observe(*shot)
    assert alone.colours is None
    np.testing.assert_array_equal(alone.pixels, whole.pixels)
    assert alone.pixels.mean() < 0.97 * frames(sim)[0].pixels.mean()


def test_what_was_not_asked_for_and_what_does_not_exist_say_so(sim):
    with pytest.raises(SimuliError, match="no output 'colors', only actor_ids, colours"):
        frames(sim, ["colors"])
    with pytest.raises(SimuliError, match="neither pixels nor colours"):
        _ = frames(sim, "ranges")[0].pixels


def test_a_trained_scenes_photo_is_its_composed_image(sim):
    camera = sim.instrument("front")
    request = camera.job(sim.path.motion(TIME).carrying(camera.mount)).at(np.float32(TIME))
    assert request.scan.planes is not None
    plain = request.replace(scan=request.scan.replace(planes=None))
    found, wanted = (jax.jit(photos.draw)(sim.scene, own) for own in (request, plain))
    assert np.mean((found.colours - wanted.colours) ** 2) < 1e-7  # 70 dB
    assert np.isclose(found.ranges, wanted.ranges, rtol=1e-4).mean() > 0.998
    assert np.mean(found.actor_ids == wanted.actor_ids) > 0.999
    assert wanted.actor_ids.any()
