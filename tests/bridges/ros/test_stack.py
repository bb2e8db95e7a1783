"""Against a real rclpy on Fast DDS. Both ends run in a network that has only loopback."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import simuli_jax as sj
from simuli_jax.bridges.ros import conversions
from simuli_jax.driving.closed_loop import ClosedLoop
from simuli_jax.outputs.ros_messages import Messages, message
from tests import helpers

# Starts the node and the drive, and ends the node if the drive does not.
BOTH = """
import os, subprocess, sys
subprocess.run(["ip", "link", "set", "lo", "up"], check=True)
node = subprocess.Popen([os.environ["SIMULI_ROS_PYTHON"], *sys.argv[1:3]])
try:
    subprocess.run([sys.executable, "-m", "simuli_jax.drive", *sys.argv[3:]], check=True, stdout=2)
    node.wait(60)
finally:
    node.kill()
"""


def live(run, folder, answer, *flags):
    if not os.environ.get("SIMULI_ROS_PYTHON"):
        pytest.skip("needs SIMULI_ROS_PYTHON, a Python with rclpy, as .ci/run makes one")
    tools = shutil.which("unshare") and shutil.which("ip")
    if not tools or subprocess.run(["unshare", "-rn", "true"]).returncode:
        pytest.skip("needs `unshare -rn` and `ip`, to keep DDS on loopback")
    line = [
        "unshare",
        "-rn",
        sys.executable,
        "-c",
        BOTH,
        Path(__file__).with_name("braking_node.py"),
        answer,
    ]
    line += [f"--run={run}", f"--output={folder}", "--timeout=120", "--seconds=3", *flags]
    line += [f"--scenario={helpers.ROOT}/examples/blocked_lane.yaml"]
    own = {
        "ROS_AUTOMATIC_DISCOVERY_RANGE": "LOCALHOST",
        "ROS_DOMAIN_ID": "7",
        "ROS_HOME": str(folder),
    }
    done = subprocess.run(line, env=os.environ | own, capture_output=True, text=True, timeout=600)
    assert done.returncode == 0, done.stderr
    report = json.loads((folder / "report.json").read_text())
    assert (report["ending"], report["blocked_by"]) == ("time_limit", "red_car")
    assert report["progress"] == 1 and report["steps"][-1]["speed"] < 0.5
    return json.loads(done.stdout.splitlines()[-1])


def test_a_node_brakes_for_a_stopped_car_in_lock_step(street_run, tmp_path):
    heard = live(street_run, tmp_path, "twist", "--ros=lock_step", "--sensors=lidar,front")
    assert heard == {
        "clouds": 30,
        "/front/image_raw": [160, "rgb8", 160 * 90 * 3],
        "/front/camera_info": pytest.approx(105),
        "/odom": ["base_link", pytest.approx(6, abs=0.1)],
        "/route": pytest.approx(10, abs=0.1),
        "tf": ["tf2_msgs/msg/TFMessage"] * 2,
        "clock": pytest.approx(1 + 2.9),
    }


def test_and_with_a_path_in_real_time(street_run, tmp_path):
    flags = "--ros=real_time", "--sensors=lidar", "--ros_remap=/plan=/planning/path"
    assert live(street_run, tmp_path, "path", *flags)["clouds"] > 20


@pytest.fixture(scope="module")
def sim(street_run):
    return sj.load(street_run)


def path(messages, frame, places):
    header, unset = messages.header(0, frame), message("geometry_msgs/Quaternion", 0, 0, 0, 0)
    poses = [
        message("geometry_msgs/Pose", message("geometry_msgs/Point", *p), unset) for p in places
    ]
    return message(
        "nav_msgs/Path", header, [message("geometry_msgs/PoseStamped", header, p) for p in poses]
    )


def test_a_path_without_times_is_a_line_to_cruise_along(sim):
    messages, loop = Messages(sim), ClosedLoop(sim, sensors=[])
    line = path(
        messages, "map", [np.r_[x, -x / 10, 0] + sim.drive.origin for x in (-20, -20, 3, 40)]
    )
    loop.run(lambda seen: conversions.answer_of(messages, seen, line))
    x, y, _ = (last := loop.steps[-1])["position"]
    assert (loop.ending, last["speed"], y) == (
        "end_of_route",
        pytest.approx(6, abs=0.1),
        pytest.approx(-x / 10, abs=0.1),
    )


def test_an_empty_path_stops_it_and_a_strange_one_is_refused(sim):
    messages, seen = Messages(sim), ClosedLoop(sim, sensors=[]).observe()
    assert conversions.answer_of(messages, seen, path(messages, "", [])).speed == 0
    for frame, x, cause in (("odom", 1, "not in 'odom'"), ("map", np.nan, "not finite")):
        with pytest.raises(sj.SimuliError, match=cause):
            conversions.answer_of(messages, seen, path(messages, frame, [(x, 0, 0)]))
