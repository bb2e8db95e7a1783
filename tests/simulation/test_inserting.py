"""Actors from stock, meshes and splat files: their shapes, gaits, light and shadows."""

import numpy as np
import PIL.Image
import pytest
import trimesh
from trimesh.ray.ray_pyembree import RayMeshIntersector

import simuli_jax as sj
from simuli_jax.geometry.colours import encoded
from simuli_jax.scene.bending import Bending
from simuli_jax.scene.bodies import Bodies
from simuli_jax.scene.splat_files import write_splats
from simuli_jax.sensors.lidars import directions_of
from simuli_jax.simulation.additions import drawing
from simuli_jax.simulation.additions.gaits import in_step
from simuli_jax.simulation.assets.stock import STOCK
from simuli_jax.simulation.sensing import sensed
from tests import helpers
from tests.simulation import flat
from tests.simulation.flat import at, going, image, pixel_of, sweep

NEW = 3  # the first new actor's id


@pytest.fixture
def sim(street_run):
    return flat.road(street_run)


@pytest.mark.parametrize(
    ("name", "height"), [*zip(STOCK, (1.46, 2.0, 1.75, 1.19, 1.73, 0.7, 0.9), strict=True)]
)
def test_a_stock_actor_stands_on_the_road_and_fills_its_label(sim, name, height):
    sim = sj.edits.insert(sim, name, "new", at(9, 0.5, 0.6))
    frame, returns = image(sim), sweep(sim)
    heights = returns.world_points[returns.actor_ids == NEW][:, 2]
    assert -0.03 < heights.min() < 0.1
    assert height - 0.12 < heights.max() < height + 0.03
    for sensor, own in (("camera", frame), ("lidar", returns)):
        (label,) = sj.Truth(sim, sensor, own, 0.0).labels
        assert (label.visible_share, label.ignored) == (1, "")
        assert label.hits == np.sum(own.actor_ids == NEW)


def test_other_actors_and_places_compile_nothing(sim):
    def render(*names):
        edited = sim
        for place, name in enumerate(names):
            edited = sj.edits.insert(edited, name, name, at(6 + 4 * place, place))
        return image(edited), sweep(edited)

    render("car")
    programs = sensed, drawing.over_image, drawing.over_sweep
    sizes = [program._cache_size() for program in programs]
    frame, _ = render("cone", "adult", "barrier")
    assert {*np.unique(frame.actor_ids)} == {0, 3, 4, 5}
    assert sizes == [program._cache_size() for program in programs]


def test_a_meshs_ranges_are_embrees(sim, tmp_path):
    ball = trimesh.creation.icosphere(3, 0.6).apply_translation([0, 1.4, 0.8])
    mesh = trimesh.util.concatenate([trimesh.creation.box(bounds=[[-1, 0, -2], [1, 1, 2]]), ball])
    mesh.export(path := tmp_path / "car [é].glb")
    sim = sj.edits.insert(sim, path, "new", at(9, 0, 0.7))
    assert sim.actors[-1].label == "car [é]"
    np.testing.assert_allclose(sim.boxes(0.0).sizes[-1], [4, 2, 2], atol=0.01)
    frame = sweep(sim)
    # glTF has y up and z ahead.
    placed = trimesh.Trimesh(at(9, 0, 0.7).apply(mesh.vertices[:, [2, 0, 1]]), mesh.faces)
    ways = flat.LIDAR.rays.directions.reshape(-1, 3)
    points, rays, _ = RayMeshIntersector(placed).intersects_location(
        flat.EYE + 0 * ways, ways, multiple_hits=False
    )
    errors = np.abs(frame.ranges.ravel()[rays] - np.linalg.norm(points - flat.EYE, axis=-1))
    assert len(rays) > 2000
    assert np.median(errors) < 0.002
    assert np.mean(errors < 0.02) > 0.98  # the rest graze an edge
    assert np.sum(frame.actor_ids == NEW) == pytest.approx(len(rays), rel=0.03)


@pytest.mark.parametrize("ending", ["obj", "glb"])
def test_a_meshs_texture_axes_and_units(tmp_path, ending):
    corners = np.array([[0, 0, 0], [100, 0, 0], [100, 200, 0], [0, 200, 0.0]])
    picture = PIL.Image.fromarray(
        np.repeat([[(200, 30, 30)] * 8, [(30, 30, 200)] * 8], 4, 0).astype("u1")
    )
    kinds = trimesh.visual.material
    material = (
        kinds.PBRMaterial(baseColorTexture=picture)
        if ending == "glb"
        else kinds.SimpleMaterial(picture)
    )
    visual = trimesh.visual.TextureVisuals(corners[:, :2] / [100, 200], material)
    trimesh.Trimesh(corners, [[0, 1, 2], [0, 2, 3]], visual=visual).export(
        path := tmp_path / f"a.{ending}"
    )
    with pytest.raises(sj.SimuliError, match=r"a\.\w+: would be .*200 m; give its height"):
        sj.load_asset(path, up="y")
    asset = sj.load_asset(path, up="y", height=1.0, label="sign")
    np.testing.assert_allclose(asset.size[1:], [0.5, 1], atol=0.01)
    heights, colours = asset.surfels.means[:, 2], 255 * encoded(asset.surfels.albedos)
    np.testing.assert_allclose(colours[heights > 0.1].mean(0), [200, 30, 30], atol=1)
    np.testing.assert_allclose(colours[heights < -0.1].mean(0), [30, 30, 200], atol=1)
    if ending == "obj":
        with pytest.warns(UserWarning, match="which way is up, so y is taken"):
            sj.load_asset(path, height=1.0)


