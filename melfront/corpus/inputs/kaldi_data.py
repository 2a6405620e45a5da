"""Kaldi data directories: wav.scp, and segments if there is one."""

import os
from collections.abc import Iterator
from pathlib import Path

from melfront.corpus.inputs import text
from melfront.corpus.inputs.columns import parse_time
from melfront.corpus.inputs.reading import Reading, locate_audio
from melfront.corpus.items import Item


def _recordings(table: Path, reading: Reading) -> Iterator[Item]:
    folders = reading.folders(table, working_folder_first=True)
    for place, line in text.numbered_lines(table):
        name, *rest = line.split(maxsplit=1)
        if not rest:
            raise ValueError(f"{place} must hold an id, then a path or a command that ends in |")
        if rest[0].endswith("|"):
            yield Item(name, rest[0][:-1].strip(), is_command=True)
        else:
            audio, member = locate_audio(rest[0].strip('"'), folders, is_kaldi=True)
            yield Item(name, audio, member=member)


def read_kaldi_data(table: Path, reading: Reading) -> Iterator[Item]:
    reading.warn_of_columns(table)
    segments = next(filter(os.path.lexists, map(table.with_name, ("segments", "segments.gz"))), None)
    if table.name not in ("wav.scp", "wav.scp.gz") or segments is None:
        yield from _recordings(table, reading)
        return
    recordings: dict[str, Item] = {}
    for item in _recordings(table, reading):
        if recordings.setdefault(item.id, item) != item:
            raise ValueError(f"{table} lists the recording {item.id!r} twice")
    for place, line in text.numbered_lines(segments):
        fields = line.split()
        if len(fields) != 4 and not (len(fields) == 5 and fields[4].isdecimal() and len(fields[4]) < 4):
            raise ValueError(
                f"{place} must hold an utterance id, a recording id, a start, an end and perhaps a channel"
            )
        if fields[1] not in recordings:
            raise ValueError(f"{place}: {table} has no recording {fields[1]!r}")
        start = parse_time(fields[2], "s", "start", place)
        end = None if fields[3].rstrip("0").rstrip(".") == "-1" else parse_time(fields[3], "s", "end", place)
        if end is not None and end <= start:
            raise ValueError(f"{place}: the segment ends at {end:g} s, before it starts")
        channel = int(fields[4]) if len(fields) == 5 else None
        yield recordings[fields[1]]._replace(id=fields[0], offset=start, duration=end and end - start, channel=channel)
