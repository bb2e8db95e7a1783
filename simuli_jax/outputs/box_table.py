"""A log's boxes as a table that a person can correct and give back with --boxes."""

import csv
import io

import numpy as np

from simuli_jax.logs.log import Log

_HEADER = "id,label,frame,time,x,y,z,roll,pitch,yaw,length,width,height"


def box_table(log: Log) -> bytes:
    """In the vehicle's frame, so that it holds even if the path is estimated anew."""
    text = io.StringIO()
    table = csv.writer(text, lineterminator="\n")
    table.writerow(_HEADER.split(","))
    for track in (*log.tracks, *log.parked):
        times = track.path.times
        poses = log.drive.vehicle.at(times).inverse() @ track.path.world_from_local
        sizes = np.tile(track.size, (len(times), 1))
        rows = np.c_[times + log.drive.epoch, poses.position, poses.roll_pitch_yaw(), sizes]
        words = [_as_text(track.name), _as_text(track.label) or "unknown", "vehicle"]
        table.writerows([*words, *(f"{value:.4f}" for value in row)] for row in rows)
    return text.getvalue().encode()


def _as_text(cell: str) -> str:
    """A spreadsheet would run a cell that starts as a formula does."""
    cell = " ".join(cell.splitlines())
    return "'" * cell.startswith(("=", "+", "-", "@", "#", "'")) + cell