def test_a_splat_file_is_seen_by_both_sensors(sim, tmp_path):
    ways = np.random.default_rng(0).normal(size=(4000, 3))
    ball = 0.8 * ways / np.linalg.norm(ways, axis=-1, keepdims=True) + [50, -7, 3]
    write_splats(
        path := tmp_path / "ball.ply", flat.blobs([*ball, (90, 0, 0)], 0.03, [0.1, 0.8, 0.1])
    )
    sim = sj.edits.insert(sim, path, "new", at(8, 0))
    red, green, _ = image(sim).colours[pixel_of(8, 0, 0.8)]
    assert green > 3 * red
    frame = sweep(sim)
    radii = np.linalg.norm(frame.world_points[frame.actor_ids == NEW] - [8, 0, 0.8], axis=-1)
    assert np.median(radii) == pytest.approx(0.8, abs=0.04)


def test_bad_assets_name_the_cause(sim, tmp_path):
    (empty := tmp_path / "empty.glb").write_bytes(b"")
    for source, options, message in [
        ("bus", {}, "bus: is no stock actor .car, van"),
        (tmp_path / "gone.obj", {}, "gone.obj: the file is missing"),
        (empty, {}, "empty.glb: "),
        (empty, {"up": "w"}, "an axis is"),
        ("car", {"colour": "reddish"}, "a colour is"),
        ("car", {"colour": [255, 0, 0]}, "a colour is"),
        ("car", {"height": -1}, "a height is"),
    ]:
        with pytest.raises(sj.SimuliError, match=message):
            sj.load_asset(source, **options)
    with pytest.raises(sj.SimuliError, match="already an actor named 'red_car'"):
        sj.edits.insert(sim, "cone", "red_car")


def test_a_walker_strides_until_it_stops(sim):
    sim = sj.edits.insert(sim, "adult", "new", going((0, 6, -1), (1, 6, 0.3), yaw=np.pi / 2))

    def spread(time):
        frame = sweep(sim, time)
        points = frame.world_points[frame.actor_ids == NEW]
        return np.ptp(points[points[:, 2] < 0.3, 1])

    assert spread(0.25) > 0.6 > 0.3 > spread(1.5)
    assert spread(0.75) > 0.6


def test_a_recorded_walkers_limbs_follow_the_distance_walked():
    old = Bodies.following([going((0, 0, 0), (4, 4, 0))], [np.ones(3)], (0, 4))
    bending, times = Bending.at_rest(old, ["pedestrian"]), old.knot_times
    assert in_step(None, bending, old, old.covering(-3, 20)) is None
    slow = going((0, 0, 0), (2, 1, 0), (9, 1, 0)).at(times)
    lags = in_step(None, bending, old, old.with_path(1, slow, old.lifetimes[1]))
    clocks = [
        lags.applied(bending, np.float32(t)).clocks[1] @ np.array([1, t]) for t in (1, 2, 3, 4)
    ]
    np.testing.assert_allclose(0.2 * np.diff(clocks), [0.5, 0, 0], atol=0.02)


def test_the_sun_is_found_and_a_shadow_fits_the_scenes_own(street_run):
    sun = directions_of(np.radians(130), np.radians(35))
    posts = [
        flat.grid(np.arange(-0.8, 0.9, 0.2) + x, [y - 0.2, y], np.arange(0.6, 4, 0.2))
        for x, y in ((2, 4), (7, 5), (13, 2), (9, -2))
    ]
    posts = np.concatenate(posts)
    cast = posts - sun * posts[:, 2:] / sun[2]
    is_shaded = np.isin(*(np.round(4 * p[:, :2]) @ [1000, 1] for p in (flat.FLOOR, cast)))
    sim = flat.scene_on(street_run, np.where(is_shaded, 0.25, 0.5), posts)
    light = sim.additions.daylight
    assert np.degrees(np.arccos(light.sun @ sun)) < 6
    assert light.shaded.mean() / light.sunlit.mean() == pytest.approx(0.5, abs=0.08)
    assert "no sun is found" in str(flat.road(street_run).additions.daylight)

    before, after = image(sim), image(sj.edits.insert(sim, "adult", "new", at(6.5, -1)))
    shadow, opposite = (
        pixel_of(*np.array([6.5, -1, 1.1]) + k * sun * 1.1 / sun[2] * [1, 1, k * -1])
        for k in (-1, 1)
    )
    assert after.colours[shadow].mean() == pytest.approx(0.25, abs=0.05)
    assert after.actor_ids[shadow] == 0
    np.testing.assert_array_equal(after.colours[opposite], before.colours[opposite])


