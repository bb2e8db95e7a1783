"""What a stack is told besides its sensors' frames, and what its answers mean."""

from typing import Any

import numpy as np

from simuli_jax.driving.policies import Observation
from simuli_jax.driving.vehicle import Command
from simuli_jax.errors import SimuliError
from simuli_jax.geometry.poses import Pose
from simuli_jax.geometry.trajectories import Trajectory
from simuli_jax.outputs.ros_messages import VEHICLE, WORLD, Messages, message, quaternion

_ROUTE_METRES = np.arange(81.0)
_SAME_PLACE = 1e-3


def state_of(messages: Messages, seen: Observation) -> dict[str, Any]:
    """By topic."""
    header, motion = messages.header(seen.time, WORLD), seen.motion
    pose, route, exact = motion.world_from_local, seen.route(_ROUTE_METRES), np.zeros(36)

    def placed(own: Pose) -> Any:
        point = message("geometry_msgs/Point", *map(float, own.position + messages.origin))
        return message("geometry_msgs/Pose", point, quaternion(own))

    rates = pose.inverse().rotate(np.array([motion.velocity, motion.angular_velocity]))
    twist = message("geometry_msgs/Twist", *(message("geometry_msgs/Vector3", *r) for r in rates))
    where = message("geometry_msgs/PoseWithCovariance", placed(pose), exact)
    how = message("geometry_msgs/TwistWithCovariance", twist, exact)
    points = [placed(route[i]) for i in range(len(_ROUTE_METRES))]
    stamped = [message("geometry_msgs/PoseStamped", header, point) for point in points]
    return {
        "/clock": message("rosgraph_msgs/Clock", header.stamp),
        "/tf": messages.vehicle(seen.time, pose),
        "/odom": message("nav_msgs/Odometry", header, VEHICLE, where, how),
        "/route": message("nav_msgs/Path", header, stamped),
    }


def nanoseconds(header: Any) -> int:
    return int(header.stamp.sec) * 10**9 + int(header.stamp.nanosec)


def answer_of(messages: Messages, seen: Observation, given: Any) -> Trajectory | Command:
    """Of a Path, a Twist or a TwistStamped."""
    if hasattr(given, "poses"):
        return _plan(messages, seen, given) if given.poses else Command(0.0)
    twist = getattr(given, "twist", given)
    speed = float(twist.linear.x)
    return Command(speed, float(twist.angular.z) / speed if speed else 0.0)


def _plan(messages: Messages, seen: Observation, path: Any) -> Trajectory | Command:
    """Poses with rising stamps are to be met on time. Others are a line to cruise along."""
    places = np.array([[getattr(p.pose.position, axis) for axis in "xyz"] for p in path.poses])
    wxyz = np.array([[getattr(p.pose.orientation, axis) for axis in "wxyz"] for p in path.poses])
    if not np.isfinite(np.c_[places, wxyz]).all():
        raise SimuliError(f"the path at {seen.time:.1f} s has a number that is not finite")
    if not wxyz[:, 1:].any():  # nobody set them, so it faces the way that it goes
        wxyz = Pose.upright(places, _headings(places)).wxyz
    frame, now = path.header.frame_id.lstrip("/"), seen.motion.world_from_local
    if frame not in (WORLD, VEHICLE):
        raise SimuliError(f"a path must be in {WORLD} or {VEHICLE}, and not in {frame[:60]!r}")
    poses = Pose(wxyz, places - messages.origin) if frame == WORLD else now @ Pose(wxyz, places)
    stamps = np.array([nanoseconds(point.header) for point in path.poses])
    if len(stamps) > 1 and (np.diff(stamps) > 0).all():
        return Trajectory((stamps - messages.nanoseconds(0)) / 1e9, poses)
    line = poses.position[:, :2]
    poses = poses[np.r_[True, np.hypot(*np.diff(line, axis=0).T) > _SAME_PLACE]]
    line = poses.position[:, :2]
    if len(line) == 1 or not seen.cruise_speed:
        return Command(0.0)
    steps = np.diff(line, axis=0)
    lengths = np.hypot(*steps.T)
    shares = (((now.position[:2] - line[:-1]) * steps).sum(-1) / lengths**2).clip(0, 1)
    nearest = np.hypot(*(line[:-1] + shares[:, None] * steps - now.position[:2]).T).argmin()
    metres = np.r_[0, np.cumsum(lengths)] - lengths[:nearest].sum() - (shares * lengths)[nearest]
    return Trajectory(seen.time + metres / seen.cruise_speed, poses)


def _headings(places: np.ndarray) -> np.ndarray:
    """Where it waits, it keeps the heading of the nearest step."""
    steps = np.diff(places[:, :2], axis=0)
    if not len(moving := np.flatnonzero(np.hypot(*steps.T) > _SAME_PLACE)):
        return np.zeros(len(places))
    steps = steps[moving[np.searchsorted(moving, range(len(places))).clip(max=len(moving) - 1)]]
    return np.arctan2(steps[:, 1], steps[:, 0])
