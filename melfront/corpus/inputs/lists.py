"""One path a line. Tables, JSON Lines and transcripts that have a list's suffix are told apart here."""

import itertools
import os
from collections.abc import Iterator
from pathlib import Path

from melfront.corpus.inputs import headerless, layouts, text
from melfront.corpus.inputs.json_manifests import read_json
from melfront.corpus.inputs.reading import Reading, locate
from melfront.corpus.inputs.rows import Row, items_from
from melfront.corpus.inputs.tables import HEAD_LINES, headed_layout, read_table
from melfront.corpus.items import Item, Refused


def _unquoted(line: str) -> str:
    return line[1:-1] if line[0] == line[-1] == '"' else line  # Windows' "Copy as path" adds quotes


def _is_table(path: Path, head: list[str], reading: Reading) -> bool:
    if (layout := headed_layout(head, reading.columns)) and len(layout.names) > 1:
        return True
    if layouts.is_fairseq(head) or ("|" in head[0] and layouts.has_ljspeech_audio(path, head[0])):
        return True
    return headerless.find_shape(head, reading.folders(path)) is not None


def read_list(path: Path, reading: Reading) -> Iterator[Item | Refused]:
    def rows() -> Iterator[Row]:
        return (Row(_unquoted(line)) for _, line in text.numbered_lines(path))

    folders = reading.folders(path)
    head = [line for _, line in itertools.islice(text.numbered_lines(path), HEAD_LINES)]
    if head and head[0].startswith('{"'):  # as WeNet's data.list
        return read_json(path, reading)
    if "path" in reading.columns:
        return read_table(path, reading)
    if head and not any(os.path.isfile(locate(_unquoted(line), folders)) for line in head):
        if _is_table(path, head, reading):
            return read_table(path, reading)
        if headerless.is_transcript(head):
            raise ValueError(f"{path} {headerless.TRANSCRIPT}")
    return items_from(rows, folders)
