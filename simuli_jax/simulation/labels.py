"""A simulated frame's labels: each object's box, and how much of it the sensor sees."""

import dataclasses
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from simuli_jax.geometry.boxes import edge_points
from simuli_jax.geometry.poses import Motion, Pose
from simuli_jax.ground.heights import ROAD, is_over_floor
from simuli_jax.logs.log import Frame, Image, Sweep
from simuli_jax.scene.classes import ObjectClass, class_of
from simuli_jax.sensors.cameras import Camera
from simuli_jax.simulation.meetings import meetings
from simuli_jax.simulation.objects import objects_at
from simuli_jax.simulation.readings import CameraFrame, LidarFrame
from simuli_jax.simulation.simulator import Simulator

# Left, top, right and bottom, in pixels from the image's corner.
Rectangle = tuple[float, float, float, float]
# A rendered surface may lie this far outside its box, in metres and as a share of its range.
_SLACK, _SLACK_SHARE = 0.3, 0.02


@dataclasses.dataclass(frozen=True)
class Label:
    id: int
    name: str
    track: str  # the log's own name
    label: str  # and its own class
    kind: ObjectClass
    is_moving: bool
    sensor_from_box: Pose
    size: Float[np.ndarray, "3"]
    velocity: Float[np.ndarray, "3"]  # over the ground, along the sensor's axes
    visible_share: float  # of the rays that meet its box, those that nothing stops on the way
    hits: int  # the pixels or returns that show it
    visible_box: Rectangle | None = None
    whole_box: Rectangle | None = None
    truncation: float = 0.0  # the share of its outline's rectangle that is outside the image


class Labels(NamedTuple):
    motion: Motion  # of the sensor, with the corrections that were learned for it
    objects: list[Label]  # those whose boxes are in its field of view
    ids: Int[np.ndarray, "rows columns"]  # whom each ray shows


def on_actors(
    simulator: Simulator, frame: Frame, recorded: Image | Sweep
) -> Bool[np.ndarray, "rows columns"]:
    """A recorded frame's pixels, or its returns, that are in the boxes of actors that move."""
    instrument = simulator.instrument(frame.sensor)
    motion, time = instrument.calibrated(simulator.scene, frame.motion, frame.time)
    objects, chosen = objects_at(simulator, time), np.zeros(recorded.valid.size, bool)
    rays = recorded.rays if isinstance(recorded, Sweep) else instrument.sensor.rays
    movers = [index for index, thing in enumerate(objects.things) if not thing.parked]
    for met in meetings(rays, motion, objects, movers):
        inside = np.ones(len(met.rays), bool)
        if isinstance(recorded, Sweep):
            found = recorded.ranges.ravel()[met.rays]
            inside = (found > np.maximum(met.enters - ROAD, 0)) & (found < met.leaves)
        chosen[met.rays[inside]] = True
    return chosen.reshape(recorded.valid.shape)


def labels_of(simulator: Simulator, frame: Frame, reading: CameraFrame | LidarFrame) -> Labels:
    instrument = simulator.instrument(frame.sensor)
    motion, time = instrument.calibrated(simulator.scene, frame.motion, frame.time)
    sensor, objects = instrument.sensor, objects_at(simulator, time)
    ranges, drawn = np.asarray(reading.ranges).ravel(), np.asarray(reading.actor_ids).ravel()
    lit = (sensor.lit if isinstance(sensor, Camera) else reading.rays.distinct).ravel()
    ids, labels = np.zeros(len(ranges), np.int32), []
    sensor_from_world = motion.world_from_local.inverse()
    for index, *met in meetings(reading.rays, motion, objects, range(len(objects.ids))):
        near, starts, rates, enters, _ = (a[lit[met[0]]] for a in met)
        if not len(near):
            continue
        number, thing = int(objects.ids[index]), objects.things[index]
        body, size = objects.motion(index), objects.sizes[index]
        found, slack = ranges[near], _SLACK + _SLACK_SHARE * np.abs(enters)
        is_own = drawn[near] == number
        is_hidden = (found > 0) & (found < enters - slack) & ~is_own
        # A ray that grazes the box meets the thing's own blur long before it enters.
        is_beside = (np.abs(starts + found[:, None] * rates) - size / 2).max(-1) < slack
        is_hidden &= ~is_beside | (drawn[near] > 0)
        is_own &= is_over_floor(starts[:, 2] + found * rates[:, 2], size[2])
        ids[near[is_own]] = number
        label = Label(
            number,
            objects.names[index],
            thing.name,
            thing.label,
            class_of(thing.label),
            bool(objects.moving[index]),
            sensor_from_world @ body.world_from_local,
            size,
            sensor_from_world.rotate(body.velocity),
            float(1 - is_hidden.mean()),
            int(is_own.sum()),
        )
        if isinstance(sensor, Camera):
            label = _in_image(label, sensor, motion, body, near, near[is_own])
        labels.append(label)
    return Labels(motion, labels, ids.reshape(reading.ranges.shape))


def outline(
    camera: Camera, motion: Motion, body: Motion, size: Float[np.ndarray, "3"], count: int = 9
) -> Float[np.ndarray, "12 count 2"]:
    """The pixels of a box's edges, each where it is when the shutter passes. NaN where unseen."""
    points = edge_points(size, count).reshape(-1, 3)
    pixels = camera.project_moving(motion, body.world_from_local.apply(points))
    if camera.readout:
        delays = camera.times_at(np.clip(np.nan_to_num(pixels), 0, camera.shape[::-1]))
        pixels = camera.project(motion.to_local(body.to_world(points, delays), delays))
    return pixels.reshape(12, count, 2)


def _in_image(
    label: Label,
    camera: Camera,
    motion: Motion,
    body: Motion,
    meeting: Int[np.ndarray, " meeting"],
    showing: Int[np.ndarray, " showing"],
) -> Label:
    def bounds(pixels: np.ndarray) -> Float[np.ndarray, "2 2"]:
        places = np.c_[np.unravel_index(pixels, camera.shape)[::-1]]
        return np.array([places.min(0), places.max(0) + 1], float)

    corner = np.array(camera.shape[::-1])
    points = outline(camera, motion, body, label.size).reshape(-1, 2) + 0.5
    known = points[np.isfinite(points).all(-1)]
    whole, truncation = bounds(meeting), 0.0
    extent = np.array([known.min(0), known.max(0)]) if len(known) else whole
    if len(known) == len(points) and ((extent >= 0) & (extent <= corner)).all():
        whole = extent  # finer than whole pixels
    else:
        kept = np.prod(np.diff(whole, axis=0)) / np.prod(np.ptp(np.r_[extent, whole], axis=0))
        truncation = float(1 - kept * len(known) / len(points))
    visible = tuple(bounds(showing).ravel().tolist()) if len(showing) else None
    return dataclasses.replace(
        label, visible_box=visible, whole_box=tuple(whole.ravel().tolist()), truncation=truncation
    )
