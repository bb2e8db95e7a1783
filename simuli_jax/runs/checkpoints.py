"""Orbax checkpoints. They hold plain host arrays, so any number of devices can read one."""

import os
import pickle
import subprocess
import sys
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


def check_version(path: Path, version: Any) -> None:
    if version not in range(1, FORMAT_VERSION + 1):
        raise SimuliError(
            f"{path}: has format version {version!r}, and this simuli-jax reads up to "
            f"{FORMAT_VERSION}; a newer one may read it"
        )


def latest_step(folder: Path) -> int | None:
    """Orbax gives a checkpoint its number only once it is whole."""
    names = [path.name for path in folder.iterdir()] if folder.is_dir() else []
    return max((int(name) for name in names if name.isdecimal()), default=None)


def start_saving(
    folder: Path, step: int, scene: Scene, training: Any, curves: Any, is_last: bool = False
) -> Callable[[], None]:
    """Copies the arrays, and writes them in the background. What it gives waits for that.

    Every process of a job must call both. The last checkpoint replaces all the others.
    """
    options = ocp.CheckpointManagerOptions(
        max_to_keep=1 if is_last else _KEPT, cleanup_tmp_directories=True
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
    with reading(path := folder.resolve() / str(step) / item):
        return migrations.arrays(handler.restore(epath.Path(path)))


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
