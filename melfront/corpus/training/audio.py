"""Audio for training: one file, or a corpus as a torch Dataset."""

import contextlib
import functools
import math
import os
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import Dataset

from melfront.audio import MAX_CHANNELS, AudioError, decode
from melfront.audio.decoded import RATES
from melfront.audio.reading import resampled
from melfront.audio.segments import segment, span
from melfront.config.checks import optional, real, whole
from melfront.corpus.inputs import Reading
from melfront.corpus.inputs.archives import Archives, release_cursors
from melfront.corpus.inputs.columns import parse_columns
from melfront.corpus.inputs.labels import decode_labels
from melfront.corpus.items import Item
from melfront.corpus.sources import Sources
from melfront.corpus.training.listed import as_item, list_items

PathLike = str | os.PathLike[str]
_check_rate, _check_channel = whole(*RATES), optional(whole(0, MAX_CHANNELS - 1))


def _joined(blocks: Iterable[np.ndarray]) -> Tensor:
    return torch.from_numpy(np.concatenate([np.zeros(0, np.float32), *blocks]))


@contextlib.contextmanager
def _naming(source: str) -> Iterator[None]:
    try:
        yield
    except AudioError as error:
        raise AudioError(f"{source}: {error}") from None


def load(
    path: PathLike,
    sample_rate: int | None = None,
    *,
    channel: int | None = None,
    offset: float = 0.0,
    duration: float | None = None,
) -> tuple[Tensor, int]:
    """A file's samples, as float32 of the shape (samples,), and their rate.

    The rate is the file's own unless `sample_rate` is given. Channels are averaged unless `channel` picks one.
    `offset` and `duration` cut a segment, in seconds. A file that cannot be used raises a ValueError that names it.

    >>> import soundfile, tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     soundfile.write(f"{folder}/a.flac", [0.0] * 44100, 44100)
    ...     wave, rate = melfront.load(f"{folder}/a.flac", 16000)
    >>> wave.shape, rate
    (torch.Size([16000]), 16000)
    """
    sample_rate, channel = optional(_check_rate)("sample_rate", sample_rate), _check_channel("channel", channel)
    offset, duration = real(0, 1e9)("offset", offset), optional(real(0, 1e9))("duration", duration)
    with _naming(os.fspath(path)), decode(path) as audio:
        blocks = segment(audio, channel, *span(offset, duration, audio.rate))
        rate = sample_rate or audio.rate
        return _joined(resampled(blocks, audio.rate, rate)), rate


class AudioBatch(NamedTuple):
    ids: list[str]
    waves: Tensor  # (batch, samples), 0 past each item's end
    lengths: Tensor


class AudioDataset(Dataset):
    """The audio of whatever `extract` reads. An item is (id, wave), and the wave is float32 of the shape (samples,).

    `dataset[3]` and `dataset["utt1"]` both give an item, which is decoded then. The keywords are those of `extract`.

    >>> import soundfile, tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     soundfile.write(f"{folder}/a.wav", [0.0] * 4000, 8000)
    ...     audio = melfront.AudioDataset(folder, 16000)
    ...     audio.lengths, audio["a"][1].shape
    (tensor([8000]), torch.Size([8000]))
    """

    def __init__(
        self,
        inputs: PathLike | Iterable[PathLike],
        sample_rate: int = 16000,
        *,
        channel: int | None = None,
        root: PathLike | None = None,
        columns: str | Mapping[str, str | int | None] | None = None,
        allow_pipes: bool = False,
    ) -> None:
        self.sample_rate, self._channel = _check_rate("sample_rate", sample_rate), _check_channel("channel", channel)
        if root is not None and not os.path.isdir(root):
            raise ValueError(f"the root {os.fspath(root)} is not a folder")
        reading = Reading(None if root is None else os.path.abspath(root), parse_columns(columns), self._channel)
        paths = [Path(path) for path in ([inputs] if isinstance(inputs, str | os.PathLike) else inputs)]
        self._rows, self._working_folder = list_items(paths, reading, allow_pipes), os.getcwd()

    def __len__(self) -> int:
        return len(self._rows)

    def __contains__(self, item_id: object) -> bool:
        return item_id in self._rows

    def __getitem__(self, key: int | str) -> tuple[str, Tensor]:
        item = as_item(self._rows[key])
        return item.id, self._read(item)

    def labels(self, key: int | str) -> dict[str, str]:
        """What the manifest says of an item, such as its speaker and its text."""
        return decode_labels(as_item(self._rows[key]).labels)

    @functools.cached_property
    def lengths(self) -> Tensor:
        """Each item's samples at `sample_rate`, from the manifest or else from its file's header."""
        try:
            with contextlib.closing(Archives()) as archives:
                found = np.fromiter((self._length(as_item(row), archives) for row in self._rows), np.int64, len(self))
        finally:
            release_cursors()
        return torch.from_numpy(found)

    @staticmethod
    def collate(items: list[tuple[str, Tensor]]) -> AudioBatch:
        padded = torch.nn.utils.rnn.pad_sequence([wave for _, wave in items], batch_first=True)
        return AudioBatch([name for name, _ in items], padded, torch.tensor([len(wave) for _, wave in items]))

    def _read(self, item: Item) -> Tensor:
        sources = Sources([item], self.sample_rate, self._channel, None, self._working_folder)
        try:
            with _naming(item.name_in_messages):
                return _joined(sources.blocks(item))
        finally:
            sources.close()
            release_cursors()  # the next item lies anywhere, and a fork must not inherit an open file

    def _length(self, item: Item, archives: Archives) -> int:
        if item.duration and not item.in_samples:
            return round(item.duration * self.sample_rate)
        if item.stated_seconds and not (item.offset or item.duration):
            return round(item.stated_seconds * self.sample_rate)
        if not item.is_command:
            with _naming(item.name_in_messages), contextlib.ExitStack() as stack:
                source: Any = stack.enter_context(archives.open(item)) if item.is_archived else item.source
                audio = stack.enter_context(decode(source, finds_joins=False))
            start, stop = span(item.offset, item.duration, 1 if item.in_samples else audio.rate)
            if ends := [end for end in (stop, audio.stated_samples) if end is not None]:
                return math.ceil(max(min(ends) - start, 0) * (self.sample_rate / audio.rate))  # as `resampled` rounds
        return len(self._read(item))
