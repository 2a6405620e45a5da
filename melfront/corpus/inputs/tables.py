"""CSV and TSV tables. docs/corpora.md states the rules."""

import itertools
import os
from collections.abc import Iterator
from pathlib import Path

from melfront.corpus.inputs import fairseq, ljspeech, speechbrain, text
from melfront.corpus.inputs.columns import TIMES, Column, Columns, find_columns, names_for, warn_of_unused_columns
from melfront.corpus.inputs.delimited import DELIMITERS, Layout, obeys_quotes, rows_of, split_line
from melfront.corpus.inputs.reading import Reading
from melfront.corpus.inputs.rows import Row, items_from, parse_row
from melfront.corpus.items import Item, Refused, is_audio_name
from melfront.messages import warn

_MOST_TITLES = 50


def _splits(line: str) -> list[tuple[str, list[str]]]:
    """The line under each delimiter, the most cells first."""
    return sorted(((mark, split_line(line, mark)) for mark in DELIMITERS), key=lambda split: -len(split[1]))


def _filled(cells: list[str]) -> int:
    return sum(map(bool, cells))


def _is_comment(line: str) -> bool:
    return line.startswith(("# ", "##"))


def _headed_layout(head: list[str], given: Columns) -> Layout | None:
    """The header names the audio's column, and is wider than all above it. A title such as "Audio" may do so too,
    so the last such line before the rows is taken."""
    layout = None
    for number, line in enumerate(head):
        splits = _splits(line)
        if not _is_comment(line) and any(is_audio_name(cell) for _, cells in splits for cell in cells):
            break  # the rows have begun
        for mark, names in splits:
            if names_for("path", names, given) and (layout is None or _filled(names) > _filled(layout.names)):
                titles = (split_line(title, mark) for title in head[:number] if not _is_comment(title))
                if all(_filled(title) < max(_filled(names), 2) for title in titles):
                    is_alone = len(names) == 1  # so no delimiter is in use, and a path may hold commas
                    layout = Layout("\t" if is_alone else mark, names, number + 1)
                    break
    return layout


def _numbered_layout(first_line: str) -> Layout:
    mark, cells = ("\t", split_line(first_line, "\t")) if "\t" in first_line else _splits(first_line)[0]
    if mark != "\t":  # commas in a transcript, or decimal ones, may outnumber the delimiter
        mark, cells = next(
            (split for split in _splits(first_line) if any(map(is_audio_name, split[1][:-1]))), (mark, cells)
        )
    return Layout(mark, [str(number + 1) for number in range(len(cells))], 0)


def _is_bare_list(head: list[str]) -> bool:
    return all(_filled(cells := _splits(line)[0][1]) == 1 and is_audio_name(cells[0]) for line in head)


def _read(path: Path, layout: Layout, given: Columns, reading: Reading) -> Iterator[Item | Refused]:
    columns = find_columns(layout.names, given, str(path))
    warn_of_unused_columns(layout.names, columns, given, path)
    folders = reading.folders(path)
    quoted, is_speechbrain = obeys_quotes(path, layout), speechbrain.is_table(layout.names)
    if "client_id" in layout.names and os.path.isdir(clips := os.path.join(folders[0], "clips")):  # Common Voice
        folders = [clips, *folders]

    times, has_warned = {columns[role].name for role in TIMES if role in columns}, False

    def rows() -> Iterator[Row]:
        nonlocal has_warned
        for place, values in rows_of(path, layout, quoted):
            if not has_warned and (lacking := times - values.keys()):  # a cell may have been lost further left
                warn(f"{place} has too few cells, so its {min(lacking)!r} is taken as empty")
                has_warned = True
            if is_speechbrain:
                yield speechbrain.parse_entry(values, columns, given, place)
            else:
                yield parse_row(values, columns, place, decimal_comma=layout.delimiter != ",")

    return items_from(rows, folders)


def read_table(path: Path, reading: Reading) -> Iterator[Item | Refused]:
    head, given = list(itertools.islice(text.lines(path), _MOST_TITLES)), reading.columns
    if not (filled := [line for line in head if line.strip()]):
        return iter([])
    if "path" in given and given["path"].name.isdecimal():
        return _read(path, _numbered_layout(filled[0]), given, reading)
    if not given and fairseq.is_manifest(filled):
        return fairseq.read_manifest(path, reading)
    layout, is_ljspeech = _headed_layout(head, given), not given and ljspeech.is_metadata(path, filled[0])
    if is_ljspeech and (not layout or ljspeech.has_its_audio(path, filled[0])):
        return ljspeech.read_metadata(path, reading)
    if layout:
        return _read(path, layout, given, reading)
    if not given and _is_bare_list(filled):
        return _read(path, _numbered_layout(filled[0]), {"path": Column("1")}, reading)
    wanted = given["path"].name if "path" in given else "path"
    raise ValueError(
        f"{path} needs a header row that names the audio's column {wanted!r}, "
        f"but it begins {filled[0].strip()[:100]!r}. "
        "Name that column with --columns path=NAME or, if there is no header, number it: --columns path=1"
    )
