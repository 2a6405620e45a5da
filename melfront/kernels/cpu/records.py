"""The C structures through which Python instructs the kernel. Addresses are held as integers."""

import ctypes
from typing import Any

import numpy as np
from numba import from_dtype, types
from numba.core.datamodel import default_manager

from melfront.config.plan import PAD_MODES
from melfront.kernels.cpu.vector import integer, pointer, primitive

CONSTANT, SYMMETRIC, REPLICATE = map(PAD_MODES.index, ("constant", "symmetric", "replicate"))


def _longs(names: str) -> list[tuple[str, Any]]:
    return [(name, ctypes.c_int64) for name in names.split()]


def _singles(names: str) -> list[tuple[str, Any]]:
    return [(name, ctypes.c_float) for name in names.split()]


class Step(ctypes.Structure):
    """One call of a stage; a null `function` ends a list. `source` and `target` are offsets into the work area."""

    _fields_ = _longs("function source target count stride offsets factors")


class Job(ctypes.Structure):
    """What all threads share."""

    _fields_ = [
        # Threads take tickets from these two counters, which must stay first.
        *_longs("next_share next_thread"),
        # The plan.
        *_longs("win reach hop lead slack min_frames pad pad_mode remove_dc n_bins n_mels n_dct n_rows"),
        *_singles("signal_emphasis frame_emphasis floor offset multiplier shift span"),
        *_singles("power_exponent energy_gain energy_floor dct_shift"),
        # The sample table: its rows and pitch, its columns past a tile, and each sample's place in it.
        *_longs("rows pitch overlap places"),
        # Each sample's place in a shaped frame, and the bounds of the runs in which both kinds of place step evenly.
        *_longs("frame_places runs n_runs"),
        # The spectrum's rows: their number, each bin's row, and each row's bin or -1.
        *_longs("spectrum_rows bin_rows row_bins"),
        # The routes from the last pass to the bands, and the row that each stands for.
        *_longs("routes route_rows n_routes"),
        # The window index of each input of the first pass, and the floats from one prefetch to the next.
        *_longs("taps n_taps advance"),
        # Areas of a thread's work, in floats from its start.
        *_longs("table column_sums staging power before_bands bands spare"),
        *_longs("power_grad frame_grad mean energy energy_grad"),
        # What `prepare` derives from the layer's tensors.
        *_longs("ordered_window wide_window extents packed heights n_weights owners pairs extras n_extras"),
        *_longs("symmetries block_heads blocks block_rows"),
        # A copy of those tensors as they were then, and whether this call's differ.
        *_longs("seen changed"),
        # The call's tensors; `out` holds the output's gradient in the backward pass.
        *_longs("wave wave_pitch batch samples lengths window residual weights dct out frames"),
        *_longs("logs peaks wave_grad weight_grad lane_sums share_sums"),
        # The work: lists of steps, and how it is cut up. A chunk runs if its index & parity_mask is `parity`.
        *_longs("chunk_steps tile_steps share_steps chunk_frames chunks shares parity parity_mask"),
        *_longs("work work_size"),
    ]


class Tile(ctypes.Structure):
    """Where one thread stands. It lies just before the thread's work area."""

    _fields_ = [
        *_longs("thread share chunk item wave length frames parts first end"),
        # The tile's first frame and number of frames; its sample table's origin; what to prefetch next.
        *_longs("frame count table ahead"),
        # The samples of the waveform's gradient that this chunk has yet to clear.
        *_longs("uncleared uncleared_end"),
        # The half of the lanes that a float64 pass works on, as a lane number.
        *_longs("half"),
        *_singles("peak"),
    ]


TILE_BYTES, STEP_BYTES = -(-ctypes.sizeof(Tile) // 64) * 64, ctypes.sizeof(Step)
STAGE = types.void(*(from_dtype(np.dtype(structure)) for structure in (Job, Tile, Step)), pointer)
ENTRY = types.void(integer)  # takes a job's address


def _reader(structure: type[ctypes.Structure]) -> Any:
    record = from_dtype(np.dtype(structure))

    @primitive(record, integer)
    def read(builder: Any, address: Any) -> Any:
        return builder.inttoptr(address, default_manager[record].get_value_type())

    return read


step_at, job_at, tile_at = _reader(Step), _reader(Job), _reader(Tile)
