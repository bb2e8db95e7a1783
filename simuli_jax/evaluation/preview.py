"""One picture of a run: recorded beside simulated, for each sensor."""

from pathlib import Path

from simuli_jax.logs.log import Log
from simuli_jax.outputs import pictures
from simuli_jax.outputs.images import write_png
from simuli_jax.rendering.replay import Replay
from simuli_jax.runs.run import Run

_SIDES = ("recorded", "simulated")


def write_preview(run: Run, log: Log) -> Path:
    replay, rows = Replay(run.scene(), log.drive), []
    for sensor in (*log.drive.cameras, *log.drive.lidars):
        frames = log.drive.select([sensor], "test") or log.drive.select([sensor])
        frame = frames[len(frames) // 2]
        if sensor in log.drive.cameras:
            pairs = [[log.read_image(frame).colours, replay.image(frame).colours]]
        else:
            recorded = log.read_sweep(frame)
            sweeps = recorded, replay.sweep(frame, recorded.rays)
            pairs = [
                list(map(draw, sweeps)) for draw in (pictures.range_image, pictures.from_above)
            ]
        title = f"{sensor}/{frame.name}" + (" (held out)" if frame.held_out else "")
        captions = [f"{title}: {side}" for side in _SIDES]
        rows += [list(zip(captions, pair, strict=True)) for pair in pairs]
    write_png(path := run.folder / "preview.png", pictures.sheet(rows))
    return path
