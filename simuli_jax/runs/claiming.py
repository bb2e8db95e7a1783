"""Keeps training from a folder whose files it would replace, or that another is training in."""

import contextlib
import re
from collections.abc import Iterator
from pathlib import Path

from simuli_jax.io import claims

# All that training writes at the top of a run's folder, and would replace or delete.
NAMES = (
    *("run.json", "further.json", "tracks.json", "train.flags", "preview.png"),
    *("rays", "scene", "overlays", "checkpoints", "stretches"),
)
_is_an_index = claims.marked(rb'\{\s*"format_version": \d+,\s*"data"')
_RAYS = re.compile(r"\.?(frame|lidar)\d+\.npz.*")


def require_room(folder: Path) -> None:
    """It holds a run, or none of a run's names. Training makes rays/ first, and run.json later."""
    claims.require_path(rays := folder / "rays")
    is_begun = rays.is_dir() and all(_RAYS.fullmatch(path.name) for path in rays.iterdir())
    claims.claim(folder / "run.json", lambda path: is_begun or _is_an_index(path))
    if not (is_begun or (folder / "run.json").exists()):
        claims.require_ours((folder / name for name in NAMES), _is_empty)


@contextlib.contextmanager
def locked(folder: Path) -> Iterator[None]:
    require_room(folder)
    with claims.holding(folder):
        (folder / "rays").mkdir(exist_ok=True)
        # Other commands write beside a run while it trains, so only its own names are cleared.
        for name in NAMES:
            claims.claim(folder / name, lambda _: True)
        claims.clear_drafts(folder / name for name in NAMES)
        yield


def _is_empty(path: Path) -> bool:
    return path.is_dir() and not any(path.iterdir())
