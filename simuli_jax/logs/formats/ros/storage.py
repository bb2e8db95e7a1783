"""The messages in a bag's files, as bytes that are read only when they are wanted.

A sensor's message is megabytes, and listing a bag needs only its first few bytes.
"""

import bz2
import contextlib
import functools
import io
import os
import shutil
import tempfile
import weakref
from collections.abc import Callable
from pathlib import Path
from typing import IO, Any, NamedTuple

import lz4.frame
import zstandard

from simuli_jax.errors import SimuliError

MAX_BYTES = 512 << 20  # of a chunk or a message, unpacked
MAX_RATIO = 100  # of a file that is compressed as a whole
_PIECE = 4 << 20
_ZSTD = b"\x28\xb5\x2f\xfd"
_CODECS: dict[bytes, Callable[[IO[bytes]], Any]] = {
    _ZSTD: lambda file: zstandard.ZstdDecompressor().stream_reader(file, read_across_frames=True),
    b"\x04\x22\x4d\x18": lz4.frame.open,
    b"BZh": bz2.open,
}
_CUT_ERRORS = (EOFError, OSError, RuntimeError, zstandard.ZstdError)

Read = Callable[[int, int], bytes]  # so many bytes from an offset


class Message(NamedTuple):
    topic: str
    kind: str  # as in sensor_msgs/msg/Image
    is_ros1: bool
    logged: float  # when the recorder got it
    source: Read
    offset: int
    size: int
    progress: float  # through its file

    def read(self, at_most: int | None = None) -> bytes:
        if self.size > MAX_BYTES:
            raise too_large()
        return self.source(self.offset, min(self.size, at_most or self.size))


def too_large() -> SimuliError:
    return SimuliError(f"a chunk or a message unpacks to more than {MAX_BYTES >> 20} MiB")


def _codec(data: bytes) -> Callable[[IO[bytes]], Any] | None:
    return next((codec for mark, codec in _CODECS.items() if data.startswith(mark)), None)


def unpacked(data: bytes, is_cut: bool = False) -> bytes:
    """A stated size may be a lie, so the limit is on what comes out.

    Data that `is_cut` gives as much as it can.
    """
    if not (codec := _codec(data)):
        return data
    pieces, size = [], 0
    with codec(io.BytesIO(data)) as stream, contextlib.suppress(*_CUT_ERRORS * is_cut):
        while piece := stream.read1(_PIECE):
            pieces.append(piece)
            if (size := size + len(piece)) > MAX_BYTES:
                raise too_large()
    return b"".join(pieces)


class File:
    """Any thread may read it."""

    def __init__(self, path: Path) -> None:
        self._file = path.open("rb", buffering=0)
        self.size = path.stat().st_size
        self._chunk = functools.lru_cache(4)(
            lambda start, size, is_cut: unpacked(self.read(start, size), is_cut)
        )
        weakref.finalize(self, self._file.close)

    def read(self, offset: int, size: int) -> bytes:
        if offset + size > self.size:
            raise EOFError("it is cut short")
        return os.pread(self._file.fileno(), size, offset)

    def unpacked_size(self, start: int, size: int, is_cut: bool) -> int:
        return len(self._chunk(start, size, is_cut)) if self._is_packed(start, size) else size

    def _is_packed(self, start: int, size: int) -> bool:
        is_packed = bool(_codec(self.read(start, min(size, 4))))
        if is_packed and size > MAX_BYTES:
            raise too_large()
        return is_packed

    def chunk(self, start: int, size: int, is_cut: bool = False) -> Read:
        """Offsets count from the start of the chunk, unpacked."""
        is_packed = self._is_packed(start, size)

        def read(offset: int, count: int) -> bytes:
            if not is_packed:
                data = self.read(start + offset, max(0, min(count, size - offset)))
            else:
                data = self._chunk(start, size, is_cut)[offset : offset + count]
            if len(data) < count:
                raise ValueError("a record runs past the end of its chunk")
            return data

        return read


def cut_short(path: Path, last: Message | None) -> str:
    """A note that says what is lost. `last` is the last message that is whole."""
    if not last:
        return f"{path}: is cut short or damaged, and holds no whole message"
    return (
        f"{path}: is cut short or was not closed. It is read up to a message of {last.topic} at "
        f"{last.logged:.3f}, and what came after that is lost"
    )


def contents(message: Message, at_most: int | None = None) -> bytes:
    """ROS 2 can compress each message by itself."""
    data = message.read(at_most)
    return unpacked(message.read()) if not message.is_ros1 and data.startswith(_ZSTD) else data


def unpacked_copy(path: Path, folder: Path) -> Path:
    """Of a file that was compressed as a whole, and so cannot be read in parts."""
    limit = min(max(MAX_BYTES, MAX_RATIO * path.stat().st_size), shutil.disk_usage(folder).free)
    with path.open("rb") as file, (copy := folder / path.stem).open("wb") as target:
        stream = _CODECS[_ZSTD](file)
        while piece := stream.read(_PIECE):
            if target.tell() + len(piece) > limit:
                raise SimuliError(
                    f"it unpacks to more than {MAX_RATIO} times its size, or than "
                    f"{tempfile.gettempdir()} has room for"
                )
            target.write(piece)
    return copy
