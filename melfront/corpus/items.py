"""One piece of audio to extract."""

import os
from typing import NamedTuple

AUDIO_SUFFIXES = frozenset(
    f".{suffix}"
    for suffix in "wav wave flac mp3 ogg oga opus m4a m4b mp4 aac aif aiff aifc caf au snd sph nist wv1 wv2 shn "  # noqa: SIM905
    "w64 rf64 bwf webm mka wma amr ape wv".split()
)


class Item(NamedTuple):
    id: str
    source: str  # an absolute path, or a shell command that writes audio
    offset: float = 0.0
    duration: float | None = None
    is_command: bool = False


def is_audio_name(name: str) -> bool:
    """By suffix, in any case. macOS leaves `._name.wav` beside a file on foreign disks, and that is not audio."""
    return os.path.splitext(name)[1].lower() in AUDIO_SUFFIXES and not os.path.basename(name).startswith("._")


def id_below(path: str, folder: str) -> str:
    """Both are absolute and normalised, so slicing does what the far slower relpath would."""
    return os.path.splitext(path[len(folder) :].lstrip(os.sep))[0].replace(os.sep, "/")


def locate(name: str, *folders: str) -> str:
    """The absolute path of a name from a manifest: in the first folder that has it, with either kind of slash."""
    spellings = dict.fromkeys((name, os.path.expanduser(name.replace("\\", "/"))))
    paths = [os.path.abspath(os.path.join(folder, spelling)) for folder in folders for spelling in spellings]
    return next(filter(os.path.lexists, paths), paths[0])
