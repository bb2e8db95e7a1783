"""How well the recording covered what a policy saw, where it strayed farthest."""

import functools
from collections.abc import Sequence

import jax
import numpy as np

from simuli_jax.simulation.coverage import Coverage
from simuli_jax.simulation.readings import Boxes, CameraFrame, LidarFrame
from simuli_jax.simulation.recorded import Recorded
from simuli_jax.simulation.simulator import Simulator

_RAYS = 4000


@functools.lru_cache(maxsize=1)  # a suite's next drive asks many of the same frames
def _coverage(recorded: Recorded) -> Coverage:
    return Coverage(Simulator.of(recorded.scene, recorded.drive, recorded.actors))


class Trust:
    """Scoring renders several recorded frames, so one frame of one sensor stands for the drive."""

    def __init__(self, simulator: Simulator) -> None:
        self._simulator, self._distance = simulator, -1.0
        self._worst: tuple[CameraFrame | LidarFrame, Boxes] | None = None

    def note(
        self, distance: float, frames: Sequence[CameraFrame | LidarFrame], boxes: Boxes
    ) -> None:
        if frames and distance > self._distance:
            self._distance, self._worst = distance, (frames[0], boxes)
            vars(self).pop("score", None)

    @functools.cached_property
    def score(self) -> float | None:
        """The mean over the scenery in that frame. An actor is where the scenario wants it."""
        if self._worst is None:
            return None
        (frame, boxes), given = self._worst, self._simulator
        stride = max(1, int(np.sqrt(frame.ranges.size / _RAYS)))
        frame = jax.tree.map(lambda a: a[::stride, ::stride] if a.ndim > 1 else a, frame)
        scores = _coverage(given.additions.recorded).of_frame(frame, boxes)
        scores = scores[(frame.ranges > 0) & (frame.actor_ids == 0)]
        return float(scores.mean()) if len(scores) else 0.0
