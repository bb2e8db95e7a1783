"""What satellite fixes give: a path where there is no other, and a place on Earth for any path."""

import numpy as np
from jaxtyping import Float
from scipy.interpolate import BSpline, make_smoothing_spline

from simuli_jax.geometry.arrays import lengths
from simuli_jax.geometry.poses import Pose
from simuli_jax.geometry.trajectories import Trajectory
from simuli_jax.logs.findings import Finding
from simuli_jax.logs.recording import Fixes, Imu
from simuli_jax.survey.path import gyroscope
from simuli_jax.survey.path.up import Z, raising

_MIN_FIXES = 5
_STEP, _LONGEST_GAP = 0.02, 2.0  # seconds
_ACCELERATION = 1.0  # m/s², over a second
_MIN_SPEED = 0.5  # m/s; a slower vehicle's course says nothing of its heading
_COURSE_SECONDS = 1.0
_GOOD = 0.05  # metres
_STRAY, _DRIFT, _MIN_SPREAD = 3.0, 0.05, 3.0  # in deviations, of the path's size, in deviations


def path_through(fixes: Fixes, imu: Imu | None) -> tuple[Trajectory, Finding]:
    """In the fixes' world. The vehicle is taken to drive forwards for the most part."""
    curve, start = _smoothed(fixes), fixes.times[0]
    times = _times(fixes.times)
    poses, source = _along(curve(times - start, 1)), "its course, with no roll"
    if imu and imu.attitude and _covers(imu.attitude, times):
        poses, source = _headed(imu.attitude.at(times), curve(times - start, 1)), "the IMU"
    elif imu and imu.turns and _covers(imu.turns, times):
        rows = np.unique(np.r_[0 : len(times) : round(_COURSE_SECONDS / _STEP), len(times) - 1])
        poses = gyroscope.with_turns(Trajectory(times[rows], poses[rows]), imu.turns).at(times)
        source = "its course and the IMU's rates"
    poses = poses.replace(position=curve(times - start) - poses.rotate(fixes.antenna))
    deviation = float(np.median(fixes.deviations[:, 0]))
    text = (
        f"the path is from the fixes on {fixes.name}, which are good to about {deviation:.2g} m, "
        f"and the vehicle's attitude is from {source}; its world has {fixes.place.axes()}"
    )
    is_rough = deviation > _GOOD or source != "the IMU"
    text += ". A sharp scene needs better poses" * is_rough
    return Trajectory(times, poses), Finding(text, keys=("gnss",), is_warning=is_rough)


def anchor(path: Trajectory, fixes: Fixes, is_moved: bool) -> tuple[Pose | None, Finding]:
    """fixes_from_world, as a turn about z and a shift. `is_moved` says that it will be applied."""

    def none(cause: str, is_warning: bool = False) -> tuple[None, Finding]:
        text = f"the path is not tied to the Earth, as the fixes on {fixes.name} {cause}"
        return None, Finding(text, keys=("gnss",), is_warning=is_warning)

    rows = (path.times[0] <= fixes.times) & (fixes.times <= path.times[-1])
    if rows.sum() < _MIN_FIXES:
        return none("are too few in its time")
    own, theirs = path.at(fixes.times[rows]).apply(fixes.antenna), fixes.positions[rows]
    deviations = fixes.deviations[rows, 0]
    size, deviation = float(lengths(own[:, :2].std(0))), float(np.median(deviations))
    pose = _fitted(own, theirs, deviations)
    miss = float(np.median(lengths((pose.apply(own) - theirs)[:, :2])))
    if miss > _STRAY * deviation + _DRIFT * size:
        return none(f"miss it by {miss:.2g} m; one of the two is wrong", is_warning=True)
    if size < _MIN_SPREAD * deviation:
        return none("are too rough to give so short a drive a heading")
    text = f"the fixes on {fixes.name} lie within {miss:.2g} m of the path"
    if is_moved:
        return pose, Finding(
            f"{text}, which is moved onto them, with {fixes.place.axes()}", "", ("gnss",)
        )
    east, north, up = pose.position
    text += (
        f": its world's x points {np.degrees(pose.roll_pitch_yaw()[2]):.2f}° left of east, and its "
        f"zero is {east:.2f} m east, {north:.2f} m north and {up:.2f} m up from {fixes.place}"
    )
    return pose, Finding(text, keys=("gnss",))


