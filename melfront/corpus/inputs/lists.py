"""One path a line."""

from collections.abc import Iterator
from pathlib import Path

from melfront.corpus.inputs import text
from melfront.corpus.inputs.reading import Reading
from melfront.corpus.inputs.rows import Row, items_from
from melfront.corpus.items import Item, Refused


def read_list(path: Path, reading: Reading) -> Iterator[Item | Refused]:
    def rows() -> Iterator[Row]:
        for _, line in text.numbered_lines(path):
            yield Row(line[1:-1] if line[0] == line[-1] == '"' else line)  # Windows' "Copy as path" adds quotes

    return items_from(rows, reading.folders(path))
