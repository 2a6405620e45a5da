"""What a run is to do, and what earlier runs have done.

SQLite gives three things at once: updates that survive a kill, memory that does not grow with the corpus, and
a lock that ends with its process. Names are stored as bytes, since a file's need not be valid text.

A row of `done` stays until its replacement is recorded or the user prunes it. One whose matrix is not whole is only
left out of the index, since the fault may pass.

A shard's rows are first appended to `recorded`. Their ids are scattered, so putting them straight into `done` would
rewrite a page for each of them. They move there in bulk, at the latest when the journal is next opened.
"""

import json
import os
import sqlite3
import stat
import sys
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import NamedTuple

from melfront.corpus.items import Item, Member
from melfront.corpus.store.folder import JOURNAL, Entry

# origin: the input that first gave the item its audio. stamp: the source's size and time, or "" if it is absent.
# detail: the rest of the Item, as JSON. label: the source as the index shows it, if that is not its path.
# labels: the item's, from its manifest. labelled_by: the input that gave them.
# origins.py explains `listings` and `listed`, and own_files.py `claims`.
# Version 3 added `listings`, `claims`, `recorded` and the labels.
_COLUMNS = (
    "key, id, source, frames, columns, file, start, offset, duration, origin, stamp, detail, label, labels, labelled_by"
)
_SCHEMA = f"""
PRAGMA locking_mode = EXCLUSIVE;
PRAGMA synchronous = NORMAL;
BEGIN EXCLUSIVE;
CREATE TABLE IF NOT EXISTS done (
    key BLOB PRIMARY KEY, id BLOB, source BLOB, frames INT, columns INT, file BLOB, start INT,
    offset REAL, duration REAL, origin BLOB, stamp TEXT, detail TEXT, label BLOB, labels BLOB, labelled_by BLOB
) WITHOUT ROWID;
CREATE TABLE IF NOT EXISTS recorded ({_COLUMNS});
CREATE TABLE IF NOT EXISTS settings (record TEXT);
CREATE TABLE IF NOT EXISTS listings (key BLOB, origin BLOB, is_dropped INT, PRIMARY KEY (key, origin)) WITHOUT ROWID;
CREATE TABLE IF NOT EXISTS claims (file BLOB PRIMARY KEY, frames INT, columns INT, is_pruned INT) WITHOUT ROWID;
CREATE TEMP TABLE wanted (
    key BLOB PRIMARY KEY, id BLOB, source BLOB, offset REAL, duration REAL, detail TEXT, label BLOB,
    is_command INT, origin BLOB, stamp TEXT, size INT, position INT, labels BLOB, labelled_by BLOB
) WITHOUT ROWID;
CREATE TEMP TABLE listed (key BLOB, origin BLOB, is_accepted INT, PRIMARY KEY (key, origin)) WITHOUT ROWID;
CREATE TEMP TABLE waiting (key BLOB, goes_first INT, item TEXT);
CREATE INDEX temp.waiting_keys ON waiting (key);
CREATE TEMP TABLE broken (key BLOB PRIMARY KEY) WITHOUT ROWID;
COMMIT;
"""
_ADDED_COLUMNS = {"detail": "TEXT", "label": "BLOB", "labels": "BLOB", "labelled_by": "BLOB"}  # since version 1
_ENTRY = "id, coalesce(label, source), frames, columns, file, start"
_SAME_AUDIO = " AND ".join(
    f"done.{name} IS wanted.{name}" for name in ("key", "source", "offset", "duration", "detail")
)
IS_WHOLE = "done.key NOT IN broken"
_MOST_RECORDED = 1 << 16  # rows; the file keeps the room that they took
_NAME_CODEC = sys.getfilesystemencoding(), sys.getfilesystemencodeerrors()  # os.fsdecode's, without its call


class DamagedJournal(Exception):
    pass


