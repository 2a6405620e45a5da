"""What an input on the command line stands for."""

import os
from collections.abc import Iterator
from pathlib import Path

from melfront.corpus.inputs.folders import UNREAD_SHARDS, Listed, audio_files, is_shard, read_folder, read_shard
from melfront.corpus.inputs.json_manifests import read_json
from melfront.corpus.inputs.kaldi_data import read_kaldi_data
from melfront.corpus.inputs.lists import read_list
from melfront.corpus.inputs.reading import Reading
from melfront.corpus.inputs.tables import read_table
from melfront.corpus.items import Item, Refused
from melfront.corpus.store.folder import RECORD

__all__ = ["Reading", "audio_files", "items_of", "why_empty"]

_MANIFESTS = {
    **dict.fromkeys((".txt", ".lst", ".list", ".flist", ".manifest", ".m3u"), read_list),
    **dict.fromkeys((".csv", ".tsv", ".psv"), read_table),
    **dict.fromkeys((".jsonl", ".json", ".ndjson"), read_json),
    ".scp": read_kaldi_data,
}
_AUDIO_MAGIC = (b"RIFF", b"RIFX", b"RF64", b"fLaC", b"OggS", b"FORM", b"NIST_1A", b"ID3\x03", b"ID3\x04")
_NOT_READ = {
    **UNREAD_SHARDS,
    **dict.fromkeys((".xlsx", ".xls", ".ods"), "it is a spreadsheet: save it as CSV"),
    **dict.fromkeys(
        (".stm", ".ctm", ".rttm", ".textgrid", ".srt", ".vtt"),
        "it annotates audio, but gives no paths: list its segments in a table with the columns path, start and end",
    ),
    **dict.fromkeys((".yaml", ".yml"), "it is YAML, which melfront does not read: if it lists audio, save it as JSON"),
    ".ark": "it is a Kaldi archive: give the .scp file that lists its entries",
}
_KALDI_TABLES = ("segments", "text", "utt2spk", "spk2utt", "utt2dur")


def _looks_like_audio(path: Path) -> bool:
    if not os.access(path, os.R_OK):
        return False
    with path.open("rb") as file:
        head = file.read(64)
    return head.startswith(_AUDIO_MAGIC) and (b"\0" in head or head.startswith(b"NIST_1A"))


def items_of(path: Path, reading: Reading, out: str = "") -> Iterator[Listed]:
    """Everything that a file, a folder or a manifest lists. A folder's listing leaves out the output folder, `out`."""
    if os.path.isfile(path / "wav.scp"):
        return read_kaldi_data(path / "wav.scp", reading)
    if path.is_dir():
        return read_folder(os.path.abspath(path), reading, out)
    if is_shard(path.name):
        return read_shard(path, path.stem, reading)
    suffix = os.path.splitext(path.name.lower().removesuffix(".gz"))[1]
    if suffix in (*_MANIFESTS, *_NOT_READ) and not _looks_like_audio(path):
        if suffix in _NOT_READ:
            return iter([Refused(None, os.path.abspath(path), _NOT_READ[suffix])])
        return _MANIFESTS[suffix](path, reading)
    if path.name in _KALDI_TABLES and os.path.isfile(path.with_name("wav.scp")):
        return iter([Refused(None, os.path.abspath(path), "it is part of a Kaldi data directory: give the directory")])
    return iter([Item(path.stem, os.path.abspath(path))])


def why_empty(path: Path) -> str:
    """What to say of an input that lists no item."""
    if os.path.isfile(path / "wav.scp"):
        return f"its file {'segments' if os.path.isfile(path / 'segments') else 'wav.scp'} lists no utterances"
    if os.path.isfile(path / RECORD):
        return "it holds features and no audio files: FeatureDataset reads such a folder"
    if any(os.path.isfile(path / name) for name in ("utt2spk", "spk2utt")):
        return "it holds no audio files, and lacks the wav.scp of a Kaldi data directory"
    return "it holds no audio files" if path.is_dir() or is_shard(path.name) else "it lists no audio files"
