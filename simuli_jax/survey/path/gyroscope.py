"""What a gyroscope adds to a path: the quick turns between its poses."""

import numpy as np
from jaxtyping import Float

from simuli_jax.geometry import rotations
from simuli_jax.geometry.poses import Pose
from simuli_jax.geometry.trajectories import Trajectory
from simuli_jax.logs.findings import Finding

_LONGEST_GAP = 0.25  # seconds
# A gyroscope may miss each step of a path by this angle, or by this share of how the steps vary.
_MISS, _MISSED_SHARE, _MIN_STEPS = np.radians(0.1), 0.4, 3


def judged(turns: Trajectory, path: Trajectory, times: Float[np.ndarray, " n"]) -> Finding:
    """A warning, unless `turns` bears out how the path turns between these times."""

    def warning(cause: str) -> Finding:
        return Finding(f"going on without the IMU, as {cause}", keys=("imu",), is_warning=True)

    inner = turns.times[(times[0] < turns.times) & (turns.times < times[-1])]
    if np.diff(np.r_[times[0], inner, times[-1]]).max() > _LONGEST_GAP or not len(inner):
        return warning("its rates do not cover the drive; is it on another clock?")
    if len(times) <= _MIN_STEPS:
        return warning("the drive is too short to test its rates")
    steps = np.diff(times)[:, None]
    own, measured = (_steps(one.at(times)) for one in (path, turns))
    misses, sway = (
        np.percentile(np.abs(angles - np.median(angles / steps, axis=0) * steps), 90, axis=0)
        for angles in (own - measured, own)
    )
    if (misses > np.maximum(_MISS, _MISSED_SHARE * sway)).any():
        return warning(
            f"its rates miss the path's turns by {np.degrees(misses.max()):.2g}° a step; are its "
            "axes, its unit (rad/s) and its clock right?"
        )
    return Finding("the IMU's rates give the path's quick turns", keys=("imu",))


def with_turns(path: Trajectory, turns: Trajectory) -> Trajectory:
    """Through the same poses, and turning between them as was measured."""
    first, last = np.clip(path.times[[0, -1]], *turns.times[[0, -1]])
    times = np.union1d(path.times, turns.times[(first < turns.times) & (turns.times < last)])
    times = times[np.diff(times, prepend=-np.inf) > 1e-4]
    steady = Trajectory(path.times, turns.at(path.times))
    return Trajectory(times, path.at(times) @ steady.at(times).inverse() @ turns.at(times))


def _steps(poses: Pose) -> Float[np.ndarray, "n-1 3"]:
    return rotations.as_rotation_vector((poses[:-1].inverse() @ poses[1:]).wxyz)
