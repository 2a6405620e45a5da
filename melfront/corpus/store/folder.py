"""A feature folder's own files: the record of its settings, Kaldi's script file and the statistics."""

import contextlib
import errno
import json
import os
import re
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any, NamedTuple, TextIO

import numpy as np

from melfront.corpus.store.formats import DTYPES, FORMATS, MatrixFormat
from melfront.deleting import Scratch, Stored, by_name, move
from melfront.json_text import parse_json
from melfront.storage import check_version, from_json, to_json

FORMAT, VERSION = "melfront-features", 3
RECORD, INDEX, SCP, STATISTICS = "melfront.json", "index.tsv", "feats.scp", "cmvn.txt"
JOURNAL, SCRATCH, ARCHIVES = "journal.sqlite", ".partial", "archives"
UNFINISHED = ".unfinished"  # there while the index is older than the latest run
OWNER = ".owner"  # stands in for the lock, where the file system has none
TEXT: dict[str, Any] = {"encoding": "utf-8", "errors": "surrogateescape", "newline": ""}
_RESERVED = (RECORD, INDEX, SCP, STATISTICS, SCRATCH, UNFINISHED, OWNER)
_ORDINARY_NAME = re.compile(r"([\w-]+/)*[\w.-]+")  # every reserved name has a dot


class Entry(NamedTuple):
    """A row of the index. The matrix begins at byte `start` of `file`, which lies below the folder."""

    id: str
    source: str
    frames: int
    columns: int
    file: str
    start: int


class LostRecord(ValueError):
    """melfront.json is missing or damaged."""


def name_problem(name: str) -> str:
    """Why an id cannot name a file inside the folder, or "" if it can. A suffix follows, so it may end in dots."""
    if _ORDINARY_NAME.fullmatch(name):  # which spares most of the time, when a large index is opened
        return ""
    *folders, last = re.split(r"[/\\]" if os.name == "nt" else "/", name)
    climbs_on_windows = ".." in re.split(r"[/\\]", name)[:-1]
    if not last or {"", "."} & set(folders) or climbs_on_windows or os.path.splitdrive(name)[0] or "\0" in name:
        return f"its id {name!r} is not a plain path inside the output folder"
    if folders and (folders[0].lower() in _RESERVED or folders[0].lower().startswith(JOURNAL)):
        return f"its id {name!r} starts with a name that the output folder needs for itself"
    return ""


@contextlib.contextmanager
def replacing(out: Path, name: str) -> Iterator[TextIO]:
    """A file that takes the old one's place only once it is whole, and on the disk."""
    with Scratch(out / SCRATCH) as partial:
        with partial.path.open("x", **TEXT) as file:
            yield file
            file.flush()
            sync(file.fileno())
        move(partial, Stored(out, name, by_name))


def sync(descriptor: int) -> None:
    try:
        os.fsync(descriptor)
    except OSError as error:
        if error.errno not in (errno.EINVAL, errno.ENOSYS, errno.EOPNOTSUPP):  # some network file systems cannot
            raise


def matrix_format(record: dict[str, Any]) -> MatrixFormat:
    """For reading the folder's matrices. Versions 1 and 2 had only float32, and do not name it."""
    return MatrixFormat(record["file_format"], record.get("dtype", "float32"))


def read_record(out: Path) -> dict[str, Any]:
    try:
        record = parse_json((out / RECORD).read_bytes(), "it")
    except (FileNotFoundError, NotADirectoryError):
        if os.path.exists(out / JOURNAL) and os.path.exists(out / INDEX):
            raise LostRecord(f"{out} has lost its {RECORD}: run its extraction again") from None
        cause = f"it has no {RECORD}" if out.is_dir() else "it is a file" if out.exists() else "it does not exist"
        raise LostRecord(f"{out} is not a feature folder: {cause}") from None
    except ValueError as error:
        raise LostRecord(f"{out / RECORD} is damaged: {error}") from None
    if not isinstance(record, dict) or record.get("format") != FORMAT:
        raise LostRecord(f'{out / RECORD} is damaged, or not a feature folder\'s: it lacks "format": "{FORMAT}"')
    check_version(record, FORMAT, VERSION)
    has_format = record.get("file_format") in FORMATS and matrix_format(record).dtype in DTYPES
    if not has_format or not {"channel", "config"} <= record.keys():
        raise LostRecord(f"{out / RECORD} is damaged: it lacks some of the settings")
    return record


def _flat_settings(record: dict[str, Any]) -> dict[str, Any]:
    """Rebuilding the config first gives options from later releases their defaults."""
    layers = json.loads(to_json(from_json(json.dumps(record["config"]))))["layers"]
    flat = {"format": record["file_format"], "dtype": matrix_format(record).dtype, "channel": record["channel"]}
    flat["layers"] = [one["type"] for one in layers]
    for index, layer in enumerate(layers):
        values = {**layer["options"], "learned values": layer["learned"], "backend": None}
        flat |= {f"{layer['type']} {name}" if index else name: value for name, value in values.items()}
    return flat


def new_record(config: str, matrices: MatrixFormat, channel: int | None) -> dict[str, Any]:
    settings = json.loads(config)
    for layer in settings["layers"]:
        layer["options"].pop("backend", None)  # the folder may be read on a machine that lacks it
    return {
        "format": FORMAT,
        "version": VERSION,
        "file_format": matrices.name,
        "dtype": matrices.dtype,
        "channel": channel,
        "config": settings,
    }


def check_same_settings(out: Path, theirs: dict[str, Any], ours: dict[str, Any]) -> None:
    """Refuse to mix this run's features with others."""
    old, new = _flat_settings(theirs), _flat_settings(ours)
    if changes := [f"{key} was {old.get(key)!s:.40}, not {new[key]!s:.40}" for key in new if old.get(key) != new[key]]:
        raise ValueError(
            f"{out} was made with other settings ({'; '.join(changes[:4])}): choose another folder, or give the "
            "folder's own settings"
        )


def check_no_features(out: Path, file_format: str) -> None:
    """Refuse a folder without a record if this run could overwrite something in it."""
    for pattern in (INDEX, SCP, STATISTICS, UNFINISHED, f"**/*.{file_format}"):
        if found := next(out.glob(pattern), None):
            raise ValueError(
                f"{out} holds {found.name} but no {RECORD}, so melfront did not write it or its settings are lost: "
                "choose another folder"
            )


def write_record(out: Path, record: dict[str, Any]) -> None:
    with replacing(out, RECORD) as file:
        json.dump(record, file, indent=1)


def write_scp(out: Path, entries: Iterable[Entry]) -> None:
    with replacing(out, SCP) as file:
        file.writelines(f"{entry.id} {out / entry.file}:{entry.start}\n" for entry in entries)


def write_statistics(out: Path, table: np.ndarray) -> None:
    """As a Kaldi text matrix, which apply-cmvn reads."""
    with replacing(out, STATISTICS) as file:
        file.write(" [\n" + "\n".join("  " + " ".join(map(repr, row)) for row in table.tolist()) + " ]\n")


def read_statistics(out: Path) -> np.ndarray:
    if not (out / STATISTICS).exists():
        raise ValueError(f"{out} has no {STATISTICS}: run its extraction again with --cmvn-stats")
    try:
        text = (out / STATISTICS).read_text("ascii").strip()
        if text.endswith("]"):
            return np.array([row.split() for row in text.strip("[] \n").splitlines()], np.float64).reshape(2, -1)
    except ValueError:
        pass
    raise ValueError(f"{out / STATISTICS} is damaged: run the extraction again to restore it")
