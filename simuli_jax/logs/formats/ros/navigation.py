"""A bag's `Imu` and `NavSatFix` messages, as the vehicle's turns and its antenna's places."""

import array
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from jaxtyping import Float

from simuli_jax.geometry import rotations
from simuli_jax.geometry.arrays import lengths, normalised
from simuli_jax.geometry.earth import Place, earth_centred, earth_from_level
from simuli_jax.geometry.poses import Pose
from simuli_jax.geometry.trajectories import Trajectory
from simuli_jax.logs.formats.ros import messages as ros
from simuli_jax.logs.formats.ros.storage import Message
from simuli_jax.logs.formats.ros.transform_tree import lag_of
from simuli_jax.logs.recording import Fixes, Imu

_IMU, _FIX = "sensor_msgs/msg/Imu", "sensor_msgs/msg/NavSatFix"
_COLUMNS = 9  # the time of logging, the stamp, and seven values
_STEP = 0.008  # seconds; an IMU is thinned to no more than this
_OTHER_CLOCK = 1.0  # seconds
_MAX_RATE, _MAX_HEIGHT = 1e4, 1e5  # beyond any sensor's range, in any unit
# In metres: of a fix that does not say, and the least that is believed.
_USUAL_DEVIATION, _LEAST_DEVIATION = 1.0, 0.005
_MIN_ROWS = 5

Rows = Float[np.ndarray, "n 7"]


class Navigation:
    """Gathers them while the bag is listed."""

    KINDS = (_IMU, _FIX)

    def __init__(self) -> None:
        self._rows: dict[tuple[str, str, str], array.array] = {}

    def add(self, message: Message) -> None:
        decoded = ros.decoded(message)
        values = _of_imu(decoded) if message.kind == _IMU else _of_fix(decoded)
        key = (message.kind, message.topic, ros.frame_of(decoded))
        row = (message.logged, ros.stamp_of(decoded) or message.logged, *values)
        self._rows.setdefault(key, array.array("d")).extend(row)

    def imu(self, mounts: Mapping[str, Pose], lag: float | None, notes: list[str]) -> Imu | None:
        """`mounts` are the frames on the vehicle, and `lag` is that of the other sensors' clock."""
        found = [
            (frame in mounts, _attitude(times, rows), _turns(times, rows), topic, frame)
            for topic, frame, times, rows in self._topics(_IMU, lag)
        ]
        if not (found := [one for one in found if one[1] or one[2]]):
            return None
        is_placed, attitude, turns, topic, frame = max(found, key=lambda one: [*map(bool, one[:3])])
        if not is_placed:
            notes.append(
                f"tf does not place {topic}'s frame {frame!r}, so it is taken to face ahead"
            )
        turn = Pose(mounts.get(frame, Pose.identity()).wxyz, np.zeros(3)).inverse()
        return Imu(
            *(p and Trajectory(p.times, p.world_from_local @ turn) for p in (turns, attitude))
        )

    def fixes(
        self, mounts: Mapping[str, Pose], lag: float | None, notes: list[str]
    ) -> Fixes | None:
        """From the topic that claims to be the most exact."""
        found = []
        for topic, frame, times, rows in self._topics(_FIX, lag):
            if fixes := _fixes(topic, times, rows, mounts.get(frame, Pose.identity()).position):
                found.append(fixes)
            else:
                notes.append(f"going on without {topic}, as it has hardly a fix")
        return min(found, key=lambda fixes: np.median(fixes.deviations[:, 0]), default=None)

    def _topics(self, kind: str, lag: float | None) -> Iterator[tuple[str, str, np.ndarray, Rows]]:
        for (its_kind, topic, frame), values in sorted(self._rows.items()):
            rows = np.reshape(values, (-1, _COLUMNS))
            times, kept = np.unique(rows[:, 1], return_index=True)
            own_lag = lag_of(rows[:, 0] - rows[:, 1])
            if lag is not None and own_lag is not None and abs(own_lag - lag) > _OTHER_CLOCK:
                times = times + own_lag - lag
            if its_kind == kind:
                yield topic, frame, times, rows[kept, 2:]


def _of_imu(imu: Any) -> list[float]:
    """Its rates and its wxyz. A covariance that starts with -1 marks what was not measured."""
    rates, q = imu.angular_velocity, imu.orientation
    has_rates = np.nan if imu.angular_velocity_covariance[0] == -1 else 1
    has_attitude = np.nan if imu.orientation_covariance[0] == -1 else 1
    return [
        *(has_rates * rate for rate in (rates.x, rates.y, rates.z)),
        *(has_attitude * part for part in (q.w, q.x, q.y, q.z)),
    ]


def _of_fix(fix: Any) -> list[float]:
    variances = fix.position_covariance[::4] if fix.position_covariance_type else np.zeros(3)
    return [fix.latitude, fix.longitude, fix.altitude, *variances, fix.status.status]


def _thinned(times: Float[np.ndarray, " n"], wxyz: Float[np.ndarray, "n 4"]) -> Trajectory:
    rows = np.unique((times - times[0]) // _STEP, return_index=True)[1]
    return Trajectory(times[rows], Pose(normalised(wxyz[rows]), np.zeros((len(rows), 3))))


def _turns(times: Float[np.ndarray, " n"], rows: Rows) -> Trajectory | None:
    is_known = (np.abs(rows[:, :3]) < _MAX_RATE).all(-1)
    times, rates = times[is_known], rows[is_known, :3]
    if len(times) < _MIN_ROWS or not rates.any():
        return None
    angles = np.diff(times)[:, None] * (rates[1:] + rates[:-1]) / 2
    wxyz, reach = rotations.from_rotation_vector(np.r_[np.zeros((1, 3)), angles]), 1
    while reach < len(wxyz):  # a running product, by doubling
        wxyz[reach:] = normalised(rotations.multiply(wxyz[:-reach], wxyz[reach:]))
        reach *= 2
    return _thinned(times, wxyz)


def _attitude(times: Float[np.ndarray, " n"], rows: Rows) -> Trajectory | None:
    """Many drivers that have none leave zeros or one fixed value, and do not mark it."""
    is_known = np.abs(lengths(rows[:, 3:].clip(-2, 2)) - 1) < 0.1
    if is_known.sum() < _MIN_ROWS or not np.ptp(rows[is_known, 3:], axis=0).any():
        return None
    return _thinned(times[is_known], rows[is_known, 3:])


def _fixes(
    topic: str, times: Float[np.ndarray, " n"], rows: Rows, antenna: Float[np.ndarray, "3"]
) -> Fixes | None:
    # A receiver that has no fix yet may report zeros under a good status.
    is_fix = (rows[:, 6] >= 0) & (np.abs(rows[:, :2]) <= [90, 360]).all(-1) & rows[:, :2].any(-1)
    if is_fix.sum() < _MIN_ROWS:
        return None
    times, places, variances = times[is_fix], rows[is_fix, :3], rows[is_fix, 3:6]
    has_height = np.abs(places[:, 2]) < _MAX_HEIGHT  # NaN where the receiver has none
    known = (times[has_height], places[has_height, 2]) if has_height.any() else ([0], [0])
    places[:, 2] = np.interp(times, *known)
    place = Place(*places[0].tolist())
    positions = earth_from_level(place).inverse().apply(earth_centred(places))
    variances = np.where((variances > 0) & (variances < np.inf), variances, _USUAL_DEVIATION**2)
    deviations = np.sqrt(variances).clip(_LEAST_DEVIATION, _MAX_HEIGHT)
    return Fixes(topic, place, times, positions, deviations, antenna)
