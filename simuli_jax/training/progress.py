"""The progress bar, and the training curves for TensorBoard and the report."""

import collections
import sys
from pathlib import Path

import numpy as np
import tqdm
from tensorboardX import SummaryWriter

type Curves = list[dict[str, float]]  # each row holds "step" and the mean of each loss

_POINTS = 200
_SHOWN = ("photo", "ssim", "range", "intensity", "drop")


class Progress:
    def __init__(
        self, folder: Path, steps: range, curves: Curves, title: str, writes: bool
    ) -> None:
        self.curves, self._every = curves, max(10, steps.stop // _POINTS)
        self._next = self._every * (1 + steps.start // self._every)
        self._recent: dict[str, list[float]] = collections.defaultdict(list)
        self._bar = tqdm.tqdm(
            initial=steps.start,
            total=steps.stop,
            unit="step",
            smoothing=0.01,
            mininterval=0.2 if sys.stderr.isatty() else 20,
            maxinterval=60,
            desc=title or None,
            disable=not writes,
        )
        # Purging hides what a killed run logged after its last checkpoint.
        self._board = SummaryWriter(
            str(folder.resolve() / "tensorboard"),
            purge_step=steps.start + 1,
            write_to_disk=writes,
        )

    def add(self, step: int, terms: dict[str, float]) -> None:
        for name, value in terms.items():
            self._recent[name].append(value)
        if step + 1 >= self._next:
            self._next = self._every * (1 + (step + 1) // self._every)
            means = {name: float(np.mean(values)) for name, values in self._recent.items()}
            self._recent.clear()
            self.curves.append({"step": step + 1, **means})
            for name, value in means.items():
                self._board.add_scalar(f"loss/{name}", value, step + 1)
            self._bar.set_postfix({n: f"{means[n]:.4f}" for n in _SHOWN if n in means}, False)
        self._bar.update(step + 1 - self._bar.n)

    def close(self) -> None:
        self._bar.close()
        self._board.close()
