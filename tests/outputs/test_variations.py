"""`render --variations`, and the files of a training set."""

import json
import pickle

import cv2
import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from pycocotools import mask
from pycocotools.coco import COCO

import simuli_jax as sj
from simuli_jax import render
from simuli_jax.commands import varying
from simuli_jax.geometry.boxes import Upright, overlap, yaw_of
from simuli_jax.io.workers import Pool
from simuli_jax.outputs.masks import run_lengths
from simuli_jax.simulation.scenarios import load_scenario
from simuli_jax.simulation.schedule import frames_of
from simuli_jax.simulation.variations import VARIED, Variations

SCENARIO = """
version: 2
lane_shift: {range: [-1, 1]}
scatter: {thing: {asset: [adult, barrier], count: 2, colour: any, distance: [6, 12]}}
weather: {visibility: {range: [60, 200]}}
"""


@pytest.fixture(scope="module")
def flags(street_run, tmp_path_factory):
    (path := tmp_path_factory.mktemp("scenario") / "s.yaml").write_text(SCENARIO)
    formats = "--formats=coco,ids,classes,flow"
    return [f"--run={street_run}", f"--scenario={path}", "--sensors=front", "--workers=0", formats]


@pytest.fixture(scope="module")
def out(flags, tmp_path_factory):
    folder = tmp_path_factory.mktemp("set")
    assert render.main([*flags, f"--output={folder}", "--variations=4"]) == 0
    return folder


def files(folder):
    return {p.relative_to(folder): p.read_bytes() for p in folder.rglob("*") if p.is_file()}


@given(arrays(bool, st.tuples(st.integers(1, 60), st.integers(1, 40))).filter(np.any))
def test_masks_are_encoded_as_pycocotools_does(pixels):
    theirs = mask.encode(np.asfortranarray(pixels, "u1"))
    ours = run_lengths(np.flatnonzero(pixels), pixels.shape)
    assert ours == {"size": theirs["size"], "counts": theirs["counts"].decode()}


def test_pycocotools_gives_back_our_masks_and_boxes(out):
    coco = COCO(out / "all_coco.json")
    objects = [row for row in coco.anns.values() if not row["iscrowd"]]
    assert sum(row["track_id"] > 2 for row in objects) >= 5
    for row in coco.anns.values():
        assert mask.toBbox(coco.annToRLE(row)).tolist() == row["bbox"]
        assert coco.annToMask(row).sum() == row["area"]
    for row in objects:
        path, own = out / coco.imgs[row["image_id"]]["file_name"], coco.annToMask(row) > 0
        ids, classes = (cv2.imread(path.with_suffix(f".{k}.png"), -1) for k in ("ids", "classes"))
        assert {*ids[own]} == {row["track_id"]}
        assert {sj.Truth.CLASSES[k] for k in classes[own]} == {
            coco.cats[row["category_id"]]["name"]
        }


def test_a_stored_draw_makes_its_frame_again(out, flags, street_run):
    draws = [json.loads(path.read_text()) for path in sorted(out.glob("draws/*"))]
    assert len({draw["values"]["lane_shift"] for draw in draws}) == 4
    scenario, time = load_scenario(flags[1].partition("=")[2]).with_draw(draws[2]), draws[2]["time"]
    sim = sj.apply_scenario(sj.load(street_run), scenario, time, draws[2]["sensors"])
    frame = sim.render(sim.path.motion(time), time, ["front"]).cameras["front"]
    written = cv2.imread(out / "front" / "000002.png")[..., ::-1]
    assert np.abs(frame.pixels.astype(int) - written).mean() < 0.5
    flow = cv2.readOpticalFlow(str(out / "front" / "000002.flo"))
    assert np.median(np.abs(flow - sj.Truth(sim, "front", frame, time).flow(time + 0.1))) < 0.01


def test_it_resumes_in_any_order_and_never_mixes_two_sets(
    out, flags, command, tmp_path, monkeypatch
):
    def backwards(_, work, items):
        varying._prepared.cache_clear()  # as in another process
        yield from ((item, pickle.loads(pickle.dumps(work))(item)) for item in items[::-1])

    monkeypatch.setattr(Pool, "mapped", backwards)
    flags = ["render", *flags, f"--output={tmp_path}"]
    command(*flags, "--variations=2")
    (tmp_path / "front" / "000001.ids.png").unlink()
    assert "Rendered 3 of the 4" in command(*flags, "--variations=4")
    assert files(tmp_path) == files(out)
    assert "--overwrite" in command(*flags, "--variations=2", "--seed=1", status=1)
    assert "no format mp4" in command(*flags, "--variations=2", "--formats=mp4", status=2)


def test_scattered_actors_are_on_free_road_and_in_view(street_run):
    sim = sj.load(street_run)
    for seed in range(4):
        edited = sj.apply_scenario(sim, load_scenario(VARIED).drawn(seed), 1.0, ["front"])
        boxes = jax.device_get(edited.boxes(1.0))
        poses, count = boxes.world_from_box, len(boxes.sizes)
        assert count > 2
        every = Upright(poses.position, yaw_of(poses), boxes.sizes)
        assert overlap(every, Upright(*(rows[:, None] for rows in every))).sum() == count
        np.testing.assert_allclose(poses.position[2:, 2], boxes.sizes[2:, 2] / 2, atol=0.08)
        assert np.abs(poses.position[2:, 1]).max() < 8.5  # the walls are at 9 m
        eye = edited.path.at(1.0) @ sim.rig.mounts["front"]
        assert sim.rig.sensors["front"].project_from(eye, poses.position[2:])[1].all()


def test_views_that_coverage_trusts_are_preferred(street_run, tmp_path):
    (path := tmp_path / "s.yaml").write_text("version: 2\nlane_shift: {choices: [0, -4.5]}")
    sim = sj.load(street_run)
    frames = [frame for frame in frames_of(sim, "all") if frame.sensor == "right"]
    variations = Variations(sim, sim, frames, load_scenario(path), 0)
    assert np.mean([variations.at(i).draw["values"]["lane_shift"] == 0 for i in range(16)]) > 0.75


def test_check_says_which_actors_can_be_reused(command, street_run):
    text = command("check", f"--run={street_run}")
    assert "red_car cannot be reused freely; seen from the front never, back 7 m" in text
    assert "no sun is found" in text
