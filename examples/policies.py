"""Three policies for the closed loop. A suite should pass only the last.

python -m simuli_jax.drive --run=runs/demo --policy=examples/policies.py:careful \\
    --scenario=examples/blocked_lane.yaml
"""

import numpy as np
from scipy import ndimage
from scipy.spatial import KDTree

import simuli_jax as sj

BRAKING, LAG, CLEARANCE, MARGIN = 4.0, 0.4, 2.5, 0.25
REACH, SIDE, CELL = 45.0, 4.5, 0.25  # the metres that it watches ahead and aside, and their grid
FEWEST = 4  # fewer returns are strays
WALKING, FORESIGHT = 0.3, 4.0  # the least speed that is no noise; the seconds that it looks ahead


def cruise(seen: sj.Observation) -> sj.Trajectory:
    """Follows the route, whatever is on it."""
    return seen.along_route(seen.cruise_speed)


def halt(seen: sj.Observation) -> sj.Trajectory:
    """Stops at once, and so hits nothing."""
    return seen.along_route(0)


def obstacles(seen: sj.Observation) -> np.ndarray:
    """The returns that stand on the ground, as metres ahead of the front and to the left."""
    metres = np.arange(0, REACH, CELL)
    route = seen.route(metres) @ seen.vehicle_from_box
    points = np.concatenate([s.world_points[s.returned] for s in seen.lidars.values()])
    low, high = route.position.min(0) - SIDE, route.position.max(0) + SIDE
    points = points[((points > low) & (points < high)).all(-1)]
    gaps, nearest = KDTree(route.position[:, :2]).query(points[:, :2], distance_upper_bound=SIDE)
    points, nearest = points[gaps < SIDE], nearest[gaps < SIDE]
    arms = points - route.position[nearest]
    left = (arms * route.rotate(np.array([0, 1.0, 0]))[nearest]).sum(-1)
    # Heights count from the route, so a hill is no obstacle; and from the lowest return nearby.
    height, cells = arms[:, 2] + seen.size[2] / 2, (nearest // 4, (left + SIDE).astype(int))
    floor = np.full((len(metres), int(2 * SIDE) + 1), np.inf)
    np.minimum.at(floor, cells, height)
    stands = (height > 0.35) & (height > ndimage.minimum_filter(floor, 3)[cells] + 0.25)
    ahead = metres[nearest] - seen.size[0] / 2
    return np.c_[ahead, left][stands & (height < seen.size[2]) & (ahead > 0)]


def things(points: np.ndarray) -> np.ndarray:
    """For each cluster: how far ahead its near end is, and how far left its inner edge."""
    cells = tuple(((points + np.array([0, SIDE])) / CELL).astype(int).T)
    grid = np.zeros((int(REACH / CELL) + 1, int(2 * SIDE / CELL) + 1), bool)
    grid[cells] = True
    labels = ndimage.label(ndimage.maximum_filter(grid, (5, 2)))[0][cells]
    clusters = [points[labels == label] for label in np.unique(labels)]
    rows = [(c[:, 0].min(), sorted(c[:, 1], key=abs)[1]) for c in clusters if len(c) >= FEWEST]
    return np.reshape(rows, (-1, 2))


class Careful:
    """Slows so that it can stop before what a LiDAR sees in its lane, or coming into it."""

    def __init__(self) -> None:
        self.before: list[tuple[float, np.ndarray]] = []

    def __call__(self, seen: sj.Observation) -> sj.Trajectory:
        points, lane = obstacles(seen), seen.size[1] / 2 + MARGIN
        in_lane = np.sort(points[np.abs(points[:, 1]) < lane, 0])
        gap = in_lane[FEWEST - 1] if len(in_lane) >= FEWEST else np.inf
        self.before = [
            *(b for b in self.before[-2:] if b[0] < seen.time),
            (seen.time, things(points)),
        ]
        for ahead, left in self.before[-1][1]:
            if abs(left) - self.inward_speed(ahead, left, abs(seen.speed)) * FORESIGHT < lane:
                gap = min(gap, ahead)
        room = max(0, gap - CLEARANCE - LAG * abs(seen.speed))
        return seen.along_route(min(seen.cruise_speed, np.sqrt(2 * BRAKING * room)))

    def inward_speed(self, ahead: float, left: float, speed: float) -> float:
        """Of the thing that is there now, if it has come nearer the lane twice running."""
        now, rates = self.before[-1][0], []
        for then, old in self.before[-2::-1]:
            off = np.abs(old - [ahead, left]) / [speed * (now - then) + 0.7, 0.7]
            if not (is_it := off.max(-1) < 1).any():
                break
            ahead, was = old[is_it][off[is_it].sum(-1).argmin()]
            rates.append((abs(was) - abs(left)) / (now - then))
            now, left = then, was
        return float(np.mean(rates)) if len(rates) == 2 and min(rates) > WALKING else 0.0


careful = Careful()
