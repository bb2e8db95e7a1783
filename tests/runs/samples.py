"""What the stored runs pin. `python -m tests.runs.samples` stores today's format anew.

A released format's run, expected.npz and outputs were made by that release, and never change.
"""

import shutil
from pathlib import Path

import numpy as np

import simuli_jax as sj
from simuli_jax import drive as drive_command
from simuli_jax import render
from simuli_jax.building import train_on
from simuli_jax.logs import synthetic
from simuli_jax.runs.checkpoints import FORMAT_VERSION
from simuli_jax.runs.run import open_run

HERE = Path(__file__).parent
TIME = 0.1
RENDER = ("--formats=coco", "--frames=2:4", "--split=test")


def observed(simulator):
    """Frames and boxes as they are, and with the last actor moved and the first one copied."""
    edited = sj.edits.move(simulator, simulator.actors[-1].name, (2.0, -1.5, 0.0), yaw=0.3)
    edited = sj.edits.move(sj.edits.copy(edited, "red_car", "twin"), "twin", (-3.0, 0.0, 0.0))
    found = {"actors": np.array([f"{a.name} {a.label} {a.parked}" for a in simulator.actors])}
    for prefix, own in (("", simulator), ("edited_", edited)):
        frames = own.render(own.path.motion(TIME), TIME)
        camera, lidar, boxes = frames.cameras["front"], frames.lidars["lidar"], frames.boxes
        arrays = {"colours": camera.colours, "camera_ids": camera.actor_ids}
        arrays |= {"ranges": lidar.ranges, "lidar_ids": lidar.actor_ids}
        arrays["boxes"] = np.c_[boxes.world_from_box.position, boxes.sizes, boxes.present]
        found |= {prefix + name: np.asarray(array) for name, array in arrays.items()}
    return found


def store():
    """With the rig and the settings of format 2's run: two stretches, and a parked car."""
    model, folder = open_run(HERE / "format2"), HERE / f"format{FORMAT_VERSION}"
    config, drive = sj.Config(**model.settings), model.drive
    rig = sj.Rig({**drive.cameras, **drive.lidars}, synthetic.MOUNTS)
    log = synthetic.read(config.read_options, len(drive.select(drive.cameras)), rig=rig)
    shutil.rmtree(folder, ignore_errors=True)
    train_on(log, synthetic.NAME, folder, config)
    np.savez_compressed(folder / "expected.npz", **observed(sj.load(folder)))
    for events in folder.glob("stretches/*/tensorboard"):
        shutil.rmtree(events)
    for note in folder.rglob("commit_success.txt"):
        note.write_text("")  # Orbax puts this machine's path there
    (folder / ".lock").unlink(missing_ok=True)
    store_outputs(folder, HERE / f"outputs{FORMAT_VERSION}")


def store_outputs(run, folder):
    """Frames with their labels, a variation's draw, and a drive's report."""
    for name in ("frames", "variations", "drive"):
        shutil.rmtree(folder / name, ignore_errors=True)
    policy = f"--policy={HERE.parents[1]}/examples/policies.py:cruise"
    render.main([f"--run={run}", f"--output={folder}/frames", *RENDER])
    render.main([f"--run={run}", f"--output={folder}/variations", "--variations=1", "--workers=0"])
    drive_command.main([f"--run={run}", f"--output={folder}/drive", policy, "--seconds=0.3"])
    for lock in folder.rglob(".lock"):
        lock.unlink()


if __name__ == "__main__":
    store()
