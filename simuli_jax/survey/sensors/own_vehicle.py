"""Finds the own vehicle in what its sensors recorded: it stays put while the rest goes by."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy import ndimage

from simuli_jax.geometry.arrays import normalised
from simuli_jax.geometry.poses import Pose
from simuli_jax.logs.log import Sweep
from simuli_jax.sensors.cameras import Camera

MIN_FRAMES, MIN_TRAVEL = 6, 3.0
_MIN_COLUMNS = 3
# A ray this far below the level meets the ground so near that it would come back, and move.
_DOWN = np.sin(np.radians(8))
_EDGE = 0.012  # a change of the grey level's logarithm over a pixel
# In image widths: an outline's shortest piece, a gap in it, and one so wide that it needs no ends.
_PIECE, _GAP, _WIDE = 0.05, 0.12, 0.4


def blocked_rays(
    sweeps: Sequence[Sweep], mount: Pose, places: Float[np.ndarray, "n 3"]
) -> Bool[np.ndarray, "beams columns"] | bool:
    """Those that never return although they should. `places` are where the sensor has been."""
    if len(sweeps) < MIN_FRAMES or np.linalg.norm(np.ptp(places, axis=0)) < MIN_TRAVEL:
        return False
    silent = ~np.any([sweep.returned for sweep in sweeps], axis=0)
    down = mount.rotate(sweeps[0].rays.directions)[..., 2] < -_DOWN
    blocked = silent & (down | silent.all(0) & down.any(0))
    return ndimage.grey_opening(blocked, (1, _MIN_COLUMNS), mode="wrap")


def above_the_bonnet(
    camera: Camera,
    log_greys: Float[np.ndarray, "frames height width"],
    mount: Pose,
    heading: Float[np.ndarray, "3"],
) -> Bool[np.ndarray, "height width"]:
    """False below the outline of a bonnet, roof or boot. The images are from different places.

    A bonnet mirrors the street, so only its outline stays the same. So does a kerb, but that
    runs the way that the street flows through the image, and the outline lies across it.
    `heading` is the way that the camera moves, in its own axes.
    """
    directions = camera.rays.directions.astype(float)
    flow = camera.project(directions - 1e-3 * heading) - camera.project(directions)
    x, y = np.moveaxis(np.nan_to_num(normalised(flow)), -1, 0)
    down, right = np.gradient(ndimage.gaussian_filter(log_greys, (0, 1, 1)), axis=(1, 2))
    low, usual, high = np.percentile(right * x + down * y, [15, 50, 85], axis=0)
    steepest = np.hypot(np.median(down, axis=0), np.median(right, axis=0))
    edges = (np.maximum(low, -high) > _EDGE) & (np.abs(usual) > 0.3 * steepest)
    edges &= mount.rotate(directions)[..., 2] < -_DOWN
    return np.arange(len(edges))[:, None] < _outline(edges) - 1


def _outline(edges: Bool[np.ndarray, "height width"]) -> Float[np.ndarray, " width"]:
    """Each column's top row of it. A car that keeps its place ahead is cut off by no border."""
    height, width = edges.shape
    labels, _ = ndimage.label(ndimage.maximum_filter(edges, (1, 3)), np.ones((3, 3)))
    spans = [columns.stop - columns.start for _, columns in ndimage.find_objects(labels)]
    edges = edges & (np.array([0, *spans]) >= _PIECE * width)[labels]
    columns, tops = np.flatnonzero(edges.any(0)), edges.argmax(0)
    outline, everywhere = np.full(width, np.inf), np.arange(width)
    for group in np.split(columns, 1 + np.flatnonzero(np.diff(columns) > _GAP * width)):
        if not len(group):
            continue
        ends = group[[0, -1]]
        to_border = np.minimum([ends[0], width - 1 - ends[1]], height - tops[ends])
        if np.ptp(ends) > _WIDE * width or to_border.max() < _PIECE * width:
            falling = np.abs(everywhere - everywhere.clip(*ends)) / 2
            rows = np.interp(everywhere, group, tops[group])
            if (
                np.ptp(ends) > _WIDE * width
                and (arch := _arch(group, tops[group], width)) is not None
            ):
                # Far above it is a car that follows; below it, the outline ran with the street.
                rows = np.where((falling > 0) | (rows < arch - _PIECE * width), arch, rows)
                rows = np.minimum(rows, arch)
            else:
                rows = ndimage.minimum_filter(rows, width // 20 + 1) + falling
            outline = np.minimum(outline, rows)
    return outline


def _arch(
    columns: Int[np.ndarray, " n"], tops: Int[np.ndarray, " n"], width: int
) -> Float[np.ndarray, " width"] | None:
    """The parabola that most of an outline lies on, by RANSAC, if there is one."""
    terms, rng = np.vander(columns / width, 3), np.random.default_rng(0)
    triples = np.array([rng.choice(len(columns), 3, replace=False) for _ in range(200)])
    guesses = np.linalg.solve(terms[triples], tops[triples, None])[..., 0]
    on = np.abs(guesses @ terms.T - tops) < max(1.5, width / 100)
    if (best := on[on.sum(1).argmax()]).mean() < 0.5:
        return None
    fit = np.linalg.lstsq(terms[best], tops[best])[0]
    # One that rises at the sides would run on into the street.
    return np.polyval(fit, np.arange(width) / width) if fit[0] > -_PIECE * width else None
