"""All that is known of a simulated frame: labels, a class for each ray, and how things move."""

import functools
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int, UInt8
from scipy import ndimage

from simuli_jax.errors import SimuliError
from simuli_jax.geometry.arrays import single_precision
from simuli_jax.geometry.poses import Motion
from simuli_jax.ground.heights import ROAD, ROUGH_ROAD
from simuli_jax.logs.log import Frame
from simuli_jax.scene import classes
from simuli_jax.sensors.cameras import Camera
from simuli_jax.simulation.flow import carried
from simuli_jax.simulation.instrument import sense
from simuli_jax.simulation.labels import Label, Labels, labels_of
from simuli_jax.simulation.readings import CameraFrame, LidarFrame
from simuli_jax.simulation.recorded.ground_map import TALLEST, GroundMap
from simuli_jax.simulation.sensing import single
from simuli_jax.simulation.simulator import Simulator

_SKY = 1e5  # metres
_LEAST_SUSPECT = 5  # rays
_SURFACES = ("none", "sky", "road", "other_ground", "structure", "own_vehicle", "air", "unlabelled")
NONE, SKY, ON_ROAD, GROUND, STRUCTURE, OWN_VEHICLE, AIR, UNLABELLED = range(len(_SURFACES))
# A class's number is its place here, so a new one goes at the end.
CLASSES = (*_SURFACES, *dict.fromkeys(kind.name for kind in classes.CLASSES))


class Region(NamedTuple):
    """A part of a frame that should count neither as an object nor as background."""

    reason: str  # a label's `ignored`, or "unlabelled"
    kind: classes.ObjectClass
    rays: Int[np.ndarray, " n"]  # places in the flat frame


