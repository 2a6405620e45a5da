"""Which files in a feature folder are melfront's, and deleting those that have served their turn.

A user may keep other files there. A file is melfront's if a finished item has it, or if the journal's table `claims`
names it. A claim is entered before a file is written and before its item is pruned, so a run that stops halfway leaves
no file that the next one cannot account for.
"""

import contextlib
import functools
import os
import re
import struct
from collections.abc import Iterable
from pathlib import Path

from melfront.corpus.store.folder import ARCHIVES, JOURNAL, OWNER, SCRATCH, STATISTICS, Entry, sync
from melfront.corpus.store.formats import MatrixFormat
from melfront.corpus.store.journal import IS_WHOLE, Journal
from melfront.deleting import NotOurs, Stored, delete
from melfront.messages import warn

Shape = tuple[int, int]


def _stated_shape(path: str, file_format: str) -> Shape | None:
    """The frames and columns that the file's header gives, if it has one."""
    if not os.path.isfile(path) or not os.access(path, os.R_OK):
        return None
    with open(path, "rb") as file:
        head = file.read(128)
    if file_format == "htk":
        frames, width = struct.unpack(">i4xH2x", head[:12].ljust(12, b"\0"))
        return (frames, width // 4) if width else None
    found = re.search(rb"'shape': \((\d+), (\d+)\)", head)
    return (int(found[1]), int(found[2])) if found else None


def _is_blank(path: str) -> bool:
    """A power failure leaves a new file empty, or full of zeros."""
    if not os.path.isfile(path) or not os.access(path, os.R_OK):
        return False
    with open(path, "rb") as file:
        return not any(chunk.strip(b"\0") for chunk in iter(lambda: file.read(1 << 16), b""))


class OwnFiles:
    def __init__(self, out: Path, matrices: MatrixFormat, journal: Journal) -> None:
        self._out, self._matrices, self._journal, self._base = out, matrices, journal, journal.base
        self._suffix, self._is_ark = f".{matrices.name}", matrices.name == "ark"
        if self._is_ark:
            self.claim(journal.files())

    def claim(self, names: Iterable[str]) -> None:
        self._base.executemany("INSERT OR IGNORE INTO claims (file) VALUES (?)", ([os.fsencode(one)] for one in names))
        self._base.commit()

    def is_claimed(self, name: str) -> bool:
        return bool(self._journal.count("claims WHERE file = ?", os.fsencode(name)))

    def adopt(self, *, unindexed: bool) -> None:
        """Claim what was written before there were claims, or before they were lost with the journal. With
        `unindexed`, that may include matrices which no row lists."""
        self.claim([STATISTICS] if (self._out / STATISTICS).is_file() else [])
        if unindexed and not self._is_ark:
            self.claim(path.relative_to(self._out).as_posix() for path in self._out.rglob(f"*{self._suffix}"))

    def claim_wanted(self) -> None:
        if not self._is_ark:
            self._base.execute("REPLACE INTO claims (file) SELECT CAST(id || ? AS BLOB) FROM wanted", (self._suffix,))
            self._base.commit()

    def _whole_shape(self, path: str) -> Shape | None:
        """The shape of the matrix that fills the file, if it is one of the folder's format."""
        shape = _stated_shape(path, self._matrices.name)
        is_whole = shape and self._matrices.is_whole(path, 0, *shape)
        return shape if shape and is_whole and os.path.getsize(path) == self._matrices.end(0, *shape) else None

    def _fits_claim(self, name: str, path: str) -> bool:
        """A claim with a shape is met by that matrix, even if it is cut short. One without needs any whole matrix."""
        claim = self._base.execute("SELECT frames, columns FROM claims WHERE file = ?", [os.fsencode(name)]).fetchone()
        if claim is None or not name.endswith(self._suffix):
            return False
        if claim[0] is None:
            return bool(self._whole_shape(path)) or _is_blank(path)
        return _stated_shape(path, self._matrices.name) == claim or _is_blank(path)

    @functools.cached_property
    def _was_bare(self) -> bool:
        """Whether the folder held only what opening it makes, when the listing first asked."""
        with os.scandir(self._out) as found:
            return all(one.name in (JOURNAL, f"{JOURNAL}-journal", SCRATCH, OWNER) for one in found)

    def is_in_the_way(self, item_id: str) -> bool:
        """Whether the item's file would take the place of one that melfront did not write."""
        if self._is_ark or self._was_bare:
            return False
        path = os.path.join(self._out, name := item_id + self._suffix)
        if not os.path.lexists(path) or self._journal.has_row(item_id):
            return False
        return not self._fits_claim(name, path)

    def follow_rewritten(self) -> None:
        """A stopped run may have replaced an item's file, and not yet its row. The row then takes the new shape, so
        that the item stays in the index. Its stamp is already spoilt, so it is redone when an input lists it."""
        query = "SELECT key, file FROM done WHERE stamp LIKE '%?' AND file IN (SELECT file FROM claims)"
        for key, file in [] if self._is_ark else self._base.execute(query).fetchall():
            if shape := self._whole_shape(os.path.join(self._out, os.fsdecode(file))):
                self._base.execute("UPDATE done SET frames = ?, columns = ? WHERE key = ?", (*shape, key))

    def prune(self, entries: list[Entry]) -> None:
        """Take items out of the journal. Their files stay for `tidy`, since the index still names them."""
        own = [one for one in entries if one.file == one.id + self._suffix and not self._is_ark]
        rows = [(os.fsencode(one.file), one.frames, one.columns) for one in own]
        # A file that is claimed already may have been written anew, so its shape stays open.
        self._base.executemany("INSERT OR IGNORE INTO claims (file, frames, columns) VALUES (?, ?, ?)", rows)
        self._base.executemany("UPDATE claims SET is_pruned = 1 WHERE file = ?", [row[:1] for row in rows])
        self._journal.forget(entries)

    def tidy(self) -> None:
        """Once the index is written, delete what it no longer needs, and drop the claims that are settled."""
        if kept := self._delete_spent_archives() if self._is_ark else self._delete_pruned():
            what = "archives are kept that the index does not list" if self._is_ark else "pruned items' files are kept"
            warn(f"{what}, since they may not be melfront's ({len(kept)}), such as {self._out / kept[0]}")
        self._base.create_function("is_there", 1, lambda name: os.path.lexists(self._out / os.fsdecode(name)))
        self._base.execute(f"DELETE FROM claims WHERE is_pruned OR file IN (SELECT file FROM done WHERE {IS_WHOLE})")
        self._base.execute("DELETE FROM claims WHERE NOT is_there(file)")
        self._base.commit()

    def _delete_pruned(self) -> list[str]:
        query = "SELECT file FROM claims WHERE is_pruned AND file NOT IN (SELECT file FROM done)"
        kept = []
        for name in [os.fsdecode(file) for (file,) in self._base.execute(query)]:
            try:
                delete(Stored(self._out, name, functools.partial(self._fits_claim, name)))
            except NotOurs:
                kept.append(name)
                continue
            with contextlib.suppress(OSError):  # at the first folder that is not empty
                for parent in Path(name).parents[:-1]:
                    delete(Stored(self._out, parent.as_posix(), os.path.isdir))
        return kept

    def _is_spent(self, archive: str) -> bool:
        """An archive that the journal has never known, such as a killed run's, is spent if each id in it is done."""
        try:
            return self.is_claimed(f"{ARCHIVES}/{os.path.basename(archive)}") or all(
                map(self._journal.has_whole, self._matrices.archive_keys(Path(archive)))
            )
        except (OSError, ValueError):
            return False

    def _delete_spent_archives(self) -> list[str]:
        used = self._journal.files()
        found = {f"{ARCHIVES}/{path.name}" for path in (self._out / ARCHIVES).glob("[0-9a-f]" * 32 + ".ark")}
        if found - used:
            for name in found & used:  # else a power failure could take both the old and the new
                with contextlib.suppress(PermissionError), (self._out / name).open("rb+") as file:
                    sync(file.fileno())
        kept = []
        for name in sorted(found - used):
            try:
                delete(Stored(self._out, name, self._is_spent))
            except NotOurs:
                kept.append(name)
        return kept
