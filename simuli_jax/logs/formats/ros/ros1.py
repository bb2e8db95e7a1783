"""The messages in a ROS 1 bag, by the format at https://wiki.ros.org/Bags/Format/2.0.

A recorder writes the index last, so a bag without one is read from its start as far as it goes.
"""

import functools
import struct
from collections.abc import Iterator
from pathlib import Path

from rosbags import rosbag1

from simuli_jax.errors import SimuliError
from simuli_jax.logs.formats.ros.storage import MAX_BYTES, File, Message, Read, cut_short

_MAGIC = b"#ROSBAG V2.0\n"
_MESSAGE, _CHUNK, _CONNECTION = b"\2", b"\5", b"\7"
_LONGEST_HEADER = 1 << 20


def ros1_messages(path: Path, notes: list[str]) -> Iterator[Message]:
    file = File(path)
    if not _MAGIC.startswith(file.read(0, min(file.size, len(_MAGIC)))):
        raise ValueError("it does not start as a ROS 1 bag of version 2.0 does")
    try:
        with rosbag1.Reader(path) as reader:
            entries = [
                (e.chunk_pos, e.offset, e.time, c)
                for c in reader.connections
                for e in reader.indexes[c.id]
            ]
            chunks = dict(reader.chunks)
    except Exception:  # a damaged index raises nearly anything
        yield from _unindexed(path, file, notes)
        return
    chunk = functools.cache(lambda at: file.chunk(chunks[at].datapos, chunks[at].datasize))
    for at, offset, logged, connection in sorted(entries, key=lambda entry: entry[:2]):
        # Its size is known only from the chunk, which stays packed unless the topic is wanted.
        read = functools.partial(_data_at, chunk(at), offset)
        topic, kind = connection.topic, connection.msgtype
        yield Message(topic, kind, True, logged / 1e9, read, 0, MAX_BYTES, at / file.size)


def _data_at(chunk: Read, offset: int, _: int, at_most: int) -> bytes:
    """A connection's record may come first."""
    while True:
        header, start, size = _record(chunk, offset)
        if header[b"op"] != _CONNECTION:
            return chunk(start, min(size, at_most))
        offset = start + size


def _record(read: Read, offset: int) -> tuple[dict[bytes, bytes], int, int]:
    """A header and data, each after its length. Gives where the data starts, and its size."""
    (length,) = struct.unpack("<I", read(offset, 4))
    if length > _LONGEST_HEADER:
        raise ValueError("a record's header is too long")
    header = read(offset + 4, length + 4)
    return _fields(header[:-4]), offset + 8 + length, struct.unpack("<I", header[-4:])[0]


def _fields(data: bytes) -> dict[bytes, bytes]:
    fields, offset = {}, 0
    while offset < len(data):
        end = offset + 4 + struct.unpack_from("<I", data, offset)[0]
        name, value = data[offset + 4 : end].split(b"=", 1)
        fields[name], offset = value, end
    return fields


def _unindexed(path: Path, file: File, notes: list[str]) -> Iterator[Message]:
    connections: dict[bytes, tuple[str, str]] = {}
    offset, last, damaged = len(_MAGIC), None, 0
    while offset < file.size:
        try:
            header, start, size = _record(file.read, offset)
        except EOFError, ValueError, struct.error:
            break
        if header.get(b"op") == _CHUNK:
            # The chunk that was open has no size yet.
            is_cut = not size or start + size > file.size
            size = file.size - start if is_cut else size
            try:
                length = file.unpacked_size(start, size, is_cut)
                chunk = file.chunk(start, size, is_cut)
                for last in _in_chunk(chunk, length, connections, start / file.size):
                    yield last
            except SimuliError:
                raise
            except Exception:  # each codec has errors of its own
                damaged += not is_cut
        elif not header:  # a file system may leave zeros where data never arrived
            break
        offset = start + size
    notes.append(cut_short(path, last))
    notes += [f"{path}: going on without {damaged} damaged chunks"] * bool(damaged)


def _in_chunk(
    chunk: Read, length: int, connections: dict[bytes, tuple[str, str]], progress: float
) -> Iterator[Message]:
    offset = 0
    while offset < length:
        header, start, size = _record(chunk, offset)
        if (offset := start + size) > length:
            raise EOFError
        if header[b"op"] == _CONNECTION:
            kind = _fields(chunk(start, size))[b"type"].decode().replace("/", "/msg/")
            connections[header[b"conn"]] = header[b"topic"].decode(), kind
        elif header[b"op"] == _MESSAGE:
            seconds, nanoseconds = struct.unpack("<II", header[b"time"])
            logged = (seconds * 10**9 + nanoseconds) / 1e9
            yield Message(*connections[header[b"conn"]], True, logged, chunk, start, size, progress)
