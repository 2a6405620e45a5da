"""Manifests with rules of their own: fairseq's, LJSpeech's and SpeechBrain's."""

import os
import re
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from melfront.corpus.inputs import text
from melfront.corpus.inputs.columns import Column, Columns, stated_seconds
from melfront.corpus.inputs.labels import encode_labels
from melfront.corpus.inputs.reading import Reading, locate
from melfront.corpus.inputs.rows import ROOT_PLACEHOLDER, Row, items_from, parse_row
from melfront.corpus.items import Item, Refused, is_audio_name

_FAIRSEQ_ROW = re.compile(r"([^\t]+)\t\d+")
_ANY_PLACEHOLDER = re.compile(r"^(\$[\w.]+|\$?\{\w+\})[/\\]+")


def is_fairseq(head: list[str]) -> bool:
    """wav2vec's manifest: the audio's folder, then a path and its length in samples on each line."""
    folder = head[0].strip()
    return (
        len(head) > 1
        and "\t" not in folder
        and not is_audio_name(folder)
        and bool(_FAIRSEQ_ROW.fullmatch(head[1].strip()))
    )


def read_fairseq(path: Path, reading: Reading) -> Iterator[Item | Refused]:
    def rows() -> Iterator[Row]:
        numbered = ((number, line.strip()) for number, line in enumerate(text.lines(path), 1) if line.strip())
        next(numbered)
        for number, line in numbered:
            if not (match := _FAIRSEQ_ROW.fullmatch(line)):
                raise ValueError(
                    f"{path}, line {number} must hold a path, a tab and a number of samples, as fairseq's do"
                )
            yield Row(match[1])

    stated = next(filter(None, map(str.strip, text.lines(path))))
    return items_from(rows, [reading.root or os.path.abspath(locate(stated, reading.folders(path)))])


def is_ljspeech(path: Path, first_line: str) -> bool:
    """id|transcript, with the audio under wavs/."""
    cells = first_line.strip().split("|")
    is_in_place = path.name.startswith("metadata") or (path.parent / "wavs").is_dir()
    return is_in_place and len(cells) in (2, 3) and not any(map(is_audio_name, cells))


def has_ljspeech_audio(path: Path, first_line: str) -> bool:
    """Surer than any header, which a transcript such as "video, audio, text" may resemble."""
    return os.path.isfile(path.parent / "wavs" / f"{first_line.partition('|')[0].strip()}.wav")


def read_ljspeech(path: Path, reading: Reading) -> Iterator[Item]:
    home = reading.folders(path)[0]
    for place, line in text.numbered_lines(path):
        name, *transcripts = (cell.strip() for cell in line.split("|", 2))
        if not transcripts:
            raise ValueError(f"{place} must hold an id, a | and a transcript, as LJSpeech's do")
        labels = encode_labels(dict(zip(("text", "normalized_text"), transcripts)))
        yield Item(name, locate(f"{name}.wav", [os.path.join(home, "wavs"), home]), labels=labels)


def is_speechbrain_audio(name: str, value: Any) -> bool:
    """Its recipes call the audio wav, wav1 or noisy_wav, or else begin its path with a placeholder."""
    return bool(re.search("(^|_)wav", name) or (isinstance(value, str) and ROOT_PLACEHOLDER.match(value)))


def is_speechbrain_row(names: Sequence[str], values: Mapping[str, str]) -> bool:
    if names[0] != "ID" or "duration" not in names:
        return False
    return any(is_speechbrain_audio(name, values.get(name)) for name in names)


def parse_speechbrain(
    values: Mapping[str, Any], columns: Columns, given: Columns, place: str, is_sure: bool = True
) -> Row:
    """SpeechBrain's `duration` or `length` only describes the audio; `start` and `stop` cut it, and count samples.
    What the user has said of a column goes first. Unless the layout `is_sure`, the times are read as any table's."""
    values, columns = dict(values), dict(columns)
    options = str(values.get(columns["path"].name + "_opts") or "")  # the oldest tables have "start:100 stop:200"
    for name, count in re.findall(r"\b(start|stop):(\S+)", options):
        values[name], columns["start" if name == "start" else "end"] = count, Column(name)
    has_stop = is_sure and columns.get("end") == Column("stop")
    seconds = None
    if is_sure and "duration" not in given and (has_stop or "start" not in columns):
        seconds = stated_seconds(values.pop(columns.pop("duration", Column("")).name, None))
    if has_stop:
        columns["end"] = Column("stop", "samples")
        if columns.get("start") == Column("start"):
            columns["start"] = Column("start", "samples")
        if values.get("stop") == values.get("start", 0):  # its way to say "to the end"
            values["stop"] = None
    row = parse_row(values, columns, place)
    return row._replace(path=_ANY_PLACEHOLDER.sub("", row.path), stated_seconds=seconds)
