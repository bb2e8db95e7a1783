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
from simuli_jax.sensors.lidars import Lidar
from simuli_jax.simulation.meetings import meetings
from simuli_jax.simulation.objects import objects_at
from simuli_jax.simulation.readings import CameraFrame, LidarFrame
from simuli_jax.simulation.simulator import Simulator

# Left, top, right and bottom, in pixels from the image's corner.
Rectangle = tuple[float, float, float, float]
# A rendered surface may lie this far outside its box, in metres and as a share of its range.
_SLACK, _SLACK_SHARE = 0.3, 0.02
# The least that a thing which is drawn whole fills of its box's outline, by class. A LiDAR, to
# which glass and dark paint are holes, gets half of that.
_FILLS, _LEAST_FILL = dict.fromkeys(("car", "truck", "bus", "train", "vehicle"), 0.5), 0.15
_LEAST_LIGHT = 0.15  # that must come through fog. Few things are black, so 5% would not show
# Below these a label is ignored: pixels of height, returns, the shares not hidden and drawn.
_LEAST_HEIGHT, _LEAST_POINTS, _LEAST_CLEAR, _LEAST_DRAWN = 10, 5, 0.1, 0.6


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
    visible_share: float  # the share of it that nothing hides, times the share that is drawn
    hits: int  # the pixels or returns that show it
    # Their places in the flat frame; or, if it is faint or a guess, its box's that are clear.
    rays: Int[np.ndarray, " rays"] = dataclasses.field(repr=False, compare=False)
    ignored: str = ""  # why it cannot be learned from: hidden, faint, unseen_side or small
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
    additions, is_camera = simulator.additions, isinstance(sensor, Camera)
    if bonnet := instrument.bonnet:
        ranges = ranges.copy()
        ranges[-bonnet.covered.size :][np.ravel(bonnet.covered)] = 1e-3  # it hides all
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
        # A recorded actor carries some road along. An inserted one is itself to its last pixel.
        is_own &= is_over_floor(starts[:, 2] + found * rates[:, 2], size[2])
        showing = (
            np.flatnonzero(drawn == number) if number in additions.cast.inserted else near[is_own]
        )
        ids[showing] = number
        kind, eye = class_of(thing.label), starts[len(near) // 2]
        fill = _FILLS.get(kind.name, _LEAST_FILL) / (2 - is_camera)
        clear, solid = (
            1 - is_hidden.mean(),
            min(1, len(showing) / max(fill * np.sum(~is_hidden), 1)),
        )
        if is_camera and np.exp(-additions.weather.extinction * enters.min()) < _LEAST_LIGHT:
            solid = 0
        faults = {
            "hidden": clear < _LEAST_CLEAR,
            "faint": solid < _LEAST_DRAWN,
            "unseen_side": is_camera and additions.sighting(number).unseen(eye, size).any(),
            "small": _is_small(showing, sensor),
        }
        ignored = next((name for name, holds in faults.items() if holds), "")
        label = Label(
            number,
            objects.names[index],
            thing.name,
            thing.label,
            kind,
            bool(objects.moving[index]),
            sensor_from_world @ body.world_from_local,
            size,
            sensor_from_world.rotate(body.velocity),
            float(clear * solid),
            len(showing),
            np.union1d(near[~is_hidden], showing)
            if ignored in ("faint", "unseen_side")
            else showing,
            ignored,
        )
        if isinstance(sensor, Camera):
            label = _in_image(label, sensor, motion, body, near, showing)
        labels.append(label)
    return Labels(motion, labels, ids.reshape(reading.ranges.shape))


def _is_small(rays: Int[np.ndarray, " n"], sensor: Camera | Lidar) -> bool:
    if isinstance(sensor, Lidar) or not len(rays):
        return len(rays) < _LEAST_POINTS
    return bool(np.ptp(rays // sensor.shape[1]) + 1 < _LEAST_HEIGHT)


def bounds(pixels: Int[np.ndarray, " n"], shape: tuple[int, ...]) -> Float[np.ndarray, "2 2"]:
    """The corners about these places in a flat image."""
    y, x = np.divmod(pixels, shape[1])
    return np.array([[x.min(), y.min()], [x.max() + 1, y.max() + 1]], float)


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
    corner = np.array(camera.shape[::-1])
    points = outline(camera, motion, body, label.size).reshape(-1, 2) + 0.5
    known = points[np.isfinite(points).all(-1)]
    whole, truncation = bounds(meeting, camera.shape), 0.0
    extent = np.array([known.min(0), known.max(0)]) if len(known) else whole
    if len(known) == len(points) and ((extent >= 0) & (extent <= corner)).all():
        whole = extent  # finer than whole pixels
    else:
        kept = np.prod(np.diff(whole, axis=0)) / np.prod(np.ptp(np.r_[extent, whole], axis=0))
        truncation = float(1 - kept * len(known) / len(points))
    visible = tuple(bounds(showing, camera.shape).ravel().tolist()) if len(showing) else None
    return dataclasses.replace(
        label, visible_box=visible, whole_box=tuple(whole.ravel().tolist()), truncation=truncation
    )
