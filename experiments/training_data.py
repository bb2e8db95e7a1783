"""Does a detector take the stock car and adult for real ones, where our labels say that they are?
And does every object that has a label show?

python -m experiments.training_data RUN [FRAMES]
"""

import sys

import jax
import numpy as np

import simuli_jax as sj
from experiments import common
from simuli_jax.evaluation import detr
from simuli_jax.evaluation.detections import MIN_OVERLAP, MIN_SCORE, overlaps
from simuli_jax.simulation.edits import with_bodies
from simuli_jax.simulation.labels import Label
from simuli_jax.simulation.scattering import Stray, scattered

_CLEAR = 0.9  # the visible share from which a label counts
_LEAST_CHANGE = 3  # of 255: the mean by which a thing that shows changes its own pixels


def _change(
    simulator: sj.Simulator, camera: str, time: float, pixels: np.ndarray, label: Label
) -> float:
    """Of its pixels, when it is not drawn."""
    bodies = jax.device_get(simulator.scene.bodies)
    lifetimes = bodies.lifetimes.copy()
    lifetimes[label.id] = np.inf, -np.inf
    without = with_bodies(simulator, bodies.replace(lifetimes=lifetimes))
    other = without.render(simulator.path.motion(time), time, [camera]).cameras[camera].pixels
    return float(np.abs(pixels.astype(int) - other).reshape(-1, 3)[label.rays].mean())


def main(run: str, frames: str = "20") -> None:
    """Each frame has one of each, 7 to 25 m away and turned any way, in any of the cameras."""
    common.prepare()
    recorded, rng = sj.load(run), np.random.default_rng(0)
    weights, cameras = detr.load_weights("hf://facebook/detr-resnet-50"), [*recorded.drive.cameras]
    found: dict[str, list[float]] = {"car": [], "adult": []}
    changes = []
    for _ in range(int(frames)):
        time, camera = rng.uniform(*recorded.span), cameras[rng.integers(len(cameras))]
        strays = [
            Stray(n, sj.load_asset(n, colour=rng.random(3)), (7, 25), rng.uniform(-np.pi, np.pi), 1)
            for n in found
        ]
        sim = scattered(recorded, strays, time, [camera], rng)
        frame = sim.render(sim.path.motion(time), time, [camera]).cameras[camera]
        guesses = detr.detect(weights, frame.pixels)
        for label in sj.Truth(sim, camera, frame, time).labels:
            if label.hits and not label.ignored:
                changes.append(_change(sim, camera, time, frame.pixels, label))
            if label.name in found and label.visible_share > _CLEAR and label.truncation < 0.1:
                boxes = guesses.boxes[
                    (guesses.scores >= MIN_SCORE) & (guesses.classes == label.kind.coco)
                ]
                found[label.name].append(
                    overlaps(np.array([label.visible_box]), boxes).max(initial=0)
                )
    rows = []
    for name, own in found.items():
        hits = [overlap for overlap in own if overlap >= MIN_OVERLAP]
        rows.append([name, len(own), len(hits), float(np.mean(hits)) if hits else None])
    print(common.table(["Asset", "Clear", "Found", "Mean overlap"], rows))
    missing = sum(change < _LEAST_CHANGE for change in changes)
    print(
        f"Of {len(changes)} labels, {missing} do not show. The least change is {min(changes):.1f}."
    )


if __name__ == "__main__":
    main(*sys.argv[1:])
