"""Whole frames: the scene, then inserted actors and weather, then the sensors' flaws."""

import math
from collections.abc import Sequence

from jaxtyping import Array

from simuli_jax.geometry.poses import Motion
from simuli_jax.rendering.photos import as_bytes
from simuli_jax.scene.bodies import Bodies
from simuli_jax.scene.scene import Scene
from simuli_jax.sensors.camera_flaws import CameraFlaws
from simuli_jax.sensors.lidar_noise import LidarNoise
from simuli_jax.sensors.seeds import key_of
from simuli_jax.simulation.additions import Additions
from simuli_jax.simulation.additions.image_motion import pixel_speeds
from simuli_jax.simulation.additions.weather import USUAL_RANGE
from simuli_jax.simulation.instrument import Instrument, sense
from simuli_jax.simulation.readings import CameraFrame, LidarFrame
from simuli_jax.simulation.sensing import OUTPUTS, single


def observe(
    scene: Scene,
    additions: Additions,
    shots: Sequence[tuple[Instrument, Motion]],
    time: float,
    outputs: frozenset[str] = OUTPUTS,
) -> list[CameraFrame | LidarFrame]:
    """Each instrument's frame, from the motion of the sensor itself."""
    moment = single(time)
    drawn = additions.to_draw(scene, moment)
    if not additions and not any(instrument.flaws for instrument, _ in shots):
        return sense(drawn, shots, time, outputs)
    frames = sense(drawn, shots, time)
    for place, ((instrument, _), frame) in enumerate(zip(shots, frames, strict=True)):
        if additions or instrument.flaws:
            given = drawn, scene.bodies, additions, instrument, moment
            frames[place] = (
                _image(frame, *given) if isinstance(frame, CameraFrame) else _sweep(frame, *given)
            )
    return [_only(frame, outputs) for frame in frames]


def _only(frame: CameraFrame | LidarFrame, outputs: frozenset[str]) -> CameraFrame | LidarFrame:
    if isinstance(frame, LidarFrame):
        return frame.replace(**dict.fromkeys({"intensities", "actor_ids"} - outputs))
    if "pixels" in outputs and "colours" not in outputs:
        frame = frame.replace(_pixels=as_bytes(frame.colours))
    return frame.replace(**dict.fromkeys({"colours", "ranges", "actor_ids"} - outputs))


def _image(
    frame: CameraFrame,
    drawn: Scene,
    bodies: Bodies,
    additions: Additions,
    instrument: Instrument,
    time: Array,
) -> CameraFrame:
    job, arrays = instrument.job(frame.motion), (frame.colours, frame.ranges, frame.actor_ids)
    if additions:
        arrays = additions.over_image(drawn, bodies, instrument.name, job, time, arrays)
    colours, ranges, ids = arrays
    if isinstance(flaws := instrument.flaws, CameraFlaws) and flaws:
        speeds = pixel_speeds(bodies, job, time, arrays) if flaws.motion_blur else None
        colours = flaws.measured(colours, speeds, key_of(flaws.seed, instrument.name, time))
    return frame.replace(colours=colours, ranges=ranges, actor_ids=ids)


def _sweep(
    frame: LidarFrame,
    drawn: Scene,
    bodies: Bodies,
    additions: Additions,
    instrument: Instrument,
    time: Array,
) -> LidarFrame:
    job, arrays = instrument.job(frame.motion), (frame.ranges, frame.intensities, frame.actor_ids)
    noise = instrument.flaws if isinstance(instrument.flaws, LidarNoise) else None
    reach = noise.max_range if noise and noise.max_range < math.inf else USUAL_RANGE
    (ranges, intensities, ids), in_air = additions.over_sweep(
        drawn, bodies, instrument.name, job, time, arrays, reach
    )
    if noise:
        ranges = noise.measured(ranges, key_of(noise.seed, instrument.name, time))
        intensities, ids = intensities * (ranges > 0), ids * (ranges > 0)
    return frame.replace(ranges=ranges, intensities=intensities, actor_ids=ids, _in_air=in_air)
