"""A bag's coordinate frames: which are fixed to each other, and what places them in the world."""

import collections
import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from simuli_jax.geometry.arrays import normalised
from simuli_jax.geometry.poses import Pose
from simuli_jax.geometry.trajectories import Trajectory

# The names of REP 105 and of the common SLAM packages.
_WORLD = re.compile(
    r"(.*[/_])?(map|odom|odometry|world|earth|utm|enu|ecef|global|camera_init)([_0-9].*)?", re.I
)
# A link that stays within these metres and radians is fixed, though a filter may be refining it.
_FIXED = np.repeat([0.005, 0.02], 3)
_MIN_TRAVEL, _JUMP = 0.3, 1.0


def is_world(frame: str) -> bool:
    return bool(_WORLD.fullmatch(frame))


def lag_of(waits: Float[np.ndarray, " n"]) -> float | None:
    """The least usual wait from a stamp to its logging. None where the two are unrelated."""
    low, high = np.percentile(waits, [10, 90])
    return float(low) if high - low < 0.25 else None


class Link(NamedTuple):
    topic: str
    parent: str
    child: str  # empty where the message does not say
    is_tf: bool
    path: Trajectory  # parent_from_child
    lag: float | None
    moves: bool

    @property
    def travel(self) -> float:
        return float(np.linalg.norm(np.ptp(self.path.world_from_local.position, axis=0)))

    def inverse(self) -> Link:
        path = Trajectory(self.path.times, self.path.world_from_local.inverse())
        return self._replace(parent=self.child, child=self.parent, path=path)


def link_of(
    topic: str, parent: str, child: str, is_tf: bool, rows: Float[np.ndarray, "n 9"]
) -> Link | None:
    """Each row is the time of logging, the stamp, wxyz and the position."""
    rows = rows[np.isfinite(rows).all(1) & (np.abs(np.linalg.norm(rows[:, 2:6], axis=1) - 1) < 0.1)]
    if not len(rows) or parent == child:
        return None
    rows = rows[-1:] if "static" in topic else rows[np.unique(rows[:, 1], return_index=True)[1]]
    poses = Pose(normalised(rows[:, 2:6]), rows[:, 6:])
    apart = poses[0].inverse() @ poses
    moves = bool((np.abs(np.c_[2 * apart.wxyz[:, 1:], apart.position]) > _FIXED).any())
    path = Trajectory(rows[:, 1], poses)
    return Link(topic, parent, child, is_tf, path, lag_of(rows[:, 0] - rows[:, 1]), moves)


class Chain(NamedTuple):
    """The way from a frame up to the world."""

    steps: list[tuple[Link, Pose]]  # each link, and its child_from_the_parent_before
    world_from_last: Pose
    frames: dict[str, Pose]  # world_from_frame, for those beyond the main link

    @property
    def main(self) -> Link:
        return max((link for link, _ in self.steps), key=lambda link: link.travel)

    @property
    def is_a_path(self) -> bool:
        """Not a gimbal or the suspension, and not a fixed link that only lets RViz show data."""
        in_world = any(map(is_world, self.frames))
        return any(link.moves and (in_world or link.travel > _MIN_TRAVEL) for link, _ in self.steps)

    def path(self) -> Trajectory:
        """While its main link is known. A link that starts late keeps its first value till then."""
        own = self.main.path.times
        times = max((link.path.times for link, _ in self.steps), key=len)
        times = np.union1d(own, times[(own[0] < times) & (times < own[-1])])
        pose = Pose.identity()
        for link, fixed in self.steps:
            pose = link.path.at(times.clip(*link.path.times[[0, -1]])) @ fixed @ pose
        return Trajectory(times, self.world_from_last @ pose)


class TransformTree:
    def __init__(self, links: Sequence[Link]) -> None:
        self._fixed: dict[str, dict[str, Pose]] = collections.defaultdict(dict)
        self._parents: dict[str, str] = {}
        self._free: list[Link] = []
        for link in (link for link in links if link.is_tf):
            if link.moves or is_world(link.parent) != is_world(link.child):
                is_inverted = is_world(link.child) and not is_world(link.parent)
                self._free.append(link.inverse() if is_inverted else link)
                continue
            poses = link.path.world_from_local
            pose = poses.median() if len(link.path.times) > 1 else poses[0]
            self._parents.setdefault(link.child, link.parent)
            self._fixed[link.parent].setdefault(link.child, pose)
            self._fixed[link.child].setdefault(link.parent, pose.inverse())
        self._free.sort(key=lambda link: (not link.moves, -np.ptp(link.path.times).round()))

    def attached(self, frame: str) -> dict[str, Pose]:
        """frame_from_other for all that are fixed to it, nearest first."""
        poses, queue = {frame: Pose.identity()}, [frame]
        for known in queue:
            for other, pose in self._fixed.get(known, {}).items():
                if other not in poses:
                    poses[other] = poses[known] @ pose
                    queue.append(other)
        return poses

    def root(self, frame: str) -> str:
        """Of those that are fixed to it."""
        seen = {frame}
        while (parent := self._parents.get(frame)) and parent not in seen:
            seen.add(frame := parent)
        return frame

    def chain(self, frame: str, through: Link | None = None) -> Chain | None:
        """By tf, or by a topic of poses from where that applies. None if it leads nowhere."""
        steps: list[tuple[Link, Pose]] = []
        seen: set[str] = set()
        group = self.attached(frame)
        while True:
            seen |= {*group}
            links = [through, *self._free] if through else self._free
            link = next((n for n in links if n.child in group and n.parent not in seen), None)
            if link is None or (steps and _is_a_relocalisation(link, steps)):
                break
            steps.append((link, group[link.child].inverse()))
            group = self.attached(frame := link.parent)
        if not steps or (through and not any(link is through for link, _ in steps)):
            return None
        chain = Chain(steps, pose := group[self.root(frame)].inverse(), {})
        for link, fixed in reversed(steps):
            chain.frames.update({n: pose @ p for n, p in self.attached(link.parent).items()})
            if link is chain.main:
                break
            pose = pose @ link.path.world_from_local.median() @ fixed
        return chain


def _is_a_relocalisation(link: Link, below: list[tuple[Link, Pose]]) -> bool:
    """Where a map's frame jumps, the odometry's own is the better world."""
    jumps = np.linalg.norm(np.diff(link.path.world_from_local.position, axis=0), axis=-1)
    return is_world(link.child) and any(n.moves for n, _ in below) and jumps.max(initial=0) > _JUMP
