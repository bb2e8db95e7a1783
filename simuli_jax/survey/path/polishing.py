"""From a rough path to an exact one, in two halves. What moves is found between them."""

from typing import NamedTuple

import numpy as np

from simuli_jax.geometry.arrays import lengths
from simuli_jax.geometry.trajectories import Trajectory
from simuli_jax.logs.findings import Finding
from simuli_jax.logs.recording import Imu
from simuli_jax.survey.path import gyroscope, loops, registration
from simuli_jax.survey.path.surfaces import Excluded, unfixed
from simuli_jax.survey.path.sweeps import Sweeps


class Draft(NamedTuple):
    path: Trajectory
    sweeps: Sweeps
    turns: Trajectory | None  # the log's own path, or its gyroscope's
    findings: list[Finding]


def drafted(path: Trajectory, sweeps: Sweeps, given: Trajectory | None, imu: Imu | None) -> Draft:
    path, turns = registration.polished(path, sweeps, registration.ROUGH, given), given
    findings = _unfixed(sweeps, given is not None)
    if found := loops.find_loops(path, sweeps.surfaces):
        before, path = path, loops.closed(path, sweeps.times, found)
        sweeps = sweeps._replace(revisits=[(loop.later, loop.earlier) for loop in found])
        moved = lengths(path.at(sweeps.times).position - before.at(sweeps.times).position).max()
        text = (
            f"the drive comes back to where it was, and closing the loop moves it by {moved:.2f} m"
        )
        findings.append(Finding(text))
    if not given and imu and imu.turns:
        findings.append(gyroscope.judged(imu.turns, path, sweeps.times))
        if not findings[-1].is_warning:
            path, turns = gyroscope.with_turns(path, imu.turns), imu.turns
    return Draft(path, sweeps, turns, findings)


def finished(draft: Draft, held_out: Sweeps, excluded: Excluded) -> tuple[Trajectory, Trajectory]:
    """The path from the training sweeps alone, and the same through the held-out ones too."""
    path = registration.polished(draft.path, draft.sweeps, registration.FINE, draft.turns, excluded)
    if not len(held_out.times):
        return path, path
    return path, registration.with_sweeps(path, draft.sweeps, held_out, draft.turns, excluded)


def _unfixed(sweeps: Sweeps, has_poses: bool) -> list[Finding]:
    times = sweeps.times[np.array([*map(unfixed, sweeps.surfaces)])] - sweeps.times[0]
    if not len(times):
        return []
    result = "the log's own poses stand" if has_poses else "the speed is a guess; give poses"
    text = (
        f"the scene does not fix the path in {len(times)} sweeps from {times[0]:.1f} s to "
        f"{times[-1]:.1f} s, as in a tunnel or an open field: there {result}"
    )
    return [Finding(text)]
