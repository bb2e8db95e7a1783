"""Writes the synthetic street as a plain folder: python examples/write_street.py FOLDER."""

import sys
from pathlib import Path

import numpy as np
import PIL.Image
import yaml

from simuli_jax.logs import synthetic
from simuli_jax.logs.log import Log, ReadOptions
from simuli_jax.sensors.lenses import lens_to_json


def write(folder: Path, log: Log) -> None:
    """The log's cameras must not be downscaled."""
    drive, sensors = log.drive, {}
    for name, mount in drive.mounts.items():
        (folder / name).mkdir(parents=True)
        frames = drive.select([name])
        np.savetxt(folder / f"{name}_times.txt", [frame.time for frame in frames], "%.6f")
        pose = {"position": mount.position.tolist(), "wxyz": mount.wxyz.tolist()}
        sensors[name] = {"times": f"{name}_times.txt", "mount": pose}

    for name, camera in drive.cameras.items():
        sensors[name] |= {key: getattr(camera, key) for key in ("width", "height", "readout")}
        sensors[name]["lens"] = lens_to_json(camera.lens)
    for frame in drive.select(drive.cameras):
        PIL.Image.fromarray(log.read_image(frame).colours).save(
            folder / frame.sensor / f"{frame.name}.png"
        )
    for frame in drive.select(drive.lidars):
        sweep = log.read_sweep(frame)
        hit, rays = sweep.returned, sweep.rays
        np.savez(
            folder / frame.sensor / frame.name,
            xyz=rays.origins[hit] + rays.directions[hit] * sweep.ranges[hit, None],
            intensity=sweep.intensities[hit],
            time=rays.times[hit],
            ring=np.nonzero(hit)[0],
        )

    poses = drive.vehicle.world_from_local
    rows = np.c_[drive.vehicle.times, poses.position, np.roll(poses.wxyz, -1, axis=1)]
    np.savetxt(folder / "poses.txt", rows, "%.9f", header="time x y z qx qy qz qw")
    lines = ["time,id,label,x,y,z,yaw,length,width,height"]
    for track in log.tracks:
        for time, position in zip(
            track.path.times, track.path.world_from_local.position, strict=True
        ):
            lines.append(
                ",".join(map(str, [time, track.name, track.label, *position, 0, *track.size]))
            )
    (folder / "boxes.csv").write_text("\n".join(lines) + "\n")
    manifest = {
        "version": 1,
        "trajectory": "poses.txt",
        "boxes": "boxes.csv",
        "cameras": {name: sensors[name] for name in drive.cameras},
        "lidars": {name: sensors[name] for name in drive.lidars},
    }
    (folder / "log.yaml").write_text(
        yaml.safe_dump(manifest, sort_keys=False, default_flow_style=None)
    )


if __name__ == "__main__":
    write(Path(sys.argv[1]), synthetic.read(ReadOptions()))
