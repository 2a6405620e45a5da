"""The memory that a worker shares with a GPU's feeder, and how a batch lies in it.

A slot first holds a batch's lengths and samples, and then its features, which replace them. It belongs to the feeder
from the worker's message until the answer. The memory has no name, so a kill leaves nothing behind.
"""

import mmap
import os
import sys
import uuid
from multiprocessing import reduction
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor

from melfront.deleting import nameless_file

SLOTS, SLOT_BYTES = 2, 1 << 24  # for each worker: it fills or empties one while the GPU has the other
_ALIGNMENT = 256  # bytes, of the first sample


class Batch(NamedTuple):
    """All that a feeder is told. Its size does not depend on the number of items."""

    slot: int
    items: int
    width: int  # samples of the longest item
    is_int16: bool
    rate: int
    frames: int  # of the longest item
    rows: int

    @property
    def _lengths_bytes(self) -> int:
        return -(-8 * self.items // _ALIGNMENT) * _ALIGNMENT

    @property
    def _item_bytes(self) -> int:
        return self.width * (2 if self.is_int16 else 4)

    def most_items(self) -> int:
        """How many items of this size a slot holds, both as samples and as features."""
        return (SLOT_BYTES - _ALIGNMENT) // max(8 + self._item_bytes, 4 * self.frames * self.rows)

    def inputs(self, memory: Tensor) -> Tensor:
        """The bytes that are uploaded."""
        return memory.narrow(0, self.slot * SLOT_BYTES, self._lengths_bytes + self.items * self._item_bytes)

    def unpack(self, inputs: Tensor) -> tuple[Tensor, Tensor]:
        """Those bytes as (items, width) samples and their lengths."""
        samples = inputs[self._lengths_bytes :].view(torch.int16 if self.is_int16 else torch.float32)
        return samples.view(self.items, self.width), inputs[: 8 * self.items].view(torch.int64)

    def features(self, memory: Tensor) -> Tensor:
        """(items, frames, rows)."""
        content = memory.narrow(0, self.slot * SLOT_BYTES, 4 * self.items * self.frames * self.rows)
        return content.view(torch.float32).view(self.items, self.frames, self.rows)


def _as_bytes(mapping: mmap.mmap) -> Tensor:
    return torch.frombuffer(mapping, dtype=torch.uint8)


def _memory_file() -> Any:
    """/dev/shm is the second choice, since a container often allows it only 64 MB."""
    if hasattr(os, "memfd_create"):
        return open(os.memfd_create("melfront"), "r+b", buffering=0)
    return nameless_file(Path("/dev/shm"), buffering=0)


def share_memory(connection: Any) -> Tensor:
    """New slots, which the other end of the connection gets from `receive_memory`."""
    size = SLOTS * SLOT_BYTES
    if sys.platform == "win32":
        mapping = mmap.mmap(-1, size, tagname=(tag := f"melfront-{uuid.uuid4().hex}"))
        connection.send(tag)
    else:
        with _memory_file() as file:
            os.posix_fallocate(file.fileno(), 0, size)  # a lack of room is then an error here, and no crash later
            mapping = mmap.mmap(file.fileno(), size)
            reduction.send_handle(connection, file.fileno(), None)
        os.set_blocking(connection.fileno(), True)  # a program's default socket timeout has just undone that
    return _as_bytes(mapping)


def receive_memory(connection: Any) -> Tensor:
    size = SLOTS * SLOT_BYTES
    if sys.platform == "win32":
        mapping = mmap.mmap(-1, size, tagname=connection.recv())
    else:
        with open(reduction.recv_handle(connection), "r+b", buffering=0) as file:
            mapping = mmap.mmap(file.fileno(), size)
        os.set_blocking(connection.fileno(), True)
    return _as_bytes(mapping)
