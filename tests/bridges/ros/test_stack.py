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
from simuli_jax.bridges.ros import conversions, stack
from simuli_jax.driving.closed_loop import ClosedLoop
from simuli_jax.outputs.ros_messages import Messages, message
from tests import helpers

# Starts the node and the drive, and ends the node if the drive does not.
BOTH = """
import os, subprocess, sys
subprocess.run(["ip", "link", "set", "lo", "up"], check=True)
node = subprocess.Popen([os.environ["SIMULI_ROS_PYTHON"], sys.argv[1]])
try:
    subprocess.run([sys.executable, "-m", "simuli_jax.drive", *sys.argv[2:]], check=True, stdout=2)
    node.wait(60)
finally:
    node.kill()
"""


def live(run, folder, *flags):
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
    assert report["progress_to_obstacle"] == 1 and report["steps"][-1]["speed"] < 0.5
    return json.loads(done.stdout.splitlines()[-1])


def test_a_node_brakes_for_a_stopped_car_in_lock_step(street_run, tmp_path):
    flags = "--ros=lock_step", "--sensors=lidar,front", "--ros_remap=/plan=/planning/path"
    heard = live(street_run, tmp_path, *flags)
    assert heard == {
        "clouds": 30,
        "/front/image_raw": [160, "rgb8", 160 * 90 * 3],
        "/front/camera_info": pytest.approx(105),
        "/odom": ["base_link", pytest.approx(6, abs=0.1)],
        "/route": pytest.approx(10, abs=0.1),
        "tf": ["tf2_msgs/msg/TFMessage"] * 2,
        "clock": pytest.approx(1 + 2.9),
    }


@pytest.fixture(scope="module")
def sim(street_run):
    return sj.load(street_run)


class Pretended:
    """The wall's clock, and a node whose stack answers each /odom a quarter of a second later."""

    def __init__(self):
        self.now, self.remap, self.sent, self.coming = 0.0, {}, [], []
        self.advertise = self.subscribe = self.close = lambda *_, **__: None
        self.monotonic, self.has_publisher = lambda: self.now, lambda: True

    def sleep(self, seconds):
        self.now += seconds

    def publish(self, topic, odometry):
        if topic == "/odom":
            self.sent.append(self.now)
            self.coming.append((self.now + 0.25, odometry.header))

    def received(self):
        due = [header for when, header in self.coming if when <= self.now]
        del self.coming[: len(due)]
        stop = message("geometry_msgs/Twist", *[message("geometry_msgs/Vector3", 0, 0, 0)] * 2)
        return [("", message("geometry_msgs/TwistStamped", header, stop)) for header in due]


@pytest.mark.parametrize(("is_real_time", "period", "late"), [(True, 0.1, 3), (False, 0.25, 0)])
def test_real_time_keeps_pace_where_lock_step_waits(sim, monkeypatch, is_real_time, period, late):
    monkeypatch.setattr(stack, "time", node := Pretended())
    monkeypatch.setattr(stack, "Node", lambda *_: node)
    loop = ClosedLoop(sim, seconds=1, sensors=[])
    with stack.ros_policy(sim, loop, is_real_time, 5, False, {}) as policy:
        loop.run(policy)
    assert np.diff(node.sent) == pytest.approx([period] * 9, abs=0.005)
    assert [step["speed"] < 5.5 for step in loop.steps].index(True) == 1 + late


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
