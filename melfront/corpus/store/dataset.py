"""A feature folder as a torch Dataset."""

import functools
import json
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import Dataset

from melfront.corpus.inputs.labels import decode_labels
from melfront.corpus.store import folder
from melfront.corpus.store.folder import Entry
from melfront.corpus.store.groups import Groups
from melfront.corpus.store.index import read_index
from melfront.corpus.training.packed import PackedRows, Row, pack
from melfront.layers.cmvn import CMVN
from melfront.messages import warn
from melfront.storage import from_json

_BLOCK = 1 << 14  # frames that are read at a time for a group's statistics
_FRAMES = Entry._fields.index("frames")


class Batch(NamedTuple):
    ids: list[str]
    features: Tensor  # (batch, rows, frames), 0 past each item's end
    frame_lengths: Tensor


def _entry(row: Row) -> Entry:
    """A row is an Entry's fields, and then its labels."""
    return Entry(*row[:-1])


class FeatureDataset(Dataset):
    """A folder that `extract` wrote. An item is (id, features), with float32 features of the shape (rows, frames).

    `dataset[3]` and `dataset["utt1"]` both give an item. With `cmvn_by="speaker"`, or any other label's name, each row
    is normalised by its mean and variance over all the items that share that label.

    >>> import soundfile, tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     soundfile.write(f"{folder}/a.wav", [0.0] * 16000, 16000)
    ...     summary = melfront.extract(f"{folder}/a.wav", f"{folder}/out")
    ...     stored = melfront.FeatureDataset(f"{folder}/out")
    ...     stored.lengths, stored["a"][1].shape
    (tensor([101]), torch.Size([13, 101]))
    """

    def __init__(self, path: str | os.PathLike[str], *, cmvn_by: str | None = None) -> None:
        self.path = Path(path)
        self._record = folder.read_record(self.path)
        self._format = folder.matrix_format(self._record)
        index = read_index(self.path, self._record["version"])
        self._rows = PackedRows((entry.id, pack((*entry, labels))) for entry, labels in index)
        self._cmvn_by, self._groups = cmvn_by, None
        if cmvn_by is not None:
            self._groups = Groups(self._values_of(cmvn_by), _entry(self._rows[0]).columns if self._rows else 0)
        if (self.path / folder.UNFINISHED).exists():
            warn(f"the latest run on {path} has not finished: these are the items from before it")

    @functools.cached_property
    def entries(self) -> list[Entry]:
        """The index's rows as objects, which workers do not share. Once a program has this list, positions follow it,
        so the list may be sorted or filtered."""
        return [_entry(row) for row in self._rows]

    @functools.cached_property
    def lengths(self) -> Tensor:
        """Each item's frames."""
        return torch.from_numpy(np.fromiter((row[_FRAMES] for row in vars(self).get("entries", self._rows)), np.int64))

    def __len__(self) -> int:
        return len(vars(self).get("entries", self._rows))

    def __contains__(self, item_id: object) -> bool:
        return item_id in self._rows

    def __getitem__(self, index: int | str) -> tuple[str, Tensor]:
        entry = self._entry_at(index)
        matrix = self._format.read(self.path / entry.file, entry.start, entry.frames, entry.columns)
        if self._groups is not None and entry.frames:
            mean, std = self._moments(self._groups, self._groups.group_of(self._rows.position(entry.id)))
            matrix = ((matrix - mean) / std).astype(np.float32)
        return entry.id, torch.from_numpy(matrix).t()

    def labels(self, key: int | str) -> dict[str, str]:
        """What the manifest said of an item, such as its speaker and its text."""
        return self._labels_in(self._rows[self._entry_at(key).id])

    @staticmethod
    def collate(items: list[tuple[str, Tensor]]) -> Batch:
        padded = torch.nn.utils.rnn.pad_sequence([features.t() for _, features in items], batch_first=True)
        lengths = torch.tensor([features.shape[1] for _, features in items])
        return Batch([name for name, _ in items], padded.transpose(1, 2), lengths)

    def front_end(self) -> Any:
        """The module that made these features."""
        return from_json(json.dumps(self._record["config"]))

    def cmvn(self, *, variance: bool = True, group: str | None = None) -> CMVN:
        """The layer that normalises by the corpus's statistics or, with `cmvn_by`, by those of one group."""
        if group is None:
            return CMVN.from_statistics(folder.read_statistics(self.path), variance=variance)
        if self._groups is None:
            raise ValueError(f'group={group!r} needs a dataset that is opened with cmvn_by, as in cmvn_by="speaker"')
        if not isinstance(group, str):
            raise TypeError(f"group={group!r} must be a string, as every label is")
        if group not in self._groups.names:
            raise ValueError(f"the {self._cmvn_by} {group!r} has no statistics: no item in {self.path} has that label")
        mean, std = self._moments(self._groups, self._groups.names.position(group))
        return CMVN(mean=mean, std=std, variance=variance)

    def _entry_at(self, key: int | str) -> Entry:
        return self.entries[key] if "entries" in vars(self) and not isinstance(key, str) else _entry(self._rows[key])

    def _labels_in(self, row: Row) -> dict[str, str]:
        try:
            return decode_labels(row[-1])
        except ValueError as error:
            raise ValueError(
                f"{self.path / folder.INDEX} is damaged at {row[0]!r}, where {error}: run the extraction again"
            ) from None

    def _values_of(self, name: str) -> Iterator[str]:
        for row in self._rows:
            if not (labels := self._labels_in(row)).get(name):
                others = ", ".join(repr(one) for one, value in labels.items() if value) or "none"
                raise ValueError(
                    f"cmvn_by={name!r} needs that label on every item, but {row[0]!r} has {others:.200}: add it to the "
                    "manifest and run the extraction again, which recomputes nothing"
                )
            yield labels[name]

    def _blocks(self, position: int) -> Iterator[np.ndarray]:
        entry = _entry(self._rows[position])
        return self._format.read_blocks(self.path / entry.file, entry.start, entry.frames, entry.columns, _BLOCK)

    def _moments(self, groups: Groups, group: int) -> np.ndarray:
        if (found := groups.moments(group, self._blocks)) is None:
            name = groups.names[group][0]
            raise ValueError(f"the {self._cmvn_by} {name!r} has no statistics: its items are too short for one frame")
        return found
