"""Reads ROS 1 and ROS 2 bags and MCAP files. Topics are found by their types."""

import collections
import dataclasses
import itertools
import math
from pathlib import Path

from simuli_jax.errors import SimuliError
from simuli_jax.logs.formats.ros import cameras, lidars
from simuli_jax.logs.formats.ros import messages as ros
from simuli_jax.logs.formats.ros.encodings import is_depth
from simuli_jax.logs.formats.ros.index import Index, SensorTopic
from simuli_jax.logs.formats.ros.packets.streams import packet_stream
from simuli_jax.logs.formats.ros.transform_tree import is_world
from simuli_jax.logs.formats.ros.vehicle import Vehicle, find_vehicle
from simuli_jax.logs.log import ReadOptions
from simuli_jax.logs.recording import CameraStream, LidarStream, Recording

# These say what a topic carries, not which sensor it is.
_PLAIN_WORDS = {
    *("image", "image_raw", "image_color", "image_rect", "image_rect_color"),
    *("compressed", "points"),
}
_VIDEO_WORDS = {"ffmpeg", "video", "compressed_video", "foxglove", "h264", "h265"}
_SAME_PLACE = 0.06  # metres; Ouster's frames for its base and its lasers are nearer
_OTHER_CLOCK = 1.0  # seconds; no message is that long on its way


def read(path: Path, options: ReadOptions) -> Recording:
    index = Index(path)
    topics = {t: s for t, s in sorted(index.sensors.items()) if not _is_depth(s)}
    if not topics:
        problem = f"{path}: has no images, video, clouds or LiDAR packets"
        raise SimuliError(". ".join([problem, *index.notes]))
    sensors = {name: topics[topic] for topic, name in _sensor_names(topics).items()}
    chosen = [sensors[name] for name in options.chosen([*sensors], [*sensors], path)]
    notes = index.notes
    # The vehicle is the same whichever sensors are chosen, unless that leaves one unplaced.
    for among in ([*sensors.values()], chosen):
        said: list[str] = []
        vehicle = find_vehicle(path, index.links, among, options.pose_topic, said)
        if any(s.frame in vehicle.mounts or s.frame in vehicle.world_frames for s in chosen):
            break
    notes += said

    streams: dict[str, CameraStream | LidarStream] = {}
    repeats = _repeats(index, sensors, vehicle)
    clocks = (sensor.lag for sensor in sensors.values() if sensor.lag is not None)
    lag = vehicle.lag if vehicle.path else min(clocks, key=abs, default=None)
    for name, sensor in sensors.items():
        if sensor.kind in ros.CLOUDS:
            stream: CameraStream | LidarStream = lidars.lidar_stream(path, sensor, vehicle)
        elif sensor.kind in ros.PACKETS:
            # Listing packets reads them all, which is spared where nobody can have asked for them.
            is_wanted = name not in repeats or name in options.sensors or bool(options.corrections)
            stream = packet_stream(path, index, sensor, vehicle, is_wanted)
        else:
            stream = cameras.camera_stream(path, index, sensor, vehicle)
        streams[name] = dataclasses.replace(
            _on_clock(stream, sensor, lag), by_default=name not in repeats
        )
        if name in repeats and not options.sensors:
            notes.append(f"{sensor.name} is left out as {repeats[name]}; --sensors can name {name}")
        elif sensor.empty and sensor in chosen:
            stamps = ", ".join(f"{stamp:.3f}" for stamp in sensor.empty[:5])
            notes.append(f"{name}: going on without {len(sensor.empty)} empty sweeps, at {stamps}")
    return Recording(
        path,
        vehicle.path,
        {name: s for name, s in streams.items() if isinstance(s, CameraStream)},
        {name: s for name, s in streams.items() if isinstance(s, LidarStream)},
        notes=notes,
        sensors_are_discovered=True,
        unlinked_poses=vehicle.unlinked,
        world_frames={n: pose for n, pose in vehicle.world_frames.items() if is_world(n)},
        imu=index.navigation.imu(vehicle.mounts, lag, notes),
        fixes=index.navigation.fixes(vehicle.mounts, lag, notes),
    )


