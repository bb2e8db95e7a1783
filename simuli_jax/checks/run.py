"""What `check --run` says of a trained run: its light, and which actors can be reused."""

from collections.abc import Iterator

from simuli_jax.runs.actors import short_names
from simuli_jax.simulation.simulator import Simulator


def describe_run(simulator: Simulator) -> Iterator[str]:
    if not simulator.drive.cameras:
        yield "The run has no cameras, so it has no light, and no side of an actor was seen."
        return
    yield f"Light: {simulator.additions.daylight}. A scenario's `sun` overrules that."
    names = short_names(simulator.actors)
    sightings = [simulator.sighting(actor.name) for actor in simulator.actors]
    count = sum(sighting.is_reusable for sighting in sightings)
    yield f"{count} of the {len(names)} actors can be shown from any side, 10 m away:"
    for name, sighting in sorted(zip(names, sightings, strict=True), key=lambda row: max(row[1])):
        yield f"  {name} {sighting}"
