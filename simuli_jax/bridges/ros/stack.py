"""The policy that publishes each observation, and takes the stack's path or velocity command."""

import contextlib
import time
import warnings
from collections.abc import Iterator, Mapping
from typing import Any

from simuli_jax.bridges.ros import conversions
from simuli_jax.bridges.ros.dds import Node
from simuli_jax.driving.closed_loop import ClosedLoop
from simuli_jax.driving.policies import Answer, Observation, Policy
from simuli_jax.errors import SimuliError
from simuli_jax.outputs.ros_messages import Messages
from simuli_jax.simulation.simulator import Simulator

_ANSWERS = {
    "/plan": "nav_msgs/msg/Path",
    "/cmd_vel": "geometry_msgs/msg/Twist",
    "/cmd_vel_stamped": "geometry_msgs/msg/TwistStamped",
}
# In seconds of the wall: for discovery to end on both sides; for a stack that has yet to answer.
_SETTLING, _STARTING, _POLL = 1.5, 2.0, 0.002
_LARGE_FRAMES = (
    "A best-effort subscriber loses a frame that is larger than its socket's buffer: subscribe "
    "as reliable, or give it a larger one"
)
_ROUNDING = 1000  # nanoseconds
_SLOW = 0.9  # the share of real time below which the user is told


class _Stack:
    def __init__(
        self, node: Node, messages: Messages, loop: ClosedLoop, is_real_time: bool, timeout: float
    ) -> None:
        self._node, self._messages, self._loop = node, messages, loop
        self._is_real_time, self._timeout = is_real_time, timeout
        self._started: tuple[float, float] | None = None  # on the wall's clock, and on ours
        self._due, self.has_answered, self.pace = 0.0, False, 1.0

    def __call__(self, seen: Observation) -> Answer:
        frames, readings = self._loop.frames, dict[str, Any]({**seen.cameras, **seen.lidars})
        newest = frames[len(frames) - len(readings) :]
        topics = conversions.state_of(self._messages, seen)
        for frame in newest:
            topics |= self._messages.of_frame(frame, readings[frame.sensor])
        if self._started is None:
            self._join(topics, seen.time)
        given = self._in_real_time(topics, seen) if self._is_real_time else self._in_step(topics)
        self.has_answered |= given is not None
        return None if given is None else conversions.answer_of(self._messages, seen, given)

    def _join(self, topics: Mapping[str, Any], now: float) -> None:
        node, mounts = self._node, self._messages.mounts(now)
        for topic in node.remap.keys() - {*topics, *_ANSWERS, "/tf_static"}:
            raise SimuliError(f"there is no topic {topic}, only {', '.join([*topics, *_ANSWERS])}")
        for topic, message in topics.items():
            node.advertise(topic, message.__msgtype__)
        node.advertise("/tf_static", mounts.__msgtype__, is_latched=True)
        node.publish("/tf_static", mounts)
        for topic, kind in _ANSWERS.items():
            node.subscribe(topic, kind)
        deadline = time.monotonic() + self._timeout
        while not node.has_publisher():
            if time.monotonic() > deadline:
                names = ", ".join(node.remap.get(topic, topic) for topic in _ANSWERS)
                raise SimuliError(
                    f"no node in ROS domain {node.domain} publishes any of {names}, after "
                    f"{self._timeout:g} s. For a stack on another machine, give --ros_network"
                )
            time.sleep(10 * _POLL)
        time.sleep(_SETTLING)
        node.received()
        self._started = time.monotonic(), now

    def _publish(self, topics: Mapping[str, Any]) -> None:
        for topic, message in topics.items():
            self._node.publish(topic, message)

    def _in_real_time(self, topics: Mapping[str, Any], seen: Observation) -> Any:
        """A step that is late makes the clock slip, and never hurry."""
        assert self._started
        time.sleep(max(0.0, self._due - time.monotonic()))
        self._due = max(self._due, time.monotonic() - _POLL) + self._loop.step
        if seen.time > self._started[1]:
            self.pace = (seen.time - self._started[1]) / (time.monotonic() - self._started[0])
        answers = self._node.received()
        self._publish(topics)
        self._require_stack()
        return answers[-1][1] if answers else None

    def _in_step(self, topics: Mapping[str, Any]) -> Any:
        """The first answer that is not stamped as one to an earlier step."""
        self._node.received()
        self._publish(topics)
        own = {conversions.nanoseconds(m.header) for m in topics.values() if hasattr(m, "header")}
        last_step = max(own) - round(1e9 * self._loop.step) + _ROUNDING
        deadline = time.monotonic() + (self._timeout if self.has_answered else _STARTING)
        while time.monotonic() < deadline:
            for _, answer in reversed(self._node.received()):
                stamp = conversions.nanoseconds(answer.header) if hasattr(answer, "header") else 0
                if not stamp or stamp in own or stamp > last_step:
                    return answer
            self._require_stack()
            time.sleep(_POLL)
        if self.has_answered:
            raise SimuliError(
                f"the stack did not answer a step within {self._timeout:g} s. One that does not "
                f"answer each needs --ros=real_time. {_LARGE_FRAMES}"
            )
        return None

    def _require_stack(self) -> None:
        if not self._node.has_publisher():
            raise SimuliError("the ROS stack has gone away")


@contextlib.contextmanager
def ros_policy(
    simulator: Simulator,
    loop: ClosedLoop,
    is_real_time: bool,
    timeout: float,
    network: bool,
    remap: Mapping[str, str],
) -> Iterator[Policy]:
    """docs/bridges.md lists the topics."""
    messages = Messages(simulator)
    with contextlib.closing(Node(network, remap)) as node:
        stack = _Stack(node, messages, loop, is_real_time, timeout)
        try:
            yield stack
        finally:
            if len(loop.steps) > 1 and not stack.has_answered:
                warnings.warn(f"the stack never answered. {_LARGE_FRAMES}", stacklevel=1)
    if stack.pace < _SLOW:
        warnings.warn(
            f"the simulation ran at {stack.pace:.0%} of real time, so the stack had longer to "
            "answer. Fewer --sensors or a smaller --scale are quicker",
            stacklevel=1,
        )