def test_the_side_that_faces_the_sun_is_brighter(sim):
    sim = sj.edits.insert(sim, "van", "new", at(10, 0, np.pi / 2))
    front, back = (
        image(sj.edits.sun(sim, a, 0.5, 0.5)).colours[pixel_of(9, -1, 1)] for a in (np.pi, 0)
    )
    assert front.mean() > 1.4 * back.mean()


def test_a_moved_recorded_car_gets_a_shadow_and_doubtful_edits_warn(street_run):
    sim = sj.load(street_run)
    sighting = sim.sighting("red_car")
    assert (sighting.front, sighting.is_reusable) == (np.inf, False)
    assert sighting.back == pytest.approx(7, abs=1)
    with pytest.warns(sj.EditWarning, match="red_car shows its front"):
        turned = sj.edits.move(sim, "red_car", [6, -3.2, 0], np.pi)
    assert sj.edits.copy(turned, "red_car", "twin").sighting("twin") == sighting
    motion = sim.path.motion(0.5)
    frame, bare = (
        s.render(motion, 0.5, ["front"]).cameras["front"]
        for s in (sj.edits.sun(turned, 0.0, 0.3, 0.5), sj.edits.remove(sim, "red_car"))
    )
    is_road = (frame.actor_ids == 0) & (frame.ranges > 0)
    assert np.sum(is_road & (frame.colours.mean(-1) < 0.65 * bare.colours.mean(-1))) > 40
    truth = sj.Truth(turned, "front", frame, 0.5)
    assert truth.labels[0].ignored == truth.ignored[0].reason == "unseen_side"
    with pytest.warns(sj.EditWarning, match="cone is inside blue_car_1"):
        sj.edits.insert(sim, "cone", "cone", sim.boxes(0.0).world_from_box[1])


def test_a_scenario_does_what_the_functions_do(sim, tmp_path):
    (path := tmp_path / "s.yaml").write_text(
        """
        version: 2
        actors:
          new:
            asset: van
            colour: [0, 0.5, 0]
            height: 1.5
            path: [{time: 0, position: [9, 0, 0.75]}]
        sun: {azimuth_degrees: 90, elevation_degrees: 30, shade: 0.5}
        weather: {visibility: 80, rain: 5}
        flaws: {cameras: {exposure: -1}, lidar: {range_noise: 0.1, seed: 4}}
        """
    )
    found = sj.apply_scenario(sim, path)
    van = sj.load_asset("van", colour=(0, 0.5, 0), height=1.5)
    wanted = sj.edits.insert(sim, van, "new", found.boxes(0.0).world_from_box[-1])
    wanted = sj.edits.weather(sj.edits.sun(wanted, np.pi / 2, np.pi / 6, 0.5), 80, 5)
    wanted = sj.edits.flaws(wanted, "camera", exposure=-1)
    wanted = sj.edits.flaws(wanted, "lidars", range_noise=0.1, seed=4)
    assert np.abs(image(found).colours - image(wanted).colours).mean() < 1e-3
    assert np.median(np.abs(sweep(found).ranges - sweep(wanted).ranges)) < 1e-3
    helpers.assert_trees_equal(found.scene.gaussians, sim.scene.gaussians)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("weather: {visibility: 0}", "visibility is in metres"),
        ("weather: {fog: 50}", "unknown key 'fog'"),
        ("flaws: {camera: {blur: 1}}", "camera has no flaw 'blur'"),
        ("flaws: {rear: {exposure: 1}}", "no sensor 'rear'"),
        ("flaws: {cameras: {motion_blur: 10}}", "motion_blur is in seconds"),
        ("sun: {azimuth_degrees: 0, elevation_degrees: -5, shade: 0.5}", "over the horizon"),
        ("actors: {red_car: {colour: red}}", "colour needs an asset"),
        ("scatter: {a: {asset: car, count: 1.5}}", "count must be a whole number"),
        ("scatter: {a: {asset: car, distance: [9, 3]}}", "the least and the greatest"),
    ],
)
def test_bad_keys_name_the_file_and_the_cause(sim, tmp_path, text, message):
    (path := tmp_path / "s.yaml").write_text(f"version: 2\n{text}")
    with pytest.raises(sj.SimuliError, match=f"s.yaml.*{message}"):
        sj.apply_scenario(sim, path)
