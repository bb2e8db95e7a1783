"""What can be measured of a scene as it was recorded. All of its edits share the answers."""

import dataclasses
import functools

import jax
import numpy as np

from simuli_jax.ground.road_surface import RoadSurface
from simuli_jax.logs.log import Drive
from simuli_jax.runs.actors import Actor
from simuli_jax.scene.gaussians import Gaussians
from simuli_jax.scene.scene import Scene
from simuli_jax.simulation.recorded.daylight import Daylight, daylight_of
from simuli_jax.simulation.recorded.scenery import Scenery
from simuli_jax.simulation.recorded.sightings import Sighting, sightings_of


@dataclasses.dataclass(frozen=True, eq=False)
class Recorded:
    """Each answer is worked out when it is first needed."""

    scene: Scene
    drive: Drive
    actors: tuple[Actor, ...]
    road: RoadSurface

    @functools.cached_property
    def daylight(self) -> Daylight:
        return daylight_of(self._seen, jax.device_get(self.scene.sky), self.drive.waypoints)

    @functools.cached_property
    def sightings(self) -> list[Sighting]:
        """Of each actor. Without cameras, none is held against it."""
        if not self.drive.cameras:
            return [Sighting()] * (len(self.scene.bodies.sizes) - 1)
        return sightings_of(self.scene.bodies, self.drive, [actor.label for actor in self.actors])

    @functools.cached_property
    def _seen(self) -> Scenery:
        return self._scenery(self.scene.gaussians.camera)

    def _scenery(self, rows: Gaussians) -> Scenery:
        is_parked = np.zeros(len(self.scene.bodies.sizes), bool)
        is_parked[1 : 1 + len(self.actors)] = [actor.parked for actor in self.actors]
        return Scenery.of(rows, self.scene.bodies, is_parked, self.road)
