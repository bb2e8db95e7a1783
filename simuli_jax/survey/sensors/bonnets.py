"""Finds the outline of the own bonnet, roof or boot in a camera's images.

Glossy paint mirrors the street, so only edges stay put. The outline is a path along such edges from
one border of the image to another. So is a kerb or a lane's line, but that runs with the street's
flow. So is the vehicle's shadow, but that is dark, and the road goes by inside it.
"""

import numpy as np
from jaxtyping import Bool, Float, Int, UInt8
from scipy import ndimage

from simuli_jax.geometry.arrays import normalised
from simuli_jax.geometry.poses import Pose
from simuli_jax.sensors.cameras import Camera
from simuli_jax.survey.agreement import DARK
from simuli_jax.survey.sensors.own_vehicle import DOWN

# An edge changes that logarithm by this much over a pixel, in all but this percentage of images.
_EDGE, _ABSENT = 0.012, 15
_SHARP = 0.025  # as most of an outline is, and a drop on the lens is not
# What a pixel of a path costs: on an edge that crosses the flow, on one that runs with it, and off.
_CROSSING, _ALONG, _GAP = -1.0, -0.3, 2.0
_CLIMB = 0.05  # for each row, on an edge
_ROUNDS = 8
_THICKEST = 3  # rows from an edge's middle to its side
_TRIM = 0.025  # of the image's width: edges this near above an outline go with it
# An outline has this share of the image's width, lies on edges for this share of its length, and
# crosses the flow for this share.
_WIDTH, _COVERED, _CROSSES = 0.08, 0.8, 0.35
_EDGE_DOUBT, _HEADING_DOUBT = 0.05, 0.025  # radians
_FLOWS, _SAMPLES = 0.3, 400  # the road goes by where detail agrees so well between images
_AXLE, _LOWEST, _HIGHEST = 0.5, 0.25, 4.0  # metres over the road; the last two of a camera


