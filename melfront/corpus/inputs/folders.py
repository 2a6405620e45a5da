"""The audio files below a folder, or else its shards."""

import os
from collections.abc import Callable, Iterator
from pathlib import Path

from melfront.corpus.inputs import tar_shards
from melfront.corpus.inputs.parquet import read_parquet
from melfront.corpus.inputs.reading import Reading
from melfront.corpus.items import Item, PassedOver, Refused, id_below, is_audio_name

Listed = Item | Refused | PassedOver
_UNFINISHED = (".part", ".partial", ".crdownload", ".incomplete")
UNREAD_SHARDS = {
    **dict.fromkeys(
        (".zip", ".7z", ".rar", ".zst", ".lz4"), "it is an archive that melfront does not read: unpack it first"
    ),
    **dict.fromkeys(_UNFINISHED, "it is a download that has not finished"),
    ".arrow": "it is an Arrow file, as the datasets library saves: write it as Parquet, with Dataset.to_parquet",
}
_TRANSPORT_STREAMS, _SYNC_BYTE = (".ts", ".mts"), b"G"


def _raise(error: OSError) -> None:
    raise error


def files_below(folder: str | Path, on_error: Callable[[OSError], None] = _raise, leave_out: str = "") -> Iterator[str]:
    """In order. Links are followed, but not round in a circle."""
    for parent, folders, names in os.walk(os.path.abspath(folder), onerror=on_error, followlinks=True):
        barred = {leave_out, *(os.path.realpath(path) for path in (Path(parent), *Path(parent).parents))}
        folders[:] = sorted(name for name in folders if os.path.realpath(os.path.join(parent, name)) not in barred)
        prefix = os.path.join(parent, "")
        yield from (prefix + name for name in sorted(names))


def is_audio_file(path: str) -> bool:
    """By name. TypeScript shares two suffixes with MPEG transport streams, whose packets start with a sync byte."""
    if path.lower().endswith(_TRANSPORT_STREAMS) and os.path.isfile(path) and os.access(path, os.R_OK):
        with open(path, "rb") as file:
            head = file.read(200)
        return _SYNC_BYTE * 2 in (head[0:189:188], head[4:197:192])  # a camcorder puts 4 bytes before each packet
    return is_audio_name(path)


def audio_files(folder: str | Path) -> Iterator[str]:
    return filter(is_audio_file, files_below(folder))


def is_shard(path: str) -> bool:
    return path.lower().endswith((".parquet", *tar_shards.SUFFIXES)) and not os.path.basename(path).startswith("._")


def read_shard(path: Path, stem: str, reading: Reading) -> Iterator[Listed]:
    return read_parquet(path, stem, reading) if path.suffix.lower() == ".parquet" else tar_shards.read_tar(path)


def read_folder(folder: str, reading: Reading, out: str) -> Iterator[Listed]:
    """Its audio files or, if it has none, its shards. An archive beside audio is usually its packed copy."""
    errors: list[OSError] = []
    shards, unread, has_audio = [], [], False
    for path in files_below(folder, errors.append, leave_out=out):
        if is_audio_file(path):
            has_audio = True
            yield Item(id_below(path, folder), path)
        elif is_shard(path):
            shards.append(path)
        elif path.lower().endswith(tuple(UNREAD_SHARDS)):
            unread.append(path)
        else:
            yield PassedOver(path, may_hide_audio=not os.path.exists(path))
    for path in shards:
        if has_audio:
            yield PassedOver(path, may_hide_audio=True)
        else:
            yield from read_shard(Path(path), id_below(path, folder), reading)
    for path in unread:
        suffix = "." + path.lower().rpartition(".")[2]
        if has_audio:
            yield PassedOver(path, may_hide_audio=suffix in _UNFINISHED)
        else:
            yield Refused(None, path, UNREAD_SHARDS[suffix])
    yield from (Refused(None, error.filename, f"it cannot be listed: {error.strerror}") for error in errors)
