"""Loading in the parent the CPU kernels that its DataLoader workers use.

A DataLoader forks new workers for every epoch, and each would import Numba and load its kernels again. The parent
cannot know what a Dataset will call, and a program whose workers call no kernel must not pay for one. So a worker
leaves a note of each kernel that it needs, in memory that it shares with the parent. Before its next fork the parent
runs those kernels once on a small example, and all later workers inherit them.
"""

import contextlib
import mmap
import os
import pickle
import struct
import threading
import zlib
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import torch

from melfront.kernels.backends import load

_SLOTS, _SLOT_BYTES = 32, 1 << 21  # only the pages that are written take memory
_HEAD = struct.Struct("<III")  # a note's key, size and checksum


class _Note(NamedTuple):
    op: str
    plan: Any
    sizes: Any
    dtype: torch.dtype
    constants: dict[str, np.ndarray]  # such as the filters, whose values decide which of a kernel's stages run


def _run(op: Any, note: _Note) -> None:
    code = load(op.kernels["numba"].code, "numba")
    if op.probe is None:  # there is no example, but importing Numba is most of the cost
        return
    plan = note.plan if op.probe.smaller_plan is None else op.probe.smaller_plan(note.plan)
    inputs = op.probe.example(plan, note.sizes, note.dtype)
    for name, values in note.constants.items():
        if (example := getattr(inputs, name)) is not None and example.shape == values.shape:
            inputs = inputs._replace(**{name: torch.from_numpy(values)})
    inputs.check(plan)
    code.forward(inputs, plan)


class Preloader:
    """Whatever fails here only costs time: the worker then loads the kernel itself, and reports any fault."""

    def __init__(self, ops: Mapping[str, Any]) -> None:
        self._ops = ops
        self._notes: mmap.mmap | None = None  # nameless, so only this process and its forks can reach it
        self._loaded: set[int] = set()  # the keys of notes
        if hasattr(os, "register_at_fork"):
            os.register_at_fork(before=self._before_fork)

    def note(self, op: Any, inputs: Any, plan: Any, sizes: Any) -> None:
        """Workers need no lock. A note's key chooses its slot, and its checksum shows whether it was half overwritten.
        One that is lost in that way is left again in the next epoch."""
        if self._notes is None or torch.utils.data.get_worker_info() is None:
            return
        use = op.name, plan, sizes, inputs[0].dtype
        if (key := zlib.crc32(repr(use).encode())) in self._loaded:
            return
        with contextlib.suppress(Exception):
            constants = {
                name: tensor.numpy(force=True)
                for name, tensor in zip(inputs._fields[1:], inputs[1:])
                if tensor is not None and tensor.dtype is torch.float32 and tensor.nbytes < _SLOT_BYTES // 2
            }
            data, start = pickle.dumps(_Note(*use, constants)), key % _SLOTS * _SLOT_BYTES
            if (size := _HEAD.size + len(data)) <= _SLOT_BYTES:
                self._notes[start : start + size] = _HEAD.pack(key, len(data), zlib.crc32(data)) + data

    def _new_notes(self, notes: mmap.mmap) -> Iterator[tuple[int, bytes]]:
        for start in range(0, len(notes), _SLOT_BYTES):
            key, size, checksum = _HEAD.unpack_from(notes, start)
            data = b"" if key in self._loaded else notes[start + _HEAD.size : start + _HEAD.size + size]
            if data and zlib.crc32(data) == checksum:
                yield key, data

    def _load(self, notes: dict[int, bytes]) -> None:
        for data in notes.values():
            with contextlib.suppress(Exception):
                note = pickle.loads(data)
                _run(self._ops[note.op], note)

    def _before_fork(self) -> None:
        if self._notes is None:
            with contextlib.suppress(OSError):
                self._notes = mmap.mmap(-1, _SLOTS * _SLOT_BYTES)
        elif new := dict(self._new_notes(self._notes)):
            self._loaded.update(new)
            # OpenMP hangs in the fork of a thread that has used it, so the forking thread must not be the one.
            thread = threading.Thread(target=self._load, args=(new,))
            thread.start()
            thread.join()
