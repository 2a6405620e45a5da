"""What the kernels read besides the layer's tensors: the plan as numbers, and the FFT's tables.

Options are read at run time, so a binary depends on its `Shape` alone, and all of them can be compiled and
inspected without a GPU.
"""

import functools
from typing import NamedTuple

import numpy as np

from melfront.config.plan import PAD_MODES, Plan

GPU_BANDS = {256: (128,), 400: (128,), 512: (64, 128), 1024: (128,), 2048: (128,)}  # the binaries, by n_fft
LAUNCH_OPTIONS = {"num_warps": 8, "num_stages": 1}
_TILE_SLOTS = 1024  # complex values in a tile: one butterfly a thread. Twice as many take every register


class Shape(NamedTuple):
    """A binary's constants."""

    HALF: int  # n_fft / 2, the size of the complex FFT
    SLOTS: int  # the power of two that holds it
    FRAMES: int
    BANDS: int


def shape_of(n_fft: int, n_mels: int) -> Shape:
    slots = 1 << (n_fft // 2 - 1).bit_length()
    return Shape(n_fft // 2, slots, _TILE_SLOTS // slots, min(size for size in GPU_BANDS[n_fft] if size >= n_mels))


class Settings(NamedTuple):
    """The plan. Counts and switches are floats too, as Triton builds another binary for an integer 1."""

    win: float
    hop: float
    lead: float
    slack: float
    min_frames: float
    pad: float
    pad_mode: float
    remove_dc: float
    power: float
    signal_emphasis: float
    frame_emphasis: float
    logged: float
    floor: float
    offset: float
    multiplier: float
    shift: float
    span: float
    has_energy: float
    energy_first: float
    energy_gain: float
    energy_floor: float
    dct_shift: float


@functools.lru_cache(maxsize=256)
def settings_of(plan: Plan) -> Settings:
    values = plan._asdict() | plan.frames._asdict() | plan.log._asdict()
    values["pad_mode"] = PAD_MODES.index(plan.frames.pad_mode)
    values["logged"], values["has_energy"] = plan.log_place != "none", plan.energy != "none"
    return Settings(*(float(values[name]) for name in Settings._fields))


def _turn(fraction: np.ndarray) -> np.ndarray:
    return np.exp(-2j * np.pi * (fraction % 1))


def fft_tables(n_fft: int) -> tuple[np.ndarray, np.ndarray]:
    """`turns`, float32 (rows, 2, slots), and `picks`, int32 (rows, slots), in the order that fft.py reads them.

    The rows of `turns` are the real split's two factors, the roots of unity, then 5 for each radix-5 pass.
    Those of `picks` are the slots that the radix-5 passes gather, then the slot of each result.
    """
    half, slots = shape_of(n_fft, 1)[:2]
    slot, twos = np.arange(slots), half & -half
    rotated = 1j * _turn(slot / n_fft)
    turns = [(1 - rotated) / 2 * (slot < half), (1 + rotated) / 2 * (slot < half), _turn(slot / slots)]
    # The radix-4 passes need a power of two between their inputs, so the last radix-5 pass leaves gaps.
    odd, pitch, picks, stride = half // twos, slots // twos, [], 1
    while stride < odd:
        place = slot if 5 * stride < odd else np.minimum(slot % pitch, odd - 1) + slot // pitch * odd
        rest, digit, length = place // (5 * stride), place // stride % 5, half // stride
        for term in range(5):
            picks.append((place % stride + stride * (rest + term * length // 5)) % half)
            turns.append(_turn(digit * rest / length + digit * term / 5))
        stride *= 5
    picks.append(np.where(slot < half, slot % odd + slot // odd * pitch, 0))
    return np.stack([np.real(turns), np.imag(turns)], 1).astype(np.float32), np.array(picks, np.int32)
