"""What can be measured of a scene as it was recorded. All of its edits share the answers."""

import dataclasses
import functools
from collections.abc import Callable

import jax
import numpy as np
from jaxtyping import Float

from simuli_jax.geometry.arrays import lengths
from simuli_jax.ground.road_surface import RoadSurface
from simuli_jax.logs.log import Drive
from simuli_jax.runs.actors import Actor
from simuli_jax.scene.gaussians import Gaussians
from simuli_jax.scene.scene import Scene
from simuli_jax.simulation.recorded.daylight import Daylight, daylight_of
from simuli_jax.simulation.recorded.ground_map import CELL, GroundMap, ground_map
from simuli_jax.simulation.recorded.scenery import Scenery
from simuli_jax.simulation.recorded.sightings import Sighting, sightings_of

_STATION_METRES, _KEPT_MAPS = 40.0, 32
_ONWARD = 70.0  # metres for which the road may go straight on, past the path's ends


@dataclasses.dataclass(frozen=True, eq=False)
class Recorded:
    """Each answer is worked out when it is first needed."""

    scene: Scene
    drive: Drive
    actors: tuple[Actor, ...]
    road: RoadSurface

    @functools.cached_property
    def daylight(self) -> Daylight:
        return daylight_of(self._seen, self._solid, jax.device_get(self.scene.sky), self.drive)

    @functools.cached_property
    def sightings(self) -> list[Sighting]:
        """Of each actor. Without cameras, none is held against it."""
        if not self.drive.cameras:
            return [Sighting()] * (len(self.scene.bodies.sizes) - 1)
        return sightings_of(self.scene.bodies, self.drive, [actor.label for actor in self.actors])

    @functools.cached_property
    def clearance(self) -> float:
        """The height of the vehicle's frame over the road."""
        return float(np.median(self._stations[:, 2] - self.road.height_at(self._stations)))

    def ground_near(self, position: Float[np.ndarray, "3"]) -> GroundMap:
        """A map that reaches at least 60 m from the path's nearest place."""
        return self._maps(int(lengths(self._stations - position).argmin()))

    @functools.cached_property
    def _stations(self) -> Float[np.ndarray, "n 3"]:
        path = self.drive.waypoints
        metres = np.r_[0, np.cumsum(lengths(np.diff(path, axis=0)))]
        count = int(metres[-1] / _STATION_METRES) + 1
        return path[np.searchsorted(metres, (np.arange(count) + 0.5) * metres[-1] / count)]

    @functools.cached_property
    def _maps(self) -> Callable[[int], GroundMap]:
        drive, solid = self.drive, self._solid
        # A LiDAR's features are no colours, so without cameras the ground has one colour.
        seen = self._seen if drive.cameras else solid._replace(features=0 * solid.features + 0.5)
        path = drive.vehicle.at(np.arange(drive.span[0], drive.span[1] + 0.01, 0.01)).position
        ends = drive.vehicle.at(np.array(drive.span))[:, None]
        onward = ends.apply(np.arange(-_ONWARD, _ONWARD, CELL)[:, None] * np.eye(3)[0])
        paths = np.vstack([path, self._stations]), onward.reshape(-1, 3)
        return functools.lru_cache(_KEPT_MAPS)(
            lambda station: ground_map(solid, seen, self.road, *paths, self._stations[station])
        )

    @functools.cached_property
    def _seen(self) -> Scenery:
        return self._scenery(self.scene.gaussians.camera)

    @functools.cached_property
    def _solid(self) -> Scenery:
        return self._scenery(self.scene.gaussians.lidar) if self.drive.lidars else self._seen

    def _scenery(self, rows: Gaussians) -> Scenery:
        is_parked = np.zeros(len(self.scene.bodies.sizes), bool)
        is_parked[1 : 1 + len(self.actors)] = [actor.parked for actor in self.actors]
        return Scenery.of(rows, self.scene.bodies, is_parked, self.road)
