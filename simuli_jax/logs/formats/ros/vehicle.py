"""Which of a bag's frames is the vehicle, and which of its topics gives that frame's path."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from simuli_jax.errors import SimuliError
from simuli_jax.geometry.poses import Pose
from simuli_jax.geometry.trajectories import Trajectory
from simuli_jax.logs.formats.ros import messages as ros
from simuli_jax.logs.formats.ros.index import SensorTopic
from simuli_jax.logs.formats.ros.transform_tree import Chain, Link, TransformTree, is_world

VEHICLE_FRAME = re.compile(r"(.*/)?(base_link|base_footprint|vehicle|body)")
_OVERRULE = "--pose_topic or `trajectory` in --corrections chooses otherwise"


class Vehicle(NamedTuple):
    frame: str
    mounts: dict[str, Pose]  # vehicle_from_frame, for all that are fixed to it
    path: Trajectory | None
    lag: float | None  # of the poses' clock behind the recorder's
    world_frames: dict[str, Pose]  # world_from_frame, for those that are fixed in the world
    unlinked: Trajectory | None = None  # the poses of a frame that tf does not tie to it

    def misses(self, sensor: SensorTopic) -> str:
        return (
            f"tf does not fix {sensor.name}'s frame {sensor.frame!r} to {self.frame!r}; give its "
            "`mount` in --corrections"
        )


def find_vehicle(
    source: Path,
    links: Sequence[Link],
    sensors: Sequence[SensorTopic],
    topic: str,
    notes: list[str],
) -> Vehicle:
    """`topic` is the one that the user chose for the poses, if any."""
    tree, topics = TransformTree(links), sorted({link.topic for link in links})
    topic = next((name for name in topics if name.strip("/") == topic.strip("/")), topic)
    if topic and topic not in topics:
        raise SimuliError(
            f"{source}: has no poses on {topic}; it has: {', '.join(topics) or 'none'}"
        )
    duration = max(np.ptp([*sensor.messages]) for sensor in sensors)

    def chains(frame: str) -> list[Chain]:
        """The best first: it lasts, is from tf, names its frame, turns, and is dense."""
        found = [tree.chain(frame)] if not topic or topic in _tf_topics(links) else []
        for link in (n for n in links if not n.is_tf and topic in ("", n.topic)):
            is_named = bool(link.child)
            if topic or is_named or len(link.path.times) >= max(3, duration):
                found.append(tree.chain(frame, link if is_named else link._replace(child=frame)))
        unnamed = {link.topic for link in links if not link.child}

        def rank(chain: Chain) -> tuple:
            link = chain.main
            turns = np.ptp(link.path.world_from_local.wxyz, axis=0).any()
            lasts = np.ptp(link.path.times) >= duration / 2
            return lasts, link.is_tf, link.topic not in unnamed, turns, len(link.path.times)

        return sorted((c for c in found if c and c.is_a_path), key=rank, reverse=True)

    def rank(sensor: SensorTopic) -> tuple:
        group, is_lidar = tree.attached(sensor.frame), sensor.kind in ros.LIDARS
        is_raw = not VEHICLE_FRAME.fullmatch(sensor.frame)
        company = sum(other.frame in group for other in sensors)
        is_named = any(map(VEHICLE_FRAME.fullmatch, group))
        return not is_world(sensor.frame), is_lidar and is_raw, is_named, company

    anchor = max(sensors, key=rank)
    frame, has_lidar = _named(tree, anchor.frame), any(s.kind in ros.LIDARS for s in sensors)
    if is_world(anchor.frame):  # it has only clouds that are registered already
        frame = next((link.child for link in links if link.moves and link.child), anchor.frame)
    if not frame:
        root, found = tree.root(anchor.frame), chains(anchor.frame)
        frame = found[0].steps[0][0].child if found else root
        frame = anchor.frame if re.search("optical|cam", frame) and has_lidar else frame
    if found := chains(frame):
        main = found[0].main
        others = sorted({chain.main.topic for chain in found} - {main.topic})
        notes.append(
            f"{source}: the vehicle is the frame {frame!r}, and its poses are from {main.topic}"
            + f", not {' or '.join(others)}" * bool(others)
            + f"; {_OVERRULE}"
        )
        return Vehicle(frame, tree.attached(frame), found[0].path(), main.lag, found[0].frames)

    # Poses that belong to no sensor's frame, as when a SLAM package keeps its extrinsics to itself.
    loose = [
        n for n in links if n.moves and n.child and is_world(n.parent) and not is_world(n.child)
    ]
    loose = sorted((n for n in loose if topic in ("", n.topic)), key=lambda n: -len(n.path.times))
    worlds = {n: Pose.identity() for link in links for n in link[1:3] if is_world(n)}
    if loose and not has_lidar:
        return Vehicle(
            loose[0].child, tree.attached(loose[0].child), loose[0].path, loose[0].lag, worlds
        )
    if loose:
        notes.append(
            f"{source}: {loose[0].topic} places the frame {loose[0].child!r}, which tf does not "
            f"link to {frame!r}; to use those poses, give the LiDAR's `mount` in that frame in "
            "--corrections"
        )
    standing = None if has_lidar else tree.chain(frame)
    path = standing.path() if standing and len(standing.main.path.times) > 1 else None
    notes.append(f"{source}: the vehicle is the frame {frame!r}")
    return Vehicle(
        frame, tree.attached(frame), path, None, worlds, loose[0].path if loose else None
    )


def _tf_topics(links: Sequence[Link]) -> set[str]:
    return {link.topic for link in links if link.is_tf}


def _named(tree: TransformTree, frame: str) -> str:
    """The nearest frame that is fixed to this one, and is named as a vehicle's is."""
    return next(filter(VEHICLE_FRAME.fullmatch, tree.attached(frame)), "")
