"""Kaldi data directories: wav.scp, and segments if there is one."""

import os
from collections.abc import Iterator
from pathlib import Path

from melfront.corpus.inputs import text
from melfront.corpus.items import Item, locate


def _recordings(table: Path) -> Iterator[Item]:
    for place, line in text.numbered_lines(table):
        name, *rest = line.split(maxsplit=1)
        if not rest:
            raise ValueError(f"{place} must hold an id, then a path or a command that ends in |")
        if rest[0].endswith("|"):
            yield Item(name, rest[0][:-1].strip(), is_command=True)
        else:
            yield Item(name, locate(rest[0].strip('"'), os.getcwd(), str(table.parent)))


def read_kaldi_data(table: Path) -> Iterator[Item]:
    segments = table.with_name("segments")
    if table.name != "wav.scp" or not segments.is_file():
        yield from _recordings(table)
        return
    recordings: dict[str, Item] = {}
    for item in _recordings(table):
        if recordings.setdefault(item.id, item) != item:
            raise ValueError(f"{table} lists the recording {item.id!r} twice")
    for place, line in text.numbered_lines(segments):
        fields = line.split()
        if len(fields) != 4:
            raise ValueError(f"{place} must hold an utterance id, a recording id, a start and an end")
        if fields[1] not in recordings:
            raise ValueError(f"{place}: {table} has no recording {fields[1]!r}")
        start = text.seconds(fields[2], "start", place)
        end = None if fields[3].rstrip("0").rstrip(".") == "-1" else text.seconds(fields[3], "end", place)
        if end is not None and end <= start:
            raise ValueError(f"{place}: the segment ends at {end:g} s, before it starts")
        yield recordings[fields[1]]._replace(id=fields[0], offset=start, duration=end and end - start)
