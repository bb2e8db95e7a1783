"""The road, parked actors and mirrored sides, on scenes whose right answer is known."""

import dataclasses

import jax
import numpy as np
import pytest

import simuli_jax as sj
from simuli_jax.finishing import paving
from simuli_jax.finishing.mirroring import mirrored
from simuli_jax.finishing.road import road_of
from simuli_jax.geometry import harmonics
from simuli_jax.geometry.arrays import normalised
from simuli_jax.logs import synthetic
from simuli_jax.logs.log import Track
from simuli_jax.logs.synthetic import street
from simuli_jax.runs import checkpoints
from simuli_jax.runs.run import open_run
from simuli_jax.scene.gaussians import DEAD
from simuli_jax.training.batches import TrainingData
from simuli_jax.training.events import completing, floaters
from simuli_jax.training.start import states
from simuli_jax.training.state import Anchors
from tests import helpers
from tests.helpers import TINY, tiny_log
from tests.rendering.scenes import gaussians_at
from tests.simulation.test_simulator import TIME, errors_against, frames

GREY, SIZE = 0.4, np.array([4.0, 1.8, 1.5])
PLACE = sj.Pose.upright(np.array([10, -4, 0.75]), 0.4)
PARKED = Track("parked", "Car", SIZE, sj.Trajectory(np.zeros(1), sj.Pose.stack([PLACE])))


@pytest.fixture(scope="module")
def sim(street_run):
    return sj.load(street_run)


def ground(height=lambda x, y: 0 * x):
    x, y = np.mgrid[-20:40:0.25, -16:16:0.25].reshape(2, -1)
    return gaussians_at(np.c_[x, y, height(x, y)], [0.2, 0.2, 0.005], opacity=0.95, features=GREY)


def as_trained(run):
    """With what is parked still in the background."""
    return checkpoints.read_scene(run.checkpoints_of(0), run.steps)


def on(rows, street_run, parked=()):
    scene = helpers.with_rows(as_trained(run := open_run(street_run)), camera=rows, lidar=rows)
    return sj.Simulator.of(scene, run.drive, run.actors[:1], parked)


def greys(rows):
    return 0.5 + harmonics.CONSTANT_TERM * rows.harmonics[:, 0]


def test_the_road_has_a_height_under_a_parked_car_too(sim):
    places = np.array([[5, 0], [20, 4], street.parking_places()[0][:2]])
    np.testing.assert_allclose(sim.road_height(places[:2]), 0, atol=0.03)
    # Training places the road under a car only by grazing rays, so here that road is not seen.
    rows = jax.device_get(sim.scene.lidar_gaussians)
    is_under = (np.abs(rows.means[:, :2] - places[2]) < street.CAR_SIZE[:2] / 2 + 1).all(-1)
    holed = rows.replace(bodies=np.where(is_under & (rows.bodies == 0), DEAD, rows.bodies))
    bare = sj.Simulator.of(helpers.with_rows(sim.scene, lidar=holed), sim.drive, sim.actors)
    np.testing.assert_allclose(bare.road_height(places), 0, atol=0.03)
    with pytest.raises(sj.SimuliError, match="finite x and y"):
        sim.road_height([np.nan, 0])


def test_a_shifted_vehicle_and_a_moved_actor_climb_and_roll_with_a_bank(street_run):
    sim = on(ground(lambda x, y: -0.1 * np.minimum(y + 1, 0)), street_run)
    vehicle = sj.edits.shift_lane(sim, -6).path.at(1.0)
    moved = sj.edits.move(sim, "red_car", [0, -9.2, 0.2]).boxes(1.0).world_from_box[0]
    for pose, height in ((vehicle, 0.5), (jax.device_get(moved), 0.5 + 0.75 + 0.2)):
        assert pose.position[2] == pytest.approx(height, abs=0.03)
        assert pose.roll_pitch_yaw()[0] == pytest.approx(-0.1, abs=0.025)


