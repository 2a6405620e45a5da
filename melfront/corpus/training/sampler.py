"""Batches of items of like length, dealt evenly to the ranks.

The sizes of the batches are worked out once, from the sorted lengths, so every epoch has as many. Neighbouring batches
form a pool, whose items are close in length and fit any of its batches. An epoch shuffles the items within each pool,
and then the order of all batches.
"""

import heapq
import itertools
import os
import zlib
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import Dataset, Sampler

from melfront.config.checks import flag, optional, real, whole
from melfront.messages import warn

_POOL_RATIO = 1.1  # a pool's longest item over its shortest, unless it is a single batch; padding is about half of that
_MOST = 2**63 - 1


class _Layout(NamedTuple):
    """Of the items in falling order of length."""

    pool_sizes: list[int]
    batch_sizes: list[int]


def _checked_lengths(lengths: Sequence[float] | np.ndarray | Tensor) -> np.ndarray:
    if isinstance(lengths, Dataset):  # NumPy would read every item before it failed
        raise TypeError("give the dataset's lengths, as in LengthBatches(dataset.lengths, budget), and not the dataset")
    values = np.asarray(lengths.detach().cpu() if isinstance(lengths, Tensor) else lengths)
    if values.ndim != 1 or values.dtype.kind not in "iuf":
        raise TypeError("lengths must hold one number for each item, as a dataset's `lengths` does")
    if not (np.isfinite(values) & (values >= 0)).all():
        raise ValueError("lengths must be finite, and 0 or more")
    return values.astype(np.float64)


def _place(rank: int | None, world_size: int | None) -> tuple[int, int]:
    if rank is None and world_size == 1:
        return 0, 1
    if torch.distributed.is_available() and torch.distributed.is_initialized():
        rank = torch.distributed.get_rank() if rank is None else rank
        world_size = torch.distributed.get_world_size() if world_size is None else world_size
    elif rank is None and world_size is None:
        if os.environ.get("WORLD_SIZE", "1") != "1":
            warn("WORLD_SIZE is set but torch.distributed has not started, so every rank gets every batch: give rank")
        return 0, 1
    elif rank is None or world_size is None:
        raise ValueError("give both rank and world_size, or start torch.distributed first")
    world_size = whole(1, _MOST)("world_size", world_size)
    return whole(0, world_size - 1)("rank", rank), world_size


