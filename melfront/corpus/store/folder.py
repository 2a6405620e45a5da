"""A feature folder's own files: the record of its settings, its index and its statistics."""

import contextlib
import csv
import json
import os
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any, NamedTuple, TextIO

import numpy as np

from melfront.storage import check_version, from_json, to_json

FORMAT, VERSION = "melfront-features", 1
RECORD, INDEX, SCP, STATISTICS = "melfront.json", "index.tsv", "feats.scp", "cmvn.txt"
JOURNAL, SCRATCH, ARCHIVES = "journal.sqlite", ".partial", "archives"
_TEXT: dict[str, Any] = {"encoding": "utf-8", "errors": "surrogateescape", "newline": ""}


class Entry(NamedTuple):
    """A row of the index. The matrix begins at byte `start` of `file`, which lies below the folder."""

    id: str
    source: str
    frames: int
    columns: int
    file: str
    start: int


def name_problem(name: str) -> str:
    """Why an id cannot name a file inside the folder, or "" if it can."""
    parts = name.replace("\\", "/").split("/")
    if {"", ".", ".."} & set(parts) or os.path.splitdrive(name)[0] or min(name) < " ":
        return f"its id {name!r} is not a plain path inside the output folder"
    if len(parts) > 1 and parts[0].lower().startswith((RECORD, INDEX, SCP, STATISTICS, JOURNAL, SCRATCH)):
        return f"its id {name!r} starts with a name that the output folder needs for itself"
    return ""


@contextlib.contextmanager
def _replacing(out: Path, name: str) -> Iterator[TextIO]:
    partial = out / SCRATCH / name
    with partial.open("w", **_TEXT) as file:
        yield file
    os.replace(partial, out / name)


def read_record(out: Path) -> dict[str, Any]:
    try:
        record = json.loads((out / RECORD).read_bytes())
    except FileNotFoundError:
        raise ValueError(f"{out} is not a feature folder: it has no {RECORD}") from None
    except ValueError as error:
        raise ValueError(f"{out / RECORD} is damaged: {error}") from None
    check_version(record, FORMAT, VERSION)
    return record


def _flat_settings(record: dict[str, Any]) -> dict[str, Any]:
    """Rebuilding the config first gives options from later releases their defaults."""
    layers = json.loads(to_json(from_json(json.dumps(record["config"]))))["layers"]
    flat = {"format": record["file_format"], "channel": record["channel"], "layers": [one["type"] for one in layers]}
    for index, layer in enumerate(layers):
        values = {**layer["options"], "learned values": layer["learned"], "backend": None}
        flat |= {f"{layer['type']} {name}" if index else name: value for name, value in values.items()}
    return flat


def new_record(config: str, file_format: str, channel: int | None) -> dict[str, Any]:
    return {
        "format": FORMAT,
        "version": VERSION,
        "file_format": file_format,
        "channel": channel,
        "config": json.loads(config),
    }


def check_usable(out: Path, record: dict[str, Any]) -> None:
    """Refuse a folder whose features this run would overwrite or mix with others."""
    if (out / RECORD).exists():
        theirs, ours = _flat_settings(read_record(out)), _flat_settings(record)
        changes = [
            f"{key} was {theirs.get(key)!s:.40}, not {ours[key]!s:.40}" for key in ours if theirs.get(key) != ours[key]
        ]
        if changes:
            raise ValueError(f"{out} was made with other settings ({'; '.join(changes[:4])}): choose another folder")
    elif out.exists() and not out.is_dir():
        raise ValueError(f"{out} is a file: the output must be a folder")
    else:
        for pattern in (INDEX, SCP, STATISTICS, f"**/*.{record['file_format']}"):
            if found := next(out.glob(pattern), None):
                raise ValueError(f"{out} holds {found.name}, which melfront did not write: choose another folder")


def write_record(out: Path, record: dict[str, Any]) -> None:
    if not (out / RECORD).exists():
        with _replacing(out, RECORD) as file:
            json.dump(record, file, indent=1)


def write_index(out: Path, entries: Iterable[Entry]) -> None:
    with _replacing(out, INDEX) as file:
        table = csv.writer(file, delimiter="\t", lineterminator="\n")
        table.writerow(Entry._fields)
        table.writerows(entries)


def read_index(out: Path) -> Iterator[Entry]:
    if not (out / INDEX).exists():
        raise ValueError(f"{out} has no {INDEX}, so its extraction has not finished: run the same command again")
    with (out / INDEX).open(**_TEXT) as file:
        for row in csv.DictReader(file, delimiter="\t"):
            if name_problem(row["file"]):
                raise ValueError(f"{out / INDEX} names {row['file']!r}, which is outside the folder")
            yield Entry(
                row["id"], row["source"], int(row["frames"]), int(row["columns"]), row["file"], int(row["start"])
            )


def write_scp(out: Path, entries: Iterable[Entry]) -> None:
    with _replacing(out, SCP) as file:
        file.writelines(f"{entry.id} {out / entry.file}:{entry.start}\n" for entry in entries)


def write_statistics(out: Path, table: np.ndarray) -> None:
    """As a Kaldi text matrix, which apply-cmvn reads."""
    with _replacing(out, STATISTICS) as file:
        file.write(" [\n" + "\n".join("  " + " ".join(map(repr, row)) for row in table.tolist()) + " ]\n")


def read_statistics(out: Path) -> np.ndarray:
    if not (out / STATISTICS).exists():
        raise ValueError(f"{out} has no {STATISTICS}: run its extraction again with --cmvn-stats")
    return np.array((out / STATISTICS).read_text().strip(" []\n").split(), dtype=np.float64).reshape(2, -1)
