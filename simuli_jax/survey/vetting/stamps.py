"""Frames' stamps, against their order and against when a recorder logged them."""

import bisect
import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Bool, Float, Int

from simuli_jax.logs.findings import Finding
from simuli_jax.logs.log import Drive, ReadOptions
from simuli_jax.logs.recording import Capture, Recording

Times = Float[np.ndarray, " frames"]
# In seconds: the least jump of a clock, and the most that a message is on its way.
_JUMP, _LONGEST_WAIT = 0.25, 0.5
_MEASURED = 5  # so many frames show how far their clock is off
_SAME_WAIT = 0.03


def in_turn(recording: Recording, options: ReadOptions, stored: Drive | None = None) -> Recording:
    """With frames whose times rise, and are on one clock for each sensor."""
    streams: dict[str, Any] = recording.streams
    notes = [*recording.notes]
    for name, stream in streams.items():
        if len(stream.captures) < 2:
            continue
        captures, findings = _mended(name, stream.captures, stream.delay)
        if not findings:
            continue
        as_they_are = [*{c.index: c for c in reversed(stream.captures)}.values()][::-1]
        kept, mended = (
            _are_stored(name, own, stream.delay, options, stored) for own in (as_they_are, captures)
        )
        changes: dict[str, Any] = {"captures": as_they_are if kept and not mended else captures}
        if len(captures) < (2 if stream.captures[0].logged else len(stream.captures) / 2):
            changes["lacks"] = {**stream.lacks, "times": f"{name} is {findings[-1].text}"}
        elif name in options.sensors if options.sensors else stream.by_default:
            notes += findings
        streams[name] = dataclasses.replace(stream, **changes)
    kinds = {k: {n: streams[n] for n in getattr(recording, k)} for k in ("cameras", "lidars")}
    return dataclasses.replace(recording, notes=notes, **kinds)  # type: ignore[arg-type]


def _are_stored(
    name: str, captures: Sequence[Capture], delay: float, options: ReadOptions, stored: Drive | None
) -> bool:
    by_name = {capture.name: capture for capture in captures}
    return stored is not None and all(
        (capture := by_name.get(frame.name))
        and abs(capture.time + delay - stored.epoch - frame.time) < _JUMP
        and options.holds_out(capture.index) == frame.held_out
        for frame in stored.select([name])
    )


def _mended(
    name: str, captures: Sequence[Capture], delay: float
) -> tuple[list[Capture], list[Finding]]:
    is_logged = all(capture.logged is not None for capture in captures)
    captures = sorted(captures, key=lambda c: c.logged or 0) if is_logged else captures
    times, findings = np.array([capture.time for capture in captures]), []
    kept = np.ones(len(times), bool)

    def leave_out(rows: Bool[np.ndarray, " frames"], cause: str, is_warning: bool = True) -> None:
        if (rows := rows & kept).any():
            first = captures[int(rows.argmax())].source
            text = f"going on without {rows.sum()} of {len(rows)} frames, which {cause}"
            findings.append(Finding(f"{text}; the first is {first}", name, is_warning=is_warning))
            kept[rows] = False

    if is_logged:
        slips, is_measured = _slips(times + delay, np.array([c.logged for c in captures]))
        if (moved := (slips != 0) & is_measured).any():
            text = (
                f"its clock jumps, so {moved.sum()} stamps are out of order with the bag's. They "
                f"are moved by up to {slips[np.abs(slips * moved).argmax()]:+.3f} s, by when they "
                f"were logged; the first is {captures[int(moved.argmax())].source}"
            )
            findings.append(Finding(text, name, is_warning=True))
            times = times + slips * moved
        is_late = _fill_holes(times)
        leave_out((slips != 0) & ~moved & ~is_late, "are stamped out of order with the bag's clock")
    firsts = np.flatnonzero(kept)[np.unique(times[kept], return_index=True)[1]]
    cause = "have the same time as another" + " (were their times rounded?)" * (not is_logged)
    leave_out(~np.isin(np.arange(len(times)), firsts), cause, not is_logged)
    is_sure = kept.copy()
    is_sure[kept] = _in_order(times[kept]) | (is_logged & _fill_holes(times[kept]))
    leave_out(~is_sure, "are stamped out of order")

    # A frame's index decides whether it is held out, so it must follow the order of capture.
    is_shuffled = is_logged and bool(slips.any())
    return [
        dataclasses.replace(captures[i], time=float(times[i]), index=int(i))
        if is_shuffled
        else captures[i]
        for i in np.flatnonzero(kept)[np.argsort(times[kept])]
    ], findings


def _slips(stamps: Times, logged: Times) -> tuple[Times, Bool[np.ndarray, " frames"]]:
    """The seconds that each stamp lacks, and whether enough frames share that to measure it.

    A clock has jumped where the stamps leap and the logging goes on evenly. A recorder that
    stalls does the opposite, and the least wait is afterwards what it was before.
    """
    steps, beats, waits = np.diff(stamps), np.diff(logged), logged - stamps
    period = np.median(beats)
    is_jump = (np.abs(steps - beats) > _JUMP) & (2 * abs(beats - period) < abs(steps - period))
    if not (period > 0 and abs(np.median(steps) / period - 1) < 0.5):  # a converter's own pace
        is_jump[:] = False
    starts = np.flatnonzero(np.r_[True, is_jump])
    sizes, least = np.diff(starts, append=len(stamps)), np.minimum.reduceat(waits, starts)
    shared = np.array([sizes[np.abs(least - wait) < _JUMP].sum() for wait in least])
    is_timely = (least > -_SAME_WAIT) & (least < _LONGEST_WAIT) & (shared >= _MEASURED)
    slips = least - least[np.lexsort((sizes, shared, is_timely))[-1]]
    slips = np.where(np.abs(slips - slips.round()) < _SAME_WAIT, slips.round(), slips)
    return (slips * (np.abs(slips) > _JUMP)).repeat(sizes), (sizes >= _MEASURED).repeat(sizes)


def _fill_holes(times: Times) -> Bool[np.ndarray, " frames"]:
    """Those that fit the beat of the others, as a true stamp does however late it arrives."""
    order = np.argsort(times, kind="stable")
    steps, fits = np.diff(times[order]), np.zeros(len(times), bool)
    if len(steps) and (period := np.median(steps)):
        nearest = np.minimum(np.r_[np.inf, steps], np.r_[steps, np.inf]) / period
        fits[order] = np.abs(nearest - 1) < 0.4
        # There is always room at either end, so more is asked of a stamp there.
        for end in (0, len(times) - 1):
            fits[order[end]] = abs(nearest[end] - 1) < 0.15 and abs(order[end] - end) < _MEASURED
    return fits


def _in_order(times: Times) -> Bool[np.ndarray, " frames"]:
    """Those in every longest rising sequence. Where either of two may be wrong, neither is."""
    if (np.diff(times) > 0).all():
        return np.ones(len(times), bool)
    before, after = _rising(times), _rising(-times[::-1])[::-1]
    is_in_one = before + after == before.max()
    return is_in_one & (np.bincount(before, is_in_one)[before] == 1)


def _rising(values: Times) -> Int[np.ndarray, " frames"]:
    """How many come before each, in the longest rising sequence that ends with it."""
    tails: list[float] = []
    counts = []
    for value in values.tolist():
        counts.append(count := bisect.bisect_left(tails, value))
        tails[count : count + 1] = [value]
    return np.array(counts)
