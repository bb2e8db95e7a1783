"""Orbax checkpoints. They hold plain host arrays, so any number of devices can read one."""

import functools
import math
import os
import pickle
import shutil
import subprocess
import sys
import warnings
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import jax
import orbax.checkpoint as ocp
from etils import epath
from flax import serialization

from simuli_jax.errors import SimuliError
from simuli_jax.io.files import reading
from simuli_jax.runs import migrations
from simuli_jax.runs.scenes import scene_from
from simuli_jax.scene.scene import Scene

FORMAT_VERSION = 3
_KEPT = 2
_ITEMS = ("notes", "scene", "training")
_DISCARDED = "discarded"


def _on_unraisable(before: Callable[[Any], Any], failure: Any) -> None:
    """Once one array fails, Orbax closes its loop, and each of the others prints a traceback."""
    if not (failure.object is None and str(failure.exc_value) == "Event loop is closed"):
        before(failure)


sys.unraisablehook = functools.partial(_on_unraisable, sys.unraisablehook)


def check_version(path: Path, version: Any) -> None:
    if version not in range(1, FORMAT_VERSION + 1):
        raise SimuliError(
            f"{path}: has format version {version!r}, and this simuli-jax reads up to "
            f"{FORMAT_VERSION}; a newer one may read it"
        )


def saved_steps(folder: Path) -> list[int]:
    """In order. Orbax gives a checkpoint its number only once it is whole."""
    names = [path.name for path in folder.iterdir()] if folder.is_dir() else []
    return sorted(int(name) for name in names if name.isdecimal())


def latest_step(folder: Path, at_most: float = math.inf) -> int | None:
    """One that is damaged gives way to the one before, if there is one."""
    steps = [step for step in saved_steps(folder) if step <= at_most]
    while len(steps) > 1 and not _opens(folder, steps[-1], _listing(folder / str(steps[-1]))):
        steps.pop()
    return steps[-1] if steps else None


def _listing(folder: Path) -> tuple:
    try:
        return tuple(
            (path, (s := path.stat()).st_size, s.st_mtime_ns) for path in folder.rglob("*")
        )
    except OSError:  # training has just replaced it
        return ()


@functools.lru_cache(256)
def _opens(folder: Path, step: int, listing: tuple) -> bool:
    """It is read again only if the `listing` of its files changes."""
    try:
        for item in _ITEMS:
            _restore(folder, step, item)
    except SimuliError:
        if (path := folder / str(step)).exists():
            warnings.warn(f"{path}: is damaged, so the checkpoint before it is used", stacklevel=1)
        return False
    return True


def keep_only(folder: Path, is_kept: Callable[[int], bool]) -> None:
    """The others lose their numbers first, so that none is ever seen half deleted."""
    for step in saved_steps(folder):
        if not is_kept(step):
            shutil.rmtree(folder / _DISCARDED, ignore_errors=True)
            (folder / str(step)).rename(folder / _DISCARDED)
    shutil.rmtree(folder / _DISCARDED, ignore_errors=True)


def start_saving(
    folder: Path,
    step: int,
    scene: Scene,
    training: Any,
    curves: Any,
    is_last: bool = False,
    spared: int = 0,
) -> Callable[[], None]:
    """Copies the arrays, and writes them in the background. What it gives waits for that.

    Every process of a job must call both. The last checkpoint replaces all the others, but for
    that of the step `spared`.
    """
    keeping = ocp.checkpoint_managers
    policies = [keeping.LatestN(1 if is_last else _KEPT), keeping.CustomSteps([spared])]
    options = ocp.CheckpointManagerOptions(
        preservation_policy=keeping.AnyPreservationPolicy(policies), cleanup_tmp_directories=True
    )
    trees = {"scene": scene, "training": training}
    items = {
        name: ocp.args.PyTreeSave(serialization.to_state_dict(jax.device_get(tree)))
        for name, tree in trees.items()
    }
    notes = ocp.args.JsonSave({"format_version": FORMAT_VERSION, "curves": list(curves)})
    manager = ocp.CheckpointManager(folder.resolve(), options=options)
    manager.save(step, args=ocp.args.Composite(notes=notes, **items), force=True)
    return manager.close


def start_saving_alone(folder: Path, *rest: Any) -> Callable[[], None]:
    """The same for one process of a job. Orbax lets only the first write, so a child does it."""
    pool = ThreadPoolExecutor(1)
    saving = pool.submit(_save_in_child, folder, pickle.dumps((folder, *jax.device_get(rest))))
    pool.shutdown(wait=False)
    return saving.result


def _save_in_child(folder: Path, arguments: bytes) -> None:
    code = f"import pickle, sys, {__name__} as c; c.start_saving(*pickle.load(sys.stdin.buffer))()"
    environment = os.environ | {"JAX_PLATFORMS": "cpu", "PYTHONPATH": os.pathsep.join(sys.path)}
    child = subprocess.run(
        [sys.executable, "-c", code],
        input=arguments,
        stderr=subprocess.PIPE,
        env=environment,
        start_new_session=True,  # or Ctrl-C would stop it halfway
    )
    if child.returncode:
        cause = child.stderr.decode(errors="replace").strip().rpartition("\n")[2]
        raise SimuliError(f"{folder}: a checkpoint could not be written: {cause}")


def _restore(folder: Path, step: int, item: str) -> Any:
    # A bare handler waits for no other process, so one process can read a run alone.
    handler: Any = ocp.JsonCheckpointHandler() if item == "notes" else ocp.PyTreeCheckpointHandler()
    path = folder.resolve() / str(step)
    try:
        return migrations.arrays(handler.restore(epath.Path(path / item)))
    except Exception as error:  # TensorStore's own account runs to a page
        raise SimuliError(
            f"{path}: its {item} cannot be read ({type(error).__name__}). Restore that folder from "
            "a copy, or delete it and give the command that trained it again"
        ) from error


def read_curves(folder: Path, step: int) -> list[dict[str, float]]:
    notes = _restore(folder, step, "notes")
    check_version(folder / str(step), notes.get("format_version"))
    return notes["curves"]


def read_training(folder: Path, step: int, like: Any) -> Any:
    """`like` gives the structure."""
    with reading(folder / str(step)):
        return serialization.from_state_dict(like, _restore(folder, step, "training"))


def read_scene(folder: Path, step: int) -> Scene:
    read_curves(folder, step)  # for the version
    with reading(folder / str(step)):
        return scene_from(_restore(folder, step, "scene"))
