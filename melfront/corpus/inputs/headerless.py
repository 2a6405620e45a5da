"""Rows that have no header: what they seem to be, and the --columns that would read them."""

import os
import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from melfront.corpus.inputs import text
from melfront.corpus.inputs.delimited import DELIMITERS, SPACE, Layout, split_line
from melfront.corpus.inputs.labels import encode_labels
from melfront.corpus.inputs.reading import locate
from melfront.corpus.inputs.rows import Row
from melfront.corpus.items import is_audio_name

TRANSCRIPT = "seems to hold ids and transcripts or labels, but no paths: give the folder of the audio instead"
_NUMBER = re.compile(r"[\d.,:]+")
_NAMES = {"\t": "tabs", ";": "semicolons", ",": "commas", "|": "bars", SPACE: "spaces"}


class Shape(NamedTuple):
    delimiter: str
    rows: list[list[str]]  # the first few that name audio
    audio: list[int]  # the columns, from 0, that name an audio file in each of them


def splits(line: str) -> list[tuple[str, list[str]]]:
    """The line under each delimiter, the most cells first."""
    return sorted(((mark, split_line(line, mark)) for mark in DELIMITERS), key=lambda split: -len(split[1]))


def _shape(lines: list[str], delimiter: str) -> Shape | None:
    """A few odd lines, such as a title, do not hide the shape of the rest."""
    split = (split_line(line, delimiter) for line in lines)
    rows = [row for row in split if len(row) > 1 and any(map(is_audio_name, row))]
    if 2 * len(rows) < len(lines):
        return None
    width = min(map(len, rows))
    audio = [column for column in range(width) if all(is_audio_name(row[column]) for row in rows)]
    return Shape(delimiter, rows, audio) if audio else None


def find_shape(lines: list[str], folders: Sequence[str]) -> Shape | None:
    """The table that these lines make, if one of several columns names audio. A path may itself hold commas or spaces,
    so a line that would do as a path is split at those only if a part of it is a file."""

    def is_likely(shape: Shape) -> bool:
        cells = [row[shape.audio[0]] for row in shape.rows]
        if shape.delimiter in "\t|" or any(os.path.lexists(locate(cell, folders)) for cell in cells):
            return True
        may_be_cut = shape.delimiter == SPACE and shape.audio[0] > 0 and not os.path.isabs(cells[0])
        return not may_be_cut and not any(is_audio_name(line.strip()) for line in lines)

    if any(os.path.isfile(locate(line.strip(), folders)) for line in lines):
        return None
    shapes = (_shape(lines, delimiter) for delimiter in "\t|;," + SPACE)
    return next((shape for shape in shapes if shape and is_likely(shape)), None)


def is_filelist(shape: Shape) -> bool:
    """path|text|speaker in any order after the path, as Tacotron, VITS and their kin have. A speaker may be a whole
    number, but other numbers may be times, which must not be passed over."""
    numbers = [[cell for cell in row if _NUMBER.fullmatch(cell)] for row in shape.rows]
    may_be_times = all(numbers) and any(len(cells) > 1 or not cells[0].isdecimal() for cells in numbers)
    return shape.delimiter == "|" and shape.audio == [0] and not may_be_times


def filelist_rows(path: Path, shape: Shape) -> Iterator[Row]:
    """The last cell may hold anything, bars too. Several cells after the path come in any order, so their labels are
    named by the columns' numbers."""
    width = min(map(len, shape.rows))
    names = ["text"] if width == 2 else [str(number) for number in range(2, width + 1)]
    for place, line in text.numbered_lines(path):
        first, *others = (cell.strip() for cell in line.split("|", len(names)))
        if not (audio := first.strip('"')):
            raise ValueError(f"{place} has no path before its first |")
        yield Row(audio, labels=encode_labels(dict(zip(names, others))))


def numbered_layout(first: str, column: int) -> Layout:
    """The layout in which this column, counted from 0, holds the audio. Commas in a transcript, or decimal ones, may
    outnumber the delimiter, so the most cells decide only if no audio is known by its name."""
    for mark in "\t|;," + SPACE:
        cells = split_line(first, mark)
        if len(cells) > max(column, 1) and (mark == "\t" or is_audio_name(cells[column])):
            break
    else:
        mark, cells = ("\t", split_line(first, "\t")) if "\t" in first else splits(first)[0]
    return Layout(mark, [str(number + 1) for number in range(len(cells))], 0)


def describe(shape: Shape) -> str:
    options = " or ".join(f"--columns path={column + 1}" for column in shape.audio)
    advice = f"it seems to be a table with no header, and {_NAMES[shape.delimiter]} between its cells: give {options}"
    if len(shape.rows[0]) > len(shape.audio):
        advice += ". Add id=, start=, end= or duration= with a column's number, if it has those"
    return advice


def is_transcript(lines: list[str]) -> bool:
    """An id and some words on each line, as Kaldi's `text` and LibriSpeech's .trans.txt have."""
    rows = [re.split(r"[\s|]+", line.strip()) for line in lines]
    has_path = any(re.search(r"[/\\]", row[0]) or any(map(is_audio_name, row)) for row in rows)
    return not has_path and all(len(row) > 1 and re.search(r"\d", row[0]) for row in rows)
