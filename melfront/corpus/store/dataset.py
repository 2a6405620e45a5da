"""A feature folder as a torch Dataset."""

import json
import os
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.utils.data import Dataset

from melfront.corpus.store import folder
from melfront.corpus.store.index import read_index
from melfront.layers.cmvn import CMVN
from melfront.messages import warn
from melfront.storage import from_json


class Batch(NamedTuple):
    ids: list[str]
    features: Tensor  # (batch, rows, frames), 0 past each item's end
    frame_lengths: Tensor


class FeatureDataset(Dataset):
    """Item i is (id, features), with features as the layers give them: (rows, frames).

    >>> DataLoader(dataset, batch_size=32, collate_fn=dataset.collate)
    """

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.path = Path(path)
        self._record = folder.read_record(self.path)
        self._format = folder.matrix_format(self._record)
        self.entries = [entry for entry, _ in read_index(self.path, self._record["version"])]
        if (self.path / folder.UNFINISHED).exists():
            warn(f"the latest run on {path} has not finished: these are the items from before it")

    def __len__(self) -> int:
        return len(self.entries)

    def __getitem__(self, index: int) -> tuple[str, Tensor]:
        entry = self.entries[index]
        matrix = self._format.read(self.path / entry.file, entry.start, entry.frames, entry.columns)
        return entry.id, torch.from_numpy(matrix).t()

    @staticmethod
    def collate(items: list[tuple[str, Tensor]]) -> Batch:
        padded = torch.nn.utils.rnn.pad_sequence([features.t() for _, features in items], batch_first=True)
        lengths = torch.tensor([features.shape[1] for _, features in items])
        return Batch([name for name, _ in items], padded.transpose(1, 2), lengths)

    def front_end(self) -> Any:
        """The module that made these features."""
        return from_json(json.dumps(self._record["config"]))

    def cmvn(self, *, variance: bool = True) -> CMVN:
        """The layer that normalises by the corpus's statistics."""
        return CMVN.from_statistics(folder.read_statistics(self.path), variance=variance)
