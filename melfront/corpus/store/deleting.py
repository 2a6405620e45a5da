"""Which features are deleted: those that are pruned, and archives whose every matrix has been replaced."""

import contextlib
import os
from collections.abc import Iterable
from pathlib import Path

from melfront.corpus.store import folder
from melfront.corpus.store.folder import Entry
from melfront.corpus.store.formats import MatrixFormat
from melfront.corpus.store.journal import Journal
from melfront.deleting import Stored, by_name, delete
from melfront.messages import warn


def delete_files(out: Path, matrices: MatrixFormat, entries: Iterable[Entry]) -> None:
    """The items' own files, and the folders that this empties."""
    for entry in entries:
        if entry.file == f"{entry.id}.{matrices.name}":
            with contextlib.suppress(OSError):
                delete(Stored(out, entry.file, by_name))
                for parent in Path(entry.file).parents[:-1]:
                    delete(Stored(out, parent.as_posix(), os.path.isdir))


def _is_replaced(archive: Path, matrices: MatrixFormat, journal: Journal) -> bool:
    try:
        return all(map(journal.has_whole, matrices.archive_keys(archive)))
    except (OSError, ValueError):
        return False


def delete_spent_archives(out: Path, matrices: MatrixFormat, journal: Journal, used_before: set[str]) -> None:
    """An archive that the journal has never known, such as a killed run's, goes only if each id in it is done."""
    used = journal.files()
    spent: list[Path] = []
    strays: list[Path] = []
    for archive in sorted((out / folder.ARCHIVES).glob("[0-9a-f]" * 32 + ".ark")):
        if (name := archive.relative_to(out).as_posix()) not in used:
            is_spent = name in used_before or _is_replaced(archive, matrices, journal)
            (spent if is_spent else strays).append(archive)
    if spent:
        for name in used - used_before:  # else a power failure could take both the old and the new
            with (out / name).open("rb+") as file:
                folder.sync(file.fileno())
    for archive in spent:
        delete(Stored(out, f"{folder.ARCHIVES}/{archive.name}", by_name))
    if strays:
        warn(f"archives are kept that the index does not list ({len(strays)}), such as {strays[0]}")
