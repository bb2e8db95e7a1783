"""Against carla-driver-interface's server, which holds AlpaSim's own schemas. All on loopback."""

import contextlib
import json
import socket
import threading

import cv2
import numpy as np
import pytest
from carla_driver_interface import policies, server

import simuli_jax as sj
from simuli_jax.bridges.alpasim import egodriver


def serving(policy):
    return server.serving(policy, port=0, host="127.0.0.1", mode="alpasim")


def watched(before_each):
    policy = policies.load_policy("route_follower")
    plan, calls = policy.drive, []

    def drive(context):
        calls.append(None)
        before_each(context, len(calls))
        return plan(context)

    policy.drive = drive
    return policy


def flags(run, folder, port):
    return [f"--run={run}", f"--output={folder}", f"--driver=127.0.0.1:{port}"]


def test_an_outside_policy_drives_to_the_end_and_sees_our_frames(command, street_run, tmp_path):
    seen = []

    def look(context, _):
        session = context.session
        image = session.latest_frame("front").as_array()
        seen.append((image, session.speed_mps(), np.array(session.route_waypoints_in_rig)))

    with serving(watched(look)) as port:
        printed = command("drive", *flags(street_run, tmp_path, port), "--formats=png")
    assert "reached the end" in printed
    report = json.loads((tmp_path / "report.json").read_text())
    assert report["passed"]
    assert report["max_distance_from_path"] < 0.3
    image, speed, route = seen[5]
    assert (
        np.abs(
            image / 255 - cv2.imread(tmp_path / "front" / "0000500ms.png")[..., ::-1] / 255
        ).mean()
        < 0.02
    )
    assert 6.3 < speed < 8
    assert speed == pytest.approx(report["steps"][5]["speed"], abs=0.15)
    assert np.abs(route[0]).max() < 0.3
    assert route[-1, 0] == pytest.approx(80, abs=1)
    assert sj.load(street_run).span[1] > report["seconds"]


def test_a_driver_gets_only_its_own_cameras_and_a_past(command, street_run, tmp_path, monkeypatch):
    seen, sent, call = [], [], egodriver._Driver.call

    def noting(self, name, request, *rest, **options):
        sent.extend([request.trajectory.poses] if "egomotion" in name else [])
        return call(self, name, request, *rest, **options)

    monkeypatch.setattr(egodriver._Driver, "call", noting)
    with serving(watched(lambda context, _: seen.append([*context.session.cameras]))) as port:
        named = "--camera_names=right=camera_cross_right_120fov"
        command("drive", *flags(street_run, tmp_path, port), named, "--seconds=0.2")
    assert seen == [["camera_cross_right_120fov"]] * 2
    (earliest, *_, now), (later,) = sent
    assert (now.time - earliest.time, later.time - now.time) == (2_000_000, 100_000)
    assert now.pose.position.x - earliest.pose.position.x == pytest.approx(12, abs=0.1)


def test_a_slow_driver_is_an_error_and_the_frames_are_kept(command, street_run, tmp_path):
    release = threading.Event()
    with serving(watched(lambda _, call: call == 4 and release.wait(60))) as port:
        given = [*flags(street_run, tmp_path, port), "--formats=png", "--timeout=3"]
        error = command("drive", *given, status=1)
        release.set()
    assert "did not answer drive within 3 s" in error
    report = json.loads((tmp_path / "report.json").read_text())
    assert (report["ending"], report["passed"], len(report["steps"])) == ("error", False, 4)
    assert len(list(tmp_path.glob("front/*.png"))) == 4


def test_a_failing_driver_and_one_that_is_not_there(command, street_run, tmp_path):
    with serving(watched(lambda _, call: 1 / (3 - call))) as port:
        assert "failed on drive" in command("drive", *flags(street_run, tmp_path, port), status=1)
    with contextlib.closing(socket.socket()) as unused:
        unused.bind(("127.0.0.1", 0))  # ours, so that nothing else can answer
        given = flags(street_run, tmp_path, unused.getsockname()[1])
        assert "Is it running" in command("drive", *given, "--timeout=0.5", status=1)
