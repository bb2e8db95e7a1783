"""Brakes for a stopped car, from simulated LiDAR: python examples/closed_loop.py runs/demo."""

import sys

import numpy as np

import simuli_jax as sj

STEP, CRUISE, BRAKING, CLEARANCE = 0.1, 6.0, 4.0, 5.0


def free_distance(sweep: sj.LidarFrame) -> float:
    """To the nearest thing in our lane that stands above the road."""
    x, y, z = np.asarray(sweep.points)[np.asarray(sweep.returned)].T
    ahead = x[(x > 1) & (np.abs(y) < 1) & (z > -1.4) & (z < 0)]
    return float(np.sort(ahead)[4]) if len(ahead) > 4 else np.inf


def drive(simulator: sj.Simulator) -> tuple[float, float]:
    """Gives the last position along the road, and the last speed."""
    position, speed = 0.0, CRUISE
    before = sj.Pose.upright(np.array([-STEP * speed, 0, 0]))
    for time in STEP * np.arange(40):
        pose = sj.Pose.upright(np.array([position, 0, 0]))
        frames = simulator.render(sj.Motion.since(before, pose, STEP), time, ["lidar"])
        gap = free_distance(frames.lidars["lidar"])
        safe = np.sqrt(2 * BRAKING * max(0, gap - CLEARANCE - STEP * speed))
        speed = max(min(speed, safe), speed - 2 * BRAKING * STEP)
        print(f"{time:3.1f} s: {gap:5.1f} m free, {speed:3.1f} m/s")
        before, position = pose, position + STEP * speed
    return position, speed


def with_stopped_car(simulator: sj.Simulator) -> sj.Simulator:
    stopped = sj.Trajectory(np.zeros(1), sj.Pose.upright(np.array([[16.0, 0, 0.75]])))
    return sj.edits.reroute(simulator, "red_car", stopped)


if __name__ == "__main__":
    drive(with_stopped_car(sj.load(sys.argv[1])))
