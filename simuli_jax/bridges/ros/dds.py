"""ROS 2's topics over Cyclone DDS. `rosbags` turns the messages to and from bytes."""

import functools
import os
import re
from collections.abc import Mapping
from typing import Any, cast

from cyclonedds.core import DDSException, Policy, Qos
from cyclonedds.domain import Domain, DomainParticipant
from cyclonedds.idl import make_idl_struct, types
from cyclonedds.pub import DataWriter
from cyclonedds.sub import DataReader
from cyclonedds.topic import Topic
from cyclonedds.util import duration
from rosbags.interfaces import Nodetype

from simuli_jax.errors import SimuliError
from simuli_jax.outputs.ros_messages import STORE

_DEPTH, _MOST_DOMAINS = 10, 233
_TOPIC = re.compile(r"(/[A-Za-z_][A-Za-z0-9_]*)+")
# DDS would announce itself to the whole network, and take a command from anyone on it.
_THIS_MACHINE = """
<General>
  <Interfaces><NetworkInterface address="127.0.0.1"/></Interfaces>
  <AllowMulticast>false</AllowMulticast>
</General>
<Discovery>
  <ParticipantIndex>auto</ParticipantIndex>
  <MaxAutoParticipantIndex>119</MaxAutoParticipantIndex>
  <SPDPInterval>1s</SPDPInterval>
  <Peers><Peer address="127.0.0.1" PruneDelay="inf"/></Peers>
</Discovery>"""
# Cyclone rejects the descriptions of types that Fast DDS (vendor 1.15) sends, so names must do.
_BY_NAME = "<Compatibility><IgnoreTypeInformation>1.15</IgnoreTypeInformation></Compatibility>"
_PLAIN = Policy.DataRepresentation(use_cdrv0_representation=True)
_RELIABLE = Policy.Reliability.Reliable(duration(seconds=5))


@functools.cache
def _dds_type(kind: str) -> Any:
    """It describes the message to peers. Its samples are bytes, as Cyclone's own coder is slow."""
    package, _, name = kind.split("/")
    fields = {field: _member(*shape) for field, shape in STORE.fielddefs[kind][1]}
    made: Any = make_idl_struct(name, f"{package}::msg::dds_::{name}_", fields, dataclassify=False)
    made.__init__ = lambda self, data: setattr(self, "data", data)
    made.serialize = lambda self, **_: self.data
    made.deserialize = made.deserialize_key = made
    return made


def _member(form: Nodetype, detail: Any) -> Any:
    if form == Nodetype.BASE:
        return {"string": str, "bool": bool}.get(detail[0]) or getattr(types, detail[0])
    if form == Nodetype.NAME:
        return _dds_type(detail)
    item, count = _member(*detail[0]), detail[1]
    array, sequence = cast(Any, types.array), cast(Any, types.sequence)
    return array[item, count] if form == Nodetype.ARRAY else sequence[item]


class Node:
    """In the domain of ROS_DOMAIN_ID. With `network`, CYCLONEDDS_URI or Cyclone's defaults hold."""

    def __init__(self, network: bool, remap: Mapping[str, str]) -> None:
        domain = os.environ.get("ROS_DOMAIN_ID", "").strip() or "0"
        if not domain.isdecimal() or int(domain) >= _MOST_DOMAINS:
            raise SimuliError(f"ROS_DOMAIN_ID is {domain!r}, and must be from 0 to 232")
        self.domain, self.remap = int(domain), remap
        for topic in remap.values():
            if not _TOPIC.fullmatch(topic):
                raise SimuliError(f"{topic!r} cannot be a ROS topic, such as /planning/path")
        try:
            own = os.environ.get("CYCLONEDDS_URI") if network else _THIS_MACHINE.strip()
            self._domain = Domain(self.domain, ",".join(filter(None, (_BY_NAME, own))))
            self._participant = DomainParticipant(self.domain)
        except DDSException as error:
            raise SimuliError(f"cannot join ROS domain {self.domain}: {error}") from error
        self._writers: dict[str, Any] = {}
        self._readers: dict[str, tuple[Any, str]] = {}

    def _topic(self, topic: str, kind: str) -> Any:
        return Topic(self._participant, f"rt{self.remap.get(topic, topic)}", _dds_type(kind))

    def advertise(self, topic: str, kind: str, is_latched: bool = False) -> None:
        """A reliable writer serves best-effort subscribers too."""
        latch = [Policy.Durability.TransientLocal] * is_latched
        qos = Qos(_PLAIN, _RELIABLE, Policy.History.KeepLast(_DEPTH), *latch)
        self._writers[topic] = DataWriter(self._participant, self._topic(topic, kind), qos)

    def subscribe(self, topic: str, kind: str) -> None:
        """A best-effort reader hears reliable publishers too."""
        qos = Qos(_PLAIN, Policy.Reliability.BestEffort, Policy.History.KeepLast(_DEPTH))
        self._readers[topic] = DataReader(self._participant, self._topic(topic, kind), qos), kind

    def publish(self, topic: str, message: Any) -> None:
        data = bytes(STORE.serialize_cdr(message, message.__msgtype__))
        try:
            self._writers[topic].write(_dds_type(message.__msgtype__)(data))
        except DDSException as error:
            raise SimuliError(f"{topic}: a subscriber does not take its messages") from error

    def received(self) -> list[tuple[str, Any]]:
        """Since the last call, each with its topic, and the newest last."""
        samples = [
            (sample.sample_info.source_timestamp, topic, kind, sample.data)
            for topic, (reader, kind) in self._readers.items()
            for sample in reader.take(_DEPTH)
            if sample.sample_info.valid_data
        ]
        return [(topic, _parsed(topic, kind, data)) for _, topic, kind, data in sorted(samples)]

    def has_publisher(self) -> bool:
        readers = (reader for reader, _ in self._readers.values())
        return any(own.get_subscription_matched_status().current_count for own in readers)

    def close(self) -> None:
        """Cyclone leaves the domain when the last reference to it goes."""
        self._writers.clear()
        self._readers.clear()
        del self._participant, self._domain


def _parsed(topic: str, kind: str, data: bytes) -> Any:
    try:
        return STORE.deserialize_cdr(data, kind)
    except Exception as error:
        raise SimuliError(f"{topic}: a message is no {kind}") from error
