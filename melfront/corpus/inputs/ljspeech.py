"""LJSpeech's metadata.csv: `id|text|normalised text` with no header and no quoting, beside wavs/<id>.wav."""

import os
from collections.abc import Iterator
from pathlib import Path

from melfront.corpus.inputs import text
from melfront.corpus.inputs.paths import locate
from melfront.corpus.inputs.reading import Reading
from melfront.corpus.items import Item, is_audio_name


def is_metadata(path: Path, first_line: str) -> bool:
    cells = first_line.strip().split("|")
    is_in_place = path.name.startswith("metadata") or (path.parent / "wavs").is_dir()
    return is_in_place and len(cells) in (2, 3) and not any(map(is_audio_name, cells))


def has_its_audio(path: Path, first_line: str) -> bool:
    """Surer than any header, which a transcript such as "video, audio, text" may resemble."""
    return os.path.isfile(path.parent / "wavs" / f"{first_line.partition('|')[0].strip()}.wav")


def read_metadata(path: Path, reading: Reading) -> Iterator[Item]:
    home = reading.folders(path)[0]
    for place, line in text.numbered_lines(path):
        name, bar, _ = line.partition("|")
        if not bar:
            raise ValueError(f"{place} must hold an id, a | and a transcript, as LJSpeech's do")
        yield Item(name.strip(), locate(f"{name.strip()}.wav", [os.path.join(home, "wavs"), home]))
