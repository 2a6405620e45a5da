"""Lists of paths, CSV and TSV tables, and JSON Lines."""

import csv
import itertools
import json
import os
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from melfront.corpus.inputs import text
from melfront.corpus.items import Item, id_below, is_audio_name, locate

Row = tuple[str, dict[str, Any]]  # where it stands, and its values by column

# The names that each column goes by, in order of preference, as letters alone.
_COLUMNS = {
    "path": ("audiofilepath", "path", "filepath", "audiopath", "wavpath", "audio", "wav", "audiofile", "file",
             "filename", "wavfilename", "source"),
    "id": ("id", "uttid", "utteranceid", "utt", "key"),
    "offset": ("offset", "start", "starttime"),
    "duration": ("duration",),
    "end": ("end", "endtime"),
}  # fmt: skip


def _columns(names: list[str]) -> dict[str, int]:
    plain = [re.sub("[^a-z]", "", re.sub(r"\(s(ec|econds)?\)", "", name.lower())) for name in names]
    return {
        column: plain.index(found)
        for column, spellings in _COLUMNS.items()
        if (found := next((spelling for spelling in spellings if spelling in plain), None))
    }


def _list_rows(path: Path) -> Iterator[Row]:
    for place, line in text.numbered_lines(path):
        yield place, {"path": line[1:-1] if line[0] == line[-1] == '"' else line}  # Windows' "Copy as path" quotes


def _json_rows(path: Path) -> Iterator[Row]:
    for place, line in text.numbered_lines(path):
        try:
            record = json.loads(line)
        except json.JSONDecodeError as error:
            raise ValueError(f"{place} is not JSON ({error.msg}): the manifest needs one object a line") from None
        columns = _columns(list(record)) if isinstance(record, dict) else {}
        if "path" not in columns:
            raise ValueError(f'{place} must be an object with an "audio_filepath"')
        yield place, {column: list(record.values())[index] for column, index in columns.items()}


def _table_layout(path: Path) -> tuple[int, str, dict[str, int]]:
    """(lines before the data, delimiter, columns). Titles may stand above the header, or there may be none."""
    for number, line in enumerate(itertools.islice(text.lines(path), 50)):
        splits = {mark: next(csv.reader([line], delimiter=mark, skipinitialspace=True), []) for mark in "\t;,|"}
        for mark in sorted(splits, key=lambda mark: -len(splits[mark])):
            cells = [cell.strip() for cell in splits[mark]]
            if audio := [index for index, cell in enumerate(cells) if is_audio_name(cell) and "#" not in cells[0]]:
                if (len(cells) > 1 and number == 0) or any(re.fullmatch(r"[\d.,]+", cell) for cell in cells):
                    break  # without names, the other columns could be ids, times or labels
                return number, mark, {"path": audio[0]}
            if "path" in (columns := _columns(cells)):
                return number + 1, mark, columns
    raise ValueError(f'{path} needs a header row that names the audio\'s column "path"')


def _table_rows(path: Path) -> Iterator[Row]:
    skipped, mark, columns = _table_layout(path)
    # Transcripts in TSV often hold a lone quotation mark, which must not swallow the rows after it.
    lone_quotes = mark == "\t" and any(line.count('"') % 2 for line in text.lines(path))
    quoting: Any = csv.QUOTE_NONE if lone_quotes else csv.QUOTE_MINIMAL
    body = itertools.islice(text.lines(path), skipped, None)
    reader = csv.reader(body, delimiter=mark, skipinitialspace=True, quoting=quoting)
    try:
        for cells in reader:
            place = f"{path}, line {skipped + reader.line_num}"
            if any(cell.strip() for cell in cells) and _columns(cells) != columns:
                if sum(cell.count("\n") for cell in cells if is_audio_name(cell.partition("\n")[2].split(mark)[0])):
                    raise ValueError(f"{place}: a quotation mark is not closed")
                yield place, {column: cells[index].strip() for column, index in columns.items() if index < len(cells)}
    except csv.Error as error:
        raise ValueError(f"{path}, line {skipped + reader.line_num}: {error}") from None


READERS = {
    **dict.fromkeys((".txt", ".lst", ".list", ".m3u"), _list_rows),
    **dict.fromkeys((".csv", ".tsv"), _table_rows),
    **dict.fromkeys((".jsonl", ".json", ".ndjson"), _json_rows),
}


def _segment(row: dict[str, Any], place: str) -> tuple[float | None, float | None]:
    given = {name: row[name] for name in ("offset", "duration", "end") if row.get(name) not in (None, "")}
    times = {name: text.seconds(value, name, place) for name, value in given.items()}
    if "end" in times and "duration" not in times:
        if times["end"] <= times.get("offset", 0):
            raise ValueError(f"{place}: the segment ends at {times['end']:g} s, before it starts")
        times["duration"] = times["end"] - times.get("offset", 0)
    return times.get("offset"), times.get("duration") or None  # NeMo writes 0 for "to the end"


def read_manifest(path: Path) -> Iterator[Item]:
    """A row with no id is named by its path below the manifest's folder, or else below its fellows' common one."""
    home, rows = os.path.abspath(path.parent), READERS[path.suffix.lower()]

    def source(row: dict[str, Any], place: str) -> str:
        if not isinstance(row.get("path"), str) or not row["path"] or "\0" in row["path"]:
            raise ValueError(f"{place} has no path")
        return locate(row["path"], home, os.getcwd())

    elsewhere = ""
    for place, row in rows(path):
        if not (audio := source(row, place)).startswith(os.path.join(home, "")) and os.path.lexists(audio):
            elsewhere = os.path.commonpath([elsewhere or os.path.dirname(audio), os.path.dirname(audio)])
    for place, row in rows(path):
        audio, (offset, duration) = source(row, place), _segment(row, place)
        folders = (folder for folder in (home, elsewhere) if folder and audio.startswith(os.path.join(folder, "")))
        name = id_below(audio, next(folders, os.path.dirname(audio)))
        if offset is not None:
            name += f"_{round(1000 * offset):08d}" + (f"-{round(1000 * (offset + duration)):08d}" if duration else "")
        yield Item(name if row.get("id") in (None, "") else str(row["id"]), audio, offset or 0.0, duration)
