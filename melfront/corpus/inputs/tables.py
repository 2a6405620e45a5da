"""CSV and TSV tables. docs/corpora.md states the rules."""

import itertools
import os
from collections.abc import Iterator
from pathlib import Path

from melfront.corpus.inputs import headerless, layouts, text
from melfront.corpus.inputs.columns import TIMES, Column, Columns, find_columns, names_for, warn_of_unused_columns
from melfront.corpus.inputs.delimited import SPACE, Layout, obeys_quotes, rows_of, split_line
from melfront.corpus.inputs.reading import Reading
from melfront.corpus.inputs.rows import Row, items_from, parse_row
from melfront.corpus.items import Item, Refused, is_audio_name
from melfront.messages import warn

HEAD_LINES = 50  # from which a manifest's shape is told


def _filled(cells: list[str]) -> int:
    return sum(map(bool, cells))


def _is_comment(line: str) -> bool:
    return line.startswith(("# ", "##"))


def headed_layout(head: list[str], given: Columns) -> Layout | None:
    """The header names the audio's column, and is wider than all above it. A title such as "Audio" may do so too,
    so the last such line before the rows is taken."""
    layout = None
    for number, line in enumerate(head):
        splits = headerless.splits(line)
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


def _is_bare_list(head: list[str]) -> bool:
    return all(_filled(cells := headerless.splits(line)[0][1]) == 1 and is_audio_name(cells[0]) for line in head)


def _read(path: Path, layout: Layout, given: Columns, reading: Reading) -> Iterator[Item | Refused]:
    columns = find_columns(layout.names, given, str(path))
    warn_of_unused_columns(layout.names, columns, given, path)
    if layout.delimiter == SPACE:  # all that follows the last column in use is one label, such as a transcript
        last = max(int(column.name) for column in columns.values())
        layout = layout._replace(names=[str(number) for number in range(1, last + 2)])
    folders = reading.folders(path)
    quoted = obeys_quotes(path, layout)
    if "client_id" in layout.names and os.path.isdir(clips := os.path.join(folders[0], "clips")):  # Common Voice
        folders = [clips, *folders]

    times, has_warned = {columns[role].name for role in TIMES if role in columns}, False

    def rows() -> Iterator[Row]:
        nonlocal has_warned
        for place, values in rows_of(path, layout, quoted):
            if not has_warned and (lacking := times - values.keys()):  # a cell may have been lost further left
                warn(f"{place} has too few cells, so its {min(lacking)!r} is taken as empty")
                has_warned = True
            if layouts.is_speechbrain_row(layout.names, values):
                yield layouts.parse_speechbrain(values, columns, given, place)
            else:
                yield parse_row(values, columns, place, decimal_comma=layout.delimiter != ",")

    return items_from(rows, folders)


def _audio_columns(lines: list[str]) -> list[str]:
    """The names, in a header that has no known one, of the columns whose first cells name audio."""
    for header, row in itertools.pairwise(lines):
        for mark, cells in headerless.splits(row):
            if any(map(is_audio_name, cells)) and len(names := split_line(header, mark)) == len(cells):
                is_header = _filled(names) > len(names) // 2 and not any(map(is_audio_name, names))
                return [name for name, cell in zip(names, cells) if is_header and is_audio_name(cell)]
    return []


def _complaint(path: Path, lines: list[str], shape: headerless.Shape | None, given: Columns) -> str:
    wanted = given["path"].name if "path" in given else "path"
    if shape:
        advice = headerless.describe(shape)
    elif names := _audio_columns(lines):
        advice = "its audio seems to be in another column: give " + " or ".join(
            f"--columns path={one}" for one in names
        )
    elif headerless.is_transcript(lines):
        advice = f"it {headerless.TRANSCRIPT}"
    else:
        advice = "name that column with --columns path=NAME or, if there is no header, number it: --columns path=1"
    start = f"{path} needs a header row that names the audio's column {wanted!r}"
    return f"{start}, but it begins {lines[0].strip()[:100]!r}. {advice[0].upper()}{advice[1:]}"


def read_table(path: Path, reading: Reading) -> Iterator[Item | Refused]:
    head, given = list(itertools.islice(text.lines(path), HEAD_LINES)), reading.columns
    if not (filled := [line for line in head if line.strip()]):
        return iter([])

    def read_numbered(columns: Columns) -> Iterator[Item | Refused]:
        comments = len(list(itertools.takewhile(lambda line: _is_comment(line) or not line.strip(), head[:-1])))
        layout = headerless.numbered_layout(head[comments], max(int(columns["path"].name) - 1, 0))
        return _read(path, layout._replace(lines_above=comments), columns, reading)

    if "path" in given and given["path"].name.isdecimal():
        return read_numbered(given)
    if not given and layouts.is_fairseq(filled):
        return layouts.read_fairseq(path, reading)
    layout, is_ljspeech = headed_layout(head, given), not given and layouts.is_ljspeech(path, filled[0])
    has_header = layout or _audio_columns(filled)
    if is_ljspeech and (not has_header or layouts.has_ljspeech_audio(path, filled[0])):
        return layouts.read_ljspeech(path, reading)
    if layout:
        return _read(path, layout, given, reading)
    rows = [line for line in filled if not _is_comment(line)] or filled
    shape = None if _audio_columns(rows) else headerless.find_shape(rows, reading.folders(path))
    if not given and shape and headerless.is_filelist(shape):
        return items_from(lambda: headerless.filelist_rows(path, shape), reading.folders(path))
    if not given and not shape and _is_bare_list(filled):
        return read_numbered({"path": Column("1")})
    raise ValueError(_complaint(path, rows, shape, given))
