"""One pass over a bag, which keeps its poses and calibrations, and where its sensors' data lies."""

import array
import collections
import dataclasses
import functools
import re
import shutil
import sys
import tempfile
import weakref
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import tqdm

from simuli_jax.errors import SimuliError
from simuli_jax.io.files import listed, reading
from simuli_jax.logs.formats.ros import messages as ros
from simuli_jax.logs.formats.ros import storage
from simuli_jax.logs.formats.ros.mcap import mcap_messages
from simuli_jax.logs.formats.ros.navigation import Navigation
from simuli_jax.logs.formats.ros.ros1 import ros1_messages
from simuli_jax.logs.formats.ros.sqlite import sqlite_messages
from simuli_jax.logs.formats.ros.storage import Message
from simuli_jax.logs.formats.ros.transform_tree import Link, lag_of, link_of
from simuli_jax.logs.recording import Capture

ENDINGS = (".bag", ".mcap", ".db3", ".zstd", ".active")
_LONGEST_BREAK = 5.0  # seconds, between the files of one recording
_OTHER_SENSORS = re.compile(
    r"Packet|(Velodyne|Pandar|lidar)\w*Scan|UdpFrame|PointCloud|Image(?!Marker|Annot)|Video|H26[45]",
    re.I,
)
_OUSTER_FRAME = re.compile(r"(.*/)?os\d?_sensor")


@dataclasses.dataclass
class SensorTopic:
    name: str
    kind: str
    frame: str
    messages: dict[float, Message]  # the first with each stamp
    empty: list[float]  # the stamps of clouds with no points
    in_order: list[Message] = dataclasses.field(default_factory=list)  # all, as they were logged
    repeats: list[tuple[float, Message]] = dataclasses.field(default_factory=list)  # of a stamp

    @functools.cached_property
    def first(self) -> Any:
        """Its first message, decoded; or None, and what is wrong is said when it is read."""
        try:
            return ros.decoded(self.in_order[0])
        except Exception:  # decoders raise nearly anything on bad data
            return None

    @functools.cached_property
    def lag(self) -> float | None:
        """How long after their stamps its messages are logged, if that is steady."""
        return lag_of(np.array([message.logged - t for t, message in self.messages.items()]))

    def captures(self, source: Path, load: Callable[[Message], Any]) -> list[Capture]:
        """By their stamps. Those that share one share its index, until the survey vets them."""
        indices, empty = {t: i for i, t in enumerate(sorted(self.messages))}, {*self.empty}
        rows = [(stamp, "", message) for stamp, message in self.messages.items()]
        rows += [(stamp, f"_{k}", message) for k, (stamp, message) in enumerate(self.repeats, 1)]
        return [
            Capture(
                indices[stamp],
                f"{indices[stamp]:06d}{ending}",
                stamp,
                f"{source}: {self.name} at {stamp:.3f}",
                functools.partial(load, message),
                logged=message.logged,
            )
            for stamp, ending, message in sorted(rows, key=lambda row: row[0])
            if stamp not in empty
        ]


