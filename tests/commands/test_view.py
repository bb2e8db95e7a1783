"""The viewer, in headless Chromium."""

import contextlib
import io
import json
import re
import shutil
import signal
import time

import numpy as np
import PIL.Image
import pytest
import yaml
from playwright.sync_api import expect, sync_playwright

import simuli_jax as sj
from tests import helpers

CHROMIUM = shutil.which("chromium") or shutil.which("chromium-browser")
GREEN = np.array([120, 215, 155]) / 255
NAME = "<img src=x onerror=alert(1)>{1+1}"


def settled(page, unlike=None, shows=lambda _: True):
    """The scene's part of the window, once it shows something new and holds still."""
    last, deadline = None, time.monotonic() + 120
    while time.monotonic() < deadline:
        page.wait_for_timeout(1000)
        image = PIL.Image.open(io.BytesIO(page.screenshot())).convert("RGB")
        now = np.asarray(image)[60:, :560] / 255
        is_new = now.std() > 0.1 and (unlike is None or np.abs(now - unlike).mean() > 0.002)
        if is_new and shows(now) and last is not None and np.array_equal(now, last):
            return now
        last = now
    raise TimeoutError("the picture did not change and settle")


def red(picture):
    return (picture[..., 0] > 0.5) & (picture[..., 0] < 0.85) & (picture[..., 1:].max(-1) < 0.2)


def tinged(picture, high, low):
    return picture[..., high].min(-1) - picture[..., low] > 0.4


def redness(picture):
    return red(picture).mean()


@contextlib.contextmanager
def viewing(*flags):
    viewer = helpers.start("view", "--port=0", *flags)
    try:
        address = next(
            m[0] for line in viewer.stdout if (m := re.search(r"http://127.0.0.1:[1-9]\d+", line))
        )
        with sync_playwright() as playwright:
            browser = playwright.chromium.launch(
                executable_path=CHROMIUM, args=["--enable-unsafe-swiftshader"]
            )
            page, dialogs = browser.new_page(viewport={"width": 1000, "height": 560}), []
            page.on("dialog", dialogs.append)
            page.goto(address)
            yield page
            assert not dialogs
    finally:
        viewer.terminate()
        helpers.finish(viewer, 128 + signal.SIGTERM)


def choose(page, label, option):
    page.get_by_label(label, exact=True).first.click()
    page.get_by_role("option", name=option).click()


pytestmark = pytest.mark.skipif(not CHROMIUM, reason="needs chromium")


def test_looking_editing_saving_and_following(street_run, tmp_path):
    run = shutil.copytree(street_run, tmp_path / "run")
    index = json.loads((run / "run.json").read_text())
    index["actors"][0]["name"] = NAME
    index["stretches"][0]["steps"] = 401  # so that it has a step to go
    (run / "run.json").write_text(json.dumps(index))
    with viewing(f"--run={run}") as page:
        first = settled(page)
        assert redness(first) > 0.01
        y, x = np.nonzero(red(first))
        page.mouse.click(float(np.median(x)), 60 + float(np.median(y)))
        expect(page.get_by_label("Actor", exact=True).first).to_have_value(
            f"{NAME} (Car)", timeout=60_000
        )
        chosen = settled(page, first)
        assert redness(chosen) < 0.5 * redness(first)  # it is tinted
        # Drag the handle's green arrow, which points to the left.
        y, x = np.nonzero(np.abs(chosen - GREEN).max(-1) < 0.06)
        grip = x.min() + 12, 60 + y[x.argmin()]
        page.mouse.move(*map(float, grip))
        page.mouse.down()
        page.mouse.move(grip[0] + 150.0, float(grip[1]), steps=5)
        page.mouse.up()
        dragged = settled(page, chosen)
        page.screenshot(path=tmp_path / "dragged.png")
        page.get_by_label("Hide").click()
        settled(page, dragged)
        choose(page, "Actor", "(none)")
        hidden = settled(page, dragged)
        assert redness(hidden) < 0.1 * redness(first)
        page.get_by_role("button", name="Save scenario").click()
        expect(page.locator("input:disabled").last).to_have_value(
            str(run / "scenario1.yaml"), timeout=30_000
        )
        saved = yaml.safe_load((run / "scenario1.yaml").read_text())["actors"][NAME]
        assert saved["remove"]
        assert saved["move"][1] < -0.5
        edited = sj.apply_scenario(sj.load(run), run / "scenario1.yaml")
        assert not edited.boxes(0.5).present[0]

        choose(page, "LiDAR", "range")
        with_points = settled(page, hidden)
        page.screenshot(path=tmp_path / "lidar.png")
        page.get_by_label("Compare").click()
        compared = settled(page, with_points)
        assert redness(compared[:200]) > 0.005 > redness(compared[240:])  # the car is hidden
        page.screenshot(path=tmp_path / "compared.png")
        page.get_by_label("Compare").click()
        choose(page, "LiDAR", "off")
        choose(page, "Lens", "fisheye 190°")
        settled(page, with_points)
        shutil.copytree(run / "checkpoints" / "400", run / "next").rename(
            run / "checkpoints" / "401"
        )
        expect(page.locator("input:disabled").first).to_have_value(
            "step 401 of 401", timeout=60_000
        )
        page.screenshot(path=tmp_path / "fisheye.png")


