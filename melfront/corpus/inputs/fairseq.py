"""fairseq's wav2vec manifests: the audio's folder, then a path and its length in samples on each line."""

import os
import re
from collections.abc import Iterator
from pathlib import Path

from melfront.corpus.inputs import text
from melfront.corpus.inputs.paths import locate
from melfront.corpus.inputs.reading import Reading
from melfront.corpus.inputs.rows import Row, items_from
from melfront.corpus.items import Item, Refused, is_audio_name

_ROW = re.compile(r"([^\t]+)\t\d+")


def is_manifest(head: list[str]) -> bool:
    folder = head[0].strip()
    return len(head) > 1 and "\t" not in folder and not is_audio_name(folder) and bool(_ROW.fullmatch(head[1].strip()))


def read_manifest(path: Path, reading: Reading) -> Iterator[Item | Refused]:
    def rows() -> Iterator[Row]:
        numbered = ((number, line.strip()) for number, line in enumerate(text.lines(path), 1) if line.strip())
        next(numbered)
        for number, line in numbered:
            if not (match := _ROW.fullmatch(line)):
                raise ValueError(
                    f"{path}, line {number} must hold a path, a tab and a number of samples, as fairseq's do"
                )
            yield Row(match[1])

    stated = next(filter(None, map(str.strip, text.lines(path))))
    return items_from(rows, [reading.root or os.path.abspath(locate(stated, reading.folders(path)))])