def outline(
    camera: Camera,
    colours: UInt8[np.ndarray, "images height width 3"],
    world_from_cameras: Pose,
    mount: Pose,
) -> Float[np.ndarray, " width"]:
    """Each column's top row of the vehicle, or infinity. The images are from different places."""
    logs = np.log(DARK + colours / np.float32(255))
    rises = mount.rotate(camera.rays.directions)[..., 2]
    strengths, normals = _steady_edges(logs)
    edges = (strengths > _EDGE) & (rises < -DOWN) & camera.lit
    crosses = _cross_the_flow(camera, world_from_cameras, normals, rises, mount.position[2])
    usual = np.median(logs.mean(-1), axis=0)
    details = logs.mean(-1) - usual
    details -= ndimage.gaussian_filter(details, (0, 4, 4))

    rows, (height, width) = np.arange(len(edges))[:, None], edges.shape
    floor = height - camera.lit[::-1].argmax(0)  # the top of what is known to be no street
    tops = np.full(width, np.inf)

    def is_shadow(path: Int[np.ndarray, " width"], piece: Bool[np.ndarray, " width"]) -> bool:
        above, below = (
            usual[(path + by).clip(0, height - 1), np.arange(width)][piece]
            for by in (-_THICKEST, _THICKEST)
        )
        inside = piece & (rows > path + _THICKEST) & (rows < floor - _THICKEST)
        is_dark = np.median(below - above) < 0
        return is_dark and _agreement(camera, details, world_from_cameras, mount, inside) > _FLOWS

    for _ in range(_ROUNDS):
        path = _cheapest(np.where(edges, np.where(crosses, _CROSSING, _ALONG), _GAP), floor)
        pieces, count = ndimage.label(path < floor)
        for piece in (pieces == 1 + number for number in range(count)):
            on_path = _traced(path, piece, height) & (rows < floor)
            if (
                piece.mean() >= _WIDTH
                and edges[on_path].mean() >= _COVERED
                and np.median(strengths[on_path]) >= _SHARP
                and crosses[on_path & edges].mean() >= _CROSSES
                and not is_shadow(path, piece)
            ):
                near = edges & (rows >= path - _TRIM * width) & (rows <= path)
                outer = np.where(near.any(0), near.argmax(0), path)
                outer = ndimage.median_filter(outer, width // 8 | 1, mode="nearest")
                floor = np.where(piece, np.minimum(outer, path), floor)
                tops = np.where(piece, floor, tops)
            edges &= ~ndimage.maximum_filter(on_path, (2 * _THICKEST + 1, 1))
    return ndimage.minimum_filter(tops, 3) - 0.5


def _steady_edges(
    logs: Float[np.ndarray, "images height width 3"],
) -> tuple[Float[np.ndarray, "height width"], Float[np.ndarray, "height width 2"]]:
    """How much of its usual change of colour a pixel nearly always has; and across which way."""
    down, right = np.gradient(ndimage.gaussian_filter(logs, (0, 0.8, 0.8, 0)), axis=(1, 2))
    slopes = np.stack([right, down], axis=-1)
    usual = np.median(slopes, axis=0)
    lengths = np.sqrt((usual**2).sum((-2, -1))) + 1e-9
    shares = np.einsum("nhwcd,hwcd->nhw", slopes, usual) / lengths
    strongest = (usual**2).sum(-1).argmax(-1)[..., None, None]
    across = np.take_along_axis(usual, strongest, axis=2)[:, :, 0]
    return np.percentile(shares, _ABSENT, axis=0) / np.sqrt(3), np.nan_to_num(normalised(across))


def _cross_the_flow(
    camera: Camera,
    poses: Pose,
    normals: Float[np.ndarray, "height width 2"],
    rises: Float[np.ndarray, "height width"],
    height: float,
) -> Bool[np.ndarray, "height width"]:
    """The edges that do, beyond doubt. The flow is the road's, on the drive's mean curve."""
    steps = poses[:-1].inverse() @ poses[1:]
    turns = 2 * steps.wxyz[:, 1:] * np.sign(steps.wxyz[:, :1])
    travel = (steps.position - np.cross(turns, steps.position) / 2).sum(0)
    directions = camera.rays.directions.astype(float)
    points = directions * (max(height, _LOWEST) / np.maximum(-rises, DOWN))[..., None]
    moves = normalised(travel + np.cross(turns.sum(0), points))
    flow = np.nan_to_num(normalised(camera.project(points - 1e-3 * moves) - camera.project(points)))
    # A wrong heading turns the flow most near the point that it spreads from.
    aside = np.linalg.norm(np.cross(moves, directions), axis=-1)
    return (np.abs((normals * flow).sum(-1)) - _EDGE_DOUBT) * aside > _HEADING_DOUBT


def _cheapest(
    costs: Float[np.ndarray, "height width"], floor: Int[np.ndarray, " width"]
) -> Int[np.ndarray, " width"]:
    """A row for each column, by dynamic programming. To stay on the `floor` is free."""
    height, width = costs.shape
    is_free = np.arange(height + 1)[:, None] >= floor
    costs = np.where(is_free, 0, np.pad(costs, [(0, 1), (0, 0)]))
    climbs = np.cumsum(np.where(costs < 0, _CLIMB, costs), axis=0)
    totals = [costs[:, 0]]
    for x in range(1, width):
        last, climb = totals[-1], climbs[:, x]
        from_above = climb + np.minimum.accumulate(last - climb)
        from_below = np.minimum.accumulate((last + climb)[::-1])[::-1] - climb
        totals.append(np.minimum(from_above, from_below) + costs[:, x])
    path = [int(totals[-1].argmin())]
    for x in range(width - 1, 0, -1):
        path.append(int((totals[x - 1] + np.abs(climbs[:, x] - climbs[path[-1], x])).argmin()))
    return np.minimum(path[::-1], floor)


def _traced(
    path: Int[np.ndarray, " width"], piece: Bool[np.ndarray, " width"], height: int
) -> Bool[np.ndarray, "height width"]:
    """The pixels of a piece of a path, with those that it climbs through."""
    rows, before = np.arange(height)[:, None], np.r_[path[0], path[:-1]]
    between = (rows >= np.minimum(before, path)) & (rows <= np.maximum(before, path))
    return between & (piece | np.r_[False, piece[:-1]])


def _agreement(
    camera: Camera,
    details: Float[np.ndarray, "images height width"],
    poses: Pose,
    mount: Pose,
    inside: Bool[np.ndarray, "height width"],
) -> float:
    """The best correlation of these pixels with the same places on a road in the images beside."""
    y, x = (axis[:: 1 + inside.sum() // _SAMPLES] for axis in np.nonzero(inside))
    directions, height = camera.rays.directions[y, x], mount.position[2]
    # A vehicle's origin is on the road or an axle. If the camera is no higher, nothing is known.
    low, high = (0.9 * height, height + _AXLE) if height > _AXLE else (_LOWEST, _HIGHEST)
    heights = np.exp(np.arange(np.log(low), np.log(high), 0.03))
    points = heights[:, None, None] * directions / -mount.rotate(directions)[:, 2:]
    sums = np.zeros((4, len(heights)))
    for own in range(len(details)):
        for other in {max(own - 1, 0), min(own + 1, len(details) - 1)} - {own}:
            pixels, seen = camera.project_from(poses[other], poses[own].apply(points))
            columns, rows = np.moveaxis(np.where(seen[..., None], pixels, 0).round(), -1, 0)
            a, b = (
                seen * details[own, y, x],
                seen * details[other, rows.astype(int), columns.astype(int)],
            )
            sums += [(a * b).sum(1), (a * a).sum(1), (b * b).sum(1), seen.sum(1)]
    correlations = sums[0] / np.sqrt(sums[1] * sums[2] + 1e-12)
    return float(np.max(correlations, where=sums[3] > _SAMPLES, initial=0))
