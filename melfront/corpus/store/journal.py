"""What a run is to do, and what earlier runs have done.

SQLite gives three things at once: updates that survive a kill, memory that does not grow with the corpus, and
a lock that ends with its process. Names are stored as bytes, since a file's need not be valid text.
"""

import contextlib
import os
import sqlite3
import stat
from collections.abc import Callable, Iterator
from pathlib import Path

from melfront.corpus.items import Item
from melfront.corpus.store.folder import JOURNAL, Entry

_SCHEMA = """
PRAGMA locking_mode = EXCLUSIVE;
PRAGMA synchronous = NORMAL;
BEGIN EXCLUSIVE;
CREATE TABLE IF NOT EXISTS done (
    key BLOB PRIMARY KEY, id BLOB, source BLOB, frames INT, columns INT, file BLOB, start INT,
    offset REAL, duration REAL, origin BLOB, stamp TEXT
) WITHOUT ROWID;
CREATE TEMP TABLE wanted (
    key BLOB PRIMARY KEY, id BLOB, source BLOB, offset REAL, duration REAL, is_command INT,
    origin BLOB, stamp TEXT, size INT
) WITHOUT ROWID;
COMMIT;
"""
_ENTRY = "done.id, done.source, frames, columns, file, start"


def _plain(row: tuple) -> list:
    return [os.fsdecode(value) if isinstance(value, bytes) else value for value in row]


def _measure(item: Item) -> tuple[str, int]:
    """A stamp that changes when the source does, and the item's rough size in bytes."""
    found = []
    for word in [word.strip("'\"") for word in item.source.split()] if item.is_command else [item.source]:
        with contextlib.suppress(OSError, ValueError):
            if stat.S_ISREG((status := os.stat(word)).st_mode):
                found.append(status)
    stamp = " ".join(f"{status.st_size}:{status.st_mtime_ns}" for status in found)
    return stamp, round(32000 * item.duration) if item.duration else sum(status.st_size for status in found)


class Journal:
    def __init__(self, out: Path) -> None:
        self._base = sqlite3.connect(out / JOURNAL, timeout=0)
        try:
            self._base.executescript(_SCHEMA)
        except sqlite3.Error as error:
            self._base.close()
            if "locked" in str(error):
                raise ValueError(f"{out} is in use by another run: wait for it, or choose another folder") from None
            raise
        self._ignores_case = (out / JOURNAL.upper()).exists()

    def close(self) -> None:
        self._base.close()

    def _key(self, name: str) -> bytes:
        return os.fsencode(name.casefold() if self._ignores_case else name)

    def want(self, item: Item, origin: str) -> str:
        """Add an item to this run. Returns why its name is taken, or ""."""
        key, piece = self._key(item.id), (os.fsencode(item.source), item.offset, item.duration)
        query = "SELECT source, offset, duration, origin FROM {} WHERE key = ?"
        if rival := self._base.execute(query.format("wanted"), (key,)).fetchone():
            if rival[:3] == piece:
                return ""  # listed twice
        elif rival := self._base.execute(query.format("done"), (key,)).fetchone():
            # An input may point an id of its own elsewhere, and a corpus may move.
            moved = not item.is_command and not os.path.exists(rival[0])
            rival = None if rival[:3] == piece or rival[3] == os.fsencode(origin) or moved else rival
        if rival:
            return f"its output name {item.id!r} is taken by {os.fsdecode(rival[0])}: rename one, or list them with ids"
        row = key, os.fsencode(item.id), *piece, item.is_command, os.fsencode(origin), *_measure(item)
        self._base.execute("INSERT INTO wanted VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?)", row)
        return ""

    def skip_finished(self, is_whole: Callable[[Entry], bool]) -> int:
        """Take what is done and unchanged off the list, and forget the rest of it. Returns how many were done."""
        base = self._base
        base.create_function("is_whole", 6, lambda *row: is_whole(Entry(*_plain(row))))
        same = " AND ".join(
            f"done.{name} IS wanted.{name}" for name in ("key", "source", "offset", "duration", "stamp")
        )
        skipped = base.execute(
            f"DELETE FROM wanted WHERE EXISTS (SELECT 1 FROM done WHERE {same} AND is_whole({_ENTRY}))"
        )
        base.execute("DELETE FROM done WHERE key IN (SELECT key FROM wanted)")
        base.commit()
        return skipped.rowcount

    def remaining(self) -> tuple[int, int]:
        """The number of items to do, and their size."""
        return self._base.execute("SELECT count(*), coalesce(sum(size), 0) FROM wanted").fetchone()

    def pending(self) -> Iterator[tuple[Item, int]]:
        """Items with their sizes: whole files from the largest down, and a recording's segments together."""
        order = "CASE WHEN duration IS NULL AND offset = 0 THEN -size ELSE 0 END, source, offset"
        self._base.execute(
            "CREATE TEMP TABLE queue AS SELECT id, source, offset, duration, is_command, size "
            f"FROM wanted ORDER BY {order}"
        )
        for start in range(0, self.remaining()[0], 1024):
            for row in self._base.execute("SELECT * FROM queue WHERE rowid > ? LIMIT 1024", (start,)).fetchall():
                yield Item(*_plain(row[:5])), row[5]

    def record(self, entries: list[Entry]) -> None:
        self._base.executemany(
            "INSERT OR REPLACE INTO done SELECT key, id, source, ?, ?, ?, ?, offset, duration, origin, stamp "
            "FROM wanted WHERE key = ?",
            [
                (entry.frames, entry.columns, os.fsencode(entry.file), entry.start, self._key(entry.id))
                for entry in entries
            ],
        )
        self._base.commit()

    def entries(self) -> Iterator[Entry]:
        """In byte order of the ids, as Kaldi wants them."""
        return (Entry(*_plain(row)) for row in self._base.execute(f"SELECT {_ENTRY} FROM done ORDER BY id"))