def test_opening_a_scenario_and_placing_a_stock_actor_by_a_click(street_run, tmp_path):
    path = shutil.copy(helpers.ROOT / "examples" / "blocked_lane.yaml", tmp_path)
    with viewing(f"--run={street_run}", f"--scenario={path}", "--width=320") as page:
        choose(page, "Place", "cone")
        first = settled(page)
        page.mouse.click(350, 420)
        chosen = page.get_by_label("Actor", exact=True).first
        expect(chosen).to_have_value(re.compile("new_cone_1"), timeout=120_000)
        settled(
            page, first, lambda now: tinged(now[290:370, 320:380], [0, 1], 2).sum() > 50
        )  # its box
        page.screenshot(path=tmp_path / "placed.png")
        page.get_by_role("button", name="Save scenario").click()
        saved = str(tmp_path / "blocked_lane1.yaml")
        expect(page.locator("input:disabled").last).to_have_value(saved, timeout=30_000)
    sim = sj.apply_scenario(sj.load(street_run), saved)
    car, *_, cone = np.asarray(sim.boxes(0.0).world_from_box.position)
    assert car == pytest.approx([13, 0.2, 0.75], abs=0.01)
    eye = sim.path.at(0.0) @ sim.rig.mounts["front"]
    x, y, z = eye.inverse().apply(cone * [1, 1, 0])
    focal = 420 * 560 / 360  # the camera's, at the window's height
    assert (500 + focal * x / z, 280 + focal * y / z) == pytest.approx((350, 420), abs=12)


def test_replaying_a_drive_with_its_boxes(street_run, tmp_path):
    actors = {NAME: {"copy_of": "red_car", "start": {"gap": 4}}, "red_car": {"remove": True}}
    (path := tmp_path / "blocked.json").write_text(json.dumps({"version": 2, "actors": actors}))
    sim = sj.apply_scenario(sj.load(street_run), path)
    report = sj.run_closed_loop(sim, lambda seen: seen.along_route(6), sensors=[]).report
    (tmp_path / "report.json").write_text(json.dumps(report))
    with viewing(f"--run={street_run}", f"--replay={tmp_path}/report.json", "--width=500") as page:
        boxed = settled(page, shows=lambda now: tinged(now, [0, 2], 1).sum() > 100)  # magenta
        expect(page.locator("input:disabled").nth(-2)).to_have_value(f"It collided with {NAME}")
        page.screenshot(path=tmp_path / "replay.png")
        page.get_by_label("Boxes").click()
        page.get_by_role("slider").press("End")
        nearer = settled(
            page,
            boxed,
            lambda now: redness(now) > 1.3 * redness(boxed) and not tinged(now, [0, 2], 1).any(),
        )
        assert np.nonzero(red(nearer))[0].mean() > np.nonzero(red(boxed))[0].mean()
