"""The files below a folder."""

import os
from collections.abc import Callable, Iterator
from pathlib import Path

from melfront.corpus.items import is_audio_name

_TRANSPORT_STREAMS, _SYNC_BYTE = (".ts", ".mts"), b"G"


def _raise(error: OSError) -> None:
    raise error


def files_below(folder: str | Path, on_error: Callable[[OSError], None] = _raise, leave_out: str = "") -> Iterator[str]:
    """In order. Links are followed, but not round in a circle."""
    for parent, folders, names in os.walk(os.path.abspath(folder), onerror=on_error, followlinks=True):
        barred = {leave_out, *(os.path.realpath(path) for path in (Path(parent), *Path(parent).parents))}
        folders[:] = sorted(name for name in folders if os.path.realpath(os.path.join(parent, name)) not in barred)
        yield from (os.path.join(parent, name) for name in sorted(names))


def is_audio_file(path: str) -> bool:
    """By name. TypeScript shares two suffixes with MPEG transport streams, whose packets start with a sync byte."""
    if path.lower().endswith(_TRANSPORT_STREAMS) and os.path.isfile(path) and os.access(path, os.R_OK):
        with open(path, "rb") as file:
            head = file.read(200)
        return _SYNC_BYTE * 2 in (head[0:189:188], head[4:197:192])  # a camcorder puts 4 bytes before each packet
    return is_audio_name(path)


def audio_files(folder: str | Path) -> Iterator[str]:
    return filter(is_audio_file, files_below(folder))
