"""Actors' names: the log's own, and short ones for people to read and type."""

import collections
import dataclasses
import itertools
import re
from collections.abc import Iterator, Sequence

from simuli_jax.errors import SimuliError
from simuli_jax.logs.log import Track
from simuli_jax.scene.classes import class_of

# A number, a UUID, a hash, or one of Waymo's tokens of 22 letters.
_SERIAL = re.compile(r"[0-9]+|[0-9a-fA-F-]{16,}|(?=.*[A-Z])(?=.*[a-z])[A-Za-z0-9_-]{22}")


@dataclasses.dataclass(frozen=True)
class Actor:
    name: str
    label: str
    parked: bool = False  # it stands where it stood throughout the recording


def short_names(objects: Sequence[Actor | Track]) -> list[str]:
    """A name that says something stays. A serial number becomes a class and a count: car_3."""
    taken, names = {thing.name for thing in objects}, []
    counts = collections.defaultdict[str, Iterator[int]](lambda: itertools.count(1))
    for thing in objects:
        name = thing.name
        if _SERIAL.fullmatch(name):
            kind = class_of(thing.label).name
            name = next(n for i in counts[kind] if (n := f"{kind}_{i}") not in taken)
            taken.add(name)
        names.append(name)
    return names


def body_of(actors: Sequence[Actor], name: str) -> int:
    """`name` is an actor's own or its short one."""
    if name in (own := [actor.name for actor in actors]):
        return 1 + own.index(name)
    if name in (short := short_names(actors)):
        return 1 + short.index(name)
    valid = ", ".join(short) or "none"
    raise SimuliError(f"there is no actor {name!r}; the valid ones are {valid}")
