"""Feature matrices on disk, frames by coefficients: NumPy's .npy, Kaldi's .ark and HTK's parameter files.

Each is a header of fixed size and then rows of floats, so a long matrix can be written as it is computed.
"""

import os
import struct
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import BinaryIO, NamedTuple

import numpy as np
from torch import nn

from melfront.layers.base import traits_of
from melfront.layers.pipeline import chain_of

FORMATS, DTYPES = ("npy", "ark", "htk"), ("float32", "float16")
_HEADER_BYTES = {"npy": 128, "ark": 15, "htk": 12}
_MOST_HTK_COLUMNS = 8191  # the header gives a frame's bytes as a signed 16-bit number
_MFCC, _FBANK, _MELSPEC, _USER = 6, 7, 8, 9
_E, _D, _A, _Z, _C0, _T = 0x40, 0x100, 0x200, 0x800, 0x2000, 0x8000


def htk_kind(module: nn.Module) -> int:
    """HCopy's code for these features, or USER if their columns are not in its order."""
    _, front_end, stages = chain_of(module)
    config, plan = front_end.config, front_end.plan
    if (config.dct and config.dct.c0 == "first") or (plan.energy != "none" and plan.energy_first):
        return _USER
    replaces_c0 = config.energy.energy is not None and config.energy.energy_position == "c0"
    kind = _MFCC if config.dct else _FBANK if config.compression else _MELSPEC
    kind |= _E * (plan.energy != "none") | _C0 * bool(config.dct and config.dct.c0 and not replaces_c0)
    for traits in map(traits_of, stages):
        if 0 < traits.derivatives <= 3 and not kind & _D:
            kind |= sum((_D, _A, _T)[: traits.derivatives])
        elif traits.removes_mean:
            kind |= _Z
        elif not traits.is_random:  # such a stage is off
            return _USER
    return kind


class MatrixFormat(NamedTuple):
    name: str
    dtype: str = "float32"
    htk_period: int = 0  # between frames, in units of 100 ns
    htk_kind: int = _USER

    @classmethod
    def of(cls, name: str, module: nn.Module, dtype: str = "float32") -> "MatrixFormat":
        if dtype != "float32" and name != "npy":
            raise ValueError(f"the format {name} cannot hold {dtype}: use npy, or float32")
        chain = chain_of(module)
        period, columns = round(1e7 * chain.frame_period), chain.rows[-1]
        if name == "htk" and columns > _MOST_HTK_COLUMNS:
            raise ValueError(
                f"an HTK file holds at most {_MOST_HTK_COLUMNS} values a frame, not {columns}: use npy or ark"
            )
        if name == "htk" and not 0 < period < 2**31:
            raise ValueError(f"an HTK file cannot hold frames {chain.frame_period:g} s apart: use npy or ark")
        return cls(name, dtype, period, htk_kind(module))

    @property
    def _stored_type(self) -> np.dtype:
        return np.dtype(">f4" if self.name == "htk" else "<f2" if self.dtype == "float16" else "<f4")

    def _narrowed(self, block: np.ndarray) -> np.ndarray:
        with np.errstate(over="ignore"):
            stored = np.ascontiguousarray(block, self._stored_type)
        if self.dtype == "float16" and np.isinf(stored).any():
            raise ValueError(
                f"its features reach {np.abs(block).max():.6g}, but float16 ends at 65504: store float32, or logarithms"
            )
        return stored

    def _header(self, frames: int, columns: int) -> bytes:
        if self.name == "htk":
            return struct.pack(">iiHH", frames, self.htk_period, 4 * columns, self.htk_kind)
        if self.name == "ark":
            return struct.pack("<5sbibi", b"\0BFM ", 4, frames, 4, columns if frames else 0)  # as Kaldi insists
        description = (
            f"{{'descr': '{self._stored_type.str}', 'fortran_order': False, 'shape': ({frames}, {columns}), }}"
        )
        return b"\x93NUMPY\x01\x00" + struct.pack("<H", 118) + description.ljust(117).encode() + b"\n"

    def write(self, file: BinaryIO, blocks: Iterable[np.ndarray]) -> tuple[int, int]:
        """Append one matrix, given as at least one block of rows; return its shape."""
        start, frames, claimed = file.tell(), 0, None
        for block in blocks:
            if claimed is None:
                claimed = block.shape
                file.write(self._header(*claimed))
            file.write(self._narrowed(block).tobytes())
            frames += len(block)
        assert claimed is not None
        if frames != claimed[0]:
            file.seek(start)
            file.write(self._header(frames, claimed[1]))
            file.seek(0, 2)
        return frames, claimed[1]

    def end(self, start: int, frames: int, columns: int) -> int:
        """The byte after a matrix that starts at byte `start`."""
        return start + _HEADER_BYTES[self.name] + self._stored_type.itemsize * frames * columns

    def _is_at(self, file: BinaryIO, start: int, frames: int, columns: int) -> bool:
        if min(start, frames, columns) < 0 or os.fstat(file.fileno()).st_size < self.end(start, frames, columns):
            return False
        file.seek(start)
        header = file.read(_HEADER_BYTES[self.name])
        if self.name == "htk":  # the period and the kind do not bear on reading
            return struct.unpack(">i4xH2x", header) == (frames, 4 * columns)
        return header == self._header(frames, columns)

    def is_whole(self, path: str | Path, start: int, frames: int, columns: int) -> bool:
        """Whether a matrix of this shape starts there, by its header and the file's size."""
        try:
            with open(path, "rb", buffering=0) as file:
                return self._is_at(file, start, frames, columns)
        except OSError:
            return False

    def read(self, path: Path, start: int, frames: int, columns: int) -> np.ndarray:
        return next(self.read_blocks(path, start, frames, columns, max(frames, 1)))

    def read_blocks(self, path: Path, start: int, frames: int, columns: int, step: int) -> Iterator[np.ndarray]:
        """At least one block of float32, each of at most `step` frames."""
        try:
            file = path.open("rb")
        except FileNotFoundError as error:
            raise FileNotFoundError(error.errno, "features are missing: run the extraction again", str(path)) from None
        with file:
            if not self._is_at(file, start, frames, columns):
                raise ValueError(f"{path} is cut short or changed: run the extraction again to restore it")
            for first in range(0, max(frames, 1), step):
                count = min(step, frames - first)
                values = np.fromfile(file, self._stored_type, count * columns)
                yield values.reshape(count, columns).astype(np.float32, copy=False)

    def archive_keys(self, path: Path) -> Iterator[str]:
        """The ids in an ark file. A ValueError means that it is not one that `write` made, or not whole."""
        with path.open("rb") as file:
            while head := file.read(4096):
                key, mark, rest = head.partition(b" \0BFM ")
                if not mark or len(rest) < 10 or min(shape := struct.unpack_from("<xixi", rest)) < 0:
                    raise ValueError(f"{path} is damaged")
                file.seek(self.end(file.tell() - len(head) + len(key) + 1, *shape))
                yield os.fsdecode(key)
