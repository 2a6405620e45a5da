"""JSON manifests: an object a line as NeMo's, an array of objects, or objects under their ids as SpeechBrain's."""

import functools
import itertools
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from melfront.corpus.inputs import layouts, lhotse, text
from melfront.corpus.inputs.columns import Column, Columns, find_columns, names_for, time_like, warn_of_unused_columns
from melfront.corpus.inputs.reading import Reading
from melfront.corpus.inputs.rows import Row, items_from, parse_row
from melfront.corpus.items import Item, Refused, is_audio_name
from melfront.json_text import parse_json
from melfront.messages import warn

MAX_DOCUMENT = text.MAX_LINE  # characters; unlike JSON Lines, one document is held whole
Entry = tuple[str, str | None, Any]  # where it stands, the key that it stands under, and its value


def _is_json_lines(path: Path) -> bool:
    """If the first line is a whole value and more follows. A document spread over lines begins with a part of one."""
    head = [line for _, line in itertools.islice(text.numbered_lines(path), 2)]
    if len(head) < 2 or not head[0].startswith("{"):
        return not head
    return head[0].endswith("}") or (".jsonl" in path.name.lower() and head[0] != "{")


def _document(path: Path) -> Any:
    lines, size = [], 0
    for line in text.lines(path):
        lines.append(line)
        if (size := size + len(line)) > MAX_DOCUMENT:
            raise ValueError(f"{path} is past the limit of {MAX_DOCUMENT} characters: write one object a line")
    return parse_json("".join(lines), str(path), unique_keys=True)  # a repeated id would hide an entry


def _rows_of_columns(document: dict[str, Any]) -> list[dict[str, Any]] | None:
    """A table stored by columns: lists of one length, or objects under row numbers, which is pandas' default."""
    columns = list(document.values())
    if len(columns) > 1 and all(isinstance(one, list) and len(one) == len(columns[0]) for one in columns):
        return [dict(zip(document, cells)) for cells in zip(*columns)]
    if all(isinstance(one, dict) and one.keys() == columns[0].keys() and "".join(one).isdecimal() for one in columns):
        return [{name: column[row] for name, column in document.items()} for row in columns[0]]
    return None


def _unwrapped(document: dict[str, Any], given: Columns, path: Path) -> list[Any] | dict[str, Any]:
    """The entries of a document that is one object: in a list, or under their ids."""
    values = list(document.values())
    if lhotse.is_entry(document):  # a recording's list of sources is no list of entries
        return [document]
    if names_for("path", list(document), given):
        if rows := _rows_of_columns(document):
            return rows
        is_keyed = len(values) > 1 and all(isinstance(value, dict) for value in values)  # an id may be "audio"
        return document if is_keyed else [document]
    if all(isinstance(value, dict) for value in values):
        return document
    if ".jsonl" not in path.name.lower() and all(isinstance(value, str) and is_audio_name(value) for value in values):
        return document
    # As {"data": [...]}, perhaps beside a name and a version.
    lists = [one for one in values if isinstance(one, list) and (len(values) == 1 or any(map(_is_entry, one[:1])))]
    if len(lists) > 1:
        names = ", ".join(repr(name) for name, value in document.items() if any(value is one for one in lists))
        raise ValueError(f"{path} holds several lists of audio ({names:.200}): save each in a file of its own")
    return lists[0] if lists else [document]


def _is_entry(value: Any) -> bool:
    return isinstance(value, dict) and any(map(_names_audio, value.values()))


def _entries(path: Path, given: Columns) -> Callable[[], Iterator[Entry]]:
    if _is_json_lines(path):
        return lambda: ((place, None, parse_json(line, place)) for place, line in text.numbered_lines(path))
    document = _document(path)
    if isinstance(document, dict):
        document = _unwrapped(document, given, path)
    if isinstance(document, dict):
        return lambda: ((f"{path}, entry {key!r}", key, value) for key, value in document.items())
    if not isinstance(document, list):
        raise ValueError(f"{path} must hold objects that name audio files")
    return lambda: ((f"{path}, entry {number}", None, value) for number, value in enumerate(document, 1))


