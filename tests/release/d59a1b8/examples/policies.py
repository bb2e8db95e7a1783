"""Two policies for the closed loop.

python -m simuli_jax.drive --run=runs/demo --policy=examples/policies.py:careful \\
    --scenario=examples/blocked_lane.yaml
"""

import numpy as np

import simuli_jax as sj

CRUISE, BRAKING, CLEARANCE, HALF_WIDTH = 6.0, 4.0, 6.0, 1.0


def cruise(seen: sj.Observation) -> sj.Trajectory:
    """Follows the route, whatever is on it."""
    return seen.along_route(CRUISE)


def careful(seen: sj.Observation) -> sj.Trajectory:
    """Slows so that it can stop before the nearest thing that a LiDAR sees in its lane."""
    vehicle_from_world = seen.motion.world_from_local.inverse()
    clouds = [sweep.world_points[sweep.returned] for sweep in seen.lidars.values()]
    x, y, z = vehicle_from_world.apply(np.concatenate(clouds)).T
    in_lane = (x > 2) & (x < 40) & (np.abs(y) < HALF_WIDTH)
    road = np.percentile(z[in_lane], 5) if in_lane.any() else 0
    ahead = np.sort(x[in_lane & (z > road + 0.5) & (z < road + 2)])
    gap = ahead[4] if len(ahead) > 4 else np.inf  # a few stray returns are no obstacle
    return seen.along_route(min(CRUISE, np.sqrt(2 * BRAKING * max(0, gap - CLEARANCE))))
