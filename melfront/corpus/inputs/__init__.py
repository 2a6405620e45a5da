"""What an input on the command line stands for."""

import os
from collections.abc import Iterator
from pathlib import Path

from melfront.corpus.inputs import tar_shards
from melfront.corpus.inputs.folders import audio_files, files_below, is_audio_file
from melfront.corpus.inputs.json_manifests import read_json
from melfront.corpus.inputs.kaldi_data import read_kaldi_data
from melfront.corpus.inputs.lists import read_list
from melfront.corpus.inputs.parquet import read_parquet
from melfront.corpus.inputs.reading import Reading
from melfront.corpus.inputs.tables import read_table
from melfront.corpus.items import Item, PassedOver, Refused, id_below

__all__ = ["Reading", "audio_files", "items_of"]

Listed = Item | Refused | PassedOver
_MANIFESTS = {
    **dict.fromkeys((".txt", ".lst", ".list", ".m3u"), read_list),
    **dict.fromkeys((".csv", ".tsv"), read_table),
    **dict.fromkeys((".jsonl", ".json", ".ndjson"), read_json),
    ".scp": read_kaldi_data,
}
_AUDIO_MAGIC = (b"RIFF", b"RIFX", b"RF64", b"fLaC", b"OggS", b"FORM", b"NIST_1A", b"ID3\x03", b"ID3\x04")
_UNFINISHED = (".part", ".partial", ".crdownload", ".incomplete")
_NOT_READ = {
    **dict.fromkeys(_UNFINISHED, "it is a download that has not finished"),
    **dict.fromkeys(tar_shards.OTHER_ARCHIVES, "it is an archive that melfront does not read: unpack it first"),
    **dict.fromkeys((".xlsx", ".xls", ".ods"), "it is a spreadsheet: save it as CSV"),
    ".ark": "it is a Kaldi archive: give the .scp file that lists its entries",
}


def _looks_like_audio(path: Path) -> bool:
    if not os.access(path, os.R_OK):
        return False
    with path.open("rb") as file:
        head = file.read(64)
    return head.startswith(_AUDIO_MAGIC) and (b"\0" in head or head.startswith(b"NIST_1A"))


def _is_shard(path: str) -> bool:
    return path.lower().endswith((".parquet", *tar_shards.SUFFIXES)) and not os.path.basename(path).startswith("._")


def _read_shard(path: Path, stem: str, reading: Reading) -> Iterator[Listed]:
    return read_parquet(path, stem, reading) if path.suffix.lower() == ".parquet" else tar_shards.read_tar(path)


def _read_folder(folder: str, reading: Reading, out: str) -> Iterator[Listed]:
    """Its audio files or, if it has none, its shards. An archive beside audio is usually its packed copy."""
    errors: list[OSError] = []
    shards, unread, has_audio = [], [], False
    for path in files_below(folder, errors.append, leave_out=out):
        if is_audio_file(path):
            has_audio = True
            yield Item(id_below(path, folder), path)
        elif _is_shard(path):
            shards.append(path)
        elif path.lower().endswith((*tar_shards.OTHER_ARCHIVES, *_UNFINISHED)):
            unread.append(path)
        else:
            yield PassedOver(path, may_hide_audio=not os.path.exists(path))
    for path in shards:
        if has_audio:
            yield PassedOver(path, may_hide_audio=True)
        else:
            yield from _read_shard(Path(path), id_below(path, folder), reading)
    for path in unread:
        suffix = "." + path.lower().rpartition(".")[2]
        if has_audio:
            yield PassedOver(path, may_hide_audio=suffix in _UNFINISHED)
        else:
            yield Refused(None, path, _NOT_READ[suffix])
    yield from (Refused(None, error.filename, f"it cannot be listed: {error.strerror}") for error in errors)


def items_of(path: Path, reading: Reading, out: str = "") -> Iterator[Listed]:
    """Everything that a file, a folder or a manifest lists. A folder's listing leaves out the output folder, `out`."""
    if os.path.isfile(path / "wav.scp"):
        return read_kaldi_data(path / "wav.scp", reading)
    if path.is_dir():
        return _read_folder(os.path.abspath(path), reading, out)
    if _is_shard(path.name):
        return _read_shard(path, path.stem, reading)
    suffix = os.path.splitext(path.name.lower().removesuffix(".gz"))[1]
    if suffix in (*_MANIFESTS, *_NOT_READ) and not _looks_like_audio(path):
        if suffix in _NOT_READ:
            return iter([Refused(None, os.path.abspath(path), _NOT_READ[suffix])])
        read = _MANIFESTS[suffix]
        return (read_table if read is read_list and "path" in reading.columns else read)(path, reading)
    return iter([Item(path.stem, os.path.abspath(path))])
