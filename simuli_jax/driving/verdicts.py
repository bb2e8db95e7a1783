"""A drive's figures, and whether they are good enough."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from simuli_jax.driving.collisions import SCENERY, boxes_of
from simuli_jax.driving.solids import Solids
from simuli_jax.geometry.boxes import Upright, overlap
from simuli_jax.simulation.chassis import Chassis
from simuli_jax.simulation.objects import Objects
from simuli_jax.simulation.staging import Course

Report = Mapping[str, Any]
ENDINGS = {
    "end_of_route": "It reached the end of the route",
    "time_limit": "The time ran out",
    "policy_ended": "The policy ended the drive",
    "collision": "It collided",
    "left_the_route": "It left the route",
    "left_the_road": "It left the road",
    "error": "The drive was cut short",
}
_CLEAN_ENDINGS = ("end_of_route", "time_limit", "policy_ended")
# The room that a vehicle may keep behind an obstacle: its own length, and these seconds.
_HEADWAY = 2.0
_PROBES_A_LENGTH = 10


@dataclasses.dataclass(frozen=True)
class Limits:
    """Each `min_` and `max_` bounds the report's figure of that name, unless it is None."""

    min_progress: float | None = None
    min_progress_to_obstacle: float | None = 0.9
    min_gap: float | None = 0.2
    min_time_to_collision_ahead: float | None = None
    max_deceleration: float | None = None
    max_jerk: float | None = None
    max_distance_from_path: float | None = None
    min_coverage: float | None = None
    allow_blameless_collisions: bool = False
    allow_yielding: bool = False
    allow_missed_cues: bool = False

    @classmethod
    def lenient(cls, min_progress: float = 0.0) -> Limits:
        """Those of a single drive."""
        return cls(min_progress, None, None, allow_yielding=True, allow_missed_cues=True)

    def failures(self, report: Report) -> list[str]:
        """One sentence for each way in which the drive falls short."""
        hits, found = report["collisions"], []
        is_excused = self.allow_blameless_collisions and report["ending"] == "collision"
        is_excused = is_excused and all(hit["at_fault"] == "other" for hit in hits)
        if is_excused:  # it cut the drive short, so the other figures say little
            return []
        if report["ending"] not in _CLEAN_ENDINGS:
            return [f"{ending_of(report)}{': ' + report['error'] if report['error'] else ''}."]
        for key, limit in vars(self).items():
            if key.startswith("allow_") or limit is None:
                continue
            value, is_least = report.get(key, report.get(key[4:])), key.startswith("min_")
            if value is None and key == "min_coverage":
                found.append("Its coverage is not known, as it had no sensors.")
            elif value is not None and (value < limit if is_least else value > limit):
                words, side = key[4:].replace("_", " "), "under" if is_least else "over"
                found.append(f"Its {words} was {value:.3g}, which is {side} {limit:g}.")
        for entry in () if self.allow_yielding else report["yielded"]:
            if entry["to"] is None and not (entry["following"] or entry["told"]):
                found.append(f"{entry['actor']} braked for it at {entry['time']:.1f} s.")
        for name in () if self.allow_missed_cues else report["missed_cues"]:
            found.append(f"It never gave {name} its cue, so the scenario was not played.")
        return found

    def judged(self, report: Report) -> dict[str, Any]:
        failures = self.failures(report)
        return {**report, "passed": not failures, "failures": failures}


def ending_of(report: Report) -> str:
    hits = report["collisions"][:1] if report["ending"] == "collision" else []
    return ENDINGS[report["ending"]] + "".join(f" with {hit['with']}" for hit in hits)


def figures(steps: Sequence[Report]) -> dict[str, float | None]:
    def known(key: str) -> list[float]:
        return [step[key] for step in steps if step[key] is not None]

    times, speeds = np.array(known("time")), np.array(known("speed"))
    seconds = np.diff(times)
    jerks = np.diff(np.diff(speeds) / seconds) / seconds[1:]
    least = ("gap", "time_to_collision", "time_to_collision_ahead")
    return {f"min_{key}": min(known(key), default=None) for key in least} | {
        "max_deceleration": float((-np.diff(np.abs(speeds)) / seconds).max(initial=0)),
        "max_jerk": float(np.abs(jerks).max(initial=0)),
        "mean_distance_from_path": float(np.mean(known("distance_from_path"))),
        "max_distance_from_path": max(known("distance_from_path")),
        "max_distance_from_recording": max(known("distance_from_recording")),
    }


def blockage(
    course: Course, metres: float, chassis: Chassis, objects: Objects, solids: Solids
) -> tuple[float, str | None]:
    """How far along a vehicle at these metres could fairly be by now, and what is in its way."""
    length = chassis.vehicle.length
    places = np.arange(metres, course.goal + length, length / _PROBES_A_LENGTH)
    poses = course.route.at(places)
    own = chassis.box(poses)
    met = overlap(Upright(own.centres[:, None], own.yaws[:, None], own.sizes), boxes_of(objects))
    for index, place in enumerate(places.tolist()):
        if met[index].any():
            other = int(met[index].argmax())
            way = course.route.gear(place) * own.axes[index, 0]
            room = length + _HEADWAY * max(0, float(objects.motions.velocity[other] @ way))
            return min(course.goal, place - room), objects.names[other]
        if index % 2 == 0 and solids.struck(chassis, poses[index]) is not None:
            return min(course.goal, place - length), SCENERY
    return course.goal, None
