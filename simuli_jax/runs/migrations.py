"""What runs of older formats stored, as today's format has it. tests/runs pins the results."""

from collections.abc import Mapping
from typing import Any

_NEW_NAMES = {"wobbles": "pose_offsets", "stretches": "readouts"}


def arrays(stored: Any) -> Any:
    """Of a checkpoint. Formats 1 and 2 had `camera_x` and `lidar_x`, where `x` is now a pair."""
    if not isinstance(stored, Mapping):
        return stored
    new = {_NEW_NAMES.get(key, key): arrays(value) for key, value in stored.items()}
    for name in ("gaussians", "cut_offs", "rows"):
        if f"camera_{name}" in new:
            new[name] = {kind: new.pop(f"{kind}_{name}") for kind in ("camera", "lidar")}
    return new