class Truth:
    """Of one frame that `simulator` rendered at `time`. Each part is made when it is first used."""

    CLASSES = CLASSES

    def __init__(
        self, simulator: Simulator, sensor: str, frame: CameraFrame | LidarFrame, time: float
    ) -> None:
        if frame.ranges is None or frame.actor_ids is None or frame.ranges.ndim != 2:
            raise SimuliError("the truth is of a single frame that has its ranges and actor ids")
        self._simulator, self._frame = simulator, jax.device_get(frame)
        self._instrument, self._time = simulator.instrument(sensor), time

    @functools.cached_property
    def labelling(self) -> Labels:
        shot = Frame(self._instrument.name, "", self._time, self._frame.motion, False)
        return labels_of(self._simulator, shot, self._frame)

    @property
    def labels(self) -> list[Label]:
        return self.labelling.objects

    @functools.cached_property
    def classes(self) -> UInt8[np.ndarray, "rows columns"]:
        """Places in `CLASSES`."""
        kinds = [CLASSES.index(classes.class_of(a.label).name) for a in self._simulator.actors]
        ids = self.labelling.ids
        surfaces = self._surfaces[0]
        if isinstance(self._frame, CameraFrame):
            surfaces = self._with_sky(surfaces)
        return np.where(ids > 0, np.array([0, *kinds], np.uint8)[ids], surfaces)

    @functools.cached_property
    def ignored(self) -> list[Region]:
        """Labels that cannot be learned from, and what may be a road user and has no label."""
        regions = [Region(x.ignored, x.kind, x.rays) for x in self.labels if x.ignored]
        suspects = self._surfaces[1].ravel() * (self.labelling.ids.ravel() == 0)
        places = np.flatnonzero(suspects)
        for number in np.flatnonzero(np.bincount(suspects[places]) >= _LEAST_SUSPECT):
            kind = classes.class_of("car" if self._ground.are_vehicles[number] else "person")
            regions.append(Region("unlabelled", kind, places[suspects[places] == number]))
        return [region for region in regions if len(region.rays)]

    def scene_flow(self, time: float) -> Float[np.ndarray, "rows columns 3"]:
        """How far each point has gone over the ground by that time, along the sensor's axes now."""
        (motion, now), points = self._seen_from, self._points
        later = now + time - self._time
        moved = carried(self._simulator, points, self._frame, now, later)[0] - points
        return motion.world_from_local.inverse().rotate(moved).astype(np.float32)

    def flow(
        self, time: float, motion: Motion | None = None
    ) -> Float[np.ndarray, "rows columns 2"]:
        """Right and down, from each pixel to its point's place in this camera's frame of that time.

        `motion` is that frame's, and by default follows the simulator's path. NaN is no place.
        """
        simulator, own, camera = self._simulator, self._instrument, self._instrument.sensor
        if not isinstance(camera, Camera):
            raise SimuliError(f"{own.name} is not a camera; a LiDAR has scene_flow")
        motion = motion or simulator.path.motion(time).carrying(own.mount)
        motion, later = own.calibrated(simulator.scene, motion, time)
        points, velocities = carried(
            simulator, self._points, self._frame, self._seen_from[1], later
        )
        motion, here = single_precision(motion), np.moveaxis(np.indices(camera.shape)[::-1], 0, -1)
        there, before = here, self._frame.rays.times
        for _ in range(2 if camera.readout else 1):  # its line's time depends on where it lands
            delays = camera.times_at(np.clip(np.nan_to_num(there), 0, camera.shape[::-1]))
            then = points + velocities * (delays - before)[..., None]
            there = camera.project(motion.to_local(then, delays))
        flow = np.where(camera.lit[..., None], there - here, np.nan)
        return np.where(self._is_own_vehicle[..., None], 0, flow).astype(np.float32)

    def _with_sky(
        self, kinds: UInt8[np.ndarray, "rows columns"]
    ) -> UInt8[np.ndarray, "rows columns"]:
        """Training draws some of the sky with Gaussians, and some far trees in its texture."""
        simulator, ground, additions = self._simulator, self._ground, self._simulator.additions
        frame: Any = self._frame
        plain: Any = frame
        if additions.weather or self._instrument.flaws or frame.colours is None:
            drawn = additions.to_draw(simulator.scene, single(self._time))
            (plain,) = sense(drawn, [(self._instrument, frame.motion)], self._time)
        likeness = additions.daylight.likeness_to_sky(np.asarray(plain.colours))
        is_over = self._points[..., 2] > self._seen_from[0].world_from_local.position[2]
        cells = ground.cells(self._points)
        is_wall = self._points[..., 2] < (ground.heights + ground.tops + 0.5).take(cells)
        is_wall &= ndimage.maximum_filter(~ground.is_free, 3).take(cells)
        is_sky = (kinds == STRUCTURE) & is_over & ~is_wall & (likeness > 0.5)
        is_tree = (kinds == SKY) & (
            np.asarray(plain.colours)[..., 2] < 0.4 * additions.daylight.sky[2]
        )
        return np.where(is_sky, SKY, np.where(is_tree, STRUCTURE, kinds)).astype(np.uint8)

    @functools.cached_property
    def _seen_from(self) -> tuple[Motion, float]:
        own = self._instrument.calibrated(self._simulator.scene, self._frame.motion, self._time)
        return single_precision(own[0]), own[1]

    @functools.cached_property
    def _points(self) -> Float[np.ndarray, "rows columns 3"]:
        """In the world. A ray that met nothing ends far away."""
        rays, ranges = single_precision(self._frame.rays), self._frame.ranges
        ends = rays.origins + rays.directions * np.where(ranges > 0, ranges, _SKY)[..., None]
        return self._seen_from[0].to_world(ends, rays.times)

    @functools.cached_property
    def _ground(self) -> GroundMap:
        eye = self._seen_from[0].world_from_local.position
        return self._simulator.additions.recorded.ground_near(eye)

    @property
    def _is_own_vehicle(self) -> np.ndarray:
        covered = np.zeros(self._frame.ranges.shape, bool)
        if bonnet := self._instrument.bonnet:
            covered[-len(bonnet.covered) :] = bonnet.covered
        return covered

    @functools.cached_property
    def _surfaces(
        self,
    ) -> tuple[UInt8[np.ndarray, "rows columns"], Int[np.ndarray, "rows columns"]]:
        """Each ray's class if it shows no actor; and the number of the suspect that it shows."""
        frame, ground, points = self._frame, self._ground, self._points
        is_camera, eye = (
            isinstance(frame, CameraFrame),
            self._seen_from[0].world_from_local.position,
        )
        # Through a hole in the road a camera shows the sky's texture, which has learned the road.
        is_hole = (frame.ranges == 0) & (points[..., 2] - eye[2] < -0.02 * _SKY) & is_camera
        arms, points = points[is_hole] - eye, points.copy()
        points[is_hole] = (
            eye + arms * (ground.heights.take(ground.cells(eye)) - eye[2]) / arms[:, 2:]
        )
        cells = ground.cells(points)
        heights = points[..., 2] - ground.heights.take(cells)
        is_low = is_hole | (heights < (ROUGH_ROAD if is_camera else ROAD) + 0.002 * frame.ranges)
        is_met = (frame.ranges > 0) | is_hole
        if isinstance(frame, LidarFrame):
            is_met &= ~frame.in_air
        suspects = ground.suspects.take(cells) * (is_met & ~is_low & (heights < TALLEST))
        kinds = np.where(is_low, np.where(ground.is_road.take(cells), ON_ROAD, GROUND), STRUCTURE)
        kinds = kinds.astype(np.uint8)
        kinds[suspects > 0], kinds[~is_met] = UNLABELLED, SKY if is_camera else NONE
        if isinstance(frame, LidarFrame):
            kinds[frame.in_air] = AIR
        elif isinstance(camera := self._instrument.sensor, Camera):
            kinds[~camera.lit], kinds[self._is_own_vehicle] = NONE, OWN_VEHICLE
        return kinds, suspects
