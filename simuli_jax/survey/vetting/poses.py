"""The vehicle's poses, against how a vehicle can move."""

import numpy as np

from simuli_jax.geometry.trajectories import Trajectory
from simuli_jax.logs.findings import Finding
from simuli_jax.logs.log import Drive
from simuli_jax.survey.vetting.jumps import jumps_of

# Two places on the vehicle show a jump in its attitude as well as one in its position.
_PROBES = np.array([[3.0, 0, 0], [0, 3.0, 0]])
_SLACK, _NOISE = 0.5, 0.25  # metres
_ADVICE = (
    "take one side with --seconds, or the path from the LiDAR with `trajectory: estimate` in "
    "--corrections"
)


def without_strays(
    path: Trajectory, used: Trajectory, start: float, stored: Drive | None
) -> tuple[Trajectory, list[Finding]]:
    """`used` is the part of `path` around the chosen frames, which begin at `start`."""
    times, findings = used.times, []
    places = np.hstack([used.world_from_local.apply(probe) for probe in _PROBES]) / np.sqrt(2)
    strays, leaps, noise = jumps_of(times, places, _SLACK)
    if stored and strays.any():
        knots = stored.vehicle.times + stored.epoch
        is_as_given = len(knots) == len(times) and np.allclose(knots, times, rtol=0, atol=1e-4)
        strays &= not is_as_given
    if strays.any():
        findings.append(
            f"going on without {strays.sum()} of the poses, which jump off the path and are out "
            f"of order with those around them; the first is at {times[strays][0] - start:.2f} s"
        )
        kept = ~np.isin(path.times, times[strays])
        path = Trajectory(path.times[kept], path.world_from_local[kept])
    if count := int(np.count_nonzero(leaps)):
        more = f", and at {count - 1} other times" * (count > 1)
        findings.append(
            f"the poses jump by {leaps.max():.1f} m at {times[leaps.argmax()] - start:.2f} s{more},"
            f" which tears the scene; {_ADVICE}"
        )
    if noise > _NOISE:
        findings.append(
            f"the poses jump to and fro by {noise:.1f} m: are they in millimetres, or of two "
            "sources or clocks at once? --pose_topic or `trajectory` in --corrections chooses one"
        )
    return path, [Finding(text, is_warning=True) for text in findings]
