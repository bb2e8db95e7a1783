"""The messages in a ROS 2 bag's SQLite file."""

import shutil
import sqlite3
import tempfile
import threading
import weakref
from collections.abc import Iterator
from pathlib import Path

from simuli_jax.io.files import filling
from simuli_jax.logs.formats.ros.storage import Message, cut_short

_MAGIC = b"SQLite format 3\0"
_QUERY = "SELECT rowid, topic_id, timestamp, length(data) FROM messages ORDER BY rowid"


def sqlite_messages(path: Path, notes: list[str]) -> Iterator[Message]:
    with path.open("rb") as file:
        if not _MAGIC.startswith(file.read(len(_MAGIC))):
            raise ValueError("it does not start as an SQLite file does")
    beside = (path.with_name(path.name + ending) for ending in ("-wal", "-journal"))
    journals = [journal for journal in beside if journal.is_file() and journal.stat().st_size]
    database, lock = _opened(path, journals), threading.Lock()

    def read(row: int, size: int) -> bytes:
        with lock, database.blobopen("messages", "data", row, readonly=True) as blob:
            return blob.read(size)

    weakref.finalize(read, database.close)
    last, done, total = None, 0, sum(p.stat().st_size for p in (path, *journals))
    try:
        # Without this, SQLite refuses a file that is shorter than its header says.
        database.execute("PRAGMA writable_schema = ON")
        topics = {row[0]: row[1:] for row in database.execute("SELECT id, name, type FROM topics")}
        for row, topic, logged, size in database.execute(_QUERY):
            (name, kind), done = topics[topic], min(done + size, total)
            last = Message(str(name), str(kind), False, logged / 1e9, read, row, size, done / total)
            yield last
    except sqlite3.DatabaseError, KeyError, TypeError:
        notes.append(cut_short(path, last))
        return
    if journals:
        notes.append(
            f"{path}: was not closed, and is read with {journals[0].name}; what its recorder had "
            "not yet committed is lost"
        )


def _opened(path: Path, journals: list[Path]) -> sqlite3.Connection:
    """SQLite writes beside a file to take in its journal, so that is done with a copy."""
    if not journals:
        address = f"{path.resolve().as_uri()}?mode=ro&immutable=1"
        return sqlite3.connect(address, uri=True, check_same_thread=False)
    with tempfile.TemporaryDirectory() as folder, filling(folder):
        for file in (path, *journals):
            shutil.copyfile(file, Path(folder, file.name))
        copy = sqlite3.connect(Path(folder, path.name))
        try:
            copy.execute("PRAGMA writable_schema = ON")
            copy.execute("PRAGMA journal_mode = OFF")
        finally:
            copy.close()
        return _opened(Path(folder, path.name), [])  # what is open stays readable
