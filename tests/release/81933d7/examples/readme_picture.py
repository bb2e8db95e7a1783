"""Makes the README's picture: python examples/readme_picture.py runs/demo docs/street.png."""

import sys
from pathlib import Path

import simuli_jax as sj
from simuli_jax.outputs import pictures
from simuli_jax.outputs.images import write_png
from simuli_jax.simulation.readings import as_sweep

TIME = 0.9
HERE = Path(__file__).parent


def draw(simulator: sj.Simulator) -> pictures.Picture:
    edited = sj.apply_scenario(simulator, HERE / "scenario.yaml")
    other = edited.with_rig(sj.load_rig(HERE / "rig.yaml"))
    first, second, third = (s.render(s.path.motion(TIME), TIME) for s in (simulator, edited, other))
    rows = [
        [
            ("Simulated camera", first.cameras["front"].pixels),
            ("A car added", second.cameras["front"].pixels),
        ],
        [
            ("Through a 190° fisheye", third.cameras["fisheye"].pixels[140:500]),
            (
                "Through a 128-beam LiDAR, from above",
                pictures.from_above(as_sweep(third.lidars["ouster"]), 480, 28),
            ),
        ],
    ]
    return pictures.sheet(rows, 480)


if __name__ == "__main__":
    write_png(Path(sys.argv[2]), draw(sj.load(sys.argv[1])))
