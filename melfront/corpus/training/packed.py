"""A Dataset's rows, in memory that DataLoader workers share.

Reading a Python object changes its reference count, so a forked worker ends up with its own copy of every object that
it reads. Here all rows lie in a few flat tensors, and a row becomes objects only while it is in use. Workers that are
spawned share them too, since torch hands tensors over in shared memory.
"""

import array
import itertools
import marshal
import operator
import zlib
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import torch

Row = tuple[Any, ...]  # a plain tuple of text, numbers, None and such tuples; the first is the id


def pack(row: Row) -> bytes:
    return marshal.dumps(row, 4)


def unpack(data: Any) -> Row:
    """Only ever given what `pack` has made, never a file's bytes."""
    return marshal.loads(data)


def _checksum(item_id: str) -> int:
    """Unlike `hash`, it is the same in every process."""
    return zlib.crc32(item_id.encode("utf-8", "surrogatepass"))


def _is_batch(key: object) -> bool:
    return isinstance(key, list) and all(isinstance(one, int) for one in key)


class PackedRows:
    """Rows by position or by id. It is built from each id and its packed row."""

    def __init__(self, rows: Iterable[tuple[str, bytes]]) -> None:
        content, bounds, checksums = bytearray(), array.array("q", [0]), array.array("q")
        for item_id, data in rows:
            content += data
            bounds.append(len(content))
            checksums.append(_checksum(item_id))
        order = np.argsort(checksums, kind="stable")
        self._content = torch.from_numpy(np.frombuffer(content, np.uint8))
        self._bounds = torch.from_numpy(np.array(bounds))
        self._order, self._checksums = torch.from_numpy(order), torch.from_numpy(np.array(checksums)[order])

    def __len__(self) -> int:
        return len(self._order)

    def __iter__(self) -> Iterator[Row]:
        content, bounds = self._content.numpy().data, self._bounds.numpy().data
        return (unpack(content[start:end]) for start, end in itertools.pairwise(bounds))

    def __getitem__(self, key: int | str) -> Row:
        position = self.position(key)
        start, end = self._bounds.numpy()[position : position + 2]
        return unpack(self._content.numpy()[start:end])

    def __contains__(self, item_id: object) -> bool:
        return isinstance(item_id, str) and self._find(item_id) is not None

    def position(self, key: int | str) -> int:
        if isinstance(key, str):
            if (found := self._find(key)) is None:
                example = f": the ids look like {self[0][0]!r}" if len(self) else ""
                raise KeyError(f"there is no item with the id {key!r}{example}")
            return found
        try:
            index = operator.index(key)
        except TypeError:
            hint = ". A DataLoader takes LengthBatches as batch_sampler, not as sampler" * _is_batch(key)
            raise TypeError(f"give one item's position or id, not a {type(key).__name__}{hint}") from None
        if not -len(self) <= index < len(self):
            raise IndexError(f"there is no item {index} among {len(self)}")
        return index % len(self)

    def _find(self, item_id: str) -> int | None:
        """Among a million ids, some hundred pairs share a checksum."""
        checksum = _checksum(item_id)
        first, after = np.searchsorted(self._checksums.numpy(), [checksum, checksum + 1])
        return next((one for one in self._order.numpy()[first:after].tolist() if self[one][0] == item_id), None)
