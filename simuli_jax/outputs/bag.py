"""A ROS 2 bag in MCAP, with the log's own world frame and clock."""

import contextlib
import shutil
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from rosbags.interfaces import (
    Qos,
    QosDurability,
    QosHistory,
    QosLiveliness,
    QosReliability,
    QosTime,
)
from rosbags.rosbag2 import StoragePlugin, Writer

from simuli_jax.io.files import draft_of, filling
from simuli_jax.logs.log import Frame
from simuli_jax.outputs.ros_messages import STORE, Messages
from simuli_jax.simulation.readings import CameraFrame, LidarFrame
from simuli_jax.simulation.simulator import Simulator

_POSE_SECONDS, _POSE_LEAD = 0.02, 0.1
_NEVER = QosTime(0, 0)
# Without this, a node that starts late would miss the static transforms.
_LATCHED = Qos(
    QosHistory.KEEP_LAST, 1, QosReliability.RELIABLE, QosDurability.TRANSIENT_LOCAL,
    _NEVER, _NEVER, QosLiveliness.AUTOMATIC, _NEVER, False,
)  # fmt: skip


class Bag:
    """Frames must come in order of time."""

    def __init__(self, writer: Writer, simulator: Simulator, autoware: bool = False) -> None:
        self._writer, self._path = writer, simulator.path
        self._messages = Messages(simulator, autoware)
        self._connections: dict[str, Any] = {}
        self._posed_until: float | None = None

    def add(self, frame: Frame, reading: CameraFrame | LidarFrame) -> None:
        self._add_poses(frame.time)
        for topic, message in self._messages.of_frame(frame, reading).items():
            self._write(topic, frame.time, message)

    def _add_poses(self, time: float) -> None:
        """A little ahead of the frames, so that each can be looked up when it comes."""
        if self._posed_until is None:
            self._posed_until = start = time - _POSE_LEAD
            self._write("/tf_static", start, self._messages.mounts(start), [_LATCHED])
        while (now := self._posed_until) < time + _POSE_LEAD:
            self._write("/tf", now, self._messages.vehicle(now, self._path.at(np.float64(now))))
            self._posed_until += _POSE_SECONDS

    def _write(self, topic: str, time: float, message: Any, qos: list[Qos] | None = None) -> None:
        kind = message.__msgtype__
        if topic not in self._connections:
            self._connections[topic] = self._writer.add_connection(
                topic, kind, typestore=STORE, offered_qos_profiles=qos or []
            )
        self._writer.write(
            self._connections[topic],
            self._messages.nanoseconds(time),
            STORE.serialize_cdr(message, kind),
        )


@contextlib.contextmanager
def bag(index: Path, simulator: Simulator, autoware: bool = False) -> Iterator[Bag]:
    """`index` is the bag's metadata.yaml, which is put in place last."""
    draft = draft_of(index) / index.parent.name
    draft.parent.mkdir(parents=True)
    try:
        writer = Writer(draft, version=8, storage_plugin=StoragePlugin.MCAP)
        with filling(index.parent), writer:
            yield Bag(writer, simulator, autoware)
        for path in sorted(draft.iterdir(), key=lambda path: path.name == index.name):
            path.replace(index.parent / path.name)
    finally:
        shutil.rmtree(draft.parent, ignore_errors=True)
