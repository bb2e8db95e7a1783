"""Camera and LiDAR simulation from one recorded drive. The public API is what `__all__` names."""

import importlib
from typing import Any

_HOMES = {
    "errors": ["SimuliError"],
    "geometry.poses": ["Motion", "Pose"],
    "geometry.trajectories": ["Trajectory"],
    "sensors.lenses": ["lenses"],
    "sensors.cameras": ["Camera"],
    "sensors.camera_files": ["load_camera"],
    "sensors.lidars": ["Lidar"],
    "sensors.lidar_files": ["load_lidar"],
    "sensors.rigs": ["Rig", "load_rig"],
    "edits": ["edits"],
    "survey.reading": ["read_log"],
    "simulation.doubts": ["EditWarning"],
    "driving.closed_loop": ["Rollout", "run_closed_loop"],
    "driving.policies": ["Observation"],
    "driving.verdicts": ["Limits"],
    "simulation.truth": ["Truth"],
    "simulation.coverage": ["Coverage"],
    "simulation.staging": ["Vehicle"],
    "simulation.readings": ["Boxes", "CameraFrame", "LidarFrame", "Snapshot"],
    "simulation.scenarios": ["Scenario", "apply_scenario", "load_scenario"],
    "simulation.simulator": ["FarFromRecordingWarning", "Simulator", "load"],
    "scene.splat_files": ["load_splats"],
    "simulation.assets.loading": ["load_asset"],
    "training.config": ["Config"],
    "building": ["fit"],
}
__all__ = sorted(name for names in _HOMES.values() for name in names)


def __getattr__(name: str) -> Any:
    """Imports on first use, so that each command loads only what it needs."""
    for home, names in _HOMES.items():
        if name in names:
            module = importlib.import_module(f"simuli_jax.{home}")
            return module if name in ("edits", "lenses") else getattr(module, name)
    raise AttributeError(f"module 'simuli_jax' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
