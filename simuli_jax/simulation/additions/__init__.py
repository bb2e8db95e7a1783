"""What edits add to the recorded scene as it is drawn: inserted actors, shadows and weather.

Each is a small program that runs on a sensor's frame. So one that is off costs nothing, and one
that changes does not compile the scene's program again.
"""

import dataclasses
from collections.abc import Mapping

import jax
import numpy as np
from jaxtyping import Array, Bool

from simuli_jax.scene.bodies import Bodies
from simuli_jax.scene.scene import Scene
from simuli_jax.sensors.seeds import key_of
from simuli_jax.simulation.additions import drawing
from simuli_jax.simulation.additions.arrays import Arrays
from simuli_jax.simulation.additions.cast import Cast, bodies_of
from simuli_jax.simulation.additions.gaits import Lags
from simuli_jax.simulation.additions.weather import Weather, scattered, veiled
from simuli_jax.simulation.recorded import Recorded
from simuli_jax.simulation.recorded.daylight import Daylight
from simuli_jax.simulation.recorded.sightings import Sighting
from simuli_jax.simulation.sensing import Job


@dataclasses.dataclass(frozen=True, eq=False)
class Additions:
    recorded: Recorded
    cast: Cast = dataclasses.field(default_factory=Cast)
    weather: Weather = dataclasses.field(default_factory=Weather)
    sun: tuple[float, float, float] | None = None  # azimuth, elevation and shade, if they are given
    lags: Lags | None = None
    carries_shadows: bool = False  # a moved actor takes its recorded shadow along
    # By body, those of the actors that were copied.
    sightings: Mapping[int, Sighting] = dataclasses.field(default_factory=dict)

    def __bool__(self) -> bool:
        """Whether it changes a frame."""
        return bool(self.cast or self.weather)

    @property
    def daylight(self) -> Daylight:
        return self.recorded.daylight.with_sun(*self.sun) if self.sun else self.recorded.daylight

    def sighting(self, body: int) -> Sighting:
        if body > len(self.recorded.scene.bodies.sizes) - 1:
            return self.sightings.get(body, Sighting())
        return self.recorded.sightings[body - 1]

    def with_copy(self, body: int, source: Additions, original: int) -> Additions:
        """For a new body that copies one of `source`'s."""
        inserted, moved = dict(self.cast.inserted), dict(self.cast.moved)
        if original in source.cast.inserted:
            inserted[body] = source.cast.inserted[original]
        if original in source.cast.moved:
            moved[body] = source.cast.moved[original]
        sightings = {**self.sightings, body: source.sighting(original)}
        return dataclasses.replace(self, cast=Cast(inserted, moved), sightings=sightings)

    def to_draw(self, scene: Scene, time: Array) -> Scene:
        """Without the inserted bodies at its end, which have no rows in it; and in step."""
        count = len(scene.bodies.sizes)
        while count - 1 in self.cast.inserted:
            count -= 1
        if count < len(scene.bodies.sizes):
            scene = scene.replace(bodies=bodies_of(scene.bodies, np.arange(count, dtype=np.int32)))
        if self.lags and scene.bending:
            scene = scene.replace(bending=self.lags.applied(scene.bending, time))
        return scene

    def over_image(
        self, drawn: Scene, bodies: Bodies, name: str, job: Job, time: Array, arrays: Arrays
    ) -> Arrays:
        """`drawn` is what `to_draw` gave, and `bodies` are all that there are."""
        plain = arrays
        if self.cast:
            troupe = self.cast.troupe
            own = bodies_of(bodies, troupe.bodies)
            arrays = drawing.over_image(drawn, own, troupe, self.daylight, job, time, arrays)
        if air := self.weather:
            numbers = map(np.float32, (air.extinction, air.large_drops, self.recorded.clearance))
            key = key_of(air.seed, f"{name} weather", time)
            arrays = veiled(arrays, job, *numbers, self.daylight, key, air.rain > 0)
        is_partly_shown = job.bonnet or job.lit is not None or job.scan.lit is not None
        return _outside_only(job, plain, arrays) if is_partly_shown else arrays

    def over_sweep(
        self,
        drawn: Scene,
        bodies: Bodies,
        name: str,
        job: Job,
        time: Array,
        arrays: Arrays,
        reach: float,
    ) -> tuple[Arrays, Bool[Array, "beams columns"] | None]:
        """Also gives the returns from the air. `reach` is the LiDAR's rated range."""
        if self.cast.inserted:
            troupe = self.cast.troupe
            own = bodies_of(bodies, troupe.bodies)
            arrays = drawing.over_sweep(drawn, own, troupe, job, time, arrays)
        if not (air := self.weather):
            return arrays, None
        key = key_of(air.seed, f"{name} weather", time)
        return scattered(arrays, job, np.float32(air.extinction), np.float32(reach), key)


@jax.jit
def _outside_only(job: Job, plain: Arrays, changed: Arrays) -> Arrays:
    """The own vehicle stays as it was, and so do the pixels that no ray reaches."""
    if own := job.bonnet:
        top = len(own.covered)
        changed = jax.tree.map(lambda new, old: own.over(new, old[-top:]), changed, plain)
    lit = job.scan.lit if job.lit is None else job.lit
    colours, ranges, ids = changed
    return changed if lit is None else (colours * lit[..., None], ranges * lit, ids * lit)
