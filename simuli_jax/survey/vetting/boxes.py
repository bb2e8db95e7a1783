"""A log's boxes, against the drive's time and place, and against what one object can do."""

import collections
import itertools
from collections.abc import Sequence

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.spatial import KDTree

from simuli_jax.geometry.poses import Pose
from simuli_jax.geometry.trajectories import Trajectory
from simuli_jax.logs.findings import Finding
from simuli_jax.logs.recording import Box
from simuli_jax.survey.vetting.jumps import jumps_of

Rows = Int[np.ndarray, " rows"]
_MARGIN_SECONDS = 0.5
_FARTHEST, _TOP_SPEED = 1000.0, 100.0
_SLACK, _SIZE_RATIO, _BREAK_STEPS = 1.0, 3.0, 3.5
_SAME_PLACE = 0.35  # of a box's width
_MOSTLY, _NAMED = 0.8, 5


def vetted_boxes(
    boxes: Sequence[Box],
    path: Trajectory,
    span: tuple[float, float],
    whole: tuple[float, float],
) -> tuple[list[Box], list[Finding]]:
    """Those within `span` that can be true, with a name for each object.

    `path` is the vehicle's, and `whole` the span of all the log's frames.
    """
    times = np.array([box.time for box in boxes])
    if len(boxes) and not _within(times, whole).any():
        text = (
            f"no box has a time within the log's; theirs start {times.min() - whole[0]:+.6g} s "
            "from its first frame. Are they on another clock, in another unit, or rounded?"
        )
        return [], [Finding(text, is_warning=True)]
    if not (boxes := [*itertools.compress(boxes, _within(times, span))]):
        return [], []
    table = _Table(boxes, path)
    table.leave_out_the_far()
    for name, rows in table.objects().items():
        # A dataset that says what moves has its identities right; a tracker may not.
        if any(boxes[row].moves is None for row in rows):
            table.tell_apart(name, rows)
    table.leave_out_the_doubles()
    kept = [box._replace(name=name) for box, name in zip(boxes, table.names, strict=True)]
    return [*itertools.compress(kept, table.kept)], table.findings()


def _within(times: Float[np.ndarray, " n"], span: tuple[float, float]) -> Bool[np.ndarray, " n"]:
    return (span[0] - _MARGIN_SECONDS <= times) & (times <= span[1] + _MARGIN_SECONDS)


