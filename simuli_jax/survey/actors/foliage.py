"""Tells plants by their colour. To a LiDAR, a hedge or a swaying bush can be a road user."""

import functools
import itertools
from collections.abc import Sequence

import numpy as np
from jaxtyping import Bool, Float

from simuli_jax.errors import SimuliError
from simuli_jax.geometry.trajectories import Trajectory
from simuli_jax.io.spool import Spool
from simuli_jax.logs.log import Image
from simuli_jax.survey.actors import standing
from simuli_jax.survey.actors.moving_points import Obstacles
from simuli_jax.survey.actors.shape_matching import Place
from simuli_jax.survey.sensors.cameras import ImageReader

_NEAREST, _FARTHEST = 4.0, 60.0  # metres from the camera
_TRIES, _VIEWS, _MIN_POINTS = 8, 2, 10
# Of 255: darker pixels have no hue to speak of, and brighter ones are clipped.
_DARK, _BRIGHT = 20, 245
_LEAFY = 0.25  # the rest of a bush is shade, twigs, and what lies behind it


class Foliage:
    """It reads training images alone, and only those that it is asked about."""

    def __init__(
        self, cameras: Sequence[ImageReader], path: Trajectory, sweeps: Spool[Obstacles]
    ) -> None:
        self._cameras, self._sweeps = [c for c in cameras if c.training], sweeps
        self._sweep_times = np.array([sweep.time for sweep in sweeps])
        self._sensors = np.array([sweep.sensor[:2] for sweep in sweeps])
        self._times = [np.array([c.time for c in camera.training]) for camera in self._cameras]
        self._poses = [
            path.at(times) @ camera.stream.mount
            for camera, times in zip(self._cameras, self._times, strict=True)
        ]
        self._image = functools.lru_cache(8)(self._read)

    def covers(self, place: Place, size: Float[np.ndarray, "3"]) -> bool:
        """Whether the returns in this box look like leaves in the nearest images that show them."""
        nearest = int(np.linalg.norm(self._sensors - place.xy, axis=-1).argmin())
        level = self._sweeps[nearest].ground.height_at(place.xy[None])
        middle, views = np.r_[place.xy, level + size[2] / 2], []
        for which, (reader, poses) in enumerate(zip(self._cameras, self._poses, strict=True)):
            ranges = np.linalg.norm(poses.position - middle, axis=-1)
            shows = reader.camera.project_from(poses, middle)[1]
            shows &= (ranges > _NEAREST) & (ranges < _FARTHEST)
            views += [(ranges[index], which, index) for index in np.flatnonzero(shows).tolist()]
        found = (self._leaves(place, size, c, i) for _, c, i in sorted(views)[:_TRIES])
        shares = (leaves.mean() for leaves in found if len(leaves) >= _MIN_POINTS)
        return bool(min(itertools.islice(shares, _VIEWS), default=0.0) > _LEAFY)

    def _read(self, which: int, index: int) -> Image | None:
        try:
            return self._cameras[which].read(self._cameras[which].training[index])
        except SimuliError:
            return None  # training says which images it cannot read

    def _leaves(
        self, place: Place, size: Float[np.ndarray, "3"], which: int, index: int
    ) -> Bool[np.ndarray, " n"]:
        """At the returns of that moment, as nothing hides those."""
        sweep = self._sweeps[int(np.abs(self._sweep_times - self._times[which][index]).argmin())]
        points = sweep.points[standing.inside(place, size, sweep.points, 0)]
        points = points[points[:, 2] < size[2]]
        if len(points) < _MIN_POINTS or not (image := self._image(which, index)):
            return np.zeros(0, bool)
        points[:, 2] += sweep.ground.height_at(points[:, :2])
        pixels, shown = self._cameras[which].camera.project_from(self._poses[which][index], points)
        columns, rows = pixels[shown].round().astype(int).T
        colours = image.colours[rows, columns][image.valid[rows, columns]].astype(float)
        red, green, blue = colours[(colours.max(-1) > _DARK) & (colours.max(-1) < _BRIGHT)].T
        return (green > 0.95 * red) & (green > 1.15 * blue)