def _times(of_fixes: Float[np.ndarray, " n"]) -> Float[np.ndarray, " m"]:
    """Close together, but with none in a long gap, which is then reported as a gap of the poses."""
    runs = np.split(of_fixes, np.flatnonzero(np.diff(of_fixes) > _LONGEST_GAP) + 1)
    return np.concatenate(
        [np.linspace(run[0], run[-1], int(np.ceil(np.ptp(run) / _STEP)) + 1) for run in runs]
    )


def _covers(measured: Trajectory, times: Float[np.ndarray, " n"]) -> bool:
    overhang = max(measured.times[0] - times[0], times[-1] - measured.times[-1])
    return bool(overhang < _COURSE_SECONDS)


def _smoothed(fixes: Fixes) -> BSpline:
    """By the time since the first fix. One that jumps aside counts less."""
    times, trust = fixes.times - fixes.times[0], np.ones(len(fixes.times))
    for _ in range(4):
        curves = [
            make_smoothing_spline(times, values, trust / deviations**2, _ACCELERATION**-2)
            for values, deviations in zip(fixes.positions.T, fixes.deviations.T, strict=True)
        ]
        curve = BSpline(curves[0].t, np.stack([c.c for c in curves], -1), 3)
        misses = lengths((curve(times) - fixes.positions) / fixes.deviations)
        trust = 1 / (1 + (misses / max(_STRAY, _STRAY * np.median(misses))) ** 2) ** 2
    return curve


def _along(velocities: Float[np.ndarray, "n 3"]) -> Pose:
    """Facing the way that it goes. While it stands, it keeps the heading that it has."""
    east, north, up = velocities.T
    rows, moving = np.arange(len(east)), np.flatnonzero(np.hypot(east, north) > _MIN_SPEED)
    angles = np.zeros((len(rows), 3))
    if len(moving):
        angles[:, 1] = np.interp(rows, moving, -np.arctan2(up, np.hypot(east, north))[moving])
        angles[:, 2] = np.interp(rows, moving, np.unwrap(np.arctan2(north, east)[moving]))
    return Pose.from_roll_pitch_yaw(0 * velocities, angles)


def _headed(attitudes: Pose, velocities: Float[np.ndarray, "n 3"]) -> Pose:
    """An IMU's zero of yaw may be anywhere and its z may be down, so the course settles those."""
    if attitudes.rotate(Z)[:, 2].mean() < 0:
        attitudes = raising(-Z) @ attitudes
    plane = np.array([1, 1j, 0])
    courses, headings = velocities @ plane, attitudes.rotate(np.array([1.0, 0, 0])) @ plane
    turn = np.angle(np.sum(courses * headings.conj() * (np.abs(courses) > _MIN_SPEED)))
    return Pose.upright(np.zeros(3), turn) @ attitudes


def _fitted(
    own: Float[np.ndarray, "n 3"],
    theirs: Float[np.ndarray, "n 3"],
    deviations: Float[np.ndarray, " n"],
) -> Pose:
    weights, plane = deviations**-2.0, np.array([1, 1j, 0])
    for _ in range(6):
        middles = [np.average(points, 0, weights) for points in (own, theirs)]
        turn = np.angle(
            weights * ((theirs - middles[1]) @ plane) @ ((own - middles[0]) @ plane).conj()
        )
        pose = Pose.upright(middles[1], turn) @ Pose.upright(-middles[0])
        misses = lengths((pose.apply(own) - theirs)[:, :2])
        weights = 1 / (deviations**2 + misses**2)
    return pose