def _names_audio(value: Any) -> bool:
    if isinstance(value, dict):
        value = value.get("file", value.get("path"))
    first = value[0] if isinstance(value, list) and value else value
    return isinstance(first, str) and is_audio_name(first)


def _advice(record: Any) -> str:
    """For an entry with no known key for its audio."""
    keys = record if isinstance(record, dict) else {}
    if names := [name for name, value in keys.items() if _names_audio(value)]:
        return "its audio seems to be under another key, so give " + " or ".join(f"--columns path={n}" for n in names)
    if "recording_id" in keys and "duration" in keys:
        return "it seems to be one of lhotse's supervisions, which name no file, so give the cuts or the recordings"
    return "name the audio's key with --columns path=NAME"


class _RowParser:
    """Objects may differ in their keys, so each set of keys has its own columns."""

    def __init__(self, path: Path, given: Columns) -> None:
        self._path, self._given = path, given
        self.unseen = {role for role, column in given.items() if column.name}  # the user's, and in no object yet
        self._inner: set[str] = set()  # the keys whose inner times have been named
        self._columns = functools.lru_cache(256)(self._find_columns)

    def _find_columns(self, names: tuple[str, ...], is_keyed: bool) -> Columns | None:
        if not names_for("path", names, self._given):
            return None
        # An object may leave out what is optional.
        given = {role: one if names_for(role, names, self._given) else Column("") for role, one in self._given.items()}
        self.unseen -= {role for role, one in given.items() if one.name}
        columns = find_columns(names, given, str(self._path))
        unexplained = [name for name in names if not (is_keyed and name == "length")]  # SpeechBrain's only describes
        warn_of_unused_columns(unexplained, columns, given, self._path)
        return columns

    def _warn_of_inner_times(self, record: dict[str, Any]) -> None:
        """As in {"segment": {"start": 1, "end": 2}}, which --columns cannot reach."""
        for name, value in record.items():
            if isinstance(value, dict) and name not in self._inner and (times := time_like(list(value))):
                self._inner.add(name)
                warn(f"{self._path}: {times[0]!r} inside {name!r} looks like a time, but is not used")

    def parse(self, place: str, key: str | None, record: Any) -> Row:
        record = {"path": record} if isinstance(record, str) else record
        if not isinstance(record, dict) or not (columns := self._columns(tuple(record), key is not None)):
            wanted = self._given["path"].name if "path" in self._given else "audio_filepath"
            raise ValueError(f'{place} must be an object with an "{wanted}": {_advice(record)}')
        if isinstance(inner := record[name := columns["path"].name], dict):
            # SpeechBrain's {"file", "start", "stop"}, or the {"path"} of a Hugging Face dataset
            defaults = {"stop": None} if "file" in inner and "start" in inner else {}
            audio = inner.get("file", inner.get("path"))
            if not isinstance(audio, str):
                raise ValueError(f'{place}: {name!r} must name one file, under "file" or "path"')
            rest = {part: value for part, value in inner.items() if part not in ("file", "path")}
            record = {**record, **defaults, **rest, name: audio}
            columns = self._columns(tuple(record), key is not None) or columns
        self._warn_of_inner_times(record)
        is_nested = isinstance(inner, dict) and "file" in inner
        if key is None and not is_nested:
            return parse_row(record, columns, place)
        is_sure = is_nested or layouts.is_speechbrain_audio(name, record[name])
        row = layouts.parse_speechbrain(record, columns, self._given, place, is_sure)
        return row if key is None or "id" in self._given else row._replace(id=key)


def read_json(path: Path, reading: Reading) -> Iterator[Item | Refused]:
    entries = _entries(path, reading.columns)
    first = next(entries(), (None, None, None))[2]
    if isinstance(first, dict) and lhotse.is_entry(first):
        reading.warn_of_columns(path)
        folders = reading.folders(path, working_folder_first=True)
        yield from (lhotse.parse_entry(record, place, folders, reading.channel) for place, _, record in entries())
        return
    parser = _RowParser(path, reading.columns)
    yield from items_from(lambda: itertools.starmap(parser.parse, entries()), reading.folders(path))
    if parser.unseen and first is not None:
        raise ValueError(f"{path} has no key {reading.columns[min(parser.unseen)].name!r}")
