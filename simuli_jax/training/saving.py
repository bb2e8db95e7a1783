"""Checkpoints of a sound state, written while training goes on."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np

from simuli_jax.errors import SimuliError
from simuli_jax.runs import checkpoints
from simuli_jax.scene.scene import Scene
from simuli_jax.training import optimiser
from simuli_jax.training.progress import Curves
from simuli_jax.training.state import TrainState


class Saver:
    """Writes one checkpoint at a time. `alone` says that no other host takes part.

    `spared` is the step of the finished run that is being trained further, which stays whole.
    """

    def __init__(self, folder: Path, alone: bool, spared: int = 0) -> None:
        self._folder, self._spared = folder, spared
        self._start = checkpoints.start_saving_alone if alone else checkpoints.start_saving
        self._wait: Callable[[], None] | None = None

    def start(self, step: int, state: TrainState, curves: Curves, is_last: bool) -> None:
        """The last one drops the optimiser's state, which is three quarters of a checkpoint."""
        self.close()
        # The kernels skip a Gaussian that is not finite, so the loss alone would not tell.
        if not _is_finite(state.scene):
            raise self.diverged(f"the scene at step {step}")
        training: Any = state.replace(scene=None)
        if is_last:
            training = {"rows": state.rows.map(lambda rows: {"ranges": rows.ranges})}
        contents = state.scene, training, curves
        self._wait = self._start(self._folder, step, *contents, is_last, self._spared)

    def close(self) -> None:
        """Waits until the checkpoint that was started is whole."""
        wait, self._wait = self._wait, None
        if wait:
            wait()

    def diverged(self, what: str) -> SimuliError:
        self.close()
        step = checkpoints.latest_step(self._folder)
        kept = "nothing was saved" if step is None else f"the checkpoint of step {step} is kept"
        return SimuliError(
            f"{self._folder.parent}: {what} is not finite, so training stopped; {kept}"
        )


def _is_finite(scene: Scene) -> bool:
    """On the host, where saving takes the scene anyway."""
    learned = (scene.gaussians, optimiser.dense_parameters(scene))
    return all(np.isfinite(array).all() for array in jax.tree.leaves(learned))
