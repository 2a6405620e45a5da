"""A worker's side of a GPU: it packs clips into its slots, and goes on decoding while the feeder has them."""

import collections
import itertools
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import torch

from melfront.corpus import slots
from melfront.corpus.batches import Batcher
from melfront.corpus.items import Item
from melfront.corpus.slots import Batch
from melfront.layers.pipeline import chain_of

_CAPACITY = 1 << 23  # samples in a padded batch, until the device proves too small
_MAX_PADDING = 2  # a batch's longest clip over its shortest; padding costs the CPU nothing, but each batch does
_FULL = 0.75  # of a batch. Clips wait until they fill so much, and then while one more fits in with its padding


class Upload(NamedTuple):
    """An item's samples as the GPU gets them."""

    item: Item
    samples: np.ndarray  # int16 or float32
    rate: int
    length: int  # in samples at the front-end's rate


class _Waiting(NamedTuple):
    clip: Upload
    frames: int

    @property
    def kind(self) -> tuple[int, bool]:
        """Equal for clips that can share a batch."""
        return self.clip.rate, self.clip.samples.dtype == np.int16


# A (frames, rows) matrix lies in a slot, so it is valid only until the next result. None: the clip does not fit.
Results = Iterator[tuple[Upload, np.ndarray | None]]


def _lost() -> OSError:
    return ConnectionError("the process that feeds the GPU has died")


class GpuBatcher:
    """Results come some clips late, and in another order. When the GPU runs out of memory, batches shrink for good."""

    def __init__(self, connection: Any, host: Batcher) -> None:
        self._connection, self._host, self._rows = connection, host, chain_of(host.module).rows[-1]
        self._memory = slots.share_memory(connection)
        self._capacity = max(_CAPACITY // host.weight, 1)
        self._held: list[Upload] = []
        self._held_share = self._largest_share = 0.0
        self._waiting: list[_Waiting] = []  # like clips together, the longest first
        self._sent: collections.deque[tuple[Batch, list[_Waiting]]] = collections.deque()
        self._turns = itertools.cycle(range(slots.SLOTS))

    def add(self, clip: Upload) -> Results:
        share = max(self._room(clip) / self._capacity, clip.samples.nbytes / slots.SLOT_BYTES)  # of a batch
        self._held.append(clip)
        self._held_share, self._largest_share = self._held_share + share, max(self._largest_share, share)
        if self._held_share >= _FULL and (len(self._held) + 1) * self._largest_share >= 1:
            yield from self._send_all()

    def finish(self) -> Results:
        """The results that are still due."""
        yield from self._send_all()
        while self._sent:
            yield from self._receive()
            yield from self._send_all()

    def close(self) -> None:
        self._connection.close()

    def _room(self, clip: Upload) -> int:
        """The samples whose memory the clip takes on the GPU."""
        return max(len(clip.samples), clip.length, self._host.least)

    def _enqueue(self, clips: list[_Waiting]) -> None:
        self._waiting = sorted(self._waiting + clips, key=lambda one: (one.kind, -len(one.clip.samples)))

    def _send_all(self) -> Results:
        if self._held:
            frames = self._host.module.frame_lengths(torch.tensor([clip.length for clip in self._held], device="cpu"))
            self._enqueue(list(map(_Waiting, self._held, frames.tolist())))
            self._held, self._held_share, self._largest_share = [], 0.0, 0.0
        while self._waiting:
            yield from self._receive() if len(self._sent) == slots.SLOTS else self._send_next()

    def _send_next(self) -> Results:
        first = self._waiting[0]
        rate, is_int16 = first.kind
        longest = len(first.clip.samples)
        batch = Batch(0, 1, max(longest, 1), is_int16, rate, first.frames, self._rows)
        most = min(batch.most_items(), max(self._capacity // self._room(first.clip), 1))
        if not most:
            yield self._waiting.pop(0).clip, None
            return
        shortest = longest / _MAX_PADDING if longest > self._host.least else 0
        members = [one for one in self._waiting[:most] if one.kind == first.kind and len(one.clip.samples) >= shortest]
        del self._waiting[: len(members)]
        batch = batch._replace(slot=next(self._turns), items=len(members))
        padded, lengths = (part.numpy() for part in batch.unpack(batch.inputs(self._memory)))
        lengths[:] = [len(one.clip.samples) for one in members]
        for row, one in zip(padded, members):
            row[: len(one.clip.samples)] = one.clip.samples  # the padding is never read
        try:
            self._connection.send(batch)
        except OSError:
            raise _lost() from None
        self._sent.append((batch, members))

    def _receive(self) -> Results:
        """The oldest batch, since the feeder answers in order."""
        batch, members = self._sent.popleft()
        try:
            error = self._connection.recv()
        except (EOFError, OSError):
            raise _lost() from None
        if error is None:
            for one, matrix in zip(members, batch.features(self._memory).numpy()):
                yield one.clip, matrix[: one.frames]
        elif isinstance(error, MemoryError):
            self._capacity = min(self._capacity, max(batch.items * self._room(members[0].clip) // 2, 1))
            if batch.items > 1:
                self._enqueue(members)
            else:
                yield members[0].clip, None
        else:
            raise error