class Holder(NamedTuple):
    """The audio that has an id."""

    source: str
    label: str
    is_same: bool  # as the item's that was asked about
    is_same_part: bool  # the same member, segment and channel, though perhaps of another file
    origin: str | None  # None if the row was recovered from the index
    stamp: str | None


def _plain(row: tuple) -> list:
    return [os.fsdecode(value) if isinstance(value, bytes) else value for value in row]


def _entry(name: bytes, source: bytes, frames: int, columns: int, file: bytes, start: int) -> Entry:
    encoding, errors = _NAME_CODEC
    return Entry(
        name.decode(encoding, errors),
        source.decode(encoding, errors),
        frames,
        columns,
        file.decode(encoding, errors),
        start,
    )


def _labels_cell(labels: str) -> bytes | None:
    return labels.encode("utf-8", "surrogateescape") or None


def _labels_text(cell: bytes | None) -> str:
    return (cell or b"").decode("utf-8", "surrogateescape")


def _audio(item: Item) -> tuple:
    """(source, offset, duration, detail)"""
    is_plain = item.member is None and not item.in_samples and item.channel is None
    detail = None if is_plain else json.dumps([item.member, item.in_samples, item.channel])
    return item.source.encode(*_NAME_CODEC), item.offset, item.duration, detail


def _measure_file(path: str) -> tuple[str, int]:
    try:
        status = os.stat(path)
    except (OSError, ValueError):
        return "", 0
    return (f"{status.st_size}:{status.st_mtime_ns}", status.st_size) if stat.S_ISREG(status.st_mode) else ("", 0)


def measure(item: Item) -> tuple[str, int]:
    """A stamp that changes when the source does, and the item's rough size in bytes."""
    if item.is_command:
        files = [_measure_file(word.strip("'\"")) for word in item.source.split()]
        stamp, size = " ".join(stamp for stamp, _ in files if stamp), sum(size for _, size in files)
    else:
        stamp, size = _measure_file(item.source)
    if item.rough_seconds:
        return stamp, round(item.rough_seconds * 32000)
    return stamp, min(item.member.size or 1 << 18, 1 << 40) if item.member else size


