"""What runs of older formats stored, as today's format has it. tests/runs pins the results.

They also lack the finished scene, which `Run.scene` makes from their checkpoints.
"""

from collections.abc import Mapping
from typing import Any

from simuli_jax.logs.log import Drive

_NEW_NAMES = {"wobbles": "pose_offsets", "stretches": "readouts"}


def index(stored: dict[str, Any], drive: Drive) -> dict[str, Any]:
    """Format 1 had one stretch, and nothing parked."""
    if stored["format_version"] > 1:
        return stored
    settings, (first, last) = stored["settings"], drive.span
    stretch = {"first": first, "last": last, "actors": range(len(stored["actors"]))}
    stretch |= {"steps": settings["steps"], "gaussians": settings["max_gaussians"]}
    return stored | {"stretches": [stretch], "digests": {}, "parked": []}


def arrays(stored: Any) -> Any:
    """Of a checkpoint. Formats 1 and 2 had `camera_x` and `lidar_x`, where `x` is now a pair.

    Their rows had no `worth`.
    """
    if not isinstance(stored, Mapping):
        return stored
    new = {_NEW_NAMES.get(key, key): arrays(value) for key, value in stored.items()}
    for name in ("gaussians", "cut_offs", "rows"):
        if f"camera_{name}" in new:
            new[name] = {kind: new.pop(f"{kind}_{name}") for kind in ("camera", "lidar")}
    if "last_seen" in new:
        new.setdefault("worth", 0 * new["errors"])
    return new