def _layout(falling: np.ndarray, budget: float, max_items: int) -> _Layout:
    layout, start, rising = _Layout([], []), 0, -falling
    while start < len(falling):
        longest, left = float(falling[start]), len(falling) - start
        size = max(int(min(budget // longest if longest else left, max_items, left)), 1)
        alike = int(np.searchsorted(rising, -longest / _POOL_RATIO, side="right")) - start
        count = left if alike == left else max(alike // size, 1) * size
        if longest > budget:  # the items that fit need not go alone too
            count = min(count, int(np.searchsorted(rising, -budget)) - start)
        layout.pool_sizes.append(count)
        layout.batch_sizes.extend([size] * (count // size) + [count % size] * bool(count % size))
        start += count
    return layout


def _evened_bounds(sizes: list[int], world_size: int) -> np.ndarray:
    """Where each batch starts, and the last one ends. The largest are halved until every rank can have as many."""
    bounds, needed = np.cumsum([0, *sizes]).tolist(), -(-len(sizes) // world_size) * world_size
    if needed > bounds[-1]:
        raise ValueError(
            f"{bounds[-1]} items in {len(sizes)} batches cannot give {world_size} ranks the same number of batches "
            "unless some are dropped or repeated: raise the budget, or use fewer ranks"
        )
    largest = [(-size, start) for size, start in zip(sizes, bounds)]
    heapq.heapify(largest)
    for _ in range(needed - len(sizes)):
        negative_size, start = heapq.heappop(largest)
        half = -negative_size // 2
        bounds.append(start + half)
        heapq.heappush(largest, (-half, start))
        heapq.heappush(largest, (negative_size + half, start + half))
    return np.sort(bounds)


class LengthBatches(Sampler[list[int]]):
    """A DataLoader's `batch_sampler`, which puts items of like length together.

    `lengths` has the shape (items,), as a dataset's `lengths` has, and a batch is a list of indices into it.

    `budget` bounds a batch's number of items times its longest one, in the unit of `lengths`. Every epoch has every
    item once, and every rank has `len(self)` batches. `rank` and `world_size` come from torch.distributed unless they
    are given. All ranks need the same lengths and `seed`. Call `set_epoch` before each epoch.

    >>> list(melfront.LengthBatches([10, 90, 12, 100, 11], 200, shuffle=False))
    [[3, 1], [2, 4, 0]]
    """

    def __init__(
        self,
        lengths: Sequence[float] | np.ndarray | Tensor,
        budget: float,
        *,
        max_items: int | None = None,
        shuffle: bool = True,
        seed: int = 0,
        rank: int | None = None,
        world_size: int | None = None,
    ) -> None:
        values, budget = _checked_lengths(lengths), real()("budget", budget)
        if budget <= 0:
            raise ValueError(f"budget={budget:g} must be above 0")
        max_items = optional(whole(1, _MOST))("max_items", max_items)
        self._shuffle, self._seed = flag("shuffle", shuffle), whole(0, 2**64 - 1)("seed", seed)
        self.rank, self.world_size = _place(rank, world_size)
        if too_long := int((values > budget).sum()):
            warn(
                f"items that are longer than the budget of {budget:.10g} each make a batch alone ({too_long}), such as "
                f"item {values.argmax()}, whose length is {values.max():.10g}"
            )
        self._order = np.argsort(-values, kind="stable")
        layout = _layout(values[self._order], budget, max_items or _MOST)
        self._pool_bounds = np.cumsum([0, *layout.pool_sizes])
        self._bounds = _evened_bounds(layout.batch_sizes, self.world_size)
        self.epoch = 0
        self._resume_at = 0  # the batches that the next pass skips
        self._first = self._done = 0  # of this epoch's batches: where the latest pass began, and how far it has come

    def __len__(self) -> int:
        return (len(self._bounds) - 1) // self.world_size

    def __iter__(self) -> Iterator[list[int]]:
        items, batches = self._order.copy(), np.arange(len(self._bounds) - 1)
        if self._shuffle:
            chance = np.random.default_rng([self._seed, self.epoch])
            for start, end in itertools.pairwise(self._pool_bounds):
                chance.shuffle(items[start:end])
            chance.shuffle(batches)
        self._first = self._done = self._resume_at
        self._resume_at = 0
        for batch in batches[self.rank :: self.world_size][self._first :]:
            self._done += 1
            yield items[self._bounds[batch] : self._bounds[batch + 1]].tolist()

    def set_epoch(self, epoch: int) -> None:
        """Choose the epoch's order. After `load_state_dict`, the saved epoch still resumes where it stopped."""
        if (epoch := whole(0, _MOST)("epoch", epoch)) != self.epoch:
            self.epoch, self._resume_at = epoch, 0
        self._first = self._done = self._resume_at

    def state_dict(self, taken: int | None = None) -> dict[str, int]:
        """Where the epoch stands. A DataLoader with workers draws batches ahead of training, so then give `taken`:
        how many the present loop over the loader has had. One rank's state serves all."""
        drawn = self._done - self._first
        taken = drawn if taken is None else whole(0, _MOST)("taken", taken)
        if taken > drawn:
            raise ValueError(
                f"taken={taken} is more than the {drawn} batches that the present loop has drawn: count from the start "
                "of this loop over the loader, not of the training or of a resumed epoch"
            )
        return {"epoch": self.epoch, "done": self._first + taken, "seed": self._seed, "checksum": self._checksum()}

    def load_state_dict(self, state: Mapping[str, int]) -> None:
        """The next pass yields the batches that the saved epoch had left."""
        if missing := [key for key in ("epoch", "done", "seed", "checksum") if key not in state]:
            raise ValueError(f"this is not a state from LengthBatches.state_dict: it lacks {', '.join(missing)}")
        if state["done"] and state["checksum"] != self._checksum():
            raise ValueError(
                "this state was saved with other lengths, settings or another number of ranks, so its epoch cannot be "
                "resumed: begin an epoch with set_epoch instead"
            )
        self.epoch, self._seed = int(state["epoch"]), int(state["seed"])
        self._first = self._done = self._resume_at = int(state["done"])

    def _checksum(self) -> int:
        """Of all that decides the batches, besides the seed and the epoch."""
        parts = self._order, self._pool_bounds, self._bounds, [self.world_size, self._shuffle]
        return zlib.crc32(np.concatenate(parts).astype("<i8").tobytes())
