"""Which steps of a schedule are taken, so that it ends on time."""

import collections
import itertools
import time
from collections.abc import Callable, Iterator, Sequence

from simuli_jax.runs.stretches import Stretch

_RECENT, _REVIEW_EVERY, _SLOWEST = 200, 10, 2  # steps
_FEWEST = 100  # however late it is, as fewer would leave nothing worth having
_FINISHING = 10.0  # seconds, to finish the scene and draw its preview


def deadlines(
    stretches: Sequence[Stretch], done: Sequence[int], began: float, minutes: float
) -> list[float | None]:
    """By `time.monotonic`. A run that is resumed gets the share of its `minutes` that is left."""
    left = [stretch.steps - had for stretch, had in zip(stretches, done, strict=True)]
    if not (minutes and sum(left)):
        return [None] * len(left)
    whole = sum(stretch.steps - stretch.earlier_steps for stretch in stretches)
    now, end = time.monotonic(), began + 60 * minutes * sum(left) / whole - _FINISHING
    return [now + (end - now) * steps / sum(left) for steps in itertools.accumulate(left)]


def paced(
    steps: range,
    deadline: float,
    agreed: Callable[[float], float] = float,
    clock: Callable[[], float] = time.monotonic,
) -> Iterator[int]:
    """From the first to the last, skipping some if time is short, and repeating some if it is not.

    Every schedule so keeps its shape, and no program is compiled anew. The last comes only once.
    `deadline` is by the `clock`, and `agreed` gives all hosts one stride.
    """
    place, stride, ends = float(steps.start), 1.0, collections.deque[float](maxlen=_RECENT)
    for taken in itertools.count(1):
        yield (step := min(int(place), steps[-1]))
        if step == steps[-1]:
            return
        ends.append(clock())
        if taken % _REVIEW_EVERY == 0:
            # The slowest steps are mostly those that compiled, which will not happen again.
            times = sorted(b - a for a, b in itertools.pairwise(ends))[:-_SLOWEST]
            each = max(sum(times) / len(times), 1e-6)
            stride = (steps[-1] - place) / max((deadline - ends[-1]) / each, 1)
            stride = agreed(min(stride, max(len(steps) / _FEWEST, 1)))
        place += stride
