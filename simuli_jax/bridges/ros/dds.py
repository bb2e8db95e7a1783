"""ROS 2's topics over Cyclone DDS. `rosbags` turns the messages to and from bytes."""

import functools
import os
import re
from collections.abc import Mapping
from types import SimpleNamespace
from typing import Any

from cyclonedds.core import DDSException, Policy, Qos
from cyclonedds.domain import Domain, DomainParticipant
from cyclonedds.idl import make_idl_struct, types
from cyclonedds.pub import DataWriter
from cyclonedds.sub import DataReader
from cyclonedds.topic import Topic
from cyclonedds.util import duration

from simuli_jax.errors import SimuliError
from simuli_jax.outputs.ros_messages import STORE

_DEPTH, _MOST_DOMAINS = 10, 233
_TOPIC = re.compile(r"(/[A-Za-z_][A-Za-z0-9_]*)+")
# DDS would announce itself to the whole network, and take a command from anyone on it.
_THIS_MACHINE = """<CycloneDDS><Domain id="any">
<General>
  <Interfaces><NetworkInterface address="127.0.0.1"/></Interfaces>
  <AllowMulticast>false</AllowMulticast>
</General>
<Discovery>
  <ParticipantIndex>auto</ParticipantIndex>
  <MaxAutoParticipantIndex>119</MaxAutoParticipantIndex>
  <SPDPInterval>1s</SPDPInterval>
  <Peers><Peer address="127.0.0.1" PruneDelay="inf"/></Peers>
</Discovery>
</Domain></CycloneDDS>"""
_PLAIN = Policy.DataRepresentation(use_cdrv0_representation=True)
_RELIABLE = Policy.Reliability.Reliable(duration(seconds=5))


@functools.cache
def _opaque(kind: str) -> Any:
    """A DDS type of this message's name, whose samples are bytes."""
    package, _, name = kind.split("/")
    sample: Any = make_idl_struct(name, f"{package}::msg::dds_::{name}_", {"data": types.byte})
    sample.serialize = lambda self, **_: self.data
    sample.deserialize = sample.deserialize_key = lambda data: SimpleNamespace(data=data)
    # With no description of it on the wire, peers match it by name, as with ROS's own Cyclone.
    sample.__idl__.fill_type_data = lambda: None
    return sample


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
            self._domain = Domain(self.domain, None if network else _THIS_MACHINE)
            self._participant = DomainParticipant(self.domain)
        except DDSException as error:
            raise SimuliError(f"cannot join ROS domain {self.domain}: {error}") from error
        self._writers: dict[str, Any] = {}
        self._readers: dict[str, tuple[Any, str]] = {}

    def _topic(self, topic: str, kind: str) -> Any:
        return Topic(self._participant, f"rt{self.remap.get(topic, topic)}", _opaque(kind))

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
            self._writers[topic].write(_opaque(message.__msgtype__)(data))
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
