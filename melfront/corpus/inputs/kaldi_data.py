"""Kaldi data directories: wav.scp, and segments, text, utt2spk and utt2dur if they are there."""

import os
from collections.abc import Iterator
from pathlib import Path

from melfront.corpus.inputs import text
from melfront.corpus.inputs.columns import parse_time, stated_seconds
from melfront.corpus.inputs.labels import encode_labels
from melfront.corpus.inputs.reading import Reading, locate_audio
from melfront.corpus.items import Item
from melfront.messages import warn

_WAV_SCP = ("wav.scp", "wav.scp.gz")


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


def _beside(table: Path, name: str) -> Path | None:
    """Another file of the data directory. A script file of another name than wav.scp stands alone."""
    paths = map(table.with_name, (name, f"{name}.gz")) if table.name in _WAV_SCP else ()
    return next(filter(os.path.lexists, paths), None)


def _by_utterance(path: Path | None) -> dict[str, str]:
    """What follows each id. The audio can be used without it, so a fault here is only a warning."""
    values: dict[str, str] = {}
    repeated = ""
    try:
        for _, line in text.numbered_lines(path) if path and not path.is_dir() else ():
            name, *rest = line.split(maxsplit=1)
            if values.setdefault(name, value := "".join(rest)) != value:
                repeated = name
    except ValueError as error:
        warn(f"{error}. The rest of that file is not used")
    if repeated:
        warn(f"{path} has different lines for one utterance, such as {repeated!r}: the first is used")
    return values


def _utterances(table: Path, reading: Reading) -> Iterator[Item]:
    if (segments := _beside(table, "segments")) is None:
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


def read_kaldi_data(table: Path, reading: Reading) -> Iterator[Item]:
    reading.warn_of_columns(table)
    speakers, texts, durations = (_by_utterance(_beside(table, name)) for name in ("utt2spk", "text", "utt2dur"))
    label_files = [
        (path, values) for name, values in (("utt2spk", speakers), ("text", texts)) if (path := _beside(table, name))
    ]
    first_absent: dict[Path, str] = {}
    for item in _utterances(table, reading):
        for path, values in label_files:
            if item.id not in values:
                first_absent.setdefault(path, item.id)
        labels = encode_labels({"speaker": speakers.get(item.id), "text": texts.get(item.id)})
        seconds = stated_seconds(durations[item.id]) if item.id in durations else None
        yield item._replace(labels=labels, stated_seconds=seconds)
    for path, name in first_absent.items():
        warn(f"{path} has no line for some utterances, such as {name!r}, so they lack that label")
