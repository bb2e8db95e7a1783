"""The own vehicle is found in images and in sweeps, and nothing else is taken for it."""

import dataclasses

import numpy as np
import PIL.Image
import pytest

import simuli_jax as sj
from experiments.write_street import write
from simuli_jax.logs import synthetic
from simuli_jax.logs.formats import read_recording
from simuli_jax.logs.log import ReadOptions
from simuli_jax.logs.synthetic import street
from simuli_jax.sensors.cameras import Camera
from simuli_jax.sensors.lenses import Pinhole
from simuli_jax.sensors.rigs import Rig
from simuli_jax.survey.assemble import assemble
from simuli_jax.survey.reading import read_log
from tests import helpers
from tests.logs.formats.test_datasets import PANDASET
from tests.logs.formats.test_folder import edit_clouds
from tests.survey.test_sweeps import ALL, azimuths, only, written

CAMERA = Camera(Pinhole(105, 105, 79.5, 44.5), 160, 90)


def valid(log, camera="front"):
    return log.read_image(log.drive.select([camera])[0]).valid


def test_a_glossy_bonnet_is_masked_and_a_car_that_keeps_pace_is_not(tmp_path):
    shapes = [*street.car(np.array([9, 0, 0.75]), street.RED, (6, 0, 0)), *street.scenery()]
    rig = Rig({"front": CAMERA, "right": CAMERA}, synthetic.MOUNTS)
    write(tmp_path, synthetic.read(ReadOptions(), 10, rig=rig, shapes=shapes))
    manifest = tmp_path / "log.yaml"
    manifest.write_text(manifest.read_text().replace("boxes:", "#"))
    log = read_log(tmp_path, ALL)
    assert valid(log).all() and valid(log, "right").all()

    y, x = np.indices(CAMERA.shape)
    bonnet = y > 70 + ((x - 80) / 18) ** 2
    for path in (tmp_path / "front").iterdir():
        pixels = np.array(PIL.Image.open(path))
        pixels[bonnet] = 150 + 0.4 * pixels[::-1][bonnet]
        PIL.Image.fromarray(pixels).save(path)
    log = read_log(tmp_path, ALL)
    assert valid(log)[bonnet].mean() < 0.01
    assert valid(log)[~bonnet].mean() > 0.93
    assert any("front: the lowest" in note and "`own_vehicle_rows`" in note for note in log.notes)
    (file := tmp_path / "c.yaml").write_text("cameras: {front: {own_vehicle_rows: 0}}")
    assert valid(read_log(tmp_path, dataclasses.replace(ALL, corrections=str(file)))).all()


@helpers.needs_data
def test_pandasets_roof_is_found_in_its_back_camera_alone():
    options = ReadOptions(max_pixels=130_000, find_actors="no")
    recording = read_recording(PANDASET, options)
    cameras = {n: dataclasses.replace(s, shown=None) for n, s in recording.cameras.items()}
    log = assemble(dataclasses.replace(recording, cameras=cameras, lidars={}), options)
    assert [name for name in cameras if not valid(log, name).all()] == ["back_camera"]
    hidden = ~valid(log, "back_camera")
    assert hidden.any(1).sum() == pytest.approx(260 / 4, abs=12)
    assert hidden[-35:].all()  # to the corners, where the roof's edge runs with the street


def test_clear_pixels_are_left_out_and_12_bits_are_not_black(street_folder):
    for path in (street_folder / "front").iterdir():
        pixels = np.array(PIL.Image.open(path).convert("RGBA"))
        pixels[30:] = 0
        PIL.Image.fromarray(pixels).save(path)
    assert valid(read_log(street_folder)).sum() == 30 * 64
    for number, path in enumerate(sorted((street_folder / "front").iterdir())):
        PIL.Image.fromarray(np.full((36, 64), 3200 if number else 160, "u2")).save(path)
    images = helpers.read_everything(read_log(street_folder))[:2]
    assert [image["colours"].max() for image in images] == [10, 200]


def test_rays_that_the_vehicle_blocks_are_no_drops_and_never_return(tmp_path):
    def block(fields, _):
        is_roof = (fields["ring"] > 12) & (np.abs(azimuths(fields)) < 30)
        return only(fields, ~is_roof & (np.abs(azimuths(fields) - 120) > 6))

    written(tmp_path / "log")
    edit_clouds(tmp_path / "log", block)
    log = read_log(tmp_path / "log")
    blocked = ~log.read_sweep(log.drive.frames[1]).valid
    assert blocked.sum() == 3 * 40 + 16 * 8
    simulator = sj.fit(
        tmp_path / "log", tmp_path / "run", dataclasses.replace(helpers.TINY, steps=2)
    )
    returned = np.asarray(
        simulator.render(simulator.path.motion(0.5), 0.5).lidars["lidar"].returned
    )
    assert not returned[blocked].any() and returned[-1][~blocked[-1]].mean() > 0.5