def test_paving_closes_a_hole_in_the_roads_colour_and_adds_nothing_elsewhere(street_run):
    rows, middle = ground(lambda x, y: 0.05 * x), np.array([6.0, 0, 0.3])
    rows = rows[np.abs(rows.means[:, :2] - [8, 2]).max(-1) > 2]
    surface = on(rows, street_run).road
    discs = paving.paving(rows, surface, middle, 0.4, lambda xy: np.ones(len(xy), bool), True)
    assert np.abs(discs.means[:, :2] - [8, 2]).max() < 2.4
    np.testing.assert_allclose(greys(discs), GREY, atol=0.01)
    inmost = discs.means[np.abs(discs.means[:, :2] - [8, 2]).max(-1).argmin()]
    assert inmost[2] == pytest.approx(0.05 * inmost[0], abs=0.03)
    before, after = (
        paving._from_above(r, surface, middle, 0.4)[0] for r in (rows, rows.followed_by(discs))
    )
    assert before.min() == 0
    assert after.min() > 0.85


def test_a_parked_car_takes_its_shadow_along_and_its_mask_leaves_that_out(street_run):
    rows = ground()
    local = PLACE.inverse().apply(rows.means)
    shaded = (np.abs(local[:, :2] - [0, 0.5]) < [2, 1.3]).all(-1)
    rows.harmonics[shaded] = harmonics.from_features(np.full(3, 0.1), 0)
    shell = np.random.default_rng(0).uniform(-0.45, 0.45, (500, 3)) * SIZE + [0, 0, 0.06]
    sim = on(rows.followed_by(gaussians_at(PLACE.apply(shell), 0.1)), street_run, [PARKED])
    camera, lidar = sim.scene.rows_of(2)
    assert (camera.capacity, lidar.capacity) == (500 + shaded.sum(), 500)
    eye = sj.Pose.upright(np.array([2.0, -2, 1]))
    image = jax.device_get(sim.with_rig(sim.rig).render(eye, 0.0, ["front"]).cameras["front"])
    shown = image.rays.directions * image.ranges[..., None]
    heights = image.motion.world_from_local.apply(shown)[..., 2]
    assert np.sum((image.colours.max(-1) < 0.2) & (heights < 0.05)) > 20
    assert heights[image.actor_ids == 2].min() > 0.09

    left = jax.device_get(sj.edits.remove(sim, "parked").scene.camera_gaussians).of_body(0)
    opacities, colours = paving._from_above(left, sim.road, PLACE.position, 0.1)
    assert opacities.min() > 0.85
    np.testing.assert_allclose(colours / opacities[..., None], GREY, atol=0.02)


def test_parked_actors_come_last_and_change_no_picture(sim, street_run):
    assert [(a.name, a.parked) for a in sim.actors] == [("red_car", False), ("blue_car_1", True)]
    run = open_run(street_run)
    a, b = frames(sim), frames(sj.Simulator.of(as_trained(run), run.drive, run.actors[:1]))
    assert np.percentile(np.abs(a.cameras["front"].colours - b.cameras["front"].colours), 99) < 1e-3
    assert np.percentile(np.abs(a.lidars["lidar"].ranges - b.lidars["lidar"].ranges), 99) < 1e-3
    assert 2 in a.cameras["front"].actor_ids


def test_a_removed_parked_car_leaves_road_in_both_sensors(sim):
    shapes = (*street.SHAPES[:2], *street.SHAPES[4:])
    empty = sj.edits.remove(sim, "blue_car_1")
    (colour, ranges), unedited = (errors_against(s, shapes) for s in (empty, sim))
    assert colour < 0.6 * unedited[0]
    assert ranges < 0.3 < 1 < unedited[1]


