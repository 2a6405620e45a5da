"""From a manifest's rows to items: the segment, the file and the id."""

import contextlib
import functools
import os
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

from melfront.corpus.inputs.columns import TIMES, Columns, parse_time
from melfront.corpus.inputs.labels import encode_labels
from melfront.corpus.inputs.reading import NOT_FETCHED, advice_for_absent, is_address, locate_audio
from melfront.corpus.items import Item, Refused, id_below
from melfront.messages import warn

# $data_root/, {data_root}/, ${DATA_DIR}/ and the like
ROOT_PLACEHOLDER = re.compile(r"(\$|\$?\{)[\w.]*(root|data|corpus)[\w.]*\}?[/\\]+", re.IGNORECASE)
_SHARD = re.compile(r"\.(tar|tar\.(gz|bz2|xz)|tgz|parquet)$", re.IGNORECASE)
_ROUNDING = 0.0151  # seconds by which three times, each given to two places, may disagree


class Row(NamedTuple):
    path: str
    id: str = ""
    offset: float | None = None
    duration: float | None = None
    in_samples: bool = False
    labels: str = ""
    stated_seconds: float | None = None


def _segment(
    values: Mapping[str, Any], columns: Columns, place: str, decimal_comma: bool
) -> tuple[float | None, float | None, bool]:
    given = {
        role: columns[role] for role in TIMES if role in columns and values.get(columns[role].name) not in (None, "")
    }
    if len(units := {unit == "samples" for _, unit in given.values()}) > 1:
        raise ValueError(f"{place} has times in samples and in seconds: leave one out, as in --columns duration=")
    times = {
        role: parse_time(values[name], unit or "s", name, place, decimal_comma) for role, (name, unit) in given.items()
    }
    start, duration = times.get("start"), times.get("duration") or None  # NeMo writes 0 for "to the end"
    if "end" in times:
        if (span := times["end"] - (start or 0)) <= 0:
            raise ValueError(f"{place}: the segment ends at {times['end']:g}, which is not after its start")
        if duration and abs(span - duration) > _ROUNDING:
            raise ValueError(
                f"{place}: the segment spans {span:g}, but its {given['duration'].name} is {duration:g}. "
                "If that is the whole file's, leave it out with --columns duration="
            )
        duration = duration or span
    return start, duration, True in units


def _one_path(value: Any, column: str, place: str) -> str:
    if isinstance(value, list) and len(value) > 1:
        raise ValueError(
            f"{place}: {column!r} is a list of {len(value)} entries, such as a file for each channel, but an item is "
            "one file: give each file a row of its own, or join the channels in one file"
        )
    path = value[0] if isinstance(value, list) and value else value
    if path in (None, "", []):
        raise ValueError(f"{place} has no path in {column!r}")
    if not isinstance(path, str) or "\0" in path:
        raise ValueError(f"{place}: {column!r} holds {path!r:.60}, but it must hold a path")
    return path


def parse_row(values: Mapping[str, Any], columns: Columns, place: str, decimal_comma: bool = False) -> Row:
    path = _one_path(values.get(columns["path"].name), columns["path"].name, place)
    name = values.get(columns["id"].name) if "id" in columns else None
    if isinstance(name, list | dict | bytes):
        raise ValueError(f"{place}: the id must be text or a number")
    others = dict(values)
    for column in columns.values():
        others.pop(column.name, None)
    segment = _segment(values, columns, place, decimal_comma)
    return Row(path, "" if name is None else str(name), *segment, encode_labels(others))


def _is_below(path: str, folder: str) -> bool:
    return bool(folder) and path.startswith(os.path.join(folder, ""))


def _time_suffix(row: Row) -> str:
    if row.offset is None:
        return ""
    scale = 1 if row.in_samples else 1000
    end = f"-{round(scale * (row.offset + row.duration)):08d}" if row.duration else ""
    return f"_{round(scale * row.offset):08d}{end}"


def _without_placeholder(row: Row, folders: Sequence[str]) -> Row:
    if (match := ROOT_PLACEHOLDER.match(row.path)) and not os.path.lexists(locate_audio(row.path, folders)[0]):
        return row._replace(path=row.path[match.end() :])
    return row


def items_from(rows: Callable[[], Iterator[Row]], folders: Sequence[str]) -> Iterator[Item | Refused]:
    """A row with no id is named by its path below the first folder, or else below its fellows' common one."""

    @functools.cache
    def common_folder() -> str:
        common = ""
        for row in (_without_placeholder(row, folders) for row in rows()):
            if not _is_below(audio := locate_audio(row.path, folders)[0], folders[0]) and os.path.lexists(audio):
                with contextlib.suppress(ValueError):  # on another drive
                    common = os.path.commonpath([common or os.path.dirname(audio), os.path.dirname(audio)])
        return common

    def name_of(audio: str) -> str:
        if _is_below(audio, folders[0]):
            return id_below(audio, folders[0])
        return id_below(audio, common_folder() if _is_below(audio, common_folder()) else os.path.dirname(audio))

    is_first = True
    found_in: dict[str, str] = {}  # a relative path that was found, for each folder
    for row in (_without_placeholder(row, folders) for row in rows()):
        if is_address(row.path):
            yield Refused(row.id, row.path, NOT_FETCHED)
            continue
        if _SHARD.search(row.path):
            yield Refused(None, row.path, "it is a shard, not audio: give the shards themselves, or their folder")
            continue
        audio, member = locate_audio(row.path, folders)
        if is_first and not os.path.lexists(audio) and (advice := advice_for_absent(row.path, folders)):
            warn(f"a manifest's first file, {row.path}, is not in {folders[0]}: {advice}")
        is_first = False
        for folder in () if os.path.isabs(row.path) else folders:
            if audio == os.path.abspath(os.path.join(folder, row.path)):
                if folder not in found_in and os.path.lexists(audio):
                    found_in[folder] = row.path
                break
        name = row.id or name_of(audio) + (f"/{member.position}" if member else "") + _time_suffix(row)
        yield Item(
            name, audio, row.offset or 0.0, row.duration, member=member, in_samples=row.in_samples, labels=row.labels,
            stated_seconds=row.stated_seconds,
        )  # fmt: skip
    if len(found_in) > 1:  # a file that is missing from one may have a namesake in the other
        places = " but ".join(f"{path} in {folder}" for folder, path in found_in.items())
        warn(f"a manifest's audio is found in different folders, {places}: --root names one")
