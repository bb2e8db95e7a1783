"""Goes on without a frame or a sensor that cannot be used, and says so."""

from collections.abc import Callable, Iterable, Iterator, Sequence

import tqdm

from simuli_jax.errors import SimuliError
from simuli_jax.io.prefetch import ahead
from simuli_jax.logs.log import Frame, Log

_NAMED = 5


def _tried[T, R](work: Callable[[T], R], item: T) -> tuple[T, R | SimuliError]:
    try:
        return item, work(item)
    except SimuliError as error:
        return item, error


def tried[T, R](read: Callable[[T], R], items: Iterable[T]) -> Iterator[tuple[T, R | SimuliError]]:
    return ahead(lambda item: _tried(read, item), items)


def readable[T, R](read: Callable[[T], R], items: Iterable[T]) -> Iterator[tuple[T, R]]:
    """Those that can be read, with what was read. If none can, the first one's error."""
    errors, is_any = [], False
    for item, result in tried(read, items):
        if isinstance(result, SimuliError):
            errors.append(result)
        else:
            is_any = True
            yield item, result
    if errors and not is_any:
        raise errors[0]


def sampled[T, R](read: Callable[[T], R], items: Sequence[T], count: int) -> list[tuple[T, R]]:
    """Evenly spread. One that cannot be read gives way to the next."""
    stride, found, errors = -(-len(items) // count) or 1, [], []
    for start in range(0, len(items), stride):
        for item in items[start : start + stride]:
            if not isinstance(result := _tried(read, item)[1], SimuliError):
                found.append((item, result))
                break
            errors.append(result)
    if errors and not found:
        raise errors[0]
    return found


def screened[L: Log](
    log: L, frames: Sequence[Frame], read: Callable[[Frame], object]
) -> tuple[L, list[str]]:
    """The log without those of `frames` that cannot be read, and notes that name them.

    Where that is most of a sensor's, the fault is not a frame's, and it is an error.
    """
    results = tried(read, frames)
    shown = tqdm.tqdm(results, "reading", len(frames), False, unit="frame", disable=None)
    errors = {frame: result for frame, result in shown if isinstance(result, SimuliError)}
    notes = []
    for sensor in log.drive.mounts:
        own = [error for frame, error in errors.items() if frame.sensor == sensor]
        if 2 * len(own) > sum(frame.sensor == sensor for frame in frames):
            raise SimuliError(
                f"{own[0]} (and so with most frames of {sensor}; --sensors can leave it out)"
            )
        notes += [f"going on without a frame of {sensor}: {error}" for error in own[:_NAMED]]
        if len(own) > _NAMED:
            notes.append(f"going on without {len(own) - _NAMED} more frames of {sensor}")
    return log.keeping(f for f in log.drive.frames if f not in errors) if errors else log, notes
