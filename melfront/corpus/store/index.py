"""index.tsv, a row for each finished item.

From version 2, a cell that a spreadsheet would take for a formula is written behind an apostrophe. So is one that
already has apostrophes before such a sign, which makes the change reversible.
"""

import csv
import re
from collections.abc import Iterable, Iterator
from pathlib import Path

from melfront.corpus.inputs.delimited import next_cells
from melfront.corpus.store.folder import INDEX, TEXT, Entry, name_problem, replacing

_FORMULA = re.compile("['\\s]*[-=+@\t\r\n\uff1d\uff0b\uff0d\uff20]")  # the last four are the signs at full width
_NEEDS_QUOTES = re.compile('[\t\r\n",;]')  # a spreadsheet may split at commas and semicolons too


def _cell(text: str) -> str:
    text = "'" + text if _FORMULA.match(text) else text
    return '"' + text.replace('"', '""') + '"' if _NEEDS_QUOTES.search(text) else text


def _unguarded(cell: str) -> str:
    return cell[1:] if cell.startswith("'") and _FORMULA.match(cell) else cell


def write_index(out: Path, entries: Iterable[Entry]) -> None:
    with replacing(out, INDEX) as file:
        file.write("\t".join(Entry._fields) + "\n")
        file.writelines("\t".join(_cell(str(value)) for value in entry) + "\n" for entry in entries)


def _entries(out: Path, version: int) -> Iterator[Entry]:
    with (out / INDEX).open(**TEXT) as file:
        reader = csv.reader(file, delimiter="\t")
        try:
            names = [name.removeprefix("\ufeff") for name in next_cells(reader) or []]
            places = [names.index(name) for name in Entry._fields]
            for cells in filter(None, iter(lambda: next_cells(reader), None)):
                name, source, frames, columns, path, start = (
                    _unguarded(cells[place]) if version > 1 else cells[place] for place in places
                )
                yield Entry(name, source, int(frames), int(columns), path, int(start))
        except (csv.Error, ValueError, IndexError):
            raise ValueError(
                f"{out / INDEX} is damaged at line {reader.line_num}: run the extraction again to restore it"
            ) from None


def read_index(out: Path, version: int) -> Iterator[Entry]:
    if not (out / INDEX).exists():
        raise ValueError(f"{out} has no {INDEX}, so its extraction has not finished: run the same command again")
    for entry in _entries(out, version):
        if name_problem(entry.file):
            raise ValueError(f"{out / INDEX} names {entry.file!r}, which is outside the folder")
        yield entry