@pytest.mark.parametrize("is_parked", [False, True])
def test_only_a_vehicles_unseen_side_is_mirrored(is_parked):
    rng, place = np.random.default_rng(0), PLACE if is_parked else sj.Pose.identity()
    side = np.c_[rng.uniform(-1.9, 1.5, 50), np.full(50, 0.85), rng.uniform(-0.5, 0.5, 50)]
    rows = gaussians_at(place.apply(np.r_[side, [[2, 0.5, 0], [2, -0.5, 0]]]), 0.1).with_degree(3)
    rows = rows.replace(
        harmonics=rng.normal(size=rows.harmonics.shape), bodies=rows.bodies + (not is_parked)
    )

    def added(track):
        return mirrored(rows, *(((), [track]) if is_parked else ([track], ())))

    new, sight = added(PARKED), normalised(rng.normal(size=3))
    order = np.argsort(place.inverse().apply(new.means)[:, 0])[np.argsort(np.argsort(side[:, 0]))]
    np.testing.assert_allclose(new.means[order], place.apply(side * [1, -1, 1]), atol=1e-5)
    ours, theirs = (harmonics.basis(place.rotate(sight * [1, y, 1])) for y in (-1, 1))
    np.testing.assert_allclose(ours @ new.harmonics[order], theirs @ rows.harmonics[:50], atol=1e-4)
    assert added(dataclasses.replace(PARKED, label="Pedestrian")).capacity == 0


def test_nothing_is_added_where_a_camera_saw_past_it():
    data = TrainingData(tiny_log(), TINY)
    scene = states.initial_state(data, helpers.tiny_plan()).scene
    rows = gaussians_at([[12, 0, 0.7], [12, 0, -0.2], [-30, 0, 1.5]], 0.1)
    rays = data.drive.cameras["front"].rays
    true = {f: synthetic.cast(rays, f.motion, f.time).ranges for f in data.images}
    depths = {f: np.nan_to_num(r, posinf=0).reshape(rays.times.shape) for f, r in true.items()}
    hides = completing._would_hide(rows, scene, data, depths)
    assert hides.tolist() == [True, False, False]
    assert abs(road_of(scene, data.drive).height_at(np.array([8.0, 0]))) < 0.05


def test_what_a_lidar_saw_through_floats_unless_a_return_is_beside_it():
    rows = gaussians_at([[12, -1, 1.5], [12, -1, 1.5], [12, 0, 0], [12, 20, 2]], 0.1)
    anchors = Anchors.none(4, 1)
    anchors.targets[1] = [12, -1.2, 1.5]
    found = floaters.in_free_space(rows, anchors, TrainingData(tiny_log(), TINY), 0)
    assert found.tolist() == [True, False, False, False]


def test_a_crown_that_the_top_beam_passes_under_is_no_floater():
    log = tiny_log()
    data, sweep = TrainingData(log, TINY), log.drive.select(log.drive.lidars, "train")[0]
    points, origin = (
        log.read_sweep(sweep).points(sweep.motion),
        sweep.motion.world_from_local.position,
    )
    arms = points - origin
    slopes = arms[:, 2] / np.hypot(*arms.T[:2])
    halfway = arms[slopes > slopes.max() - 0.005] / 2
    rise = np.outer(np.hypot(*halfway.T[:2]), [0, 0, np.radians(2)])
    assert data.free_space(sweep).holds(origin + halfway).mean() > 0.5
    assert not data.free_space(sweep).holds(origin + halfway + rise).any()


def test_coverage_falls_off_the_path_and_is_nil_where_nothing_looked(sim):
    coverage, recorded = sj.Coverage(sim), sim.path.at(TIME)

    def scores(simulator, pose):
        snapshot = simulator.render(pose, TIME, ["front", "lidar"])
        return coverage.of(snapshot), jax.device_get(snapshot)

    (here, seen), (aside, _), (behind, _) = (
        scores(sim, recorded @ sj.Pose.upright(np.array([0, left, 0]), yaw))
        for left, yaw in ((0, 0), (-3, 0), (0, np.pi))
    )
    assert here["front"].mean() > 0.9 > aside["front"].mean() > 0.3
    assert np.median(behind["front"]) == 0
    assert here["lidar"][seen.lidars["lidar"].returned].mean() > 0.9
    assert not here["lidar"][~seen.lidars["lidar"].returned].any()
    for yaw, least, most in ((0, 0.7, 1), (np.pi, 0, 0.05)):
        found, snapshot = scores(sj.edits.move(sim, "red_car", [2, 0, 0], yaw), recorded)
        assert least <= found["front"][snapshot.cameras["front"].actor_ids == 1].mean() <= most
