"""render.json, which lists what a folder holds, so that frames of two simulations never mix."""

import hashlib
from collections.abc import Mapping
from pathlib import Path

import jax
import numpy as np

from simuli_jax.errors import SimuliError
from simuli_jax.io import claims
from simuli_jax.io.files import file_name, inside, read_json, reading, write_json
from simuli_jax.logs.formats import MANIFESTS
from simuli_jax.logs.log import SPLITS
from simuli_jax.sensors.cameras import Camera
from simuli_jax.simulation.simulator import Simulator

FORMAT_VERSION = 2
_PROBES = 10_000  # of a camera's rays, which tell one lens from another
_NAME, DRAWS = "render.json", "draws"
_FORMAT_1_ENDINGS = (".png", ".depth.png", ".ids.png", ".json", ".ply", ".pcd", ".bin", ".label")
_WHOLE_SPLITS = ("bag", "autoware_bag", "kitti", "coco.json", "rig.mp4")
_TAKEN = {
    _NAME,
    DRAWS,
    "report.json",
    ".lock",
    *(f"{s}_{end}" for s in SPLITS for end in _WHOLE_SPLITS),
}
_is_a_list = claims.marked(rb'\{\s*"format_version": \d+,\s*"fingerprint"')


def place_of(folder: Path, simulator: Simulator, sensor: str) -> Path:
    """A sensor's folder. A log's name is made to fit, and a rig's is its author's to change."""
    name = file_name(sensor, _TAKEN)
    if name != sensor and sensor not in simulator.drive.mounts:
        raise SimuliError(f"the rig's sensor {sensor!r} cannot be the name of a folder; rename it")
    return folder / name


def fingerprint(simulator: Simulator) -> str:
    """Of the scene, the traffic, the rig and the path."""
    rig = simulator.rig
    habits = [[getattr(s, k, 0) for k in ("divergence", "noise")] for s in rig.sensors.values()]
    digest = hashlib.sha256(repr((simulator.actors, [*rig.sensors], habits)).encode())
    digest.update(repr([(s.shape, rig.likes.get(n)) for n, s in rig.sensors.items()]).encode())
    rays = [(s.within(_PROBES) if isinstance(s, Camera) else s).rays for s in rig.sensors.values()]
    bonnets = [simulator.instrument(name).recorded_bonnet for name in rig.sensors]
    added = simulator.additions
    flaws = {n: own for n in rig.sensors if (own := simulator.instrument(n).given_flaws)}
    if added.weather or added.sun or flaws:
        digest.update(repr((added.weather, added.sun, flaws)).encode())
    cast = added.cast.troupe if added.cast else None
    parts = simulator.scene, simulator.path, dict(rig.mounts), rays, bonnets, cast
    for array in jax.tree.leaves(parts):
        digest.update(np.asarray(array).tobytes())
    return digest.hexdigest()


def claim(
    folder: Path,
    simulator: Simulator,
    wanted: Mapping[Path, str],
    overwrite: bool,
    source: str = "",
) -> int:
    """Makes room for the `wanted` files, each with a key that says which frames it holds.

    After it, those of them that exist are right. Gives how many of another simulation it deleted.
    The caller holds the folder. `source` is whatever else the frames depend on.
    """
    ours, (theirs, held) = fingerprint(simulator), _read(folder, simulator)
    ours += hashlib.sha256(source.encode(errors="replace")).hexdigest() * bool(source)
    claims.require_ours(wanted, held.__contains__)
    claims.clear_drafts([folder, *(path.parent for path in (*held, *wanted))])
    held = {path: key for path, key in held.items() if path.exists()}
    # KITTI's files are numbered in a row, so those of a longer row would pass for part of this one.
    rows = {path.parent for path in wanted if path.parent.parent.name == "training"}
    stale = {
        path for path in held if theirs != ours or (path.parent in rows and path not in wanted)
    }
    if (left := sorted(stale - {*wanted})) and not overwrite:
        raise _refusal(folder, left)
    changed = {path for path, key in wanted.items() if held.get(path) != key}
    for path in stale | changed:
        path.unlink(missing_ok=True)
    files = {path: key for path, key in held.items() if path not in stale} | dict(wanted)
    names = {path.relative_to(folder).as_posix(): key for path, key in sorted(files.items())}
    write_json(
        folder / _NAME, {"format_version": FORMAT_VERSION, "fingerprint": ours, "files": names}
    )
    return len(stale)


def require_apart(folder: Path, data: str) -> None:
    """Frames among a log's own would be read as recorded, even where they replace none."""
    log = Path(data)
    has_manifest = any((folder / name).exists() for name in MANIFESTS)
    is_log = has_manifest or (log.is_dir() and folder.is_dir() and folder.samefile(log))
    if is_log and not (folder / _NAME).exists():
        raise SimuliError(f"{folder}: is a log, which is never written to; choose another --output")


def require_unused(folder: Path, simulator: Simulator) -> None:
    if held := sorted(path for path in _read(folder, simulator)[1] if path.exists()):
        raise _refusal(folder, held)


def _refusal(folder: Path, files: list[Path]) -> SimuliError:
    return SimuliError(
        f"{folder}: holds {len(files)} files of another scenario, rig, checkpoint or schedule, "
        f"such as {files[0].relative_to(folder)}. Choose another --output, or delete them with "
        "--overwrite"
    )


def _read(folder: Path, simulator: Simulator) -> tuple[str | None, dict[Path, str]]:
    claims.require_ours([path := folder / _NAME], _is_a_list)
    if not path.exists():
        return None, {}
    record = read_json(path)
    with reading(path):
        if record["format_version"] == 1:
            return None, dict.fromkeys(_unlisted(folder, simulator), "")
        if record["format_version"] != FORMAT_VERSION:
            raise SimuliError("was written by a newer simuli-jax")
        files = {inside(folder, *name.split("/")): key for name, key in record["files"].items()}
        return record["fingerprint"], files


def _unlisted(folder: Path, simulator: Simulator) -> list[Path]:
    """Format 1 had no list, so its files are known by names, which prove nothing in a log."""
    if any((folder / name).exists() for name in MANIFESTS):
        return []
    names = {
        frame.name + ending for frame in simulator.drive.frames for ending in _FORMAT_1_ENDINGS
    }
    names |= {f"{split}.mp4" for split in SPLITS}
    sensors = {*simulator.rig.sensors, *simulator.drive.mounts}
    files = [path for name in sensors for path in place_of(folder, simulator, name).glob("*")]
    bags = [path for split in SPLITS for path in folder.glob(f"{split}_bag/*")]
    return [path for path in files if path.name in names] + [
        path for path in bags if path.name in ("metadata.yaml", f"{path.parent.name}.mcap")
    ]
