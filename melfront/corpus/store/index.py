"""index.tsv, a row for each finished item.

From version 2, a cell that a spreadsheet would take for a formula is written behind an apostrophe. So is one that
already has apostrophes before such a sign, which makes the change reversible. Version 3 adds the column `labels`.
"""

import csv
import operator
import re
from collections.abc import Iterable, Iterator
from pathlib import Path

from melfront.corpus.inputs.delimited import next_cells
from melfront.corpus.store.folder import INDEX, TEXT, Entry, name_problem, replacing

_FORMULA = re.compile("['\\s]*[-=+@\t\r\n\uff1d\uff0b\uff0d\uff20]")  # the last four are the signs at full width
_NEEDS_QUOTES = re.compile('[\t\r\n",;]')  # a spreadsheet may split at commas and semicolons too


IndexRow = tuple[Entry, str]  # with the item's labels, as inputs/labels.py encodes them


def _cell(text: str) -> str:
    text = "'" + text if _FORMULA.match(text) else text
    return '"' + text.replace('"', '""') + '"' if _NEEDS_QUOTES.search(text) else text


def _unguarded(cell: str) -> str:
    return cell[1:] if cell.startswith("'") and _FORMULA.match(cell) else cell


def _line(entry: Entry, labels: str) -> str:
    name, source, frames, columns, path, start = entry
    return f"{_cell(name)}\t{_cell(source)}\t{frames}\t{columns}\t{_cell(path)}\t{start}\t{labels and _cell(labels)}\n"


def write_index(out: Path, rows: Iterable[IndexRow]) -> None:
    with replacing(out, INDEX) as file:
        file.write("\t".join([*Entry._fields, "labels"]) + "\n")
        file.writelines(_line(entry, labels) for entry, labels in rows)


def _rows(out: Path, version: int) -> Iterator[IndexRow]:
    with (out / INDEX).open(**TEXT) as file:
        reader = csv.reader(file, delimiter="\t")
        try:
            names = [name.removeprefix("\ufeff") for name in next_cells(reader) or []]
            entry_cells = operator.itemgetter(*map(names.index, Entry._fields))
            labels_place = names.index("labels") if version > 2 and "labels" in names else None
            for cells in filter(None, iter(lambda: next_cells(reader), None)):
                name, source, frames, columns, path, start = entry_cells(cells)
                if version > 1:
                    name, source, path = _unguarded(name), _unguarded(source), _unguarded(path)
                labels = "" if labels_place is None else "".join(cells[labels_place : labels_place + 1])
                if labels and not labels.endswith('"}'):
                    raise ValueError("the labels are cut short")
                yield Entry(name, source, int(frames), int(columns), path, int(start)), labels
        except (csv.Error, ValueError, IndexError):
            raise ValueError(
                f"{out / INDEX} is damaged at line {reader.line_num}: run the extraction again to restore it"
            ) from None


def read_index(out: Path, version: int) -> Iterator[IndexRow]:
    if not (out / INDEX).exists():
        raise ValueError(f"{out} has no {INDEX}, so its extraction has not finished: run the same command again")
    for entry, labels in _rows(out, version):
        if name_problem(entry.file):
            raise ValueError(f"{out / INDEX} names {entry.file!r}, which is outside the folder")
        yield entry, labels
