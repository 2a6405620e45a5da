"""Splitting CSV and TSV into cells, without letting a stray quotation mark swallow rows."""

import csv
import itertools
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

from melfront.corpus.inputs import text
from melfront.corpus.items import is_audio_name

DELIMITERS = "\t;,|"
_END = "\x1a"  # follows the last line, and is in no line: a cell that holds it was never closed


class Layout(NamedTuple):
    delimiter: str
    names: list[str]
    lines_above: int  # titles and the header


def next_cells(reader: Iterator[list[str]]) -> list[str] | None:
    """The csv module's limit on a cell is the whole process's, so it is raised only for the moment."""
    limit = csv.field_size_limit(text.MAX_LINE)
    try:
        return next(reader, None)
    finally:
        csv.field_size_limit(limit)


def split_line(line: str, delimiter: str) -> list[str]:
    return [cell.strip() for cell in next_cells(csv.reader([line], delimiter=delimiter, skipinitialspace=True)) or []]


def _swallows_a_row(cell: str, layout: Layout, path_column: int) -> bool:
    for line in cell.split("\n")[1:]:
        cells = line.split(layout.delimiter)
        if layout.delimiter == "\t" and len(cells) == len(layout.names) > 1:
            return True
        if path_column < len(cells) and is_audio_name(cells[path_column].strip(' "')):
            return True
    return _END in cell


def _rows(path: Path, layout: Layout, path_column: int, quoted: bool) -> Iterator[tuple[str, list[str]]]:
    is_loose = layout.delimiter in "\t|"
    quoting: Any = csv.QUOTE_MINIMAL if quoted else csv.QUOTE_NONE
    body = itertools.chain(itertools.islice(text.lines(path), layout.lines_above, None), [_END])
    reader = csv.reader(body, delimiter=layout.delimiter, skipinitialspace=True, quoting=quoting, strict=is_loose)
    while True:
        place = f"{path}, line {layout.lines_above + reader.line_num + 1}"
        try:
            cells = next_cells(reader)
        except csv.Error as error:
            raise csv.Error(f"{place}: {error}") from None
        if cells is None or cells == [_END]:
            return
        joins_cells = is_loose and len(cells) < len(layout.names) and layout.delimiter in "".join(cells)
        if joins_cells or any(
            _swallows_a_row(cell, layout, path_column) for cell in cells if "\n" in cell or _END in cell
        ):
            raise csv.Error(f"{place}: a quotation mark is not closed")
        yield place, [cell.strip() for cell in cells]


def obeys_quotes(path: Path, layout: Layout, path_column: int) -> bool:
    """Between tabs or bars, transcripts are often written as they are. Their quotation marks then fail to pair up."""
    try:
        if layout.delimiter in "\t|":
            for _ in _rows(path, layout, path_column, quoted=True):
                pass
    except csv.Error:
        return False
    return True


def rows_of(path: Path, layout: Layout, path_column: int, quoted: bool) -> Iterator[tuple[str, dict[str, str]]]:
    """("path, line n", the cells by name), passing over empty rows and repeats of the header."""
    try:
        for place, cells in _rows(path, layout, path_column, quoted):
            if any(cells[len(layout.names) :]):
                raise ValueError(
                    f"{place} has {len(cells)} cells, but the first row has {len(layout.names)}: "
                    f"put quotation marks round a cell that holds {layout.delimiter!r}"
                )
            if any(cells) and cells != layout.names:
                # Where quotes are text, a cell that is wholly in them, such as a path, is still unwrapped.
                bare = cells if quoted else [cell[1:-1] if cell[:1] == cell[-1:] == '"' else cell for cell in cells]
                yield place, dict(zip(layout.names, bare))
    except csv.Error as error:
        raise ValueError(str(error)) from None