class _Table:
    """The boxes by columns, with which are kept, their new names, and the flaws that were found."""

    def __init__(self, boxes: Sequence[Box], path: Trajectory) -> None:
        self.times, self.sizes = (
            np.array([getattr(b, k) for b in boxes]) for k in ("time", "size")
        )
        self.names, self.labels = [box.name for box in boxes], np.array([b.label for b in boxes])
        self.riding, self.kept = np.array([b.on_vehicle for b in boxes]), np.ones(len(boxes), bool)
        self.written, self.vehicle = Pose.stack([b.pose for b in boxes]), path.at(self.times)
        written = self.written.position
        in_world = np.where(self.riding[:, None], self.vehicle.apply(written), written)
        self.places = np.asarray(in_world)
        self._taken, self._flaws = {*self.names}, collections.defaultdict[str, list[str]](list)

    def objects(self) -> dict[str, Rows]:
        """The rows that are kept of each name, in order of time."""
        rows = collections.defaultdict(list)
        for row in np.flatnonzero(self.kept)[np.argsort(self.times[self.kept], kind="stable")]:
            rows[self.names[row]].append(row)
        return {name: np.array(own) for name, own in rows.items()}

    def leave_out(self, rows: Rows, cause: str) -> None:
        self.kept[rows] = False
        self._flaws[f"going on without {{count}} boxes {cause}"] += [self.names[r] for r in rows]

    def findings(self) -> list[Finding]:
        def said(text: str, names: list[str]) -> Finding:
            each = [*dict.fromkeys(names)]
            listed = ", ".join(each[:_NAMED]) + ", ..." * (len(each) > _NAMED)
            return Finding(f"{text.format(count=len(names))} (of {listed})", is_warning=True)

        return [said(text, names) for text, names in self._flaws.items() if names]

    def leave_out_the_far(self) -> None:
        reaches = np.linalg.norm(self.places - self.vehicle.position, axis=-1)
        if not len(far := np.flatnonzero(reaches > _FARTHEST)):
            return
        cause = f"that lie {np.median(reaches[far]) / 1000:,.0f} km from the vehicle"
        origins = self.vehicle.position[far] * self.riding[far, None]
        if np.median(np.linalg.norm(self.written.position[far] - origins, axis=-1)) < _FARTHEST:
            frame = "world" if self.riding[far[0]] else "vehicle"
            cause += f"; if they are in the {frame}'s frame, a column `frame` must say `{frame}`"
        else:
            cause += "; are they in millimetres, or in another world than the poses?"
        self.leave_out(far, cause)

    def tell_apart(self, name: str, rows: Rows) -> None:
        """Each further object that goes by this name gets one of its own."""
        is_swollen = (self.sizes[rows] > _SIZE_RATIO * self._usual_size(rows)).any(-1)
        pieces = [piece for layer in self._layers(rows) for piece in self._unbroken(layer)]
        for number, piece in enumerate(pieces):
            is_odd = np.isin(piece, rows[is_swollen])
            if is_odd.mean() < 0.5:
                self.leave_out(piece[is_odd], "that are many times their object's size")
            if number:
                new = next(n for k in itertools.count(2) if (n := f"{name}.{k}") not in self._taken)
                self._taken.add(new)
                text = "an id is reused, so {count} more objects get names of their own, as ID.2"
                self._flaws[text].append(name)
                for row in piece:
                    self.names[row] = new

    def _usual_size(self, rows: Rows) -> Float[np.ndarray, "3"]:
        """A detector's box is short until it has seen the whole length."""
        return np.percentile(self.sizes[rows], 75, axis=0, method="lower")

    def _layers(self, rows: Rows) -> list[Rows]:
        """With one box a time in each. A box joins the layer whose last box is nearest."""
        if len(starts := np.flatnonzero(np.diff(self.times[rows]) > 0) + 1) == len(rows) - 1:
            return [rows]
        groups = [self._distinct(group) for group in np.split(rows, starts)]
        if np.mean([*map(len, groups)]) >= 3:
            cause = "that put one object in several places at the same time; were their times "
            self.leave_out(rows, f"{cause}rounded, as by a spreadsheet, or are their ids missing?")
            return []
        layers: list[list[int]] = []
        for group in groups:
            ends = self.places[[layer[-1] for layer in layers]]
            apart = np.linalg.norm(self.places[group, None] - ends, axis=-1)
            for _ in range(min(apart.shape)):
                box, layer = np.unravel_index(apart.argmin(), apart.shape)
                layers[layer].append(group[box])
                apart[box], apart[:, layer], group[box] = np.inf, np.inf, -1
            layers += [[row] for row in group if row >= 0]
        if alone := [own[0] for own in layers if len(own) == 1 < max(map(len, layers))]:
            self.leave_out(np.array(alone), "that have the same time and id as another, elsewhere")
        return [np.array(layer) for layer in layers if layer[0] not in alone]

    def _distinct(self, rows: Rows) -> list[int]:
        """Of boxes at one time. A row that only repeats the one before is no flaw."""
        steps = np.linalg.norm(np.diff(self.places[rows], axis=0), axis=-1)
        is_new = np.r_[True, steps > 1e-3]
        self.kept[rows[~is_new]] = False
        return rows[is_new].tolist()

    def _unbroken(self, rows: Rows) -> list[Rows]:
        """Cut where it leaps, or comes back from a break as another kind of thing."""
        times, slack = self.times[rows], max(_SLACK, np.median(self.sizes[rows, 0]) / 2)
        strays, leaps, _ = jumps_of(times, self.places[rows], slack, _TOP_SPEED)
        self.leave_out(rows[strays], "that jump off their object's path")
        if len(rows := rows[~strays]) < 2:
            return [rows] * len(rows)
        waits, labels = np.diff(self.times[rows]), self.labels[rows]
        is_other = (waits > _BREAK_STEPS * np.median(waits)) & (labels[1:] != labels[:-1])
        return np.split(rows, np.flatnonzero(is_other | (leaps[~strays][1:] > 0)) + 1)

    def leave_out_the_doubles(self) -> None:
        """A second track on one object, and a track on the own vehicle."""
        objects, rows = self.objects(), np.flatnonzero(self.kept)
        arms = self.places - self.vehicle.position
        arms = np.where(self.riding[:, None], self.vehicle.inverse().rotate(arms), arms)
        is_own = (np.abs(self.written.inverse().rotate(arms)) < self.sizes * [0.5, 0.5, 1]).all(-1)
        for own in objects.values():
            if len(own) > 2 and is_own[own].mean() > _MOSTLY:
                self.leave_out(own, "that ride along on the own vehicle")
        moments = 1e3 * (self.times[rows] - self.times[0])  # a millisecond counts as a metre
        tree, shared = KDTree(np.c_[self.places[rows], moments]), collections.Counter[tuple]()
        for pair in rows[tree.query_pairs(_SLACK, output_type="ndarray")]:
            names, apart = [self.names[row] for row in pair], np.ptp(self.places[pair], axis=0)
            is_alike = names[0] != names[1] and len({*self.labels[pair]}) == 1
            if is_alike and np.linalg.norm(apart) < _SAME_PLACE * self.sizes[pair, :2].min():
                shared[*sorted(names, key=lambda name: (-len(objects[name]), name))] += 1
        for (_, shorter), count in shared.items():
            if count > _MOSTLY * len(own := objects[shorter]) and self.kept[own].all():
                self.leave_out(own, "that repeat another track's")
