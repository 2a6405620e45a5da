"""Feature matrices on disk, frames by coefficients: NumPy's .npy, Kaldi's .ark and HTK's parameter files.

Each is a header of fixed size and then float32 rows, so a long matrix can be written as it is computed.
"""

import struct
from collections.abc import Iterable
from pathlib import Path
from typing import BinaryIO, NamedTuple

import numpy as np
from torch import nn

from melfront.layers.cmvn import CMVN
from melfront.layers.deltas import Deltas
from melfront.layers.pipeline import split_stages

FORMATS = ("npy", "ark", "htk")
_HEADER_BYTES = {"npy": 128, "ark": 15, "htk": 12}
_MFCC, _FBANK, _MELSPEC, _USER = 6, 7, 8, 9
_E, _D, _A, _Z, _C0, _T = 0x40, 0x100, 0x200, 0x800, 0x2000, 0x8000


def htk_kind(module: nn.Module) -> int:
    """HCopy's code for these features, or USER if their columns are not in its order."""
    front_end, stages = split_stages(module)
    config, plan = front_end.config, front_end.plan
    if (config.dct and config.dct.c0 == "first") or (plan.energy != "none" and plan.energy_first):
        return _USER
    kind = _MFCC if config.dct else _FBANK if config.compression else _MELSPEC
    kind |= _E * (plan.energy != "none") | _C0 * bool(config.dct and config.dct.c0 and not front_end._replaces_c0)
    for stage in stages:
        if isinstance(stage, Deltas) and stage.order <= 3 and not kind & _D:
            kind |= sum((_D, _A, _T)[: stage.order])
        elif isinstance(stage, CMVN):
            kind |= _Z
        else:
            return _USER
    return kind


class MatrixFormat(NamedTuple):
    name: str
    htk_period: int = 0  # between frames, in units of 100 ns
    htk_kind: int = _USER

    @classmethod
    def of(cls, name: str, module: nn.Module) -> "MatrixFormat":
        front_end = split_stages(module)[0]
        return cls(name, round(1e7 * front_end.stft.hop_length / front_end.sample_rate), htk_kind(module))

    @property
    def dtype(self) -> str:
        return ">f4" if self.name == "htk" else "<f4"

    def _header(self, frames: int, columns: int) -> bytes:
        if self.name == "htk":
            return struct.pack(">iiHH", frames, self.htk_period, 4 * columns, self.htk_kind)
        if self.name == "ark":
            return struct.pack("<5sbibi", b"\0BFM ", 4, frames, 4, columns if frames else 0)  # as Kaldi insists
        description = f"{{'descr': '<f4', 'fortran_order': False, 'shape': ({frames}, {columns}), }}"
        return b"\x93NUMPY\x01\x00" + struct.pack("<H", 118) + description.ljust(117).encode() + b"\n"

    def write(self, file: BinaryIO, blocks: Iterable[np.ndarray]) -> tuple[int, int]:
        """Append one matrix, given as at least one block of rows; return its shape."""
        start, frames, claimed = file.tell(), 0, None
        for block in blocks:
            if claimed is None:
                claimed = block.shape
                file.write(self._header(*claimed))
            file.write(np.ascontiguousarray(block, self.dtype).tobytes())
            frames += len(block)
        assert claimed is not None
        if frames != claimed[0]:
            file.seek(start)
            file.write(self._header(frames, claimed[1]))
            file.seek(0, 2)
        return frames, claimed[1]

    def end(self, start: int, frames: int, columns: int) -> int:
        """The byte after a matrix that starts at byte `start`."""
        return start + _HEADER_BYTES[self.name] + 4 * frames * columns

    def read(self, path: Path, start: int, frames: int, columns: int, first_frame: int = 0) -> np.ndarray:
        values = np.fromfile(path, self.dtype, frames * columns, offset=self.end(start, first_frame, columns))
        if len(values) != frames * columns:
            raise ValueError(f"{path} is cut short: run the extraction again to restore it")
        return values.reshape(frames, columns).astype(np.float32, copy=False)
