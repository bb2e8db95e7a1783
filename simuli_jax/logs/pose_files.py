"""Trajectories, boxes and times from tables of text."""

from pathlib import Path

import numpy as np
from jaxtyping import Float

from simuli_jax.errors import SimuliError
from simuli_jax.geometry.arrays import normalised
from simuli_jax.geometry.poses import Pose
from simuli_jax.geometry.trajectories import Trajectory
from simuli_jax.io.tables import Table, read_table
from simuli_jax.logs.recording import Box, checked_path, require_poses

_TIME = "time|t|timestamp|stamp|timestamp_ns"


def in_seconds(times: Float[np.ndarray, " n"]) -> Float[np.ndarray, " n"]:
    """A Unix time's size gives its unit away."""
    size = np.abs(times).max(initial=0)
    return times / next(unit for unit in (1e9, 1e6, 1e3, 1) if size > 1e8 * unit or unit == 1)


def _positions(table: Table) -> Float[np.ndarray, "n 3"]:
    names = (rf"{k}|[tp]_?{k}|pos(ition)?[._]{k}|p_rs_r_{k}" for k in "xyz")
    columns = [table.column(name) for name in names]
    if any("mm" in table.header[column] for column in columns):
        raise SimuliError(f"{table.path}: positions must be in metres")
    return table.numbers(*columns)


def _poses(table: Table) -> Pose:
    names = [rf"q_?{k}|orientation[._]{k}|q_rs_{k}" for k in "wxyz"]
    if table.find(names[0]) is not None or table.find("yaw|heading") is None:
        return Pose(table.numbers(*map(table.column, names)), _positions(table))
    tilts = (
        [table.column(n) for n in ("roll", "pitch")] if table.find("roll|pitch") is not None else []
    )
    columns = [*tilts, table.column("yaw|heading")]
    angles = np.pad(table.numbers(*columns), ((0, 0), (3 - len(columns), 0)))
    if any("deg" in table.header[column] or "°" in table.header[column] for column in columns):
        angles = np.radians(angles)
    elif np.abs(angles).max() > 4 * np.pi:
        raise SimuliError(f"{table.path}: its yaws look like degrees; name the column yaw_degrees")
    return Pose.from_roll_pitch_yaw(_positions(table), angles)


def read_trajectory(path: Path) -> Trajectory:
    """TUM's `time x y z qx qy qz qw`, or a table with a header."""
    table = read_table(path)
    if table.find(_TIME) is None and table.find("q_?w|yaw") is None:
        if table.width != 8:
            raise SimuliError(f"{path}: needs a header, or TUM's columns: time x y z qx qy qz qw")
        table = Table(path, ["time", "x", "y", "z", "qx", "qy", "qz", "qw"], table.rows)
    return checked_path(path, in_seconds(table.numbers(table.column(_TIME))[:, 0]), _poses(table))


def read_boxes(path: Path) -> list[Box]:
    table = read_table(path)
    times, poses = in_seconds(table.numbers(table.column(_TIME))[:, 0]), _poses(table)
    require_poses(path, times, poses)
    sizes = table.numbers(*map(table.column, ("length", "width", "height")))
    if sizes.min() <= 0:
        raise SimuliError(f"{path}: a box has no size")
    names, label = table.texts(table.column("id|name|track")), table.find("label|class")
    labels = [""] * len(names) if label is None else table.texts(label)
    # A leading apostrophe is how a spreadsheet is told that a cell is text.
    names, labels = ([text.removeprefix("'") for text in column] for column in (names, labels))
    frame = table.find("frame")
    frames = ["world"] * len(names) if frame is None else [s.lower() for s in table.texts(frame)]
    if all(text.isdecimal() for text in frames):  # the numbers of the log's frames
        frames = ["world"] * len(names)
    if unknown := {*frames} - {"world", "vehicle"}:
        raise SimuliError(f"{path}: a box's frame is {min(unknown)!r}, not world or vehicle")
    poses = poses.replace(wxyz=normalised(poses.wxyz))
    return [
        Box(names[i], labels[i], times[i], poses[i], sizes[i], on_vehicle=frames[i] == "vehicle")
        for i in range(len(names))
    ]


def read_times(path: Path) -> Float[np.ndarray, " n"]:
    table = read_table(path)
    if table.width > 1:
        return in_seconds(table.numbers(table.column(_TIME))[:, 0])
    return in_seconds(table.numbers(0)[:, 0])
