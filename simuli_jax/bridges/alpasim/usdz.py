"""The zip from which AlpaSim's runtime reads a scene: the path, the tracks and the ground."""

import hashlib
import io
import json
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import jax
import numpy as np
import yaml
from plyfile import PlyData, PlyElement

from simuli_jax.geometry import rotations
from simuli_jax.geometry.poses import Pose
from simuli_jax.io import claims
from simuli_jax.io.files import writing
from simuli_jax.runs.actors import short_names
from simuli_jax.scene.bodies import Bodies
from simuli_jax.simulation.chassis import Chassis, course_of
from simuli_jax.simulation.schedule import end_of
from simuli_jax.simulation.simulator import Simulator

_PERIOD, _LEAST_SHUTTER = 0.1, 1e-3
_GROUND_CELL, _GROUND_REACH = 1.0, 20
_is_ours = claims.marked(rb"PK.{28}metadata\.yaml# Written by simuli-jax")


def write_usdz(path: Path, simulator: Simulator, scene: str, cameras: Mapping[str, str]) -> None:
    """In the frames and on the clock that `serve` has. `cameras` gives each one's name there."""
    claims.claim(path, _is_ours, "--usdz")
    first, epoch = max(simulator.span[0], -simulator.drive.epoch), simulator.drive.epoch
    times = np.arange(first, end_of(simulator) + _PERIOD / 2, _PERIOD)
    stamps = round(1e6 * epoch) + np.round(1e6 * times).astype(np.int64)
    files = {
        "rig_trajectories.json": json.dumps(
            _rig(simulator, scene, cameras, times, stamps)
        ).encode(),
        "sequence_tracks.json": json.dumps({scene: _tracks(simulator, times, stamps)}).encode(),
        **dict.fromkeys(("mesh_ground.ply", "mesh.ply"), _ground(simulator)),
    }
    digest = hashlib.sha256(b"".join(files.values())).hexdigest()[:32]
    metadata = {
        "scene_id": scene,
        "version_string": "simuli-jax",
        "training_date": "",
        "dataset_hash": digest,
        "uuid": digest,
        "is_resumable": False,
        "sensors": {"camera_ids": [*cameras.values()], "lidar_ids": []},
        "logger": {},
        "time_range": {"start": int(stamps[0]), "end": int(stamps[-1])},
    }
    head = f"# Written by simuli-jax\n{yaml.safe_dump(metadata)}".encode()
    with writing(path) as file, zipfile.ZipFile(file, "w") as archive:
        for name, data in {"metadata.yaml": head, **files}.items():
            archive.writestr(zipfile.ZipInfo(name), data)


def _rig(
    simulator: Simulator,
    scene: str,
    cameras: Mapping[str, str],
    times: np.ndarray,
    stamps: np.ndarray,
) -> dict[str, Any]:
    chassis = Chassis.of(simulator)
    poses = simulator.path.at(times) @ chassis.vehicle_from_axle
    matrices = np.tile(np.eye(4), (len(times), 1, 1))
    matrices[:, :3, :3], matrices[:, :3, 3] = rotations.as_matrix(poses.wxyz), poses.position
    box = chassis.vehicle_from_axle.inverse() @ chassis.vehicle_from_box
    frames = {}
    for own, name in cameras.items():  # the runtime starts at a first frame, which needs a pose
        shutter = np.clip(
            getattr(simulator.rig.sensors[own], "readout", 0), _LEAST_SHUTTER, _PERIOD
        )
        frames[name] = np.c_[stamps[1:] - round(1e6 * shutter), stamps[1:]].tolist()
    trajectory = {
        "sequence_id": scene,
        "T_rig_world_timestamps_us": stamps.tolist(),
        "T_rig_worlds": matrices.tolist(),
        "cameras_frame_timestamps_us": frames,
        "rig_bbox": {
            "centroid": box.position.tolist(),
            "dim": chassis.size.tolist(),
            "rot": [0] * 3,
        },
    }
    return {
        "world_to_nre": {"matrix": np.eye(4).tolist()},
        "camera_calibrations": {name: {"logical_sensor_name": name} for name in cameras.values()},
        "rig_trajectories": [trajectory],
    }


def _tracks(simulator: Simulator, times: np.ndarray, stamps: np.ndarray) -> dict[str, Any]:
    bodies: Bodies = jax.device_get(simulator.scene.bodies)
    poses: Pose = bodies.world_from_bodies(times)[1:]
    rows = np.dstack([poses.position, np.roll(poses.wxyz, -1, axis=-1)])
    present = (bodies.lifetimes[1:, :1] <= times) & (times <= bodies.lifetimes[1:, 1:])
    kept = np.flatnonzero(present.sum(1) > 1).tolist()
    names, actors = short_names(simulator.actors), simulator.actors
    tracks = {
        "tracks_id": [names[i] for i in kept],
        "tracks_label_class": [actors[i].label for i in kept],
        "tracks_flags": ["NONE" if actors[i].parked else "DYNAMIC|CONTROLLABLE" for i in kept],
        "tracks_timestamps_us": [stamps[present[i]].tolist() for i in kept],
        "tracks_poses": [rows[i, present[i]].tolist() for i in kept],
    }
    sizes = bodies.sizes[1:][kept].tolist()
    return {"tracks_data": tracks, "cuboidtracks_data": {"cuboids_dims": sizes}}


def _ground(simulator: Simulator) -> bytes:
    """Two triangles in each cell of a grid around the route."""
    route = course_of(simulator).route
    line = route.at(np.arange(0, route.length + _GROUND_REACH, _GROUND_REACH / 4)).position
    around = np.argwhere(np.ones((2 * _GROUND_REACH + 1,) * 2)) - _GROUND_REACH
    cells = np.floor(line[:, None, :2] / _GROUND_CELL).astype(int) + around
    corners = np.unique(cells.reshape(-1, 2), axis=0)[:, None] + [(0, 0), (1, 0), (1, 1), (0, 1)]
    nodes, quads = np.unique(corners.reshape(-1, 2), axis=0, return_inverse=True)
    xy = _GROUND_CELL * nodes
    columns = (*xy.T, simulator.road.height_at(xy))
    vertices = np.rec.fromarrays(columns, np.dtype([(axis, "f4") for axis in "xyz"]))
    faces = np.zeros(len(corners) * 2, [("vertex_indices", "i4", 3)])
    faces["vertex_indices"] = quads.reshape(-1, 4)[:, [0, 1, 2, 0, 2, 3]].reshape(-1, 3)
    elements = [PlyElement.describe(vertices, "vertex"), PlyElement.describe(faces, "face")]
    PlyData(elements).write(data := io.BytesIO())
    return data.getvalue()
