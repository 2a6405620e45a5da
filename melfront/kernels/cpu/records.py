"""The C structures through which Python instructs the kernel. Addresses are held as integers."""

import ctypes
from typing import Any

import numpy as np
from numba import from_dtype, types
from numba.core.datamodel import default_manager

from melfront.kernels.cpu.vector import integer, primitive

CONSTANT, REFLECT, SYMMETRIC, REPLICATE = range(4)
NO_ENERGY, RAW, WINDOWED, SPECTRUM = range(4)


def _fields(kind: Any, names: str) -> list[tuple[str, Any]]:
    return [(name, kind) for name in names.split()]


class Step(ctypes.Structure):
    """One call of an FFT pass."""

    _fields_ = _fields(ctypes.c_int64, "function offsets factors count stride")


class Layout(ctypes.Structure):
    """What stays the same from call to call: the plan, the FFT's tables, and a map of a thread's work area."""

    _fields_ = [
        *_fields(ctypes.c_int64, "win hop lead slack min_frames pad pad_mode remove_dc magnitude take_log"),
        *_fields(ctypes.c_int64, "energy energy_first shaped n_bins n_mels chunk_tiles"),
        *_fields(ctypes.c_double, "signal_emphasis frame_emphasis floor offset multiplier shift span"),
        *_fields(ctypes.c_double, "energy_gain energy_floor dct_shift"),
        # The sample table: its rows, its pitch, the columns past a tile, and each sample's place in it.
        *_fields(ctypes.c_int64, "rows pitch overlap places"),
        # The FFT. Steps are arrays of `Step`; `taps` gives each input of the first pass its window index.
        *_fields(ctypes.c_int64, "first first_adjoint steps kept_steps adjoint_steps n_steps taps n_taps lines"),
        # Areas, in floats from the start of a thread's work area; the FFT's groups come first.
        *_fields(ctypes.c_int64, "table staging frame power bands power_grad frame_grad row_grad weight_grad"),
    ]


class Job(ctypes.Structure):
    """One call. Threads take tickets from the two counters, which must stay first."""

    _fields_ = [
        *_fields(ctypes.c_int64, "next_share next_thread layout"),
        *_fields(ctypes.c_int64, "wave wave_pitch batch samples lengths window weights dct n_dct"),
        *_fields(ctypes.c_int64, "out n_rows frames chunks shares"),
        # `prepare` fills `shared` with the window in the first pass's order, then with the filters' extents.
        *_fields(ctypes.c_int64, "shared n_weights work work_size"),
        *_fields(ctypes.c_int64, "peaks source wave_grad weight_sums phase"),
    ]


def _reader(structure: type[ctypes.Structure]) -> Any:
    record = from_dtype(np.dtype(structure))

    @primitive(record, integer)
    def read(builder: Any, address: Any) -> Any:
        return builder.inttoptr(address, default_manager[record].get_value_type())

    return read


step_at, layout_at, job_at = _reader(Step), _reader(Layout), _reader(Job)
STEP_BYTES = ctypes.sizeof(Step)
WORKER = types.void(integer)
