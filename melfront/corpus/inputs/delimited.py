"""Splitting CSV and TSV into cells, without letting a stray quotation mark swallow rows."""

import csv
import itertools
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

from melfront.corpus.inputs import text
from melfront.corpus.items import is_audio_name

DELIMITERS = "\t;,|"
SPACE = " "  # any run of white space, in a table with no header and no quoting
_BARE = "\t|"  # between these, transcripts are often written as they are, with no quoting
_END = "\x1a"  # follows the last line, and is in no line: a cell that takes it in was never closed
_NO_LIMIT = 2**31 - 1  # a C long, on Windows too


class Layout(NamedTuple):
    delimiter: str
    names: list[str]
    lines_above: int  # titles and the header


def next_cells(reader: Iterator[list[str]]) -> list[str] | None:
    """The csv module's limit on a cell is the whole process's, so it is lifted only for the moment."""
    limit = csv.field_size_limit(_NO_LIMIT)
    try:
        return next(reader, None)
    finally:
        csv.field_size_limit(limit)


def split_line(line: str, delimiter: str) -> list[str]:
    if delimiter == SPACE:
        return line.split()
    return [cell.strip() for cell in next_cells(csv.reader([line], delimiter=delimiter, skipinitialspace=True)) or []]


def _is_whole_row(line: str, layout: Layout) -> bool:
    """Whether a line would do as a row if its quotation marks were text."""
    cells = line.split(layout.delimiter)
    if layout.delimiter in _BARE and len(cells) == len(layout.names) > 1:
        return True
    return any(is_audio_name(cell.strip(' "\n')) for cell in cells)


def _is_misquoted(cells: list[str], lines: list[str], layout: Layout) -> bool:
    """Whether the quotation marks that made one row of these lines have joined rows, or cells, that are meant apart."""
    if len(lines) > 1:
        return lines[-1] == _END or sum(_is_whole_row(line, layout) for line in lines) > 1
    return layout.delimiter in _BARE and len(cells) < len(layout.names) == lines[0].count(layout.delimiter) + 1


def _rows(path: Path, layout: Layout, quoted: bool) -> Iterator[tuple[str, list[str]]]:
    taken: list[str] = []

    def body() -> Iterator[str]:
        for line in itertools.chain(itertools.islice(text.lines(path), layout.lines_above, None), [_END]):
            taken.append(line)
            yield line

    quoting: Any = csv.QUOTE_MINIMAL if quoted else csv.QUOTE_NONE
    is_strict = layout.delimiter in _BARE
    reader = csv.reader(body(), delimiter=layout.delimiter, skipinitialspace=True, quoting=quoting, strict=is_strict)
    while True:
        place = f"{path}, line {layout.lines_above + reader.line_num + 1}"
        taken.clear()
        try:
            cells = next_cells(reader)
        except csv.Error as error:
            raise csv.Error(f"{place}: {error}") from None
        if cells is None or taken == [_END]:
            return
        if _is_misquoted(cells, taken, layout):
            raise csv.Error(f"{place}: a quotation mark is not closed")
        yield place, [cell.strip() for cell in cells]


def obeys_quotes(path: Path, layout: Layout) -> bool:
    """False if the table may hold bare text, and its quotation marks fail to pair up within cells."""
    try:
        if layout.delimiter in _BARE:
            for _ in _rows(path, layout, quoted=True):
                pass
    except csv.Error:
        return False
    return True


def _unwrapped(cell: str) -> str:
    """Where quotes are text, a cell that is wholly in one pair of them, such as a path, still loses that pair."""
    return cell[1:-1] if cell[:1] == cell[-1:] == '"' and cell.count('"') == 2 else cell


def rows_of(path: Path, layout: Layout, quoted: bool) -> Iterator[tuple[str, dict[str, str]]]:
    """("path, line n", the cells by name), passing over empty rows and repeats of the header."""
    if layout.delimiter == SPACE:  # a transcript at the end has any number of words
        for place, line in text.numbered_lines(path):
            yield place, dict(zip(layout.names, line.split(maxsplit=len(layout.names) - 1)))
        return
    try:
        for place, cells in _rows(path, layout, quoted):
            if any(cells[len(layout.names) :]):
                raise ValueError(
                    f"{place} has {len(cells)} cells, but the first row has {len(layout.names)}: "
                    f"put quotation marks round a cell that holds {layout.delimiter!r}"
                )
            if any(cells) and cells != layout.names:
                yield place, dict(zip(layout.names, cells if quoted else map(_unwrapped, cells)))
    except csv.Error as error:
        raise ValueError(str(error)) from None
