"""A topic of H.264 or H.265, whose frames any thread can ask for in any order."""

import collections
import functools
import heapq
import itertools
import struct
import threading
from collections.abc import Iterator
from pathlib import Path

import av
import numpy as np
import PIL.Image

from simuli_jax.logs.formats.ros import annex_b, storage
from simuli_jax.logs.formats.ros import messages as ros
from simuli_jax.logs.formats.ros.index import SensorTopic
from simuli_jax.logs.formats.ros.storage import Message
from simuli_jax.logs.recording import Capture, Picture
from simuli_jax.sensors.cameras import MAX_PIXELS

_KEPT_BYTES = 96 << 20  # of decoded frames, for threads that ask a little out of order
_MOST_REORDERED = 32  # frames; both standards allow 16


class Video:
    """Frames are numbered in the order of their messages. Each is decoded from its key frame,
    or from where the decoder has got to if that is nearer."""

    def __init__(self, sensor: SensorTopic) -> None:
        self._name, self._lock = sensor.name, threading.Lock()
        codecs = (annex_b.codec_of(_payload(message)) for message in sensor.in_order)
        if not (codec := next(filter(None, codecs), None)):
            raise ValueError("it is video, but not H.264 or H.265 in Annex B with a key frame")
        self._codec, scanner = codec, annex_b.Scanner(codec)
        scanned = [(message, scanner.scan(_payload(message))) for message in sensor.in_order]
        self._messages = [message for message, contents in scanned if contents.has_picture]
        self._contents = [contents for _, contents in scanned if contents.has_picture]
        self._stamps = [ros.peek(message)[0] or message.logged for message in self._messages]
        self._keys = [i for i, c in enumerate(self._contents) if c.is_key and c.parameters]
        # Some publishers stamp a frame's own message, and some stamp their messages in order.
        self._is_stamped_in_order = self._stamps == sorted(self._stamps)
        self._kept = collections.OrderedDict[int, av.VideoFrame]()
        self._frames: Iterator[tuple[int, av.VideoFrame]] = iter(())
        self._start = self._fed = -1
        self._shown = np.inf
        self._breaks = {i for i, contents in enumerate(self._contents) if contents.follows_a_loss}

    def captures(self, source: Path) -> tuple[list[Capture[Picture]], int]:
        """Also gives how many frames are left out, as what they build on was not recorded."""
        numbers = {stamp: number for number, stamp in enumerate(self._stamps)}
        captures: list[Capture[Picture]] = [
            Capture(
                index,
                f"{index:06d}",
                stamp,
                f"{source}: {self._name} at {stamp:.3f}",
                functools.partial(self.picture, number),
                logged=self._messages[number].logged,
            )
            for index, (stamp, number) in enumerate(sorted(numbers.items()))
            if number in self._usable
        ]
        return captures, len(self._stamps) - len(captures)

    def picture(self, number: int) -> PIL.Image.Image:
        with self._lock:
            if number not in self._kept:
                self._reach(number)
            # A frame keeps its converter, which two threads must not share.
            return PIL.Image.fromarray(self._kept[number].to_ndarray(format="rgb24"))

    @functools.cached_property
    def _usable(self) -> dict[int, int]:
        """Each frame's key frame."""
        keys, before = dict[int, int](), None
        for key, end in itertools.pairwise([*self._keys, len(self._stamps)]):
            stop = next((i for i in range(key, end) if i in self._breaks), end)
            leading = self._leading(key)
            own = {i: before if i in leading else key for i in range(key, stop)}
            keys |= {i: start for i, start in own.items() if start is not None}
            before = key if stop == end else None
        return keys

    def _leading(self, key: int) -> list[int]:
        """The frames after a key frame that only a decoder which started before it can show."""
        after = range(key + 1, len(self._contents))
        count = len([*itertools.takewhile(lambda i: self._contents[i].looks_back, after)])
        return sorted(range(key, key + count + 1), key=self._stamps.__getitem__)[:count]

    def _reach(self, number: int) -> None:
        key = self._usable[number]
        if not (self._start <= key <= self._fed + 1 and self._shown < self._stamps[number]):
            self._frames, self._start = self._decoded(key), key
        self._shown = np.inf  # so that it starts anew after any error
        for shown, frame in self._frames:
            self._kept[shown] = frame
            while len(self._kept) > max(2, _KEPT_BYTES // (2 * frame.width * frame.height)):
                self._kept.popitem(last=False)
            if shown == number:
                self._shown = self._stamps[number]
                return None
            if self._fed > number + _MOST_REORDERED:
                break
        if self._start != key:  # the damage may lie before its own key frame
            return self._reach(number)
        raise ValueError("it, or a frame that it builds on, is damaged or was not recorded")

    def _decoded(self, key: int) -> Iterator[tuple[int, av.VideoFrame]]:
        """In the order in which they are shown, up to the first that is damaged."""
        decoder = av.CodecContext.create(self._codec, "r")
        assert isinstance(decoder, av.VideoCodecContext)
        decoder.options = {"err_detect": "explode", "max_pixels": str(MAX_PIXELS)}
        decoder.thread_count = 1
        waiting: list[int] = []
        leading = self._leading(key)
        for number in range(key, len(self._messages) + 1):
            self._fed, frames = number, self._fed_to(decoder, number, key, len(leading))
            if frames is not None and number not in leading:
                heapq.heappush(waiting, number)
            for frame in _drained(decoder) if frames is None else frames:
                is_ranked = self._is_stamped_in_order and decoder.has_b_frames
                if frame.is_corrupt or frame.pts is None or not waiting:
                    return
                # After a break, a frame that is missing would shift the ranks of the rest.
                if (
                    is_ranked
                    and frames is None
                    and number not in (len(self._messages), *self._keys)
                ):
                    return
                earliest = heapq.heappop(waiting)
                yield earliest if is_ranked else frame.pts, frame
            if frames is None:
                return

    def _fed_to(
        self, decoder: av.VideoCodecContext, number: int, key: int, leading: int
    ) -> list[av.VideoFrame] | None:
        """What comes out, or None where the stream ends or breaks."""
        if number == len(self._messages) or (number in self._breaks and number != key):
            return None
        if key < number <= key + leading:
            return []
        contents = self._contents[number]
        packet = av.Packet(contents.parameters * contents.is_key + _payload(self._messages[number]))
        packet.pts = number
        try:
            return decoder.decode(packet)
        except av.FFmpegError:
            self._breaks.add(number)
            return None


def _drained(decoder: av.VideoCodecContext) -> list[av.VideoFrame]:
    try:
        return decoder.decode(None)
    except av.FFmpegError:
        return []


def _payload(message: Message) -> bytes:
    """Empty if the message is damaged, which is then as if it were lost."""
    try:
        if message.kind == ros.FFMPEG_PACKET and message.is_ros1:  # only its start is settled
            start = ros.header_of(data := storage.contents(message), True)[2] + 4
            return data[start : start + struct.unpack_from("<I", data, start - 4)[0]]
        return ros.decoded(message).data.tobytes()
    except Exception:  # decoders raise nearly anything on bad data
        return b""
