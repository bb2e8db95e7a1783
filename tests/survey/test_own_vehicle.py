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
from simuli_jax.survey.sensors import bonnets, own_vehicle
from tests import helpers
from tests.logs.formats.test_datasets import PANDASET
from tests.logs.formats.test_folder import edit_clouds
from tests.survey.test_sweeps import ALL, azimuths, only, written

CAMERA = Camera(Pinhole(105, 105, 79.5, 44.5), 160, 90)


def valid(log, camera="front"):
    return log.read_image(log.drive.select([camera])[0]).valid


def paint(folder, where, colours):
    for number, path in enumerate(sorted(folder.iterdir())):
        pixels = np.array(PIL.Image.open(path))
        pixels[where] = colours(pixels, number)[where]
        PIL.Image.fromarray(pixels).save(path)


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
    roof = y > 68 + ((x - 60) / 30) ** 2  # its middle runs with the street
    for name, body in (("front", bonnet), ("right", roof)):
        paint(tmp_path / name, body, lambda pixels, _: 150 + 0.4 * pixels[::-1])
    log = read_log(tmp_path, ALL)
    for name, body in (("front", bonnet), ("right", roof)):
        assert valid(log, name)[body].mean() < 0.01
        assert valid(log, name)[~body].mean() > 0.93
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


def test_the_own_shadow_is_no_bonnet_as_the_road_goes_by_inside_it():
    mount, rng = synthetic.MOUNTS["front"], np.random.default_rng(0)
    poses = sj.Pose(np.tile([1.0, 0, 0, 0], (10, 1)), np.arange(10)[:, None] * [0.5, 0, 0]) @ mount
    rays = mount.rotate(CAMERA.rays.directions)
    road = poses.position[:, None, None] + rays * mount.position[2] / np.abs(rays[..., 2:])
    cells = (road[..., :2] // 0.15).astype(int) % 500
    y, x = np.indices(CAMERA.shape)
    inside = y > 64 + ((x - 80) / 15) ** 2

    def found(within):
        grey = np.where(inside, within, 140).astype("u1")
        return bonnets.outline(CAMERA, grey[..., None].repeat(3, -1), poses, mount)

    grain = rng.uniform(50, 70, (500, 500))[cells[..., 0], cells[..., 1]]
    assert np.isinf(found(grain)).all()
    assert found(rng.permutation(grain, axis=2))[80] == pytest.approx(63, abs=3)


def test_recorded_cameras_draw_the_vehicle_as_their_training_images_have_it(street_folder, command):
    body = np.indices((36, 64))[0] >= 30
    levels = [100, 255, 200, 255, 150, 255]  # the held-out images must not count
    paint(street_folder / "front", body, lambda pixels, number: 0 * pixels + levels[number])
    run, file = street_folder.parent / "run", street_folder.parent / "c.yaml"
    file.write_text("cameras: {front: {own_vehicle_rows: 6}}")
    config = dataclasses.replace(helpers.TINY, steps=2, corrections=str(file))
    sim = sj.fit(street_folder, run, config)
    frames = sim.drive.select(["front"])

    def seen(sim, frame=frames[1]):
        return sim.render(sim.path.at(frame.time), frame.time, ["front"]).cameras["front"]

    for frame, level in zip(frames, [100, 150, 200, 175], strict=False):
        np.testing.assert_allclose(seen(sim, frame).pixels[body], level, atol=1)
    own, bare = seen(sim), seen(sim.without_own_vehicle())
    assert not own.ranges[body].any() and bare.ranges[body].any()
    np.testing.assert_array_equal(own.pixels[~body], bare.pixels[~body])
    np.testing.assert_allclose(seen(sim.resized(0.5)).pixels[15:], 150, atol=1)
    assert seen(sim.with_rig(sim.rig)).ranges[body].any()

    command("render", f"--run={run}", "--sensors=front", "--noown_vehicle", "--formats=png")
    written = PIL.Image.open(next(run.glob(f"*/front/{frames[1].name}.png")))
    assert np.abs(np.asarray(written)[body] - 150.0).mean() > 10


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


@pytest.mark.parametrize("speed", [6.0, 0.0])
def test_returns_that_ride_along_are_of_the_vehicle_if_it_moves(tmp_path, speed):
    rack = street.Box((-1.8, 0, 1.5), (1.0, 1.2, 0.2), lambda p: 0 * p + 0.5, (speed, 0, 0))
    rig = Rig({"lidar": helpers.LIDAR}, synthetic.MOUNTS)
    write(tmp_path, synthetic.read(ReadOptions(), 14, speed, rig, [rack, *street.scenery()]))
    manifest = tmp_path / "log.yaml"
    manifest.write_text(manifest.read_text().replace("boxes:", "#"))

    def nearest(**options):
        log = read_log(tmp_path, find_actors="no", **options)
        sweep = log.read_sweep(log.drive.frames[3])
        return sweep.ranges[sweep.returned].min(), "taken as the own vehicle" in str(log.notes)

    gap, is_said = nearest()
    assert (gap > 4, is_said) == (bool(speed), bool(speed))
    (file := tmp_path / "c.yaml").write_text("lidars: {lidar: {own_vehicle_range: 1}}")
    assert nearest(corrections=file)[0] < 1.5


def test_a_mirror_rides_along_and_a_guard_rail_as_near_does_not():
    rng, mount = np.random.default_rng(0), synthetic.MOUNTS["lidar"]
    road = np.c_[rng.uniform(-20, 20, (8000, 2)), np.zeros(8000)]
    rail = np.c_[np.arange(-15, 15, 0.05), np.full((600, 2), [-1.5, 0.7])]
    mirror = np.array([[1.0, y, 1.2] for y in (1.2, 1.35, 1.5)])

    def reach(*steady):
        trees = rng.uniform([-20, 6, 1], [20, 12, 4], (8, 2000, 3))
        return own_vehicle.own_range([np.vstack([road, own, *steady]) for own in trees], mount)

    assert (reach(rail), reach(rail, mirror)) == (0, 2.1)
