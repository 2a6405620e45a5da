"""What an input on the command line stands for."""

import os
from collections.abc import Iterator
from pathlib import Path

from melfront.corpus.inputs.kaldi_data import read_kaldi_data
from melfront.corpus.inputs.manifests import READERS, read_manifest
from melfront.corpus.items import Item, id_below, is_audio_name

_AUDIO_MAGIC = (b"RIFF", b"RIFX", b"RF64", b"fLaC", b"OggS", b"FORM", b"NIST_1A", b"ID3\x03", b"ID3\x04")


def _raise(error: OSError) -> None:
    raise error


def audio_files(folder: str | Path) -> Iterator[str]:
    """The files below a folder that are audio by name, in order. Links are followed, but not round in a circle."""
    for parent, folders, names in os.walk(os.path.abspath(folder), onerror=_raise, followlinks=True):
        above = {os.path.realpath(path) for path in (Path(parent), *Path(parent).parents)}
        folders[:] = sorted(name for name in folders if os.path.realpath(os.path.join(parent, name)) not in above)
        yield from (os.path.join(parent, name) for name in sorted(names) if is_audio_name(name))


def _looks_like_audio(path: Path) -> bool:
    with path.open("rb") as file:
        head = file.read(64)
    return head.startswith(_AUDIO_MAGIC) and (b"\0" in head or head.startswith(b"NIST_1A"))


def items_of(path: Path) -> Iterator[Item]:
    """The items of an audio file, a folder, a Kaldi data directory or a manifest."""
    if (path / "wav.scp").is_file():
        return read_kaldi_data(path / "wav.scp")
    if path.is_dir():
        folder = os.path.abspath(path)
        return (Item(id_below(audio, folder), audio) for audio in audio_files(folder))
    if path.suffix.lower() in (".scp", *READERS) and not _looks_like_audio(path):
        return read_kaldi_data(path) if path.suffix.lower() == ".scp" else read_manifest(path)
    return iter([Item(path.stem, os.path.abspath(path))])
