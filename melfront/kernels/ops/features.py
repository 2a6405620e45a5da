"""The fused front-end: (batch, samples) -> (batch, rows, frames), through the spectrum, filters, logarithm and DCT."""

import math
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from melfront.config.plan import FramePlan, Plan
from melfront.dsp import windows
from melfront.dsp.dft import dct_matrix
from melfront.dsp.scales import SCALES, evenly_spaced
from melfront.kernels.butterflies import LARGE_PRIMES
from melfront.kernels.cuda.geometry import LARGEST_SIZE, Radices
from melfront.kernels.op import Kernel, Op, Probe
from melfront.kernels.probe import noise
from melfront.kernels.triton.tables import GPU_BANDS
from melfront.portable import chain
from melfront.portable.framing import frame_count

_PRIMORIAL = math.prod((2, 3, 5, 7, *LARGE_PRIMES))
_CUDA_BANDS = 512
CUDA_SAMPLES = 10**9  # in one item, so that twice an index fits in 32 bits
_PROBED_POINTS = 1 << 18  # frames times n_fft in an item; the definition and its gradient take some 50 bytes for each


class Sizes(NamedTuple):
    n_bands: int | None = None  # None for a spectrogram, which has no filters
    n_dct: int | None = None
    is_long: bool = False  # whether an item has more samples than the CUDA kernel can index


class Operands(NamedTuple):
    wave: Tensor  # (batch, samples): floats, or int16
    lengths: Tensor | None
    window: Tensor
    residual: Tensor  # what the window lost when it was rounded to float32
    weights: Tensor | None  # (bands, bins); a zero lies outside its filter, and a fused kernel gives it no gradient
    dct: Tensor | None

    @property
    def n_bands(self) -> int | None:
        """None for a spectrogram, which has no filters."""
        return None if self.weights is None else self.weights.shape[0]

    def sizes(self) -> Sizes:
        wave, _, _, _, weights, dct = self
        n_bands, n_dct = None if weights is None else weights.shape[0], None if dct is None else dct.shape[0]
        return Sizes(n_bands, n_dct, wave.shape[-1] > CUDA_SAMPLES)

    def check(self, plan: Plan) -> None:
        """The kernels check no bounds, so every size that they rely on is checked here."""
        wave, lengths, window, residual, weights, dct = self
        device, frames, bins = wave.device, plan.frames, plan.frames.n_fft // 2 + 1
        bank = (bins, bins) if weights is None else weights.shape
        dtype = torch.float64 if wave.dtype is torch.float64 else torch.float32
        for tensor in (window, residual, weights, dct):
            if tensor is not None and (tensor.dtype is not dtype or tensor.device != device):
                raise TypeError(f"the kernel needs {dtype} on {device}, not {tensor.dtype} on {tensor.device}")
        if wave.dim() != 2 or not window.shape == residual.shape == (frames.win,):
            raise ValueError(f"wave must be (batch, samples) and window ({frames.win},)")
        if len(bank) != 2 or bank[0] == 0 or bank[1] != frames.n_fft // 2 + 1:
            raise ValueError(f"weights must be (bands, {frames.n_fft // 2 + 1}), not {list(bank)}")
        if dct is not None and (dct.dim() != 2 or dct.shape[1] != bank[0]):
            raise ValueError(f"dct must be (coefficients, {bank[0]}), not {list(dct.shape)}")
        if lengths is not None and (lengths.shape, lengths.dtype, lengths.device) != (
            wave.shape[:1],
            torch.int64,
            device,
        ):
            raise ValueError(f"lengths must be int64 on {device}, one for each of the {wave.shape[0]} items")

    def output_shape(self, plan: Plan) -> tuple[int, int, int]:
        batch, samples = self.wave.shape
        return batch, chain.row_count(self.weights, self.dct, plan), frame_count(samples, plan.frames)

    def portable(self, plan: Plan) -> Tensor:
        return chain.features(self.as_floats().wave, self.clamped().lengths, self.window, self.weights, self.dct, plan)

    def as_floats(self) -> "Operands":
        """With the waveform in the constants' type."""
        wave = self.wave.to(self.window.dtype)
        return self._replace(wave=wave / 32768 if self.wave.dtype is torch.int16 else wave)

    def clamped(self) -> "Operands":
        """Lengths on a GPU cannot be checked without waiting for it, so they are kept inside the waveform."""
        if self.lengths is None or self.lengths.is_cpu:
            return self
        return self._replace(lengths=self.lengths.clamp(0, self.wave.shape[1]))

    def laid_out(self) -> "Operands":
        """As the kernels read them: contiguous, except that the waveform's rows may lie anywhere."""
        wave, lengths, window, residual, weights, dct = self
        if wave.stride(1) != 1 or wave.is_neg():
            wave = wave.resolve_neg().contiguous()
        return Operands(
            wave,
            None if lengths is None else lengths.contiguous(),
            window.contiguous(),
            residual.contiguous(),
            None if weights is None else weights.contiguous(),
            None if dct is None else dct.contiguous(),
        )


