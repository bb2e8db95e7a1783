"""Steps, densification and checkpoints, from where a run stands to its end."""

import collections
import contextlib
import math
import signal
import threading
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax

from simuli_jax.errors import Interrupted
from simuli_jax.runs import checkpoints
from simuli_jax.runs.run import Run
from simuli_jax.training.batches import TrainingData
from simuli_jax.training.events import densification
from simuli_jax.training.losses import Terms
from simuli_jax.training.pace import paced
from simuli_jax.training.plan import Plan
from simuli_jax.training.progress import Curves, Progress
from simuli_jax.training.replicas import Replicas, from_first_host, on_any_host
from simuli_jax.training.saving import Saver
from simuli_jax.training.start import states
from simuli_jax.training.state import TrainState

# Hosts confer on stopping and saving only every so many steps.
_CONFER_EVERY = 10
_FIRST_SAVE = 10.0  # seconds


def train_stretch(
    run: Run,
    index: int,
    data: TrainingData,
    plan: Plan,
    checkpoint_seconds: float,
    cache: Path | None,
    alone: bool = False,
    deadline: float | None = None,
) -> None:
    """Trains the stretch at `index`. `alone` says that no other host takes part.

    `deadline` is when to have ended, by `time.monotonic`.
    """
    stretch, folder = run.stretches[index], run.checkpoints_of(index)
    plan, saved = plan.stretch(index), checkpoints.latest_step(folder)
    curves: Curves
    if saved is None:
        state, curves = states.initial_state(data, plan, cache), []
    else:
        state, curves = restore(run, index, plan)
    # A run that is trained further takes up a new schedule partway, so its steps count otherwise.
    ahead, steps = stretch.steps - plan.steps, range(int(state.step), plan.steps)
    replicas = Replicas(plan, jax.local_devices() if alone else None)
    state, saved_at = replicas.replicate(state), saved or 0
    # The first checkpoint comes early, so that there is soon a run to look at.
    next_save = time.monotonic() + min(checkpoint_seconds, math.inf if saved else _FIRST_SAVE)
    is_fresh, is_shared = saved in (None, stretch.earlier_steps), replicas.spans_hosts

    agreed = from_first_host if is_shared else float
    taken = steps if deadline is None else paced(steps, deadline, agreed)
    batches = data.batches(taken, replicas.own, replicas.count, replicas.send, plan.fine_from)
    title = f"stretch {index + 1} of {len(run.stretches)}" * (len(run.stretches) > 1)
    counted = range(steps.start + ahead, stretch.steps)
    progress = Progress(
        run.folder_of(index), counted, curves, title, alone or not jax.process_index()
    )
    saver = Saver(folder, alone, stretch.earlier_steps)
    unread = collections.deque[tuple[int, Terms]]()

    def read_losses(left: int) -> None:
        while len(unread) > left:
            step, terms = unread.popleft()
            values = {name: float(term) for name, term in jax.device_get(terms).items()}
            if not math.isfinite(sum(values.values())):
                raise saver.diverged(f"the loss at step {step}")
            progress.add(step, values)

    with (
        _caught_signals() as caught,
        contextlib.closing(batches),
        contextlib.closing(progress),
        contextlib.closing(saver),
    ):
        reached = at = steps.start  # the first step that has not been passed, and the state's own

        def moved_to(step: int) -> TrainState:
            return state if step == at else replicas.replicate(states.at_step(state, step))

        for turn, (step, batch) in enumerate(batches, 1):
            passed = range(reached, step + 1)
            for event in [step] * is_fresh or densification.due_among(passed, plan, replicas.count):
                state = densification.densify(moved_to(event), plan, data, is_fresh, replicas.count)
                state, at = replicas.replicate(state), event
            (state, terms), is_fresh = replicas.step(moved_to(step), batch), False
            reached = at = step + 1
            # Losses are read a step late, so that the host starts the next while a GPU ends this.
            unread.append((step + ahead, terms))
            read_losses(left=1)

            done, stop, due = step + 1 + ahead, False, False
            if done == stretch.steps:
                state = densification.after_last_step(state, plan)
            if not is_shared or turn % _CONFER_EVERY == 0:
                wishes = (bool(caught), time.monotonic() >= next_save)
                stop, due = on_any_host(*wishes) if is_shared else wishes
            if (stop or due or done == stretch.steps) and done > saved_at:
                read_losses(left=0)
                saver.start(done, state, progress.curves, done == stretch.steps)
                saved_at, next_save = done, time.monotonic() + checkpoint_seconds
            if stop:
                break
    # A signal may also have come while the last checkpoint was written.
    if on_any_host(bool(caught))[0] if is_shared else caught:
        where = f"step {done}" + f" of {title}" * bool(title)
        message = f"stopped and saved at {where}; the same command resumes the run"
        raise Interrupted(message, caught[0] if caught else signal.SIGTERM)


def restore(run: Run, index: int, plan: Plan) -> tuple[TrainState, Curves]:
    """`plan` is the stretch's own. A finished scene gets a new optimiser, and room to grow."""
    stretch, folder, step = run.stretches[index], run.checkpoints_of(index), run.progress()[index]
    scene, curves = checkpoints.read_scene(folder, step), checkpoints.read_curves(folder, step)
    if step not in (stretch.earlier_steps, stretch.steps):
        like: Any = states.outline(scene, plan).replace(scene=None)
        return checkpoints.read_training(folder, step, like).replace(scene=scene), curves
    like = {"rows": scene.gaussians.map(lambda _: {"ranges": None})}
    ranges = checkpoints.read_training(folder, step, like)["rows"].map(lambda own: own["ranges"])
    start = plan.steps - (stretch.steps - step)
    return states.further_state(scene, ranges, plan, start), curves


@contextlib.contextmanager
def _caught_signals() -> Iterator[list[int]]:
    """Notes Ctrl-C and SIGTERM instead of dying of them."""
    caught: list[int] = []
    is_main = threading.current_thread() is threading.main_thread()
    numbers = (signal.SIGINT, signal.SIGTERM) if is_main else ()
    before = {n: signal.signal(n, lambda number, _: caught.append(number)) for n in numbers}
    try:
        yield caught
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)