class Journal:
    def __init__(self, out: Path, has_locks: bool = True) -> None:
        address = (out / JOURNAL).as_uri() + "?nolock=1"
        self.base = sqlite3.connect(out / JOURNAL if has_locks else address, timeout=0, uri=not has_locks)
        try:
            if self.count("sqlite_master") and not self.count("sqlite_master WHERE name = 'done'"):
                self.base.close()
                raise ValueError(f"{out / JOURNAL} is another program's database: choose another folder")
            self.base.executescript(_SCHEMA)
            self._ignores_case = (out / JOURNAL.upper()).exists()
            if self.base.execute("PRAGMA main.quick_check(1)").fetchone() != ("ok",):
                raise sqlite3.DatabaseError("its pages do not fit together")
            present = [row[1] for row in self.base.execute("PRAGMA table_info(done)")]
            for name, kind in _ADDED_COLUMNS.items():
                if name not in present:
                    self.base.execute(f"ALTER TABLE done ADD COLUMN {name} {kind}")
            self.merge_recorded()
            self._fit_keys_to_disk()
        except (sqlite3.Error, UnicodeError) as error:
            self.base.close()
            if "locked" in str(error):
                raise ValueError(f"{out} is in use by another run: wait for it, or choose another folder") from None
            if type(error) in (sqlite3.DatabaseError, UnicodeDecodeError) or "file format" in str(error):
                raise DamagedJournal(str(error)) from None
            raise

    def _fit_keys_to_disk(self) -> None:
        """A key ignores an id's case where the disk does, and the folder may have come from the other kind of disk.
        SQLite's `user_version` says which kind the keys are for, and is 0 in a new or an old journal."""
        kind = 2 if self._ignores_case else 1
        if self.base.execute("PRAGMA user_version").fetchone() == (kind,):
            return
        self.base.create_function("key_of", 1, lambda name: self.key(os.fsdecode(name)))
        stale = "SELECT key FROM done WHERE key_of(id) NOT IN (SELECT key FROM done)"
        new_key = "SELECT key_of(id) FROM done WHERE done.key = listings.key"
        self.base.execute(f"UPDATE OR IGNORE listings SET key = ({new_key}) WHERE key IN ({stale})")
        self.base.execute(f"UPDATE OR IGNORE done SET key = key_of(id) WHERE key IN ({stale})")
        self.base.execute(f"PRAGMA user_version = {kind}")
        self.base.commit()

    def close(self) -> None:
        self.base.close()

    def key(self, name: str) -> bytes:
        return (name.casefold() if self._ignores_case else name).encode(*_NAME_CODEC)

    def count(self, rows: str, *values: object) -> int:
        return self.base.execute(f"SELECT count(*) FROM {rows}", values).fetchone()[0]

    # The folder as it was found

    def is_empty(self) -> bool:
        return not self.count("(SELECT 1 FROM done LIMIT 1)")

    def saved_record(self) -> str | None:
        """A copy of melfront.json."""
        return next((row[0] for row in self.base.execute("SELECT record FROM settings").fetchall()), None)

    def save_record(self, text: str) -> None:
        if self.saved_record() != text:
            self.base.execute("DELETE FROM settings")
            self.base.execute("INSERT INTO settings VALUES (?)", (text,))
            self.base.commit()

    def recover(self, rows: Iterable[tuple[Entry, str]]) -> None:
        """Take in an index's rows. They have no stamps, so they are redone when an input lists them."""
        self.base.executemany(
            "INSERT OR IGNORE INTO done (key, id, source, frames, columns, file, start, labels) "
            "VALUES (?, ?, ?, ?, ?, ?, ?, ?)",
            (
                [
                    self.key(entry.id),
                    *(os.fsencode(v) if isinstance(v, str) else v for v in entry),
                    _labels_cell(labels),
                ]
                for entry, labels in rows
            ),
        )
        self.base.commit()

    def find_broken(self, is_whole: Callable[[Entry], bool]) -> None:
        for key, *row in self.base.execute(f"SELECT key, {_ENTRY} FROM done"):
            if not is_whole(_entry(*row)):
                self.base.execute("INSERT INTO broken VALUES (?)", (key,))

    # Listing

    def _holder(self, item: Item, rows: str) -> Holder | None:
        query = f"SELECT source, offset, duration, detail, coalesce(label, source), origin, stamp FROM {rows}"
        if (row := self.base.execute(query, (self.key(item.id),)).fetchone()) is None:
            return None
        source, *_, label, origin, stamp = _plain(row)
        return Holder(source, label, row[:4] == _audio(item), row[1:4] == _audio(item)[1:], origin, stamp)

    def wanted_as(self, item: Item) -> Holder | None:
        """What this run has listed under the item's id."""
        return self._holder(item, "wanted WHERE key = ?")

    def done_as(self, item: Item) -> Holder | None:
        """What lies finished under the item's id."""
        return self._holder(item, f"done WHERE key = ? AND {IS_WHOLE}")

    def want(self, item: Item, origin: str, stamp: str, size: int) -> None:
        label, position = (os.fsencode(item.label), item.member.position) if item.member else (None, None)
        row = self.key(item.id), os.fsencode(item.id), *_audio(item), label, item.is_command, os.fsencode(origin)
        labels = _labels_cell(item.labels), os.fsencode(origin) if item.labels else None
        self.base.execute(f"REPLACE INTO wanted VALUES ({', '.join('?' * 14)})", (*row, stamp, size, position, *labels))

    def wanted_labels(self, item: Item) -> str:
        (cell,) = self.base.execute("SELECT labels FROM wanted WHERE key = ?", [self.key(item.id)]).fetchone()
        return _labels_text(cell)

    def want_labels(self, item: Item, origin: str, labels: str) -> None:
        self.base.execute(
            "UPDATE wanted SET labels = ?, labelled_by = coalesce(labelled_by, ?) WHERE key = ?",
            (_labels_cell(labels), os.fsencode(origin), self.key(item.id)),
        )

    def postpone(self, item: Item, origin: str, *, goes_first: bool) -> None:
        row = self.key(item.id), goes_first, json.dumps([origin, item._asdict()])
        self.base.execute("INSERT INTO waiting VALUES (?, ?, ?)", row)

    def waiting(self) -> Iterator[tuple[Item, str]]:
        """The postponed items, with their origins."""
        for (text,) in self.base.execute("SELECT item FROM waiting ORDER BY goes_first DESC, rowid"):
            origin, fields = json.loads(text)
            yield Item(**{**fields, "member": fields["member"] and Member(*fields["member"])}), origin

    def count_waiting(self, item: Item) -> int:
        """How many postponed items have this one's id, up to 2."""
        return self.count("(SELECT 1 FROM waiting WHERE key = ? LIMIT 2)", self.key(item.id))

    def relabel(self) -> int:
        """Give finished items the labels that this run lists for the same audio; return how many have changed. An
        input without labels, such as the audio's folder, leaves those that another input gave."""
        base, columns = self.base, "labels, labelled_by"
        by_this_run = "SELECT 1 FROM listed WHERE listed.key = done.key AND listed.origin = done.labelled_by"
        kept = f"SELECT {columns} FROM done WHERE {_SAME_AUDIO} AND labels NOT NULL AND NOT EXISTS ({by_this_run})"
        base.execute(f"UPDATE wanted SET ({columns}) = ({kept}) WHERE labels IS NULL AND EXISTS ({kept})")
        listed = f"SELECT {columns} FROM wanted WHERE {_SAME_AUDIO}"
        update = f"UPDATE done SET ({columns}) = ({listed}) WHERE EXISTS ({listed} AND wanted.{{0}} IS NOT done.{{0}})"
        changed = base.execute(update.format("labels")).rowcount
        base.execute(update.format("labelled_by"))
        base.commit()
        return changed

    def skip_finished(self) -> tuple[int, int]:
        """Take what is done off the list. Returns how many of its sources are unchanged, and how many absent."""
        base = self.base
        skip = f"DELETE FROM wanted WHERE EXISTS (SELECT 1 FROM done WHERE {_SAME_AUDIO} AND {IS_WHOLE} AND {{}})"
        unchanged = base.execute(skip.format("done.stamp = wanted.stamp")).rowcount
        absent = base.execute(skip.format("wanted.stamp = '' AND NOT is_command")).rowcount
        base.commit()
        return unchanged, absent

    # The work

    def outdate_wanted(self) -> None:
        """Spoil the stamps of the rows that are to be replaced. A kill may come between a new file and its row, and
        the old row must not then vouch for that file, should the manifest's edit be undone."""
        self.base.execute("UPDATE done SET stamp = stamp || '?' WHERE key IN (SELECT key FROM wanted)")
        self.base.commit()

    def redirected(self) -> Iterator[Entry]:
        """The finished items that are to be replaced by audio from another path."""
        is_other = "wanted.key = done.key AND wanted.source != done.source AND wanted.stamp != ''"
        return self.select(f"origin IS NOT NULL AND EXISTS (SELECT 1 FROM wanted WHERE {is_other})")

    def remaining(self) -> tuple[int, int]:
        """The number of items to do, and their size."""
        return self.base.execute("SELECT count(*), coalesce(sum(size), 0) FROM wanted").fetchone()

    def pending(self) -> Iterator[tuple[Item, int]]:
        """Items with their sizes: whole files from the largest down, then members and segments in stored order."""
        order = "CASE WHEN duration IS NULL AND offset = 0 AND position IS NULL THEN -size ELSE 0 END"
        self.base.execute(
            "CREATE TEMP TABLE queue AS SELECT id, source, offset, duration, is_command, detail, size "
            f"FROM wanted ORDER BY {order}, source, position, offset"
        )
        for start in range(0, self.remaining()[0], 1024):
            for row in self.base.execute("SELECT * FROM queue WHERE rowid > ? LIMIT 1024", (start,)).fetchall():
                name, source, offset, duration, is_command, detail, size = row
                name, source = name.decode(*_NAME_CODEC), source.decode(*_NAME_CODEC)
                member, in_samples, channel = json.loads(detail) if detail else (None, False, None)
                member = member and Member(*member)
                yield Item(name, source, offset, duration, bool(is_command), member, in_samples, channel), size

    def record(self, entries: list[Entry]) -> None:
        """Once this returns, a kill cannot undo these items. Queries see them after `merge_recorded`."""
        rows = [(one.frames, one.columns, os.fsencode(one.file), one.start, self.key(one.id)) for one in entries]
        self.base.executemany(
            "INSERT INTO recorded SELECT key, id, source, ?, ?, ?, ?, offset, duration, origin, stamp, detail, "
            "label, labels, labelled_by FROM wanted WHERE key = ?",
            rows,
        )
        self.base.commit()
        if self.count("recorded WHERE rowid = ?", _MOST_RECORDED):
            self.merge_recorded()

    def merge_recorded(self) -> None:
        if self.count("(SELECT 1 FROM recorded LIMIT 1)"):
            self.base.execute(f"REPLACE INTO done ({_COLUMNS}) SELECT * FROM recorded ORDER BY key")
            for table in ("broken", "wanted"):
                self.base.execute(f"DELETE FROM {table} WHERE key IN (SELECT key FROM recorded)")
            self.base.execute("DELETE FROM recorded")
            self.base.commit()

    # The result

    def select(self, condition: str, *values: object) -> Iterator[Entry]:
        rows = self.base.execute(f"SELECT {_ENTRY} FROM done WHERE {condition} ORDER BY id", values)
        return (_entry(*row) for row in rows)

    def entries(self) -> Iterator[Entry]:
        """The whole ones, in byte order of the ids, as Kaldi wants them."""
        return self.select(IS_WHOLE)

    def has_entries(self) -> bool:
        return bool(self.count(f"(SELECT 1 FROM done WHERE {IS_WHOLE} LIMIT 1)"))

    def without_frames(self) -> Iterator[Entry]:
        return self.select(f"frames = 0 AND {IS_WHOLE}")

    def index_rows(self) -> Iterator[tuple[Entry, str]]:
        """As `entries`, each with its labels."""
        rows = self.base.execute(f"SELECT {_ENTRY}, labels FROM done WHERE {IS_WHOLE} ORDER BY id")
        return ((_entry(*row[:-1]), _labels_text(row[-1])) for row in rows)

    def has_row(self, name: str) -> bool:
        return bool(self.count("done WHERE key = ?", self.key(name)))

    def has_ids_below(self, prefix: str) -> bool:
        bounds = self.key(f"{prefix}/"), self.key(f"{prefix}0")  # "0" is the character after "/"
        return bool(self.count("(SELECT 1 FROM done WHERE key > ? AND key < ? LIMIT 1)", *bounds))

    def has_whole(self, name: str) -> bool:
        return bool(self.count(f"done WHERE key = ? AND {IS_WHOLE}", self.key(name)))

    def files(self) -> set[str]:
        return {os.fsdecode(row[0]) for row in self.base.execute("SELECT DISTINCT file FROM done")}

    def forget(self, entries: Iterable[Entry]) -> None:
        keys = [(self.key(entry.id),) for entry in entries]
        for table in ("done", "listings"):
            self.base.executemany(f"DELETE FROM {table} WHERE key = ?", keys)
        self.base.commit()
