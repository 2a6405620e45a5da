"""The mean and deviation of each group of stored items that share a label, such as a speaker's."""

import array
from collections.abc import Callable, Iterable

import numpy as np
import torch

from melfront.config.postprocessing import CMVNConfig
from melfront.corpus.training.packed import PackedRows, pack
from melfront.portable.cmvn import deviation


def moments(blocks: Iterable[np.ndarray]) -> np.ndarray | None:
    """The mean over the deviation of (frames, columns) blocks, in float64; None if they have no frames.

    Each block's squares are taken about its own mean, and then moved to the common one. Plain sums of squares would
    cancel in a column that is nearly constant. The variance has the floor of the CMVN layer.
    """
    count, mean, squares = 0, np.zeros(1), np.zeros(1)
    for block in filter(len, blocks):
        own_mean = block.mean(0, dtype=np.float64)
        gap, share = own_mean - mean, len(block) / (count + len(block))
        squares = squares + np.square(block - own_mean).sum(0) + np.square(gap) * count * share
        count, mean = count + len(block), mean + gap * share
    if not count:
        return None
    config, frames = CMVNConfig(), torch.tensor(count, device="cpu")
    std = deviation(torch.from_numpy(squares), frames, config.unbiased, config.eps, config.eps_mode)
    return np.stack([mean, std.numpy()])


class Groups:
    """Built from each item's group name. A group's moments are worked out when they are first needed, from all its
    items in their stored order, so they do not depend on batches or ranks. They are kept in shared memory, where the
    workers of this and later epochs find them."""

    def __init__(self, names: Iterable[str], columns: int) -> None:
        numbers: dict[str, int] = {}
        groups = np.array(array.array("q", (numbers.setdefault(name, len(numbers)) for name in names)))
        self.names = PackedRows((name, pack((name,))) for name in numbers)
        self._groups, self._members = torch.from_numpy(groups), torch.from_numpy(np.argsort(groups, kind="stable"))
        self._bounds = torch.from_numpy(np.cumsum([0, *np.bincount(groups)]))
        self._moments = torch.from_numpy(np.full((len(numbers), 2, columns), np.nan)).share_memory_()

    def group_of(self, position: int) -> int:
        return int(self._groups[position])

    def moments(self, group: int, blocks_of: Callable[[int], Iterable[np.ndarray]]) -> np.ndarray | None:
        """`blocks_of` reads the item at a position."""
        # Workers need no lock: all write the same values, and a row that is half written still holds a NaN.
        if not np.isnan(known := self._moments.numpy()[group].copy()).any():
            return known
        members = self._members[self._bounds[group] : self._bounds[group + 1]].tolist()
        if (found := moments(block for position in members for block in blocks_of(position))) is not None:
            self._moments.numpy()[group] = found
        return found