def _why_not_fused(plan: Plan) -> str:
    if plan.log_place == "bins":
        return "log_first=True needs the whole spectrogram"
    if plan.log.has_top_db and plan.energy != "none":
        return "the fused kernels have no form of top_db with an energy row"
    return ""


def serves_size(n_fft: int) -> bool:
    """Whether the Numba kernel has an FFT of this size."""
    return n_fft >= 16 and _PRIMORIAL**16 % n_fft == 0  # no size holds a prime more than 16 times


def why_not_numba_size(n_fft: int) -> str:
    return "" if serves_size(n_fft) else f"n_fft={n_fft} is below 16, or has a prime factor above 31"


def _why_not_numba(plan: Plan, sizes: Sizes) -> str:
    if reason := why_not_numba_size(plan.frames.n_fft):
        return reason
    if sizes.n_bands is None and (plan.log_place != "none" or plan.energy != "none"):
        return "without filters, the Numba kernel takes no logarithm and no energy"
    return _why_not_fused(plan)


def why_not_cuda_frames(frames: FramePlan, sizes: Sizes) -> str:
    if reason := why_not_numba_size(frames.n_fft):
        return reason
    if frames.n_fft > LARGEST_SIZE:
        return f"n_fft={frames.n_fft} is above the CUDA kernel's limit of {LARGEST_SIZE}"
    if not Radices.choices(frames.n_fft):
        return f"n_fft={frames.n_fft} does not split into three factors that fit in the CUDA kernel's registers"
    if sizes.is_long or frames.duration > CUDA_SAMPLES:
        return f"the CUDA kernel takes at most {CUDA_SAMPLES:,} samples in an item"
    return ""


def _why_not_cuda(plan: Plan, sizes: Sizes) -> str:
    if sizes.n_bands is not None and sizes.n_bands > _CUDA_BANDS:
        return f"n_mels={sizes.n_bands} is above the CUDA kernel's limit of {_CUDA_BANDS}"
    return why_not_cuda_frames(plan.frames, sizes) or _why_not_fused(plan)


def _why_not_triton(plan: Plan, sizes: Sizes) -> str:
    if plan.frames.power not in (1, 2):
        return f"power={plan.frames.power:g} is neither 1 nor 2"
    if plan.frames.n_fft not in GPU_BANDS:
        return f"n_fft={plan.frames.n_fft} is not one of the Triton kernel's sizes, {list(GPU_BANDS)}"
    if sizes.n_bands is None:
        return "the Triton kernel has no spectrogram without filters"
    if sizes.n_bands > (most := GPU_BANDS[plan.frames.n_fft][-1]):
        return f"n_mels={sizes.n_bands} is above the Triton kernel's limit of {most}"
    if plan.energy not in ("none", "raw"):
        return f"the Triton kernel has no energy={plan.energy!r}"
    return _why_not_fused(plan)


