"""How far a detector's findings in a simulated image agree with those in the recorded one."""

import numpy as np
from jaxtyping import Float
from scipy.optimize import linear_sum_assignment

from simuli_jax.evaluation.detr import Detections

# COCO's person, bicycle, car, motorcycle, bus, train and truck.
_ROAD_USERS = (1, 2, 3, 4, 6, 7, 8)
MIN_SCORE, MIN_OVERLAP = 0.7, 0.5


def overlaps(a: Float[np.ndarray, "a 4"], b: Float[np.ndarray, "b 4"]) -> Float[np.ndarray, "a b"]:
    """Intersection over union."""
    sides = np.minimum(a[:, None, 2:], b[:, 2:]) - np.maximum(a[:, None, :2], b[:, :2])
    shared = sides.clip(0).prod(-1)
    areas = [(boxes[:, 2:] - boxes[:, :2]).prod(-1) for boxes in (a, b)]
    return shared / np.maximum(areas[0][:, None] + areas[1] - shared, 1e-9)


def agreement(recorded: Detections, simulated: Detections) -> dict[str, tuple[float, int]]:
    """Each figure, and the number of detections that it is over. One over none is left out."""
    real, fake = (
        Detections(*(part[np.isin(d.classes, _ROAD_USERS) & (d.scores >= MIN_SCORE)] for part in d))
        for d in (recorded, simulated)
    )
    shared = overlaps(real.boxes, fake.boxes)
    shared *= (shared >= MIN_OVERLAP) & (real.classes[:, None] == fake.classes)
    pairs = shared[linear_sum_assignment(shared, maximize=True)]
    pairs = pairs[pairs > 0]
    shares = {
        "detector_recall": (len(pairs), len(real.boxes)),
        "detector_precision": (len(pairs), len(fake.boxes)),
        "detector_overlap": (pairs.sum(), len(pairs)),
    }
    return {name: (float(part / whole), whole) for name, (part, whole) in shares.items() if whole}
