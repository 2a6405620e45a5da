"""Writing a shard's matrices. A file gets its final name only when it is whole."""

import contextlib
import errno
import os
import uuid
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import BinaryIO

import numpy as np

from melfront.corpus.items import Item
from melfront.corpus.store.folder import ARCHIVES, SCRATCH, Entry
from melfront.corpus.store.formats import MatrixFormat
from melfront.deleting import Scratch, Stored, by_name, checked_path, delete, move

_NAME_ERRORS = (errno.ENAMETOOLONG, errno.ENOTDIR, errno.EISDIR, errno.EEXIST, errno.EINVAL, errno.EILSEQ)


def finite_features(blocks: Iterable[np.ndarray]) -> Iterator[np.ndarray]:
    for block in blocks:
        if not np.isfinite(block).all():
            raise ValueError("its features are not finite: are its samples far outside -1 to 1?")
        yield block


class Writer:
    """One file an item, or for "ark" one archive for them all. `written` lists what has its final name."""

    def __init__(self, out: Path, matrices: MatrixFormat) -> None:
        self.written: list[Entry] = []
        self._out, self._format = out, matrices
        self._partial = Scratch(out / SCRATCH)
        self._archive_name = f"{ARCHIVES}/{uuid.uuid4().hex}.ark"
        self._archive: BinaryIO | None = None
        self._archived: list[Entry] = []
        self._folders: set[str] = set()

    def write(self, item: Item, blocks: Iterable[np.ndarray]) -> None:
        """A ValueError concerns this item alone, and an OSError the whole folder."""
        try:
            (self._append if self._format.name == "ark" else self._create)(item, finite_features(blocks))
        except OSError as error:
            if error.errno not in _NAME_ERRORS:
                raise
            raise ValueError(f"its output cannot be named {item.id!r}: {error.strerror}") from None

    def _create(self, item: Item, blocks: Iterable[np.ndarray]) -> None:
        name = f"{item.id}.{self._format.name}"
        target = Stored(self._out, name, by_name)  # the listing has refused the item if another's file was there
        if (folder := os.path.dirname(name)) not in self._folders:
            os.makedirs(os.path.dirname(checked_path(target)), exist_ok=True)
            self._folders.add(folder)
        with open(self._partial.path, "wb") as file:
            shape = self._format.write(file, blocks)
        move(self._partial, target)
        self.written.append(Entry(item.id, item.label, *shape, name, 0))

    def _append(self, item: Item, blocks: Iterable[np.ndarray]) -> None:
        self._archive = file = self._archive or self._partial.path.open("wb")
        before, name = file.tell(), self._archive_name
        start = before + file.write(os.fsencode(item.id) + b" ")
        try:
            self._archived.append(Entry(item.id, item.label, *self._format.write(file, blocks), name, start))
        except Exception:
            file.truncate(file.seek(before))
            raise

    def finish(self) -> None:
        if self._archive and self._archived:
            self._archive.close()
            move(self._partial, Stored(self._out, self._archive_name, by_name))
            self.written += self._archived

    def discard(self) -> None:
        with contextlib.suppress(OSError):
            if self._archive:
                self._archive.close()
        with contextlib.suppress(OSError):
            delete(self._partial)