def _probed_samples(frames: FramePlan) -> int:
    return _PROBED_POINTS // frames.n_fft * min(frames.hop, frames.n_fft) + frames.hop + max(-frames.slack, 0)


def with_less_padding(plan: Any) -> Any:
    """A probe's `smaller_plan`, for any plan with `frames`. An item is padded to `duration`, and by `pad`, however
    short it is."""
    frames, most = plan.frames, _probed_samples(plan.frames)
    if frames.pad > most // 8:
        cut = frames.pad - most // 8
        frames = frames._replace(pad=frames.pad - cut, lead=frames.lead - cut, slack=frames.slack - 2 * cut)
    return plan._replace(frames=frames._replace(duration=min(frames.duration, most)))


def example_signal(frames: FramePlan, dtype: torch.dtype) -> tuple[Tensor, Tensor, Tensor]:
    """For a probe: two items of noise, their lengths, and a window."""
    samples = _probed_samples(frames)
    wave = 0.1 * noise(2, samples)
    wave = (32768 * wave).short() if dtype is torch.int16 else wave.to(dtype)
    window = torch.from_numpy(windows.window("hamming", frames.win, periodic=True)).float()
    return wave, torch.tensor([samples, samples - samples // 7]), window


def _example(plan: Plan, sizes: Sizes, dtype: torch.dtype) -> Operands:
    """Noise, and constants of the layer's sizes."""
    (wave, lengths, window), bins = example_signal(plan.frames, dtype), plan.frames.n_fft // 2 + 1
    weights = dct = None
    if sizes.n_bands is not None:
        corners = evenly_spaced(SCALES["htk"], 0, 8000, sizes.n_bands + 2) * (bins - 1) / 8000
        rows = [np.interp(np.arange(bins), corners[b : b + 3] + [-1, 0, 1], [0, 1, 0]) for b in range(sizes.n_bands)]
        weights = torch.from_numpy(np.array(rows, np.float32))
    if sizes.n_bands is not None and sizes.n_dct is not None:
        dct = torch.from_numpy(dct_matrix(np.arange(sizes.n_dct), sizes.n_bands, norm="ortho", lifter=0)).float()
    return Operands(wave, lengths, window, 0 * window, weights, dct)


# A field is listed only once the kernel implements it. `refine` concerns the CPU alone, so the others may ignore it.
_TRITON_FIELDS = (
    *(f"frames.{name}" for name in ("n_fft", "win", "hop", "lead", "slack", "min_frames", "pad", "pad_mode")),
    *(f"frames.{name}" for name in ("signal_emphasis", "frame_emphasis", "remove_dc", "power")),
    *(f"log.{name}" for name in ("floor", "offset", "multiplier", "shift", "span")),
    *("log_place", "energy", "energy_first", "energy_gain", "energy_floor", "dct_shift", "refine"),
)
_FIELDS = (*_TRITON_FIELDS, "frames.power_offset", "frames.duration")
_GRADIENTS = "wave", "weights"
_DTYPES = torch.float32, torch.float16, torch.bfloat16, torch.int16

FEATURES = Op(
    "features",
    Operands,
    Plan,
    {
        "numba": Kernel("melfront.kernels.cpu.backend", _FIELDS, _GRADIENTS, _DTYPES, _why_not_numba),
        "cuda": Kernel("melfront.kernels.cuda.backend", _FIELDS, _GRADIENTS, _DTYPES, _why_not_cuda),
        # Its backward kernel adds with atomics, in no fixed order.
        "triton": Kernel(
            "melfront.kernels.triton.backend", _TRITON_FIELDS, _GRADIENTS, _DTYPES, _why_not_triton, repeatable=False
        ),
    },
    sizes=Operands.sizes,
    probe=Probe(_example, sparse=("weights",), smaller_plan=with_less_padding),
)
