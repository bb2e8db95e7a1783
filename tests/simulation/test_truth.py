"""Visibility, regions to ignore, classes and flow."""

import dataclasses

import cv2
import numpy as np
import pytest
from scipy.spatial import KDTree

import simuli_jax as sj
from tests.simulation import flat
from tests.simulation.flat import at, going, image, pixel_of, sweep


def test_an_actor_that_is_not_drawn_is_not_visible(street_run):
    sim = flat.road(street_run)  # its red car has a box, and no Gaussians
    path = sj.Trajectory(np.zeros(1), sj.Pose.upright(np.array([[12, 0, 0.75]])))
    sim = sj.edits.reroute(sim, "red_car", path)
    truth = sj.Truth(sim, "camera", image(sim), 0.0)
    assert [(x.visible_share, x.ignored) for x in truth.labels] == [(0, "faint")]
    (region,) = truth.ignored
    assert np.ravel_multi_index(pixel_of(12, 0, 0.75), flat.CAMERA.shape) in region.rays


def test_hidden_and_small_objects_are_ignored(street_run):
    sim = flat.road(street_run)
    for name, place in (("barrier", at(4, 0)), ("cone", at(5, 0)), ("child", at(35, 3))):
        sim = sj.edits.insert(sim, name, name, place)
    labels = sj.Truth(sim, "camera", image(sim), 0.0).labels
    assert [label.ignored for label in labels] == ["", "hidden", "small"]


def test_classes_and_a_road_user_with_no_box(street_run):
    person = flat.grid([9.9, 10, 10.1], [-2.1, -2, -1.9], np.arange(0.2, 1.7, 0.1))
    wall = flat.grid(np.arange(0, 40, 0.15), [9], np.arange(0.1, 3.5, 0.2))
    sim = flat.scene_on(street_run, np.where(flat.FLOOR[:, 1] > 5, 0.9, 0.4), [*person, *wall])
    sim = sj.edits.insert(sim, "cyclist", "rider", at(8, 0))
    truth = sj.Truth(sim, "camera", image(sim), 0.0)
    wanted = {
        (20, -5, 5): "sky",
        (8, 2, 0): "road",
        (16, 7, 0): "other_ground",
        (22, 9, 2): "structure",
        (10, -2, 1): "unlabelled",
        (7.7, 0, 1.2): "cyclist",
    }
    assert {p: truth.CLASSES[truth.classes[pixel_of(*p)]] for p in wanted} == wanted
    assert [(own.reason, own.kind.name) for own in truth.ignored] == [("unlabelled", "person")]
    found = {truth.CLASSES[k] for k in np.unique(sj.Truth(sim, "lidar", sweep(sim), 0.0).classes)}
    assert found == {*wanted.values()} - {"sky"} | {"none"}


@pytest.mark.parametrize("readout", [0.0, 0.04])
def test_an_image_warped_by_its_flow_gives_the_next(street_run, readout):
    x, y, _ = flat.FLOOR.T
    sim = flat.scene_on(street_run, 0.5 + 0.3 * np.sin(2 * x) * np.sin(3 * y))
    sim = sim.with_camera("camera", dataclasses.replace(flat.CAMERA, readout=readout))
    sim = sj.edits.follow(sim, going((0, 0, 0), (1, 5, 1), yaw=np.array([0, 0.3])))
    sim = sj.edits.insert(
        sim, "barrier", "b", going((0, 8, 2), (1, 10, -3), yaw=np.array([0, 1.0]))
    )
    first, second = (image(sim, t, sim.path.motion(t)) for t in (0.3, 0.4))
    flow = sj.Truth(sim, "camera", first, 0.3).flow(0.4)
    places = (flow + np.dstack(np.indices(flow.shape[:2])[::-1])).astype("f4")
    back = cv2.remap(second.colours, places, None, cv2.INTER_LINEAR, borderValue=(np.nan,) * 3)
    for chosen in (
        first.actor_ids > 0,
        (first.actor_ids == 0) & (first.ranges > 0) & (first.ranges < 20),
    ):
        warped, still = (
            np.nanmean(np.abs(a - first.colours)[chosen]) for a in (back, second.colours)
        )
        assert warped < 0.2 * still


def test_scene_flow_is_each_limbs_own(street_run):
    sim = sj.edits.insert(
        flat.road(street_run), "adult", "a", going((0, 5, -1), (1, 5, 0.3), yaw=np.pi / 2)
    )
    first, second = sweep(sim, 0.5), sweep(sim, 0.6)
    flow, is_own = sj.Truth(sim, "lidar", first, 0.5).scene_flow(0.6), first.actor_ids > 0
    assert not flow[~is_own].any()
    points = first.world_points
    np.testing.assert_allclose(
        np.median(flow[is_own & (points[..., 2] > 1.45)], 0), [0, 0.13, 0], atol=0.02
    )
    feet = is_own & (points[..., 2] < 0.4)
    there = KDTree(second.world_points[second.actor_ids > 0])
    assert np.ptp(flow[feet, 1]) > 0.2
    assert there.query((points + flow)[feet])[0].mean() < 0.03
