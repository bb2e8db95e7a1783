"""The messages in an MCAP file, by the specification at https://mcap.dev/spec.

It needs no index, so a file that a crash cut short is read as far as it goes.
"""

import contextlib
import struct
from collections.abc import Iterable, Iterator
from pathlib import Path

from simuli_jax.errors import SimuliError
from simuli_jax.logs.formats.ros.storage import MAX_BYTES, File, Message, Read, cut_short, too_large

_MAGIC = b"\x89MCAP0\r\n"
_FOOTER, _SCHEMA, _CHANNEL, _MESSAGE, _CHUNK, _DATA_END = 2, 3, 4, 5, 6, 15
_MESSAGE_HEAD, _CHUNK_HEAD = struct.Struct("<HIQQ"), struct.Struct("<QQQII")
_LONGEST_NAMES = 1 << 16
_Record = tuple[int, int, int]  # its opcode, where its body starts, and how long that is


def mcap_messages(path: Path, notes: list[str]) -> Iterator[Message]:
    file, kinds, channels = File(path), {0: ""}, {}
    if not _MAGIC.startswith(file.read(0, min(file.size, len(_MAGIC)))):
        raise ValueError("it does not start as an MCAP file does")

    def messages(
        read: Read, code: int, start: int, size: int, progress: float
    ) -> Iterator[Message]:
        if code == _SCHEMA:
            body = read(start, min(size, _LONGEST_NAMES))
            package, _, name = _text(body, 2)[0].replace("/msg/", "/").rpartition("/")
            kinds[struct.unpack_from("<H", body)[0]] = f"{package}/msg/{name}" if package else name
        elif code == _CHANNEL:
            body = read(start, min(size, _LONGEST_NAMES))
            (channel, schema), (topic, end) = struct.unpack_from("<HH", body), _text(body, 4)
            encoding = _text(body, end)[0]
            kind = (
                kinds[schema] if encoding in ("ros1", "cdr") else f"{kinds[schema]} in {encoding}"
            )
            channels[channel] = topic, kind, encoding == "ros1"
        elif code == _MESSAGE:
            channel, _, logged, _ = _MESSAGE_HEAD.unpack(read(start, head := _MESSAGE_HEAD.size))
            topic, kind, is_ros1 = channels[channel]
            yield Message(
                topic, kind, is_ros1, logged / 1e9, read, start + head, size - head, progress
            )

    last = None
    with contextlib.suppress(EOFError):
        for code, start, size in _records(file.read, len(_MAGIC), file.size):
            if code in (_DATA_END, _FOOTER):
                return
            is_cut = start + size > file.size
            try:
                read: Read = file.read
                records: Iterable[_Record] = [] if is_cut else [(code, start, size)]
                if code == _CHUNK:
                    read, records = _chunk(file, start, is_cut)
                for record in records:
                    for last in messages(read, *record, start / file.size):
                        yield last
            except SimuliError:
                raise
            except Exception as error:  # each codec has errors of its own
                if not is_cut:
                    part = "chunk" if code == _CHUNK else "record"
                    notes.append(
                        f"{path}: going on without a damaged {part} at byte {start}: {error}"
                    )
    notes.append(cut_short(path, last))


def _chunk(file: File, start: int, is_cut: bool) -> tuple[Read, Iterable[_Record]]:
    """With those of its records that are whole."""
    *_, length, _, name = _CHUNK_HEAD.unpack(file.read(start, _CHUNK_HEAD.size))
    if length > MAX_BYTES:
        raise too_large()
    start += _CHUNK_HEAD.size + name + 8
    (packed,) = struct.unpack("<Q", file.read(start - 8, 8))
    if is_cut:
        packed = file.size - start
        length = file.unpacked_size(start, packed, is_cut)
    read = file.chunk(start, packed, is_cut)

    def records() -> Iterator[_Record]:
        for code, body, size in _records(read, 0, length):
            if body + size > length:
                raise ValueError("a record runs past the end of its chunk")
            yield code, body, size

    return read, records()


def _records(read: Read, offset: int, end: int) -> Iterator[_Record]:
    while offset < end:
        code, size = struct.unpack("<BQ", read(offset, 9))
        if not code:  # a file system may leave zeros where data never arrived
            raise EOFError("it is cut short")
        yield code, offset + 9, size
        offset += 9 + size


def _text(body: bytes, offset: int) -> tuple[str, int]:
    end = offset + 4 + struct.unpack_from("<I", body, offset)[0]
    return body[offset + 4 : end].decode(), end
