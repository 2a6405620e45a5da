"""Taking a feature folder for a run: lock it, mend what can be mended, and bring it to the current version."""

import contextlib
import json
import os
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from melfront.corpus.store import folder, locks
from melfront.corpus.store.folder import INDEX, JOURNAL, RECORD, SCRATCH, VERSION, LostRecord
from melfront.corpus.store.index import read_index, write_index
from melfront.corpus.store.journal import DamagedJournal, Journal
from melfront.corpus.store.origins import Origins
from melfront.corpus.store.own_files import OwnFiles
from melfront.deleting import SCRATCH_NAME, Stored, by_name, delete, move
from melfront.messages import warn

# What a killed run of an earlier release leaves in the scratch folder.
_OLD_SCRATCH_NAME = re.compile(r"[0-9a-f]{32}|tmp[a-z0-9_]{8}|melfront\.json|index\.tsv|feats\.scp|cmvn\.txt")


def _checked_record(out: Path, wanted: dict[str, Any]) -> dict[str, Any] | None:
    """The folder's record, which has this run's settings; None if the folder is new."""
    if not (out / RECORD).exists():
        folder.check_no_features(out, wanted["file_format"])
        return None
    folder.check_same_settings(out, record := folder.read_record(out), wanted)
    return record


def _has_record(out: Path) -> bool:
    try:
        folder.read_record(out)
    except LostRecord:
        return False
    return True


def _journal(out: Path, has_locks: bool) -> Journal:
    try:
        return Journal(out, has_locks)
    except DamagedJournal as error:
        warn(f"{out / JOURNAL} is damaged ({error}), and is set aside as {JOURNAL}.damaged")
    move(Stored(out, JOURNAL, by_name), Stored(out, f"{JOURNAL}.damaged", by_name))
    delete(Stored(out, f"{JOURNAL}-journal", by_name))
    return Journal(out, has_locks)


def _rebuild(out: Path, journal: Journal, version: int) -> bool:
    """Fill an empty journal from the index. Returns whether all of that could be read."""
    try:
        journal.recover(read_index(out, version))
    except ValueError as error:
        warn(f"only some of the finished items could be recovered: {error}")
        return False
    finally:
        if not journal.is_empty():
            warn(f"the journal of {out} is rebuilt from {INDEX}: what the inputs list is redone")
    return True


def _mend(out: Path, journal: Journal, wanted: dict[str, Any]) -> None:
    if not _has_record(out) and (saved := journal.saved_record()):
        warn(f"{out / RECORD} was missing or damaged, and is restored from the journal")
        folder.write_record(out, json.loads(saved))
    if (record := _checked_record(out, wanted)) is None:  # checked again, since another run may just have made it
        return
    if journal.saved_record() is None or record["version"] < VERSION:
        is_indexed = (out / INDEX).exists() and (not journal.is_empty() or _rebuild(out, journal, record["version"]))
        files = OwnFiles(out, folder.matrix_format(record), journal)
        files.adopt(unindexed=not is_indexed or (out / folder.UNFINISHED).exists())
    if record["version"] < VERSION:
        Origins(journal).migrate()
        if record["version"] == 1 and (out / INDEX).exists():
            write_index(out, journal.index_rows())
        folder.write_record(out, record := {**record, "version": VERSION, "dtype": "float32"})
    journal.save_record(json.dumps(record))


def _clear_scratch(out: Path) -> None:
    """Delete what runs have left in the scratch folder, and then the folder, unless it holds something else."""
    patterns = [SCRATCH_NAME, _OLD_SCRATCH_NAME] if (out / RECORD).exists() else [SCRATCH_NAME]
    left = [path.name for path in (out / SCRATCH).glob("*") if any(one.fullmatch(path.name) for one in patterns)]
    for name in (*(f"{SCRATCH}/{name}" for name in left), SCRATCH):
        with contextlib.suppress(OSError):
            delete(Stored(out, name, by_name))


@contextlib.contextmanager
def opened(out: Path, record: dict[str, Any]) -> Iterator[Journal]:
    """The folder's journal, for a run with the settings in `record`. A folder that is refused is left as it was."""
    if out.exists() and not out.is_dir():
        raise ValueError(f"{out} is a file: the output must be a folder")
    if (out / SCRATCH).is_symlink() or (out / SCRATCH).is_file():
        raise ValueError(f"{out / SCRATCH} is in the way of the folder that melfront works in: move it")
    if _has_record(out) or not (out / JOURNAL).exists():  # else the journal may have a copy
        _checked_record(out, record)
    out.mkdir(parents=True, exist_ok=True)
    if not os.access(out, os.W_OK):
        raise PermissionError(f"{out} is read-only")
    has_locks = locks.has_locks(out)
    with (
        contextlib.nullcontext() if has_locks else locks.owning(out),
        contextlib.closing(_journal(out, has_locks)) as journal,
    ):
        _clear_scratch(out)
        (out / SCRATCH).mkdir(exist_ok=True)
        try:
            _mend(out, journal, record)
            yield journal
        finally:
            _clear_scratch(out)


def begin_writing(out: Path, journal: Journal, record: dict[str, Any]) -> None:
    """An earlier run's index stays until the new one replaces it, so that a kill leaves its items readable."""
    if not (out / RECORD).exists():
        folder.write_record(out, record)
        journal.save_record(json.dumps(record))
    (out / folder.UNFINISHED).touch()
    if record["file_format"] == "ark":
        (out / folder.ARCHIVES).mkdir(exist_ok=True)
    else:  # an archive is never written over
        journal.outdate_wanted()