class Index:
    def __init__(self, path: Path) -> None:
        self.sensors: dict[str, SensorTopic] = {}
        self.infos: dict[str, Any] = {}  # each topic's first CameraInfo that is filled in
        self.metadata: dict[str, str] = {}  # Ouster's, by topic
        self.navigation = Navigation()
        self.notes: list[str] = []
        self._rows: dict[tuple[str, str, str, bool], array.array] = {}
        self._others: dict[str, str] = {}
        self._unreadable = collections.Counter[str]()
        self._read(path)
        for topic, count in self._unreadable.items():
            self.notes.append(f"{path}: going on without {count} damaged messages of {topic}")
        self._name_the_unread(path)
        links = (link_of(*key, np.reshape(rows, (-1, 9))) for key, rows in self._rows.items())
        self.links: list[Link] = [link for link in links if link]
        for sensor in (s for s in self.sensors.values() if s.kind in ros.OUSTER_PACKETS):
            sensor.frame = self._ouster_frame(sensor.name)

    def _name_the_unread(self, path: Path) -> None:
        """A sensor is known by its type's name, or by a CameraInfo beside it with no images."""
        places = (topic.rpartition("/")[0] + "/" for topic in self.infos)
        bare = tuple(p for p in places if not any(topic.startswith(p) for topic in self.sensors))
        for topic, kind in self._others.items():
            if topic not in self.sensors and (
                _OTHER_SENSORS.search(kind) or topic.startswith(bare)
            ):
                self.notes.append(
                    f"{path}: going on without {topic}, as {kind} is not read; {ros.REPLAY}"
                )

    def _ouster_frame(self, topic: str) -> str:
        """Its packets have no header. Of the frames named as its driver does, the likest."""
        frames = {frame for link in self.links for frame in (link.parent, link.child)}
        space = topic.rpartition("/")[0].strip("/")
        own = [f for f in frames if f.startswith(space) and f.endswith("sensor")] if space else []
        if sum(sensor.kind in ros.OUSTER_PACKETS for sensor in self.sensors.values()) > 1:
            return min(own, key=lambda f: (len(f), f), default=f"{space}/os_sensor")
        return min([*filter(_OUSTER_FRAME.fullmatch, frames)] or own, default="os_sensor")

    def _read(self, path: Path) -> None:
        files = listed(path, ENDINGS) if path.is_dir() else [path]
        if not files:
            raise SimuliError(f"{path}: holds no .bag, .mcap or .db3 files")
        sizes, first, last = [file.stat().st_size for file in files], np.inf, -np.inf
        bar = tqdm.tqdm(
            desc="listing the bag",
            total=sum(sizes),
            leave=False,
            mininterval=0.1 if sys.stderr.isatty() else 2,
            unit="B",
            unit_scale=True,
            delay=1,
        )
        with bar:
            for number, file in enumerate(files):
                before, times = sum(sizes[:number]), []
                with reading(file):
                    for message in self._messages(file):
                        self._add(message)
                        times.append(message.logged)
                        bar.update(before + int(message.progress * sizes[number]) - bar.n)
                start, end = min(times, default=first), max(times, default=last)
                is_apart = first <= last and max(start - last, first - end) > _LONGEST_BREAK
                if is_apart and not (path / "metadata.yaml").exists():
                    names = ", ".join(file.name for file in files[:20])
                    raise SimuliError(f"{path}: is not one log, but holds these: {names}")
                first, last = min(first, start), max(last, end)

    def _messages(self, file: Path) -> Iterator[Message]:
        if file.suffix.lower() == ".zstd":
            folder = Path(tempfile.mkdtemp())
            weakref.finalize(self, shutil.rmtree, folder, True)  # what is open stays readable
            file = storage.unpacked_copy(file, folder)
        if file.suffix.lower() == ".mcap":
            return mcap_messages(file, self.notes)
        read = sqlite_messages if file.suffix.lower() == ".db3" else ros1_messages
        return read(file, self.notes)

    def _add(self, message: Message) -> None:
        topic, kind = message.topic, message.kind
        try:
            if kind in ros.OUSTER_PACKETS and re.search("imu|zone", topic.rpartition("/")[2]):
                return
            if kind in ros.IMAGES or kind in ros.LIDARS:
                has_header = kind not in ros.OUSTER_PACKETS
                stamp, frame, is_empty = ros.peek(message) if has_header else (0.0, "", False)
                sensor = self.sensors.setdefault(topic, SensorTopic(topic, kind, frame, {}, []))
                stamp = stamp or message.logged
                if sensor.messages.setdefault(stamp, message) is not message:
                    sensor.repeats.append((stamp, message))
                sensor.empty += [stamp] * is_empty
                sensor.in_order.append(message)
            elif kind == "std_msgs/msg/String" and topic.endswith("metadata"):
                self.metadata.setdefault(topic, ros.decoded(message).data)
            elif kind in ros.TRANSFORMS:
                for transform in ros.decoded(message).transforms:
                    self._add_pose(message, transform, True)
            elif kind in ros.POSES:
                self._add_pose(message, ros.decoded(message), False)
            elif kind in Navigation.KINDS:
                self.navigation.add(message)
            elif kind == ros.CAMERA_INFO and topic not in self.infos:
                info = ros.decoded(message)
                if any(np.any(getattr(info, key, 0)) for key in "kpKP"):
                    self.infos[topic] = info
            elif kind != ros.CAMERA_INFO:
                self._others[topic] = kind
        except SimuliError:
            raise
        except Exception:  # decoders raise nearly anything on bad data
            self._unreadable[topic] += 1
            if kind in ros.IMAGES or kind in ros.LIDARS:
                self._others[topic] = f"its layout of {kind}"

    def _add_pose(self, message: Message, stamped: Any, is_tf: bool) -> None:
        if hasattr(stamped, "transform"):
            p, q = stamped.transform.translation, stamped.transform.rotation
        else:
            pose = getattr(stamped.pose, "pose", stamped.pose)
            p, q = pose.position, pose.orientation
        child = getattr(stamped, "child_frame_id", "").strip("/")
        key, stamp = (message.topic, ros.frame_of(stamped), child, is_tf), ros.stamp_of(stamped)
        row = (message.logged, stamp or message.logged, q.w, q.x, q.y, q.z, p.x, p.y, p.z)
        self._rows.setdefault(key, array.array("d")).extend(row)