def _is_depth(sensor: SensorTopic) -> bool:
    return sensor.kind in ros.IMAGES and sensor.kind not in ros.VIDEOS and is_depth(sensor.first)


def _sensor_names(topics: dict[str, SensorTopic]) -> dict[str, str]:
    """/front/image_raw is "front", unless that would name two topics.

    Images and clouds choose first, so packets or video beside them do not change their names.
    """
    later = [topic for topic, s in topics.items() if s.kind in (*ros.VIDEOS, *ros.PACKETS)]
    names = _short_names([topic for topic in topics if topic not in later], _PLAIN_WORDS, [])
    names |= _short_names(later, _PLAIN_WORDS | _VIDEO_WORDS, [*names.values()])
    return {topic: names[topic] for topic in topics}


def _short_names(topics: list[str], plain: set[str], taken: list[str]) -> dict[str, str]:
    words = {topic: topic.strip("/").split("/") for topic in topics}
    short = {t: "_".join(w for w in parts if w not in plain) for t, parts in words.items()}
    clash = collections.Counter([*short.values(), *taken])
    return {
        t: name if name and clash[name] == 1 else "_".join(words[t]) for t, name in short.items()
    }


def _repeats(index: Index, sensors: dict[str, SensorTopic], vehicle: Vehicle) -> dict[str, str]:
    """The topics that are no sensor of their own, and why."""
    clouds = {name: s for name, s in sensors.items() if s.kind in ros.CLOUDS}
    derived = [name for name, s in clouds.items() if lidars.is_derived(s, vehicle)]
    packets = {name: s for name, s in sensors.items() if s.kind in ros.PACKETS}
    made = [*derived]
    if len(derived) == len(clouds):  # one will have to do
        derived.sort(
            key=lambda n: (clouds[n].frame in vehicle.world_frames, -len(clouds[n].messages))
        )
        derived = derived[1:]
    repeats = dict.fromkeys(derived, "no LiDAR's own sweeps")
    for name, cloud in itertools.product(packets, (name for name in clouds if name not in repeats)):
        if cloud in made or _are_of_one_lidar(packets[name], clouds[cloud], vehicle):
            repeats[name] = f"the packets that {cloud} was made of"

    def rank(name: str) -> tuple:
        topic, count = sensors[name].name, len(sensors[name].messages)
        return (
            sensors[name].kind in ros.VIDEOS,
            "mono" in topic or topic.endswith("image_rect"),
            -round(count / 10),
            "compressed" in topic,
        )

    firsts: dict[tuple[str, str], str] = {}
    for name in sorted((name for name in sensors if sensors[name].kind in ros.IMAGES), key=rank):
        if info := cameras.info_topic(index, sensors[name]):
            first = firsts.setdefault((info, sensors[name].frame), name)
            repeats |= {name: f"the same camera as {first}"} if first != name else {}
    return repeats


def _are_of_one_lidar(packets: SensorTopic, cloud: SensorTopic, vehicle: Vehicle) -> bool:
    """By their frames, or by their topics' namespace if tf does not place both."""
    if (a := vehicle.mounts.get(packets.frame)) and (b := vehicle.mounts.get(cloud.frame)):
        return math.dist(a.position, b.position) < _SAME_PLACE
    return packets.name.rpartition("/")[0] == cloud.name.rpartition("/")[0]


def _on_clock(
    stream: CameraStream | LidarStream, sensor: SensorTopic, lag: float | None
) -> CameraStream | LidarStream:
    """A sensor that stamps by a clock of its own is placed by when its messages were logged."""
    if lag is None or sensor.lag is None or abs(sensor.lag - lag) < _OTHER_CLOCK:
        return stream
    delay = sensor.lag - lag - (lidars.sweep_end(stream) if isinstance(stream, LidarStream) else 0)
    guess = (
        f"its stamps are on a clock of its own, so {delay:.3f} s is added, by when the bag logged "
        "them; that is late by the time that a message takes (`delay`)"
    )
    return dataclasses.replace(stream, delay=delay, guesses={**stream.guesses, "delay": guess})
